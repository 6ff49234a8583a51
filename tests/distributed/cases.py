"""A small model with constraints of every kind, each beside a check that is written out plainly.

Over two ranks the first layer splits unevenly, as 3 and 2 rows. The last layer has one row, so
rank 1 holds an empty shard of it.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import torch
from torch import nn

from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import (
    Between,
    Box,
    L2Ball,
    LinearEquality,
    LinearInequality,
    MaxNorm,
    SecondOrderCone,
    Simplex,
)

OPTIMIZERS = {
    "sgd": lambda *args, **options: SLIP(*args, lr=0.1, **options),
    "momentum": lambda *args, **options: SLIP(*args, lr=0.03, momentum=0.9, **options),
    "adam": lambda *args, **options: SLIPAdam(*args, lr=0.05, **options),
}


def noise(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def network(dtype=torch.float64):
    model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)).to(dtype)
    with torch.no_grad():
        for seed, param in enumerate(model.parameters()):
            param.copy_(0.3 * noise(*param.shape, seed=seed))
    return model


def batch(step, dtype=torch.float64):
    inputs = noise(16, 4, seed=100 + step)
    return inputs.to(dtype), (2 + 3 * inputs[:, :1] - 2 * inputs[:, 1:2]).to(dtype)


def named(tensors):
    """The four parameters: w (5, 4), b (5,), v (1, 5) and a (1,)."""
    return SimpleNamespace(**dict(zip("wbva", tensors)))


def flat(*tensors):
    return torch.cat([tensor.flatten() for tensor in tensors])


START = named([param.detach() for param in network().parameters()])
A, ROWS = noise(3, 25, seed=7), noise(12, 4, seed=8)
LOW = torch.linspace(-0.4, -0.1, 20, dtype=torch.float64).view(5, 4)
FIXED = torch.tensor([0.125, -0.25, -0.25, -0.25, -0.25], dtype=torch.float64)


@dataclass(frozen=True)
class Case:
    """``build`` gives constraints on the parameters. On whole float64 copies of them, ``below``
    gives what must be below 0, and ``zero`` what must vanish."""

    build: object
    below: object = lambda p: torch.tensor([-1.0])
    zero: object = lambda p: torch.tensor([0.0])

    def __add__(self, other):
        return Case(
            lambda p: self.build(p) + other.build(p),
            lambda p: flat(self.below(p), other.below(p)),
            lambda p: flat(self.zero(p), other.zero(p)),
        )

    def holds(self, tensors):
        p = named([tensor.detach().double() for tensor in tensors])
        tolerance = 200 * torch.finfo(tensors[0].dtype).eps
        return bool((self.below(p) < 0).all() and (self.zero(p).abs() <= tolerance).all())


class Fuse(torch.autograd.Function):
    """The identity, with a function to call in each pass."""

    @staticmethod
    def forward(ctx, value, on_forward, on_backward):
        ctx.on_backward = on_backward
        on_forward()
        return value.clone()

    @staticmethod
    def backward(ctx, grad):
        ctx.on_backward()
        return grad, None, None


def callable_case(function):
    return Case(lambda p: [lambda: function(p)], function)


def hidden(p):
    return torch.tanh(ROWS.to(p.w.dtype) @ p.w.T + p.b)


BUILT_IN = {
    "ball": Case(
        lambda p: [L2Ball([p.w, p.b, p.v, p.a], 1.2)],
        lambda p: flat(p.w, p.b, p.v, p.a).norm() - 1.2,
    ),
    "ball_around_start": Case(
        lambda p: [L2Ball([p.w, p.v], 0.2, center=[START.w, START.v])],
        lambda p: flat(p.w - START.w, p.v - START.v).norm() - 0.2,
    ),
    "ball_on_one_rank": Case(lambda p: [L2Ball(p.v, 0.4)], lambda p: p.v.norm() - 0.4),
    "box": Case(
        lambda p: [Box([p.w, p.v, p.a], -0.3, 0.3)], lambda p: flat(p.w, p.v, p.a).abs() - 0.3
    ),
    "box_of_tensors": Case(
        lambda p: [Box(p.w, LOW, 0.3), Box(p.b, FIXED, FIXED.abs())],
        lambda p: flat(LOW - p.w, p.w - 0.3, p.b[1:].abs() - 0.25),
        lambda p: p.b[0] - 0.125,
    ),
    "row_norms": Case(
        lambda p: [MaxNorm(p.w, 0.5), MaxNorm(p.v, 0.5)],
        lambda p: flat(p.w.norm(dim=1), p.v.norm(dim=1)) - 0.5,
    ),
    "column_norms": Case(
        lambda p: [MaxNorm(p.w, 0.5, dim=1), MaxNorm(p.v, 0.3, dim=1)],
        lambda p: flat(p.w.norm(dim=0) - 0.5, p.v.norm(dim=0) - 0.3),
    ),
    "simplex_rows": Case(
        lambda p: [Simplex(p.w), Simplex(p.v)],
        lambda p: -flat(p.w, p.v),
        lambda p: flat(p.w.sum(1), p.v.sum(1)) - 1,
    ),
    "simplex_columns": Case(
        lambda p: [Simplex(p.w, dim=0), Simplex(p.b)],
        lambda p: -flat(p.w, p.b),
        lambda p: flat(p.w.sum(0), p.b.sum()) - 1,
    ),
    "cone": Case(lambda p: [SecondOrderCone(p.b)], lambda p: p.b[:-1].norm() - p.b[-1]),
    "inequalities": Case(
        lambda p: [LinearInequality([p.w, p.v], A, -0.5)], lambda p: A @ flat(p.w, p.v) + 0.5
    ),
    "equalities": Case(
        lambda p: [LinearEquality([p.w, p.v], A, 0.5)], zero=lambda p: A @ flat(p.w, p.v) - 0.5
    ),
}

ON_WEIGHTS = {
    "scalar": callable_case(lambda p: p.w.pow(4).sum() + p.v.square().sum() - 0.5),
    "few_outputs": callable_case(lambda p: p.w.square().sum(1) - 0.25),
    "many_outputs": callable_case(lambda p: p.w.square() - 0.1),
    "between": Case(
        lambda p: [Between(lambda: p.w.sum() + p.a.sum(), 0.1, 0.2)],
        lambda p: (p.w.sum() + p.a.sum() - 0.15).abs() - 0.05,
    ),
}

ON_DATA = {
    "mean_output": callable_case(lambda p: (hidden(p) @ p.v.T + p.a).square().mean() - 0.1),
    "every_unit": callable_case(lambda p: hidden(p) - 0.6),
}

_all = BUILT_IN | ON_WEIGHTS
MIXED = {
    "ball+box": _all["ball"] + _all["box"],
    "ball+scalar": _all["ball"] + _all["scalar"],
    "rows+columns": _all["row_norms"] + _all["column_norms"],
    "equalities+box+scalar": _all["equalities"] + _all["box"] + _all["scalar"],
    "simplex+ball": _all["simplex_rows"]
    + Case(lambda p: [L2Ball([p.w, p.v], 1.3)], lambda p: flat(p.w, p.v).norm() - 1.3),
    "cone+rows": _all["cone"] + _all["row_norms"],
}

CASES = BUILT_IN | ON_WEIGHTS | MIXED | ON_DATA
