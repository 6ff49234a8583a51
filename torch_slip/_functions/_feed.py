"""The batches of an ``Expected``: over and over, from a place that can be resumed."""

from __future__ import annotations

import copy
import inspect
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from itertools import cycle, islice
from operator import length_hint
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._torch import forget_workers
from .._warn import warn
from ..errors import ConstraintError, StallWarning
from ._draws import seeded

_KEPT, _KEPT_BYTES = 4096, 2**26
"""Once a step has read several batches of a stream, its last ones are kept, within these limits.

A generator that was made with one batch for each step can then serve for the whole run.
"""


def require_batches(batches: Any, owner: str) -> None:
    """Refuse what is not an iterable of batches, such as one tensor of samples."""
    iterable = isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    if not iterable or isinstance(batches, Mapping | str | Tensor):
        raise ConstraintError(
            f"{owner} needs an iterable of batches, but got a {type(batches).__name__}. Pass a "
            "DataLoader, or a list such as samples.split(256)."
        )


def length(batches: Iterable[Any]) -> float:
    """How many there are. A ``DataLoader`` has a ``__len__`` even if its dataset has none."""
    try:
        return len(batches)  # type: ignore[arg-type]
    except (TypeError, NotImplementedError):
        return math.inf


def _bytes(batch: Any) -> int:
    """The size of the tensors and arrays in ``batch``. A sparse tensor counts as a dense one."""
    if isinstance(batch, Mapping | list | tuple):
        return sum(map(_bytes, batch.values() if isinstance(batch, Mapping) else batch))
    if isinstance(batch, Tensor):
        return batch.numel() * batch.element_size()
    return getattr(batch, "nbytes", 0)


class Passes:
    """Passes over ``batches`` that leave alone a pass which the training loop is making.

    A ``DataLoader`` is copied with its samplers, because a second pass over the same one would
    share its workers, its generator and its epoch. One that Accelerate has prepared also tells
    Accelerate where an accumulation ends, so only the plain loader within it is used.
    """

    def __init__(self, batches: Iterable[Any]) -> None:
        self._batches, self._samplers = batches, list[Any]()
        self._prepared = batches if hasattr(batches, "base_dataloader") else None
        loader = getattr(batches, "base_dataloader", batches)
        if isinstance(loader, DataLoader):
            self._batches = self._copied(loader)
            forget_workers(self._batches)

    def _copied(self, original: Any) -> Any:
        """A copy of a loader or a sampler that draws from PyTorch's default generator."""
        if not hasattr(original, "__dict__"):
            return original
        own = copy.copy(original)
        for name, part in vars(original).items():
            if name in ("sampler", "batch_sampler"):
                vars(own)[name] = self._copied(part)
            elif isinstance(part, torch.Generator):
                vars(own)[name] = None if name == "generator" else part.clone_state()
        if hasattr(own, "set_epoch") and not isinstance(own, DataLoader):
            self._samplers.append(own)
        return own

    def start(self, epoch: int) -> Iterator[Any]:
        """The pass with that number."""
        for sampler in self._samplers:
            sampler.set_epoch(epoch)
        return map(self._on_device, self._batches)

    def _on_device(self, batch: Any) -> Any:
        """``batch`` where Accelerate would have put it."""
        device = getattr(getattr(self._prepared, "state", self._prepared), "device", None)
        if device is None:
            return batch
        accelerate: Any = inspect.getmodule(type(self._prepared))
        return accelerate.send_to_device(batch, device)


class Feed:
    """Hands out the same batches until ``advance`` is called.

    Shuffling draws from a stream that depends on ``seed``, ``epoch`` and ``position`` alone. So
    those three say which batch is next, and the loop's own random numbers stay as they would be.
    An iterator cannot be started again or wound forward, and is taken as it stands.

    Attributes:
        epoch: How many passes have ended.
        position: How many batches of the present pass lie before the last one handed out.
        has_run_out: Whether a stream has ended, and its last batches are being used again.
    """

    has_run_out = False
    _kept: deque[Any] | None = None

    def __init__(self, batches: Iterable[Any]) -> None:
        self.batches, self.seed = batches, torch.initial_seed() % 2**31
        self.epoch = self.position = 0
        self._passes: Passes | None = None
        self._pass: Iterator[Any] | None = None
        self._held: list[Any] = []

    def current(self, label: str, index: int = 0) -> Any:
        """The batch with that ``index`` among those since the last ``advance``."""
        while len(self._held) <= index:
            self.position += bool(self._held)
            if not self._load():
                self.epoch, self.position, self._pass = self.epoch + 1, 0, None
                if not self._load():
                    self._pass = self._old_batches(label)
                    self._load()
        return self._held[index]

    def advance(self) -> None:
        if self._kept is None and len(self._held) > 1 and math.isinf(self.most_in_a_step()):
            self._kept = deque(maxlen=min(_KEPT_BYTES // (_bytes(self._held[0]) + 1) + 1, _KEPT))
        if self._kept is not None and not self.has_run_out:
            self._kept += self._held
        self.position, self._held = self.position + bool(self._held), []

    def most_in_a_step(self) -> float:
        """Half a pass, so that the next step gets other batches."""
        if not isinstance(self.batches, Iterator):
            return length(self.batches) / 2
        is_known_to_end = length_hint(self.batches) > 0  # It may have just one for each step.
        return 1 if is_known_to_end else math.inf

    def _old_batches(self, label: str) -> Iterator[Any]:
        """What stands in for a stream that steps of several batches have used up early."""
        old = [*(self._kept or ()), *self._held]
        remedy = "Pass something that can be started again, such as a list or a DataLoader."
        if not old:
            raise ConstraintError(
                f"The batches of {label} are empty, or are an iterator that has run out. {remedy}"
            )
        self.has_run_out = True
        warn(
            f"The batches of {label} have run out, after steps that needed several each. The last "
            f"{len(old)} are used again, so the bound may hold on those alone. {remedy}",
            StallWarning,
        )
        return cycle(old)

    def seek(self, seed: int, epoch: int, position: int) -> None:
        """Go to where a checkpoint was."""
        if (seed, epoch, position) != (self.seed, self.epoch, self.position):
            self.seed, self.epoch, self.position = seed, epoch, position
            self._pass, self._held = None, []

    def _load(self) -> bool:
        """Also hold the batch at ``position``, if the present pass has one."""
        first = self.position
        if self._pass is None:
            self._passes = self._passes or Passes(self.batches)
            with self._draws(-1):
                self._pass = self._passes.start(self.epoch)
            first = self.position if isinstance(self.batches, Iterator) else 0
        for position in range(first, self.position + 1):
            with self._draws(position):
                found = list(islice(self._pass, 1))
        self._held += found
        return bool(found)

    def _draws(self, position: int) -> AbstractContextManager[None]:
        if isinstance(self.batches, Iterator | list | tuple):
            return nullcontext()
        return seeded(hash((self.seed, self.epoch, position + 1)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_passes": None, "_pass": None, "_held": [], "_kept": None}
