"""SLIP and its peers, each as a function that takes one training step.

All of them move the weights with Adam's update, at a rate that decays to 0 along a cosine.
A method with multipliers also takes ``tighten``: it then aims that far inside the bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from _common import InputError, require
from _task import PROJECTION_RADIUS, ProjectableTask, SpectralTask, Task
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize
from torch.optim import Adam, Optimizer

from torch_slip import SLIPAdam

Step = Callable[[], Tensor]  # returns the minibatch loss


def _descend(optimizer: Optimizer, objective: Tensor) -> Tensor:
    optimizer.zero_grad()
    objective.backward()
    optimizer.step()
    return objective


def _slip(task: Task, lr: float) -> tuple[Optimizer, Step]:
    optimizer = SLIPAdam(task.model.parameters(), task.constraints(), lr=lr)
    return optimizer, lambda: _descend(optimizer, task.next_loss())


def _unconstrained(task: Task, lr: float) -> tuple[Optimizer, Step]:
    optimizer = Adam(task.model.parameters(), lr=lr)
    return optimizer, lambda: _descend(optimizer, task.next_loss())


def _projection(task: Task, lr: float) -> tuple[Optimizer, Step]:
    if not isinstance(task, ProjectableTask):
        raise InputError("this constraint has no projection. Leave projection out of --methods.")
    optimizer, step = _unconstrained(task, lr)
    optimizer.register_step_post_hook(lambda *_: task.project())
    return optimizer, step


def _layers(task: Task, method: str) -> list[nn.Linear]:
    if not isinstance(task, SpectralTask):
        raise InputError(f"this is no bound on singular values. Leave {method} out of --methods.")
    return task.layers


def _spectral_norm(task: Task, lr: float) -> tuple[Optimizer, Step]:
    """Each weight over its largest singular value, as one power iteration a step estimates it."""
    for layer in _layers(task, "spectral_norm"):
        parametrizations.spectral_norm(layer)
    return _unconstrained(task, lr)


class _Scaled(nn.Module):
    def __init__(self, factor: float) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, weight: Tensor) -> Tensor:
        return self.factor * weight


def _geotorch(task: Task, lr: float) -> tuple[Optimizer, Step]:
    """U diag(s) Vᵀ, with s in [0, 2] and then halved. It starts from the task's own weights."""
    for layer in _layers(task, "geotorch"):
        half = PROJECTION_RADIUS / 2
        layer.weight.detach().div_(half)
        # geotorch.almost_orthogonal() draws a new weight first, and fails on a wide one.
        manifold = require("geotorch", "peers").AlmostOrthogonal(layer.weight.shape, lam=1.0)
        parametrize.register_parametrization(layer, "weight", manifold.to(layer.weight.device))
        parametrize.register_parametrization(layer, "weight", _Scaled(half))
    return _unconstrained(task, lr)


def _geotorch_orthogonal(task: Task, lr: float) -> tuple[Optimizer, Step]:
    """Every singular value at 1: a smaller set, but the usual one for Lipschitz networks."""
    for layer in _layers(task, "geotorch_orthogonal"):
        left, _, right = torch.linalg.svd(layer.weight.detach(), full_matrices=False)
        require("geotorch", "peers").orthogonal(layer, "weight")
        layer.weight = left @ right
        parametrize.register_parametrization(layer, "weight", _Scaled(PROJECTION_RADIUS))
    return _unconstrained(task, lr)


