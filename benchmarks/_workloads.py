"""The models that are timed, and one training step of each method on them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_slip import SLIP, Constrained, SLIPAdam, find_feasible
from torch_slip.constraints import Box, L1Ball, L2Ball, MaxNorm, UnitNorm
from torch_slip.datasets import load_mushrooms

Step = Callable[[], None]


@dataclass
class Workload:
    """A model with its data, and limits that are tight enough to bind."""

    model: nn.Module
    batches: list[tuple[Tensor, Tensor]]
    radius: float
    bound: float
    row_norm: float

    def to(self, device: torch.device) -> Workload:
        """The same on ``device``."""
        batches = [(x.to(device), y.to(device)) for x, y in self.batches]
        return replace(self, model=self.model.to(device), batches=batches)


def mushrooms() -> Workload:
    """The paper's 112-512-2 network at batch 256."""
    torch.manual_seed(0)
    features, labels = load_mushrooms()
    rows = torch.randperm(len(labels))[: 31 * 256].view(-1, 256)
    model = nn.Sequential(nn.Linear(112, 512), nn.Tanh(), nn.Linear(512, 2))
    return Workload(model, [(features[r], labels[r]) for r in rows], 10**0.5, 0.01, 0.1)


def large() -> Workload:
    """An MLP of 10 million parameters at batch 64, which learns ten separate clusters."""
    torch.manual_seed(0)
    model = nn.Sequential(
        *(nn.Linear(784, 2048), nn.Tanh(), nn.Linear(2048, 2048), nn.Tanh()),
        *(nn.Linear(2048, 2048), nn.Tanh(), nn.Linear(2048, 10)),
    )
    centres, labels = torch.randn(10, 784), torch.randint(10, (16, 64))
    return Workload(model, [(centres[y] + torch.randn(64, 784), y) for y in labels], 4, 0.002, 0.05)


def deep() -> Workload:
    """74 layers of ``Linear(64, 64)`` and tanh at batch 64: many small tensors."""
    torch.manual_seed(0)
    model = nn.Sequential(*(m for _ in range(74) for m in (nn.Linear(64, 64), nn.Tanh())))
    for layer in model[::2]:  # With PyTorch's own start, the gradients would be subnormal.
        nn.init.orthogonal_(layer.weight)
    centres, labels = torch.randn(10, 64), torch.randint(10, (16, 64))
    return Workload(model, [(centres[y] + torch.randn(64, 64), y) for y in labels], 65, 0.2, 0.95)


