"""The models that are timed, and one training step of each method on them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_slip import SLIP, SLIPAdam, find_feasible
from torch_slip.constraints import Box, L2Ball, MaxNorm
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


class Run:
    """One copy of a workload's model, started inside ``limit``."""

    def __init__(self, workload: Workload, adam: bool, limit: str) -> None:
        self.workload, self._adam, self._limit, self._count = workload, adam, limit, 0
        self.model = copy.deepcopy(workload.model)
        self.params = list(self.model.parameters())
        self.weights = [p for p in self.params if p.dim() > 1]
        self.lr = 1e-3 if adam else 0.1
        find_feasible(self.params, self.constraints("L2Ball" if limit == "callable" else limit))

    def constraints(self, limit: str) -> list:
        """The ``limit`` as torch_slip takes it."""
        return {
            "L2Ball": [L2Ball(self.params, self.workload.radius)],
            "callable": [self.excess],
            "Box": [Box(self.params, -self.workload.bound, self.workload.bound)],
            "MaxNorm": [MaxNorm(w, self.workload.row_norm) for w in self.weights],
        }[limit]

    def excess(self) -> Tensor:
        """The ball as a user would write it."""
        return sum(p.square().sum() for p in self.params) - self.workload.radius**2

    def usage(self) -> float:
        """How much of the limit is in use: 1 on the boundary."""
        params = [p.detach().double() for p in self.params]
        if self._limit == "Box":
            return max(float(p.abs().max()) for p in params) / self.workload.bound
        if self._limit == "MaxNorm":
            longest = max(float(p.norm(dim=1).max()) for p in params if p.dim() > 1)
            return longest / self.workload.row_norm
        return sum(float(p.square().sum()) for p in params) ** 0.5 / self.workload.radius

    def _loss(self) -> Tensor:
        self._count += 1
        features, labels = self.workload.batches[self._count % len(self.workload.batches)]
        return cross_entropy(self.model(features), labels)

    def _torch_optimizer(self, **options: bool) -> torch.optim.Optimizer:
        kind = torch.optim.AdamW if self._adam else torch.optim.SGD
        return kind(self.params, lr=self.lr, **options)

    def plain(self, **options: bool) -> Step:
        """``SGD`` or ``AdamW`` with no constraint."""
        return optimizer_step(self._torch_optimizer(**options), self._loss)

    def slip(self, **options: bool) -> Step:
        """``SLIP`` or ``SLIPAdam``."""
        kind, constraints = SLIPAdam if self._adam else SLIP, self.constraints(self._limit)
        return optimizer_step(kind(self.params, constraints, lr=self.lr, **options), self._loss)

    def projected(self) -> Step:
        """The plain step, then ``clamp_`` or ``renorm_``."""
        plain, workload = self.plain(), self.workload

        def step() -> None:
            plain()
            with torch.no_grad():
                for tensor in self.params if self._limit == "Box" else self.weights:
                    if self._limit == "Box":
                        tensor.clamp_(-workload.bound, workload.bound)
                    else:
                        tensor.renorm_(2, 0, workload.row_norm)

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

    problem = Problem()
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True)
    return cooper.optim.SimultaneousOptimizer(
        cmp=problem, primal_optimizers=primal, dual_optimizers=dual
    ).roll
