"""Press float32 parameters against their constraints for a long time, with bad gradients mixed in.

Every iterate is checked here, in float64, without the optimizer's help. The exit status is 1 if
one was infeasible, a NaN gradient was taken or changed a parameter, training did not recover from
a spike, or the memory grew.

    python benchmarks/soak.py [--steps 20000] [--optimizer adam] [--constraints ball box ...]
"""

from __future__ import annotations

import argparse
import gc
import math
import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import eigvalsh, matrix_norm

from torch_slip import SLIP, Constrained, SLIPAdam, find_feasible
from torch_slip import constraints as sets
from torch_slip.errors import GradientError

SHAPE = (16, 16)
NEAR = 1e-2
"""An iterate is on the boundary if its least slack is below this share of the limit."""
DRIFT_TOLERANCE = 1e-5
TURN = 20_000
"""The steps in which the target goes once round its circle, outside every set."""
RECOVERED = 0.1
"""After a spike, the loss may exceed that of a run without spikes by this share of its gain."""
MOST_NEW = 500, 1 << 14, 32
"""Of each kind of ``Memory``."""


def wrapped(params: list[Tensor], constraints: list[Any], **options: Any) -> Constrained:
    return Constrained(torch.optim.RMSprop(params, lr=1e-2, alpha=0.9), constraints, **options)


# With or without constraints, a second moment takes 28/(1 - β₂) steps to forget a spike of 1e6.
OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "sgd": partial(SLIP, lr=2e-2),
    "momentum": partial(SLIP, lr=4e-3, momentum=0.8),
    "adam": partial(SLIPAdam, lr=1e-2, betas=(0.8, 0.9)),
    "wrapped": wrapped,
}


@dataclass
class Limit:
    """Constraints on one tensor, and the least slack in them as a share of the limit."""

    build: Callable[[Tensor], list[Any]]
    slack: Callable[[Tensor], Any] = lambda x: 1e-9
    drift: Callable[[Tensor], Tensor] | None = None
    """The error in the equalities."""


def in_ball(x: Tensor) -> Tensor:
    return 1 - x.norm() / 2


def in_box(x: Tensor) -> Tensor:
    return 1 - 4 * x.abs().max()


def in_rows(x: Tensor) -> Tensor:
    return 1 - x.norm(dim=1).max()


LIMITS = {
    "ball": Limit(lambda x: [sets.L2Ball(x, 2.0)], in_ball),
    "rows": Limit(lambda x: [sets.MaxNorm(x, 1.0)], in_rows),
    "box": Limit(lambda x: [sets.Box(x, -0.25, 0.25)], in_box),
    "simplex": Limit(lambda x: [sets.Simplex(x)], lambda x: x.min(), lambda x: x.sum(1) - 1),
    "callable": Limit(lambda x: [lambda: x.pow(4).sum() - 1], lambda x: 1 - x.pow(4).sum()),
    "outputs": Limit(lambda x: [lambda: x.square().sum(1) - 1], in_rows),
    "spectral": Limit(lambda x: [sets.SpectralNorm(x, 1.0)], lambda x: 1 - matrix_norm(x, 2)),
    "orthonormal": Limit(lambda x: [sets.Orthonormal(x)], drift=lambda x: x @ x.T - torch.eye(16)),
    "eigenvalues": Limit(
        lambda x: [sets.Eigenvalues(x, -1, 1)],
        lambda x: 1 - eigvalsh(x).abs().max(),
        lambda x: x - x.T,
    ),
    "overlap": Limit(
        lambda x: [sets.L1Ball(x, 20.0), sets.Box(x, -0.25, 0.25)],
        lambda x: min(1 - x.abs().sum() / 20, in_box(x)),
    ),
    "mix": Limit(
        lambda x: [
            sets.L2Ball(x, 2.0),
            sets.Box(x, -0.25, 0.25),
            sets.LinearEquality(x, torch.ones(x.numel()), 0),
        ],
        lambda x: min(in_ball(x), in_box(x)),
        lambda x: x.sum(),
    ),
}


@dataclass
class Record:
    """What one tensor's iterates came to."""

    limit: Limit
    infeasible: int = 0
    near: int = 0
    least_slack: float = math.inf
    most_drift: float = 0.0
    most_lag: float = 0.0
    """The worst share of the gain that was missing when the next spike was due."""

    def add(self, stored: Tensor) -> None:
        x = stored.detach().double()
        slack = float(self.limit.slack(x))
        drift = float(self.limit.drift(x).abs().max()) if self.limit.drift else 0.0
        self.infeasible += not (slack > 0 and drift <= DRIFT_TOLERANCE)
        self.near += slack < NEAR
        self.least_slack = min(self.least_slack, slack)
        self.most_drift = max(self.most_drift, drift)

    def compare(self, x: Tensor, calm: Tensor, target: Tensor) -> None:
        """The gain is what the ``calm`` run has over its own mirror image."""
        loss, best, worst = ((y.detach() - target).square().sum() for y in (x, calm, -calm))
        self.most_lag = max(self.most_lag, float((loss - best) / (worst - best)))


