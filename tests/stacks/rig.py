"""A small network under each kind of constraint, with its own measure of feasibility."""

import io

import pytest
import torch
from torch import nn

from torch_slip import SLIP, Constrained, SLIPAdam
from torch_slip.constraints import Box, L2Ball, LinearEquality, MaxNorm, Simplex

KINDS = ["ball", "box", "maxnorm", "simplex", "callable", "rows", "equality", "mix"]
OPTIMIZERS = {
    "sgd": (SLIP, {"lr": 0.2}),
    "momentum": (SLIP, {"lr": 0.05, "momentum": 0.9}),
    "adam": (SLIPAdam, {"lr": 0.03}),
}

every_kind = pytest.mark.parametrize("kind", KINDS)
every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)

_RANDOM = torch.Generator().manual_seed(0)
INPUTS = torch.randn(64, 6, generator=_RANDOM)
TARGETS = 1 + torch.tanh(INPUTS @ torch.randn(6, 3, generator=_RANDOM))

RADIUS, BOUND, ROW_NORM, MEAN, OUTPUT = 1.0, 0.25, 0.5, 0.25, 0.5
_PARTS = {"mix": ["ball", "box", "simplex", "callable"], "none": []}


def pairs(shift=0):
    """Each kind with one optimizer. Three shifts in a row give every combination."""
    names = list(OPTIMIZERS)
    return [(kind, names[(index + shift) % 3]) for index, kind in enumerate(KINDS)]


def some_pairs(shift):
    return pytest.mark.parametrize(("kind", "name"), pairs(shift))


class Net(nn.Module):
    """Starts inside the constraints of ``kind``, all of which the loss pushes against."""

    def __init__(self, kind, seed=0):
        super().__init__()
        self.parts = _PARTS.get(kind, [kind])
        self.hidden, self.out = nn.Linear(6, 8), nn.Linear(8, 3)
        self.gate = nn.Parameter(torch.full((8,), 1 / 8))
        random = torch.Generator().manual_seed(seed)
        with torch.no_grad():
            for param in [*self.hidden.parameters(), *self.out.parameters()]:
                param.copy_(torch.randint(-8, 9, param.shape, generator=random) / 48)
            self.out.weight[:, 4:] = -self.out.weight[:, :4]
            self.out.bias.zero_()

    def forward(self, inputs):
        return self.out(torch.tanh(self.hidden(inputs.to(self.gate.dtype))) * (8 * self.gate))

    def loss(self, inputs=INPUTS, targets=TARGETS):
        return (self(inputs).to(targets.dtype) - targets).square().mean()

    def mean_output(self):
        return self(INPUTS[:16]).mean() - MEAN

    def each_output(self):
        return self(INPUTS[:4]) - OUTPUT

    def constraints(self):
        build = {
            "ball": lambda: L2Ball(self.parameters(), RADIUS),
            "box": lambda: Box([self.out.weight, self.out.bias], -BOUND, BOUND),
            "maxnorm": lambda: MaxNorm(self.out.weight, ROW_NORM),
            "simplex": lambda: Simplex(self.gate),
            "callable": lambda: self.mean_output,
            "rows": lambda: self.each_output,
            "equality": lambda: LinearEquality(
                self.out.weight, torch.eye(3).repeat_interleave(8, 1), torch.zeros(3)
            ),
        }
        return [build[part]() for part in self.parts]

    @torch.no_grad()
    def excess(self):
        """For each constraint, a number that is below 0 if the stored weights satisfy it."""
        weight, gate = self.out.weight.double(), self.gate.double()
        rounding = 8 * torch.finfo(self.gate.dtype).eps
        measure = {
            "ball": lambda: flat(self).double().norm() - RADIUS,
            "box": lambda: flat(self.out).double().abs().max() - BOUND,
            "maxnorm": lambda: weight.norm(dim=1).max() - ROW_NORM,
            "simplex": lambda: max(-gate.min(), (gate.sum() - 1).abs() - rounding),
            "callable": self.mean_output,
            "rows": lambda: self.each_output().max(),
            "equality": lambda: weight.sum(1).abs().max() - rounding * weight.abs().sum(),
        }
        with torch.autocast("cpu", enabled=False):
            return {part: float(measure[part]()) for part in self.parts}

    def assert_feasible(self):
        assert flat(self).isfinite().all()
        assert all(value < 0 for value in self.excess().values()), self.excess()


def flat(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def muon_beside_adam(params, constraints, lr, **options):
    params = list(params)
    matrices, others = ([p for p in params if (p.dim() == 2) == k] for k in (1, 0))
    inner = [torch.optim.Muon(matrices, lr=lr), torch.optim.AdamW(others, lr=lr)]
    return Constrained(inner, constraints, **options)


def optimizer_for(model, name, params=None, constraints=None, **options):
    """By default the optimizer may not restore, so it cannot hide a step that ended outside."""
    cls, defaults = OPTIMIZERS.get(name, (muon_beside_adam, {"lr": 0.05}))
    return cls(
        model.parameters() if params is None else params,
        model.constraints() if constraints is None else constraints,
        **defaults | {"on_infeasible": "raise"} | options,
    )


def build(kind, name, dtype=torch.float32, seed=0, **options):
    model = Net(kind, seed).to(dtype)
    return model, optimizer_for(model, name, **options)


def batch(step):
    rows = slice(step % 4 * 16, step % 4 * 16 + 16)
    return INPUTS[rows], TARGETS[rows]


def train(model, optimizer, steps, scheduler=None, start=0):
    """The usual loop, with feasibility checked after every step."""
    for step in range(start, start + steps):
        optimizer.zero_grad()
        model.loss(*batch(step)).backward()
        optimizer.step()
        model.assert_feasible()
        if scheduler is not None:
            scheduler.step()


def assert_learned(model, share=0.9):
    """The loss has fallen below ``share`` of its value at the start."""
    with torch.no_grad():
        assert model.loss() < share * Net("none").loss()


def through_a_file(checkpoint):
    file = io.BytesIO()
    torch.save(checkpoint, file)
    file.seek(0)
    return torch.load(file, weights_only=True)
