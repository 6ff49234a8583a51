"""The two public optimizers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ._distributed._shards import is_distributed
from ._inputs import AcrossRanks, Constraints, OnInfeasible
from ._optimizer import Constrained
from ._problem import Problem, require_exact
from ._step import SGD, AdamW, require_finite_gradients
from ._stepper import Stepper
from .errors import ConstraintError
from .rules import Rule


class SLIP(Constrained):
    """``torch.optim.SGD`` under hard constraints.

    Args:
        params: Parameters or param groups, as for any optimizer.
        constraints: Built-in constraints, and callables without arguments whose every element
            must stay below 0.
        lr: The learning rate; 1e-3 by default. Under a ``rule`` it multiplies α, and defaults to 1.
        momentum, dampening, weight_decay, nesterov, maximize: As for ``SGD``.
        foreach, fused: Accepted for ``SGD``'s sake; the kernels are chosen here.
        mu: The first barrier parameter μ₁, in place of the automatic one.
        theta: The first margin θ₀, in place of the automatic one.
        rule: One of the paper's parameter rules, from ``torch_slip.rules``, in place of the
            default step.
        on_infeasible: What ``step()`` does when it finds the parameters outside: "restore" moves
            them inside and warns once, and "raise" raises ``InfeasibleError``.
        across_ranks: Under ``torch.distributed``, "same" requires a callable to give every rank
            the same value, "mean" constrains its mean over the ranks, and "independent" lets
            each rank train alone.
        process_group: The ranks that share the model; all of them by default.
        compile: Whether to fuse the arithmetic of the default step with ``torch.compile``.

    >>> import torch
    >>> w = torch.nn.Parameter(torch.zeros(2))
    >>> optimizer = SLIP([w], [lambda: w.square().sum() - 1], lr=0.1)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     (w - 2).square().sum().backward()
    ...     optimizer.step()
    >>> [round(value, 2) for value in w.tolist()]
    [0.71, 0.71]
    """

    _base_class = SGD
    _base_keys = ("momentum", "dampening")

    def __init__(
        self,
        params: Any,
        constraints: Constraints = None,
        lr: float | Tensor | None = None,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
        mu: float | None = None,
        theta: float | None = None,
        rule: Rule | None = None,
        on_infeasible: OnInfeasible = "restore",
        across_ranks: AcrossRanks = "same",
        process_group: Any = None,
        compile: bool = False,
    ) -> None:
        if rule is not None and not isinstance(rule, Rule):
            raise ValueError(f"rule must be an instance from torch_slip.rules, not {rule!r}.")
        self._rule = rule
        defaults = {
            "lr": (1e-3 if rule is None else 1.0) if lr is None else lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "maximize": maximize,
            "differentiable": differentiable,
        }
        super().__init__(
            params,
            constraints,
            defaults,
            mu=mu,
            theta=theta,
            on_infeasible=on_infeasible,
            across_ranks=across_ranks,
            process_group=process_group,
            compile=compile,
        )

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if self._rule is not None and group["momentum"]:
            raise ValueError("The paper's rules have no momentum. Leave out momentum= or rule=.")

    def _make_stepper(self) -> Stepper:
        if self._rule is None:
            return super()._make_stepper()
        return self._rule.stepper(mu=self._options["mu"], theta=self._options["theta"])

    def _method(self) -> str:
        return "SLIP" if self._rule is None else f"SLIP with {type(self._rule).__name__}"

    def _advance(self, problem: Problem, restore: Callable[[], None]) -> None:
        if self._rule is not None:
            require_exact(problem.constraints, "A rule of the paper")
            if any(map(is_distributed, problem.params)):
                raise ConstraintError("The paper's rules do not run under FSDP. Leave out rule=.")
            require_finite_gradients(self.param_groups, problem.ranks)
            for group in self.param_groups:
                if group["momentum"]:  # A scheduler may have set it.
                    self._check_group(group)
        super()._advance(problem, restore)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rule": self._rule}


class SLIPAdam(Constrained):
    """``torch.optim.AdamW`` under hard constraints, with no weight decay by default.

    ``lr``, ``betas``, ``eps``, ``weight_decay``, ``amsgrad`` and ``maximize`` are as for ``AdamW``,
    and the other arguments as for ``SLIP``.
    """

    _base_class = AdamW
    _base_keys = ("betas", "amsgrad")

    def __init__(
        self,
        params: Any,
        constraints: Constraints = None,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        mu: float | None = None,
        theta: float | None = None,
        rule: None = None,
        on_infeasible: OnInfeasible = "restore",
        across_ranks: AcrossRanks = "same",
        process_group: Any = None,
        compile: bool = False,
    ) -> None:
        if rule is not None:
            raise ValueError("The paper's rules do not use Adam's scaling. Pass rule= to SLIP.")
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "maximize": maximize,
            "capturable": capturable,
            "differentiable": differentiable,
        }
        super().__init__(
            params,
            constraints,
            defaults,
            mu=mu,
            theta=theta,
            on_infeasible=on_infeasible,
            across_ranks=across_ranks,
            process_group=process_group,
            compile=compile,
        )

    def _method(self) -> str:
        return "SLIPAdam"
