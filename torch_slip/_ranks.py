"""Agreement between the processes of a distributed run: all take the same branch, or all raise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ._shards import Shards
from ._vector import WIDE
from .errors import ConstraintError

T = TypeVar("T")

ACROSS_RANKS = ("same", "mean", "independent")


def check_across_ranks(across_ranks: str) -> None:
    """Refuse an unknown value of the ``across_ranks`` option."""
    if across_ranks not in ACROSS_RANKS:
        raise ValueError(f"across_ranks must be one of {ACROSS_RANKS}, not {across_ranks!r}.")


class Ranks(Shards):
    """The processes that train one model together; without a group, this process alone."""

    device: torch.device
    averages: bool

    def __init__(
        self, device: torch.device, across_ranks: str = "same", process_group: Any = None
    ) -> None:
        check_across_ranks(across_ranks)
        joined = across_ranks != "independent" and dist.is_available() and dist.is_initialized()
        if joined and dist.get_world_size(process_group) > 1:
            super().__init__(process_group or dist.group.WORLD)
        else:
            super().__init__(None)
        self.device, self.averages = device, across_ranks == "mean"

    def mean(self, tensor: Tensor) -> Tensor:
        """The mean of every rank's ``tensor``."""
        return tensor if self.group is None else self.sum(tensor) / self.group.size()

    def read(self, tensor: Tensor) -> Any:
        """Bring ``tensor`` to the host, as its maximum over the ranks: larger must mean worse."""
        return (tensor if self.group is None else self.max(tensor.to(self.device, WIDE))).tolist()

    def worst(self, numbers: list[float]) -> list[float]:
        """The maximum of each of ``numbers`` over the ranks."""
        if self.group is None:
            return numbers
        return self.read(torch.tensor(numbers, dtype=WIDE, device=self.device))

    def differ(self, number: float) -> bool:
        """Whether ``number`` is not the same on every rank."""
        high, low = self.worst([number, -number])
        return high != -low

    def together(self, action: Callable[[], T], label: str) -> T:
        """Run ``action``, the work of constraint ``label``. If one rank raises, they all do."""
        if self.group is None:
            return action()
        try:
            result = action()
        except BaseException:
            self.worst([dist.get_rank()])
            raise
        (failed,) = self.worst([-1])
        if failed >= 0:
            raise ConstraintError(
                f"{label} raised on rank {int(failed)}, so every rank gave up this step. "
                "See the traceback of that rank."
            )
        return result
