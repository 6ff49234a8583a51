"""The unit in which each variable is measured, so that the user's own choice does not matter.

A good unit is the distance over which the variable changes f about as much as the others do over
theirs. Units are powers of two, so that dividing by them is exact.
"""

from __future__ import annotations

from torch import Tensor

from .._vector import max_norm
from ._iterate import Iterate
from ._objective import Objective
from ._probe import response

_ORDINARY = 32.0
"""BFGS soon learns a unit that is within this factor of the others."""
_NO_UNIT = 1e-40
"""A start below this stands for 0. Growing out of such a unit would take too many steps."""
_EXTREME = 1e100
_PROBES = 8


def first_units(point: Iterate) -> Tensor:
    """The units that the start suggests, where ``point`` is in the user's own.

    An element that is large beside most shows its unit. A small one may merely be near 0, so it
    counts as small only as far as its gradient is large.
    """
    x, g = point.x.abs().where(point.x.abs() > _NO_UNIT, 0.0), point.g.abs()
    if not len(x):
        return x
    typical = float(x.median())
    typical, change = typical if typical > _ORDINARY else 1.0, max_norm(x * g)
    units = (change / g).clamp_max(typical).maximum(x) if change else x.clamp_min(typical)
    ordinary = (units > typical / _ORDINARY) & (units < typical * _ORDINARY)
    return _power_of_two(units.masked_fill(ordinary, typical))


def measured_units(
    objective: Objective, point: Iterate, sizes: Tensor, grad: Tensor, change: float
) -> Tensor:
    """How far each variable must move for its ``grad`` or its curvature to alter f by ``change``.

    ``sizes`` are a first guess, where they are not 0. A probe mixes the curvatures of variables
    whose units are still wrong, so it is repeated until they settle.
    """
    by_slope = change / grad.abs()
    factors = _usable((sizes / point.flat.units).where(sizes > 0, by_slope))
    for seed in range(_PROBES):
        moved = response(objective, point, factors, seed)
        if moved is None:
            break
        factors, before = _usable((factors * change / moved).sqrt().minimum(by_slope)), factors
        if max_norm((factors / before).log2()) < 1:
            break
    return _power_of_two(point.flat.units * factors)


def _usable(factors: Tensor) -> Tensor:
    """A variable that f does not respond to keeps its unit."""
    return factors.where(factors.isfinite(), 1.0).clamp(1 / _EXTREME, _EXTREME)


def _power_of_two(units: Tensor) -> Tensor:
    return units.clamp(1 / _EXTREME, _EXTREME).log2().round().exp2()
