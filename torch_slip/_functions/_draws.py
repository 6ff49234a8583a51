"""Replaying random numbers, so that two evaluations of a function see the same dropout."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch


class Draws:
    """The present state of the default generators of the CPU and of ``devices``."""

    def __init__(self, devices: Iterable[torch.device] = ()) -> None:
        self._host = torch.get_rng_state()
        self._others = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
            if device.type in ("cuda", "xpu", "mps")
        }

    def restore(self) -> None:
        """Put the generators back to that state."""
        torch.set_rng_state(self._host)
        for device, state in self._others.items():
            torch.get_device_module(device).set_rng_state(state, device)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """A context that starts from that state, and leaves the generators as it found them."""
        present = Draws(self._others)
        try:
            self.restore()
            yield
        finally:
            present.restore()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """A context in which the CPU's default generator starts from ``seed``, and is then put back."""
    with Draws().replayed():
        torch.default_generator.manual_seed(seed % 2**63)
        yield
