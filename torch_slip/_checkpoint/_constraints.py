"""How a checkpoint tells its constraints from others, and from the same ones in another order."""

from __future__ import annotations

import zlib
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._problem import Problem, kind_of
from .._sets._protocol import Constraint
from ..errors import CheckpointError

_SAMPLE, _DEPTH = 16, 4

_REMEDY = (
    "Build the optimizer with the same constraints in the same order, or load the model's weights "
    "alone."
)


def outline_of(problem: Problem) -> list[list[Any]]:
    """The kind and the shapes of each constraint."""
    return [
        [kind_of(constraint), [block.outline for block in blocks]]
        for constraint, blocks in zip(problem.constraints, problem.groups)
    ]


def require_same_constraints(
    saved: list[list[Any]], own: list[list[Any]], keys: list[str | int]
) -> None:
    """Refuse other kinds or shapes of constraints. A shape of None is not known yet."""
    reason = None
    if len(saved) != len(own):
        reason = f"it has {len(saved)} constraints and this optimizer has {len(own)}"
    for key, (kind, shape), (own_kind, own_shape) in zip(keys, saved, own):
        if kind != own_kind:
            reason = reason or f"its constraint {key!r} is a {kind}, not a {own_kind}"
        elif None not in (shape, own_shape) and shape != own_shape:
            reason = reason or f"its constraint {key!r} has the shapes {shape}, not {own_shape}"
    if reason:
        raise CheckpointError(f"The checkpoint is for other constraints: {reason}. {_REMEDY}")


def digests_of(constraints: list[Any], params: list[Tensor]) -> list[list[int]]:
    """For each constraint, three checksums, each of which covers more of it than the last.

    They cover its code and parameters, then its numbers, and then a sample of its arrays.
    """
    places = {id(param): place for place, param in enumerate(params)}

    def parts(thing: Any, detail: int, depth: int) -> Any:
        if id(thing) in places:
            return ["parameter", places[id(thing)]]
        if isinstance(thing, int | float | str):
            return thing if detail else None
        if isinstance(thing, Tensor):
            return _sample(thing) if detail > 1 else None
        name, inner = _contents(thing)
        return [name, [parts(own, detail, depth - 1) for own in inner if depth]]

    return [
        [zlib.crc32(repr(parts(c, detail, _DEPTH)).encode()) for detail in range(3)]
        for c in constraints
    ]


def _contents(thing: Any) -> tuple[Any, list[Any]]:
    """A name for ``thing`` that is the same in another process, and the things that it holds."""
    if isinstance(thing, FunctionType):
        code = thing.__code__
        cells = [own for cell in thing.__closure__ or () for own in _held(cell)]
        named = [thing.__globals__.get(name) for name in code.co_names]
        held = [*code.co_consts, *cells, *(thing.__defaults__ or ())]
        return [code.co_code, code.co_names], held + [x for x in named if isinstance(x, Tensor)]
    if isinstance(thing, MethodType):
        return None, [thing.__func__, thing.__self__]
    if isinstance(thing, partial):
        return None, [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, Module):
        return None, [next(thing.parameters(), None)]
    if isinstance(thing, Constraint):
        return kind_of(thing), list(vars(thing).values())
    return None, list(thing[:_SAMPLE]) if isinstance(thing, list | tuple) else []


def _held(cell: Any) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:  # The variable has no value yet.
        return [None]


def _sample(tensor: Tensor) -> list[float] | None:
    if type(tensor) is not Tensor or tensor.is_meta or tensor.layout is not torch.strided:
        return None
    return tensor.detach().reshape(-1)[:: tensor.numel() // _SAMPLE | 1].tolist()


def require_same_order(saved: list[list[int]], own: list[list[int]]) -> None:
    """Refuse constraints that have changed places. One that was only edited is accepted."""
    for before, now in zip(zip(*saved), zip(*own)):
        moved = [(i, old, new) for i, (old, new) in enumerate(zip(before, now)) if old != new]
        left, arrived = {old: i for i, old, _ in moved}, {new for _, _, new in moved}
        for index, old, new in moved:
            if new in left and old in arrived:
                raise CheckpointError(
                    f"The checkpoint has its constraints in another order: constraint {index} "
                    f"was saved as constraint {left[new]}. {_REMEDY}"
                )
