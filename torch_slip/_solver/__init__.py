"""What the default step and a set's own solver share: the protocol, tiles and the margin θ."""

from ._base_step import BaseStep, Scaling
from ._fusion import fusable, fusing, plus
from ._intervals import Intersection, margins_of
from ._lockstep import Measure, Reading, lockstep
from ._margin import Margin
from ._protocol import Force, Memory, Outcome, Solver, Start, Step, Trial, recall, stay, still_hold
from ._tiles import Group, Slot, Tile, flat_tiles, rate, remembering_the_last, row_tiles, whole_tile

__all__ = [
    "BaseStep",
    "Force",
    "Group",
    "Intersection",
    "Margin",
    "Measure",
    "Memory",
    "Outcome",
    "Reading",
    "Scaling",
    "Slot",
    "Solver",
    "Start",
    "Step",
    "Tile",
    "Trial",
    "flat_tiles",
    "fusable",
    "fusing",
    "lockstep",
    "margins_of",
    "plus",
    "rate",
    "recall",
    "remembering_the_last",
    "row_tiles",
    "stay",
    "still_hold",
    "whole_tile",
]
