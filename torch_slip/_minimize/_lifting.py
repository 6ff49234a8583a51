"""Sets with kinks, rewritten with further variables so that they have a Jacobian."""

from __future__ import annotations

from .._problem import Problem


def lifted(problem: Problem) -> Problem:
    """``problem``, which must hold, with each set that has a smooth form in that form."""
    params, constraints = list(problem.params), list(problem.constraints)
    for index, blocks in enumerate(problem.groups):
        if blocks and blocks[0].params and (found := blocks[0].lifted()):
            constraints[index], variables = found
            params += variables
    return problem if len(params) == len(problem.params) else Problem(params, constraints)