class _Sum(nn.Module):
    """The sum of many small linear maps."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.weights = nn.ParameterList(torch.randn(10, 16) / count for _ in range(count))

    def forward(self, features: Tensor) -> Tensor:
        return features @ torch.stack(list(self.weights)).sum(0).T


def small_tensors() -> Workload:
    """500 tensors of 160 elements in a model that costs next to nothing itself."""
    torch.manual_seed(0)
    centres, labels = torch.randn(10, 16), torch.randint(10, (16, 64))
    batches = [(centres[y] + torch.randn(64, 16), y) for y in labels]
    return Workload(_Sum(500), batches, 0.004, 0.0, 0.0)


def threshold(y: Tensor, radius: float) -> Tensor:
    """The projection on an L1 ball by Michelot's method, which is several times a sort's speed."""
    size, level = y.abs(), 0.0
    while True:
        kept = (size - level).clamp_min_(0)
        excess = kept.sum() - radius
        if excess <= 1e-5 * radius:
            return kept.copysign_(y)
        level += excess / kept.sign().sum()


class Run:
    """One copy of a workload's model, started inside ``limit``."""

    def __init__(self, workload: Workload, adam: bool, limit: str) -> None:
        self.workload, self._adam, self._limit, self._count = workload, adam, limit, 0
        self.model = copy.deepcopy(workload.model)
        self.params = list(self.model.parameters())
        self.weights = [p for p in self.params if p.dim() > 1]
        self.lr = 1e-3 if adam else 0.1
        self._l1_radii = [0.5 * float(w.detach().abs().sum()) for w in self.weights]
        find_feasible(self.params, self.constraints("L2Ball" if limit == "callable" else limit))

    def constraints(self, limit: str) -> list:
        """The ``limit`` as torch_slip takes it."""
        workload, weights = self.workload, self.weights
        return {
            "L2Ball": lambda: [L2Ball(self.params, workload.radius)],
            "callable": lambda: [self.excess],
            "Box": lambda: [Box(self.params, -workload.bound, workload.bound)],
            "MaxNorm": lambda: [MaxNorm(w, workload.row_norm) for w in weights],
            "UnitNorm": lambda: list(map(UnitNorm, weights)),
            "L1Ball": lambda: list(map(L1Ball, weights, self._l1_radii)),
            "own balls": lambda: [L2Ball(w, workload.radius) for w in weights],
        }[limit]()

    def excess(self) -> Tensor:
        """The ball as a user would write it."""
        return sum(p.square().sum() for p in self.params) - self.workload.radius**2

    def usage(self) -> float:
        """How much of the limit is in use: 1 on the boundary."""
        workload, params = self.workload, [p.detach().cpu().double() for p in self.params]
        weights = [p for p in params if p.dim() > 1]
        longest = max(w.norm(dim=1).max() for w in weights)
        shares = {
            "Box": lambda: max(p.abs().max() for p in params) / workload.bound,
            "MaxNorm": lambda: longest / workload.row_norm,
            "UnitNorm": lambda: longest,
            "L1Ball": lambda: max(w.abs().sum() / r for w, r in zip(weights, self._l1_radii)),
            "own balls": lambda: max(w.norm() for w in weights) / workload.radius,
        }
        whole = sum(p.square().sum() for p in params).sqrt() / workload.radius
        return float(shares[self._limit]() if self._limit in shares else whole)

    def _loss(self) -> Tensor:
        self._count += 1
        features, labels = self.workload.batches[self._count % len(self.workload.batches)]
        return cross_entropy(self.model(features), labels)

    def _torch_optimizer(self) -> torch.optim.Optimizer:
        if self._adam:
            return torch.optim.AdamW(self.params, lr=self.lr, weight_decay=0, fused=True)
        return torch.optim.SGD(self.params, lr=self.lr)

    def plain(self) -> Step:
        """``SGD`` or the fused ``AdamW``, with no constraint."""
        return optimizer_step(self._torch_optimizer(), self._loss)

    def slip(self, **options: bool) -> Step:
        """``SLIP`` or ``SLIPAdam``."""
        kind, constraints = SLIPAdam if self._adam else SLIP, self.constraints(self._limit)
        return optimizer_step(kind(self.params, constraints, lr=self.lr, **options), self._loss)

    def wrapped(self) -> Step:
        """``Constrained`` around the optimizer of ``plain``."""
        optimizer = Constrained(self._torch_optimizer(), self.constraints(self._limit))
        return optimizer_step(optimizer, self._loss)

    def projected(self) -> Step:
        """The plain step, and then a projection by hand."""
        plain, workload, limit = self.plain(), self.workload, self._limit

        @torch.no_grad()
        def project() -> None:
            for place, w in enumerate(self.params if limit == "Box" else self.weights):
                if limit == "Box":
                    w.clamp_(-workload.bound, workload.bound)
                elif limit == "MaxNorm":
                    w.renorm_(2, 0, workload.row_norm)
                elif limit == "UnitNorm":
                    w.div_(w.norm(dim=1, keepdim=True))
                elif limit == "L1Ball":
                    w.copy_(threshold(w, self._l1_radii[place]))
                else:
                    w.mul_((workload.radius / w.norm()).clamp_max(1))

        def step() -> None:
            plain()
            project()

        return step

    def cooper(self) -> Step:
        """Cooper on the ball."""
        return cooper_step(self._torch_optimizer(), self._loss, self.excess, 1e-4)


def optimizer_step(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor]) -> Step:
    """The usual training step."""

    def step() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def cooper_step(
    primal: torch.optim.Optimizer,
    loss: Callable[[], Tensor],
    excess: Callable[[], Tensor],
    dual_lr: float,
) -> Step:
    """Cooper's simultaneous descent and ascent on the Lagrangian of ``excess`` < 0."""
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(num_constraints=excess().numel())
            self.limit = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self) -> cooper.CMPState:
            state = cooper.ConstraintState(violation=excess())
            return cooper.CMPState(loss=loss(), observed_constraints={self.limit: state})

    problem = Problem().to(excess().device)
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True)
    return cooper.optim.SimultaneousOptimizer(
        cmp=problem, primal_optimizers=primal, dual_optimizers=dual
    ).roll
