"""Running several solvers side by side, so that they share each trip to the host."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

T = TypeVar("T")

Measure = Callable[[], list[Tensor]]
"""Flat tensors to be read. In them larger is worse, because ranks agree by taking the maximum."""

Reading = Generator[Measure, list[float], T]
"""Work that yields a ``Measure`` whenever it needs numbers on the host, and is sent them."""


class Finish(NamedTuple, Generic[T]):
    """The ``results`` of ``lockstep``, and the ``numbers`` of its own measure in the last round."""

    results: list[T]
    numbers: list[float]
    early: list[int]
    """The places of the readings that ended before the last round."""


def lockstep(readings: Sequence[Reading[T]], also: Measure = list) -> Reading[Finish[T]]:
    """One reading made of many. In each round all of them write, and only then do all measure."""
    waiting = {place: next(reading) for place, reading in enumerate(readings)}
    results: dict[int, T] = {}
    sizes: list[int] = []

    def measure() -> list[Tensor]:
        parts = [own() for own in waiting.values()]
        sizes[:] = [sum(map(Tensor.numel, part)) for part in parts]
        return sum(parts, []) + also()

    while True:
        numbers, early = iter((yield measure)), list(results)
        for place, size in zip(list(waiting), sizes):
            try:
                waiting[place] = readings[place].send(list(islice(numbers, size)))
            except StopIteration as stop:
                results[place] = stop.value
                del waiting[place]
        if not waiting:
            return Finish([results[place] for place in sorted(results)], list(numbers), early)
