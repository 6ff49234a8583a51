"""Agreement between the processes of a distributed run: all take the same branch, or all raise."""

from __future__ import annotations

import inspect
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from itertools import islice
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._torch import TorchDispatchMode
from .._vector import WIDE
from ..errors import ConstraintError
from ._shards import Shards, is_distributed

T = TypeVar("T")

ACROSS_RANKS = ("same", "mean", "independent")

_COLLECTIVES = ("all", "_all", "reduce", "_reduce", "broadcast", "scatter", "shard_dim_all")


def check_across_ranks(across_ranks: str) -> None:
    """Refuse an unknown value of the ``across_ranks`` option."""
    if across_ranks not in ACROSS_RANKS:
        raise ValueError(f"across_ranks must be one of {ACROSS_RANKS}, not {across_ranks!r}.")


def refuse_zero_redundancy() -> None:
    """Refuse to run inside ``ZeroRedundancyOptimizer``, which only the call stack reveals."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").endswith(".zero_redundancy_optimizer"):
            raise ConstraintError(
                "ZeroRedundancyOptimizer gives each rank's optimizer only some of the parameters, "
                "so no rank could check the constraints. Use the optimizer itself under DDP, or "
                "shard the model and its moments with fully_shard."
            )


class _BeforeCollectives(TorchDispatchMode):
    """Calls ``hook`` before each collective, including those that a ``DTensor`` starts itself."""

    def __init__(self, hook: Callable[[], None]) -> None:
        super().__init__()
        self._hook = hook

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(map(is_distributed, types)):
            return NotImplemented  # DTensor turns it into plain operations, which come back.
        communicates = "c10d" in func.namespace or func.namespace == "_dtensor"
        if communicates and func.name().split("::")[1].startswith(_COLLECTIVES):
            self._hook()
        return func(*args, **(kwargs or {}))


class Ranks(Shards):
    """The processes that train one model together; without a group, this process alone."""

    device: torch.device
    averages: bool
    sharded = False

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

    def read_all(self, *lists: Sequence[Tensor]) -> list[list[float]]:
        """``read`` for several lists of scalars and vectors in one trip: the numbers of each."""
        flat = [t if t.device == self.device else t.to(self.device) for own in lists for t in own]
        numbers = iter(self.read(torch.hstack(flat)) if flat else ())
        return [list(islice(numbers, sum(map(Tensor.numel, tensors)))) for tensors in lists]

    def worst(self, numbers: list[float]) -> list[float]:
        """The maximum of each of ``numbers`` over the ranks."""
        if self.group is None:
            return numbers
        return self.read(torch.tensor(numbers, dtype=WIDE, device=self.device))

    @property
    def rank(self) -> int:
        """The place of this process among the ranks."""
        return 0 if self.group is None else self.group.rank()

    def of_each(self, number: float) -> list[float]:
        """Every rank's ``number``, which may not be negative."""
        count = 1 if self.group is None else self.group.size()
        return self.worst([number * (rank == self.rank) for rank in range(count)])

    def differ(self, number: float) -> bool:
        """Whether ``number`` is not the same on every rank."""
        high, low = self.worst([number, -number])
        return high != -low

    def cover(self, params: Sequence[Tensor]) -> None:
        """Refuse ``params`` if a process that holds a part of them is not among these ranks."""
        meshes = {getattr(p, "device_mesh") for p in params if is_distributed(p)}  # noqa: B009
        if not meshes:
            return
        own = [dist.get_rank()] if self.group is None else dist.get_process_group_ranks(self.group)
        holders = {rank for mesh in meshes for rank in mesh.mesh.flatten().tolist()}
        if not holders.issubset(own):
            raise ValueError(
                f"The parameters are spread over the ranks {sorted(holders)}, but only {own} would "
                'agree on each step. Leave out across_ranks="independent", and pass a '
                "process_group that holds the whole mesh."
            )
        self.sharded = True

    def require_same(self, facts: Mapping[str, Any], flag: bool = False) -> bool:
        """Raise on every rank if one of ``facts`` differs. Returns whether any rank set ``flag``.

        Ranks that differ in these would start different collectives, and hang or crash.
        """
        if self.group is None:
            return flag
        digests = [float(zlib.crc32(repr(fact).encode())) for fact in facts.values()]
        *ends, flagged = self.worst([*digests, *(-digest for digest in digests), float(flag)])
        for name, high, low in zip(facts, ends, ends[len(facts) :]):
            if high != -low:
                raise ConstraintError(
                    f"The ranks differ in {name}, so none of them went on. Make every change, and "
                    "load every checkpoint, on all ranks alike. If they train different models, "
                    'pass process_group= or across_ranks="independent".'
                )
        return bool(flagged)

    def together(self, action: Callable[[], T], label: str) -> T:
        """Run ``action``, the work of constraint ``label``. If one rank raises, they all do.

        The ranks vote at the end. On sharded parameters they also vote before each collective
        within ``action``, which a rank that has raised would never reach.
        """
        if self.group is None:
            return action()
        told = False

        def vote() -> None:
            nonlocal told
            (failed,) = self.worst([-1])
            if failed >= 0:
                told = True
                raise ConstraintError(
                    f"{label} raised on rank {int(failed)}, so every rank gave up this step. "
                    "See the traceback of that rank."
                )

        try:
            with _BeforeCollectives(vote) if self.sharded else nullcontext():
                result = action()
        except BaseException:
            if not told:
                self.worst([dist.get_rank()])
            raise
        vote()
        return result
