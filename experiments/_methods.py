"""SLIP and its peers, each as a function that takes one training step.

All of them move the weights with Adam's update, at a rate that decays to 0 along a cosine.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from _common import InputError, require
from _task import ProjectableTask, Task
from torch import Tensor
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


def _cooper(task: Task, lr: float, dual_lr: float) -> tuple[Optimizer, Step]:
    """The Lagrangian, with a step of dual ascent before each primal step."""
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
            state = cooper.ConstraintState(violation=task.violations())
            return cooper.CMPState(loss=loss, observed_constraints={self.bound: state})

    problem = Problem()
    primal = Adam(task.model.parameters(), lr=lr)
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
        cmp=problem, primal_optimizers=primal, dual_optimizers=dual
    )
    return primal, lambda: optimizer.roll().loss


def _humancompatible(
    task: Task, lr: float, dual_lr: float, penalty: float
) -> tuple[Optimizer, Step]:
    """The augmented Lagrangian, in the library's default (Hestenes-Powell-Rockafellar) form."""
    library = require("humancompatible.train.dual_optim", "peers")
    violations = task.violations()
    primal = Adam(task.model.parameters(), lr=lr)
    dual = library.ALM(
        m=len(violations), lr=dual_lr, penalty=penalty, is_ineq=True, device=violations.device
    )

    def step() -> Tensor:
        loss = task.next_loss()
        _descend(primal, dual.forward_update(loss, task.violations()))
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
    "humancompatible": Method(
        "humancompatible-train",
        "#009e73",
        _humancompatible,
        ("lr", "dual_lr", "penalty"),
        "humancompatible.train",
    ),
    "projection": Method("Adam + projection", "#cc79a7", _projection),
    "unconstrained": Method("Adam, unconstrained", "#888888", _unconstrained, constrained=False),
}
