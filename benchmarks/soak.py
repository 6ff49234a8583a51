"""Press float32 parameters against their constraints for a long time, with bad gradients mixed in.

Every iterate is checked here, in float64, without the optimizer's help. The exit status is 1 if
one was infeasible, a NaN gradient was taken or changed a parameter, or the memory grew.

    python benchmarks/soak.py [--steps 200000] [--optimizer adam] [--constraints ball box ...]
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
from typing import Any

import torch
from torch import Tensor

from torch_slip import SLIP, SLIPAdam, find_feasible
from torch_slip.constraints import Box, L2Ball, LinearEquality, MaxNorm, Simplex
from torch_slip.errors import GradientError

SHAPE = (8, 32)
SPIKE, SPIKE_SHARE, NAN_SHARE = 1e6, 1e-3, 1e-3
TURN = 20_000
"""The steps in which the target goes once round its circle, outside every set."""
NEAR = 1e-2
"""An iterate is on the boundary if its least slack is below this share of the limit."""
SUM_TOLERANCE = 1e-5
MOST_GROWTH_MB, MOST_NEW_OBJECTS = 2.0, 200

OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "sgd": partial(SLIP, lr=1e-2),
    "momentum": partial(SLIP, lr=1e-3, momentum=0.9),
    "adam": partial(SLIPAdam, lr=1e-2),
}


@dataclass
class Limit:
    """Constraints on one tensor, and the least slack in them as a share of the limit."""

    build: Callable[[Tensor], list[Any]]
    slack: Callable[[Tensor], Tensor]
    drift: Callable[[Tensor], Tensor] | None = None
    """The error in the equalities."""


LIMITS = {
    "ball": Limit(lambda x: [L2Ball(x, 2.0)], lambda x: 1 - x.norm() / 2),
    "rows": Limit(lambda x: [MaxNorm(x, 1.0)], lambda x: 1 - x.norm(dim=1).max()),
    "box": Limit(lambda x: [Box(x, -0.25, 0.25)], lambda x: 1 - 4 * x.abs().max()),
    "simplex": Limit(lambda x: [Simplex(x)], lambda x: x.min(), lambda x: x.sum(1) - 1),
    "callable": Limit(lambda x: [lambda: x.pow(4).sum() - 1], lambda x: 1 - x.pow(4).sum()),
    "mix": Limit(
        lambda x: [
            L2Ball(x, 2.0),
            Box(x, -0.25, 0.25),
            LinearEquality(x, torch.ones(x.numel()), 0),
        ],
        lambda x: torch.minimum(1 - x.norm() / 2, 1 - 4 * x.abs().max()),
        lambda x: x.sum(),
    ),
}
SEPARATE = [name for name in LIMITS if name != "mix"]
"""The default. The mix takes the general solver, which costs more than all of these together."""


@dataclass
class Record:
    """What one tensor's iterates came to."""

    limit: Limit
    infeasible: int = 0
    near: int = 0
    least_slack: float = math.inf
    most_drift: float = 0.0

    def add(self, stored: Tensor) -> None:
        x = stored.detach().double()
        slack = float(self.limit.slack(x))
        drift = float(self.limit.drift(x).abs().max()) if self.limit.drift else 0.0
        self.infeasible += not (slack > 0 and drift <= SUM_TOLERANCE)
        self.near += slack < NEAR
        self.least_slack = min(self.least_slack, slack)
        self.most_drift = max(self.most_drift, drift)


def memory() -> tuple[float, int]:
    """The peak resident megabytes, and the number of objects that Python tracks."""
    gc.collect()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10), len(gc.get_objects())


def survives_nan(optimizer: Any, params: list[Tensor], victim: Tensor) -> bool:
    """Whether a step with one NaN in the gradient of ``victim`` is refused and changes nothing."""
    before, gradient = [p.detach().clone() for p in params], victim.grad
    assert gradient is not None
    victim.grad = gradient.clone()
    victim.grad[0, 0] = math.nan
    try:
        optimizer.step()
    except GradientError:
        return all(map(torch.equal, params, before))
    finally:
        victim.grad = gradient
    return False


def soak(method: str, names: list[str], steps: int, seed: int) -> bool:
    """Run, print the findings, and return whether all was well."""
    torch.manual_seed(seed)
    params = [torch.zeros(SHAPE, requires_grad=True) for _ in names]
    constraints = [c for name, x in zip(names, params) for c in LIMITS[name].build(x)]
    find_feasible(params, constraints)
    optimizer = OPTIMIZERS[method](params, constraints, on_infeasible="raise")
    records, axes = [Record(LIMITS[name]) for name in names], torch.randn(2, *SHAPE)
    spikes = nans = mishandled = 0
    for step in range(steps):
        if step == steps // 10:
            early = memory()
        angle, luck = 2 * math.pi * step / TURN, float(torch.rand(()))
        target = axes[0] * math.cos(angle) + axes[1] * math.sin(angle) + 0.3 * torch.randn(SHAPE)
        spikes += luck < SPIKE_SHARE
        for x in params:
            x.grad = (x.detach() - target) * (SPIKE if luck < SPIKE_SHARE else 1.0)
        if luck > 1 - NAN_SHARE:
            mishandled += not survives_nan(optimizer, params, params[nans % len(params)])
            nans += 1
        optimizer.step()
        for record, x in zip(records, params):
            record.add(x)
    late = memory()

    print(
        f"{method}: {steps} steps, {spikes} spikes, {nans} NaN gradients, {mishandled} mishandled"
    )
    print(f"{'constraint':12}{'infeasible':>12}{'on boundary':>13}{'least slack':>13}{'drift':>10}")
    for name, r in zip(names, records):
        share = r.near / steps
        print(f"{name:12}{r.infeasible:12}{share:13.1%}{r.least_slack:13.1e}{r.most_drift:10.1e}")
    print(f"after a tenth: {early[0]:.1f} MB at the peak, {early[1]} objects")
    print(f"at the end:    {late[0]:.1f} MB at the peak, {late[1]} objects")
    flat = late[0] - early[0] <= MOST_GROWTH_MB and late[1] - early[1] <= MOST_NEW_OBJECTS
    return flat and not mishandled and not any(record.infeasible for record in records)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=200_000)
    parser.add_argument("--optimizer", choices=OPTIMIZERS, default="momentum")
    parser.add_argument("--constraints", choices=LIMITS, nargs="+", default=SEPARATE)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    torch.set_num_threads(1)
    passed = soak(options.optimizer, options.constraints, options.steps, options.seed)
    print("passed" if passed else "FAILED")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