class Memory(NamedTuple):
    """What is alive, counted exactly, and the peak resident size for what Python cannot see.

    That size can step up without a leak, as when a rare branch first loads a kernel's code.
    """

    python_allocations: int
    tensor_bytes: int
    resident_mb: int

    @staticmethod
    def now() -> Memory:
        gc.collect()
        allocations = sys.getallocatedblocks()
        tensors = (x for x in gc.get_objects() if type(x) is Tensor and x.layout is torch.strided)
        sizes = {x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in tensors}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return Memory(
            allocations, sum(sizes.values()), peak >> (20 if sys.platform == "darwin" else 10)
        )


class Run:
    """One tensor under each of ``names``, and their optimizer."""

    def __init__(self, method: str, names: list[str]) -> None:
        self.params = [(0.01 * torch.eye(*SHAPE)).requires_grad_() for _ in names]
        constraints = [c for name, x in zip(names, self.params) for c in LIMITS[name].build(x)]
        find_feasible(self.params, constraints)
        self.optimizer = OPTIMIZERS[method](self.params, constraints, on_infeasible="raise")

    def step(self, target: Tensor, factor: float = 1.0) -> None:
        for x in self.params:
            x.grad = (x.detach() - target) * factor
        self.optimizer.step()

    def survives_nan(self, victim: Tensor) -> bool:
        """Whether a step with a NaN in the gradient of ``victim`` is refused, with no effect."""
        before = [x.detach().clone() for x in self.params]
        victim.grad[0, 0] = math.nan  # type: ignore[index]
        try:
            self.optimizer.step()
        except GradientError:
            return all(map(torch.equal, self.params, before))
        return False


def soak(method: str, names: list[str], steps: int, period: int, seed: int) -> list[str]:
    """Run with a spike of 1e6 once in each ``period``, print the findings, and list the faults."""
    torch.manual_seed(seed)
    run, calm, axes = Run(method, names), Run(method, names), torch.randn(2, *SHAPE)
    records, memories, mishandled = [Record(LIMITS[name]) for name in names], [], 0
    for step in range(1, steps + 1):
        angle, cycle = 2 * math.pi * step / TURN, step // period
        target = axes[0] * math.cos(angle) + axes[1] * math.sin(angle)
        noisy = target + 0.3 * torch.randn(SHAPE)
        run.step(noisy, 1e6 if step % period == period // 10 else 1.0)
        calm.step(noisy)
        for record, x in zip(records, run.params):
            record.add(x)
        if step % period == 0:
            mishandled += not run.survives_nan(run.params[cycle % len(names)])
            for record, *points in zip(records, run.params, calm.params):
                record.compare(*points, target)
            if cycle in (1, steps // period):
                memories.append(Memory.now())

    print(f"{method}: {steps} steps, a spike and a NaN in each {period}, {mishandled} mishandled")
    print("constraint    infeasible  on boundary  least slack     drift  worst lag")
    for name, r in zip(names, records):
        slack = f"{r.near / steps:13.1%}{r.least_slack:13.1e}"
        print(f"{name:12}{r.infeasible:12}{slack}{r.most_drift:10.1e}{r.most_lag:11.1%}")
    print(f"after the first period: {memories[0]}\nafter the last:         {memories[-1]}")
    faults = [f"{name} was infeasible" for name, r in zip(names, records) if r.infeasible]
    faults += [f"{n} did not recover" for n, r in zip(names, records) if not r.most_lag < RECOVERED]
    growth = zip(Memory._fields, memories[0], memories[-1], MOST_NEW)
    faults += [f"{kind} grew" for kind, early, late, most in growth if late - early > most]
    return faults + ["a NaN was mishandled"] * bool(mishandled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--period", type=int, default=500, help="the steps from spike to spike")
    parser.add_argument("--optimizer", choices=OPTIMIZERS, default="momentum")
    parser.add_argument("--constraints", choices=LIMITS, nargs="+", default=list(LIMITS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not 10 <= options.period <= options.steps:
        parser.error("--period must be at least 10, and at most --steps")
    torch.set_num_threads(1)
    faults = soak(
        options.optimizer, options.constraints, options.steps, options.period, options.seed
    )
    print(f"FAILED: {', '.join(faults)}" if faults else "passed")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
