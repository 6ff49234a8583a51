"""Carrying the solvers' ``Memory`` through checkpoints and through edits of the constraints."""

from __future__ import annotations

import base64
import sys
from array import array
from typing import Any

import torch
from torch import Tensor

from .._problem import Problem
from .._sets._protocol import Block
from .._solvers._protocol import Memory, Report
from .._vector import WIDE

LastReports = dict[Block, tuple[Report, Block]]
"""For a block that does not move, the report of its last move, and the block that it was then."""


def _names(problem: Problem) -> dict[Any, str]:
    """A name for each block that is the same in a resumed run."""
    return {
        block: f"{index}.{place}.{block.stored_as}"
        for index, group in enumerate(problem.groups)
        for place, block in enumerate(group)
    }


def by_name(memory: Memory, problem: Problem | None) -> Memory:
    """``memory`` of the blocks of ``problem``, under their names."""
    if problem is None:
        return memory
    return {name: memory[block] for block, name in _names(problem).items() if block in memory}


def carried_over(memory: Memory, old: Problem | None, new: Problem) -> Memory:
    """``memory`` moved to the blocks of ``new``. A replaced constraint hands its own on."""
    named = by_name(memory, old)
    if old is not None:
        places = {id(constraint): index for index, constraint in enumerate(new.constraints)}
        if len(old.constraints) == len(new.constraints):
            known, pairs = set(map(id, old.constraints)), zip(old.constraints, new.constraints)
            places = {id(a): i for i, (a, b) in enumerate(pairs) if id(b) not in known} | places
        moved = {}
        for name, remembered in named.items():
            index, rest = name.split(".", 1)
            if (place := places.get(id(old.constraints[int(index)]))) is not None:
                moved[f"{place}.{rest}"] = remembered
        named = moved
    return {b: b.resume(named[name]) for b, name in _names(new).items() if name in named}


def last_reports(
    reports: LastReports, old: Problem, new: Problem, idle: list[Block]
) -> LastReports:
    """Those of ``reports`` that serve the ``idle`` blocks of ``new``, if they are as in ``old``."""
    before, wanted = dict(zip(map(id, old.constraints), old.groups)), set(idle)
    return {
        block: reports[twin]
        for constraint, group in zip(new.constraints, new.groups)
        for block, twin in zip(group, before.get(id(constraint), ()))
        if block in wanted and twin in reports
        if (block.outline, block.device) == (twin.outline, twin.device)
    }


def encode(named: Memory) -> Memory:
    """``named`` as values that JSON can hold. A vector becomes a list, and a matrix base64."""

    def plain(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if value.dim() < 2:
            return value.reshape(-1).tolist()
        numbers = _little_endian(array("d", value.reshape(-1).tolist()))
        return {"shape": list(value.shape), "float64": base64.b64encode(numbers).decode()}

    return {name: {k: plain(v) for k, v in sorted(known.items())} for name, known in named.items()}


def decode(named: Memory) -> Memory:
    """The inverse of ``encode``, except that vectors stay lists until ``recall`` reads them."""

    def restored(value: Any) -> Any:
        if not (isinstance(value, dict) and "float64" in value):
            return value
        numbers = _little_endian(array("d", base64.b64decode(value["float64"])))
        return torch.tensor(numbers, dtype=WIDE, device="cpu").view(value["shape"])

    return {name: {k: restored(v) for k, v in known.items()} for name, known in named.items()}


def _little_endian(numbers: array) -> array:
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers
