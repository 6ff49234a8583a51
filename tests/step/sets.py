"""Feasible sets on a 3×4 matrix, each written three times: for torch_slip, in NumPy, and conic."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch

from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import (
    Between,
    Box,
    L2Ball,
    LinearEquality,
    LinearInequality,
    MaxNorm,
    Simplex,
)

SHAPE, N = (3, 4), 12
EYE = np.eye(N)
ROW_SUMS = np.kron(np.eye(3), np.ones(4))
_RANDOM = np.random.default_rng(0)
A, G = _RANDOM.normal(size=(2, N)), _RANDOM.normal(size=(3, N))
CENTRE = _RANDOM.normal(size=N) / 8

OPTIMIZERS = {
    "sgd": partial(SLIP, lr=0.3),
    "momentum": partial(SLIP, lr=0.05, momentum=0.8),
    "adam": partial(SLIPAdam, lr=0.05),
}


@dataclass
class Part:
    """One constraint: Ax = b, Gx < h, and ‖Mx − c‖ < r for each (M, c, r) of ``balls``."""

    build: object
    equal: tuple = (np.zeros((0, N)), np.zeros(0))
    below: tuple = (np.zeros((0, N)), np.zeros(0))
    balls: list = field(default_factory=list)
    holds: object = None  # For a callable that cancels: it is promised as it evaluates itself.


def _rows(radius):
    return [(EYE[4 * i : 4 * i + 4], np.zeros(4), radius) for i in range(3)]


def _box(low, high):
    return np.vstack([-EYE, EYE]), np.r_[np.full(N, -low), np.full(N, high)]


_UNIT = [(EYE, np.zeros(N), 1.0)]
PARTS = {
    "ball": Part(lambda x: L2Ball(x, 1.0), balls=_UNIT),
    "centred": Part(
        lambda x: L2Ball(x, 1.0, center=x.new_tensor(CENTRE).view(SHAPE)), balls=[(EYE, CENTRE, 1)]
    ),
    "callable": Part(lambda x: lambda: x.square().sum() - 1, balls=_UNIT),
    "maxnorm": Part(lambda x: MaxNorm(x, 0.625), balls=_rows(0.625)),
    "rows": Part(lambda x: lambda: x.square().sum(1) - 0.625**2, balls=_rows(0.625)),
    "box": Part(lambda x: Box(x, -0.25, 0.375), below=_box(-0.25, 0.375)),
    "elements": Part(lambda x: lambda: x.square() - 0.375**2, below=_box(-0.375, 0.375)),
    "simplex": Part(Simplex, equal=(ROW_SUMS, np.ones(3)), below=(-EYE, np.zeros(N))),
    "equality": Part(lambda x: LinearEquality(x, A, [0.5, 0]), equal=(A, np.array([0.5, 0]))),
    "inequality": Part(lambda x: LinearInequality(x, G, 0.25), below=(G, np.full(3, 0.25))),
    "between": Part(
        lambda x: Between(lambda: x.sum(), -0.25, 0.25),
        below=(np.array([[-1.0], [1.0]]) * np.ones(N), np.full(2, 0.25)),
        holds=lambda x: x.sum().abs() < 0.25,
    ),
}
MIXES = [
    "ball+box",
    "simplex+callable",
    "equality+inequality+ball",
    "between+ball",
    "maxnorm+ball",
    "callable+box",
    "rows+between",
    "equality+box",
    "elements+centred",
]
SETS = [*PARTS, *MIXES]


def parts_of(name):
    return [PARTS[part] for part in name.split("+")]


def build(name, dtype=torch.float64):
    """A parameter, not always feasible, and the constraints on it."""
    x = torch.nn.Parameter(torch.full(SHAPE, 0.25 if "simplex" in name else 0.01, dtype=dtype))
    return x, [part.build(x) for part in parts_of(name)]


def assert_inside(name, x):
    point = x.detach().double().numpy().ravel()
    rounding = 64 * torch.finfo(x.dtype).eps * max(1, np.abs(point).max())
    for part in parts_of(name):
        matrix, side = part.equal
        assert (np.abs(matrix @ point - side) <= rounding * np.linalg.norm(matrix, axis=1)).all()
        assert part.holds(x) if part.holds else (part.below[0] @ point < part.below[1]).all()
        assert all(np.linalg.norm(m @ point - c) < r for m, c, r in part.balls)


def optimum(name, weights, target):
    """Clarabel's minimiser of ½ Σ weights·(x − target)² over the set."""
    import clarabel
    from scipy import sparse

    rows, sides, cones = [], [], []
    for part in parts_of(name):
        rows += [part.equal[0], part.below[0]]
        sides += [part.equal[1], part.below[1]]
        cones += [clarabel.ZeroConeT(len(sides[-2])), clarabel.NonnegativeConeT(len(sides[-1]))]
        for matrix, centre, radius in part.balls:
            rows += [np.zeros((1, N)), matrix]
            sides += [[radius], centre]
            cones.append(clarabel.SecondOrderConeT(1 + len(centre)))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    quadratic, matrix = sparse.diags(weights, format="csc"), sparse.csc_matrix(np.vstack(rows))
    solver = clarabel.DefaultSolver(
        quadratic, -weights * target, matrix, np.concatenate(sides), cones, settings
    )
    return np.array(solver.solve().x)


def train(optimizer, loss, steps, check):
    """Follow a cosine to a hundredth of the rate, and call ``check`` after every step."""
    least = optimizer.param_groups[0]["lr"] / 100
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, least)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        scheduler.step()
        check()