def _cooper(
    task: Task, lr: float, dual_lr: float, gain: float | None = None, tighten: float = 0
) -> tuple[Optimizer, Step]:
    """The Lagrangian, with a dual step before each primal step.

    The dual step is gradient ascent, or with a proportional ``gain``, the controller νPI.
    """
    cooper = require("cooper", "peers")
    violations = task.violations()

    class Problem(cooper.ConstrainedMinimizationProblem):  # type: ignore[name-defined]
        def __init__(self) -> None:
            super().__init__()
            self.bound = cooper.Constraint(
                constraint_type=cooper.ConstraintType.INEQUALITY,
                formulation_type=cooper.formulations.Lagrangian,
                multiplier=cooper.multipliers.DenseMultiplier(
                    len(violations), device=violations.device
                ),
            )

        def compute_cmp_state(self) -> Any:
            loss = task.next_loss()
            state = cooper.ConstraintState(violation=task.violations() + tighten)
            return cooper.CMPState(loss=loss, observed_constraints={self.bound: state})

    problem = Problem()
    primal = Adam(task.model.parameters(), lr=lr)
    dual: Optimizer = torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True)
    if gain is not None:
        dual = cooper.optim.nuPI(
            problem.dual_parameters(), lr=1, Kp=gain, Ki=dual_lr, ema_nu=0.9, maximize=True
        )
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
        cmp=problem, primal_optimizers=primal, dual_optimizers=dual
    )
    return primal, lambda: optimizer.roll().loss


def _humancompatible(
    task: Task, lr: float, dual_lr: float, penalty: float, tighten: float = 0
) -> tuple[Optimizer, Step]:
    """The augmented Lagrangian, in the library's default (Hestenes-Powell-Rockafellar) form."""
    library = require("humancompatible.train.dual_optim", "peers")
    violations = task.violations()
    dual = library.ALM(
        m=len(violations), lr=dual_lr, penalty=penalty, is_ineq=True, device=violations.device
    )
    return _with_dual(task, lr, dual, tighten)


def _barrier(
    task: Task, lr: float, dual_lr: float, penalty: float, tighten: float = 0
) -> tuple[Optimizer, Step]:
    """The same library's penalty-barrier method, whose dual rate falls every 100 steps.

    Its multipliers change by factors, so they get a floor from which they can rise in time.
    """
    library = require("humancompatible.train.dual_optim", "peers")
    violations = task.violations()
    dual = library.PBM(
        m=len(violations),
        gamma=1 - dual_lr,
        penalty_update="const",
        penalty_range=(penalty, penalty),
        init_duals=0.1,
        dual_range=(1e-2, 100.0),
        epoch_length=100,
        device=violations.device,
    )
    return _with_dual(task, lr, dual, tighten)


def _with_dual(task: Task, lr: float, dual: Any, tighten: float) -> tuple[Optimizer, Step]:
    primal = Adam(task.model.parameters(), lr=lr)

    def step() -> Tensor:
        loss = task.next_loss()
        _descend(primal, dual.forward_update(loss, task.violations() + tighten))
        return loss

    return primal, step


class Method(NamedTuple):
    label: str
    colour: str
    build: Callable[..., tuple[Optimizer, Step]]
    rates: tuple[str, ...] = ("lr",)
    package: str | None = None
    constrained: bool = True

    def start(self, task: Task, rates: dict[str, float], steps: int) -> Step:
        optimizer, step = self.build(task, **rates)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

        def scheduled_step() -> Tensor:
            loss = step()
            scheduler.step()
            return loss.detach()

        return scheduled_step


METHODS = {
    "slip": Method("SLIPAdam", "#0072b2", _slip),
    "cooper": Method("Cooper", "#e69f00", _cooper, ("lr", "dual_lr"), "cooper"),
    "nupi": Method("Cooper, νPI", "#d55e00", _cooper, ("lr", "dual_lr", "gain"), "cooper"),
    "humancompatible": Method(
        "humancompatible-train",
        "#009e73",
        _humancompatible,
        ("lr", "dual_lr", "penalty"),
        "humancompatible.train",
    ),
    "barrier": Method(
        "humancompatible-train, barrier",
        "#56b4e9",
        _barrier,
        ("lr", "dual_lr", "penalty"),
        "humancompatible.train",
    ),
    "projection": Method("Adam + projection", "#cc79a7", _projection),
    "spectral_norm": Method("torch's spectral_norm", "#e69f00", _spectral_norm),
    "geotorch": Method("geotorch, bounded", "#009e73", _geotorch, package="geotorch"),
    "geotorch_orthogonal": Method(
        "geotorch, orthogonal", "#56b4e9", _geotorch_orthogonal, package="geotorch"
    ),
    "unconstrained": Method("Adam, unconstrained", "#888888", _unconstrained, constrained=False),
}
