"""Cases that take every value of every axis, without taking every combination."""

import pytest


def paired(**axes):
    """Parametrize over ``axes`` side by side: the shorter ones repeat until the longest ends.

    Each time round, an axis starts one value later, so that two axes do not move in lockstep.
    """
    lists = [list(values) for values in axes.values()]
    cases = [
        tuple(
            values[(index + place * (index // len(values))) % len(values)]
            for place, values in enumerate(lists)
        )
        for index in range(max(map(len, lists)))
    ]
    return pytest.mark.parametrize(list(axes), cases, ids=str)
