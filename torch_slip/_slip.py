"""``SLIP`` and ``SLIPAdam``: SGD and AdamW with the constraints built in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _checkpoint as checkpoint
from ._distributed._shards import is_distributed
from ._hyperparameters import check_group
from ._inputs import AcrossRanks, Constraints, OnInfeasible, refuse_module
from ._optimizer import FeasibleOptimizer
from ._problem import Problem, require_exact, require_real
from ._step import SGD, AdamW, Base, require_finite_gradients
from ._stepper import Stepper
from .errors import ConstraintError
from .rules import Rule
from .rules._stepper import RuleStepper


class _BuiltIn(FeasibleOptimizer):
    """An optimizer that keeps its own moments, as SGD or AdamW would."""

    _base_class: type[SGD | AdamW]
    _base_keys: tuple[str, ...]
    """Keys that tell a param group of that PyTorch optimizer from one of any other."""

    def _set_up(self, params: Any, defaults: dict[str, Any]) -> None:
        refuse_module(params)
        check_group(defaults | {"params": []})
        super().__init__(params, defaults | checkpoint.PLACEHOLDERS)
        self._start({})

    def _make_base(self) -> Base:
        return self._base_class(self.state)

    def _step(self) -> None:
        self._base.state = self.state  # The user may have replaced it.
        super()._step()

    def _check_group(self, group: dict[str, Any]) -> None:
        check_group(group)

    def _has_own_shape(self, name: str) -> bool:
        return name != "step"

    def _check_plain_checkpoint(self, groups: list[dict[str, Any]]) -> None:
        if not all(key in groups[0] for key in self._base_keys):
            checkpoint.require_same_method("another kind of optimizer", self._method())
        checkpoint.require_decoupled_decay(groups)

    def _adopt(self, loaded: dict[str, Any]) -> None:
        """PyTorch has cast the moments to each parameter's dtype, which may be too narrow."""
        for group, saved in zip(self.param_groups, loaded["param_groups"]):
            group.update(self.defaults | group | checkpoint.PLACEHOLDERS)
            for param, key in zip(group["params"], saved["params"]):
                for name, value in loaded["state"].get(key, {}).items():
                    if isinstance(value, Tensor) and name != "step":
                        dtype = torch.promote_types(param.dtype, torch.float32)
                        dense = value.to_dense() if value.is_sparse else value
                        self.state[param][name] = dense.to(param.device, dtype, copy=True)


class SLIP(_BuiltIn):
    """``torch.optim.SGD`` under hard constraints.

    Args:
        params: Parameters or param groups, as for any optimizer.
        constraints: A list of constraints, or a dict from names to them. Each is from
            ``torch_slip.constraints``, or is a function without arguments that returns a tensor
            whose elements must all stay below 0.
        lr: The learning rate; 1e-3 by default. Under a ``rule`` it multiplies α, and defaults to 1.
        momentum, dampening, weight_decay, nesterov, maximize: As for ``SGD``.
        foreach, fused, compile: Accepted and ignored; the kernels are chosen here.
        differentiable: Must be False.
        mu: The first weight μ₁ of the logarithmic barrier. By default it is set from the gradients.
        theta: The first margin θ₀ that each inequality keeps from its bound. By default it is a
            thousandth of the distance at the start. Both μ and θ decay with the steps.
        rule: One of the paper's parameter rules, from ``torch_slip.rules``, in place of the
            default step.
        on_infeasible: What ``step()`` does when it finds the parameters outside: "restore" moves
            them inside and warns once, and "raise" raises ``InfeasibleError``.
        across_ranks: Under ``torch.distributed``, "same" requires a callable to give every rank
            the same value, "mean" constrains its mean over the ranks, and "independent" lets
            each rank train alone.
        process_group: The ranks that share the model; all of them by default.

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
        self._configure(constraints, mu, theta, on_infeasible, across_ranks, process_group)
        self._set_up(params, defaults)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if self._rule is not None and group["momentum"]:
            raise ValueError("The paper's rules have no momentum. Leave out momentum= or rule=.")

    def _make_stepper(self, base: Base) -> Stepper:
        if self._rule is None:
            return super()._make_stepper(base)
        return RuleStepper(self._rule, self._options["mu"], self._options["theta"])

    def _method(self) -> str:
        return "SLIP" if self._rule is None else f"SLIP with {type(self._rule).__name__}"

    def _advance(self, problem: Problem, restore: Callable[[], None]) -> None:
        if self._rule is not None:
            require_exact(problem.constraints, "A rule of the paper")
            require_real(problem.movable, "A rule of the paper")
            if any(map(is_distributed, problem.params)):
                raise ConstraintError("The paper's rules do not run under FSDP. Leave out rule=.")
            require_finite_gradients(self.param_groups, problem.ranks)
            for group in self.param_groups:
                if group["momentum"]:  # A scheduler may have set it.
                    self._check_group(group)
        super()._advance(problem, restore)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rule": self._rule}


class SLIPAdam(_BuiltIn):
    """``torch.optim.AdamW`` under hard constraints, with no weight decay by default.

    Args:
        params: Parameters or param groups, as for any optimizer.
        constraints: A list of constraints, or a dict from names to them. Each is from
            ``torch_slip.constraints``, or is a function without arguments that returns a tensor
            whose elements must all stay below 0.
        lr, betas, eps, amsgrad, maximize: As for ``AdamW``.
        weight_decay: As for ``AdamW``, whose default is 0.01.
        foreach, fused, compile: Accepted and ignored; the kernels are chosen here.
        capturable, differentiable: Must be False.
        rule: Must be None. The paper's rules are for ``SLIP``.
        mu, theta, on_infeasible, across_ranks, process_group: As for ``SLIP``.

    >>> from torch_slip.constraints import L2Ball
    >>> w = torch.nn.Parameter(torch.zeros(2))
    >>> optimizer = SLIPAdam([w], [L2Ball(w, 1)], lr=0.05)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     (w - 2).square().sum().backward()
    ...     optimizer.step()
    >>> [round(value, 2) for value in w.tolist()]
    [0.71, 0.71]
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
        self._configure(constraints, mu, theta, on_infeasible, across_ranks, process_group)
        self._set_up(params, defaults)

    def _method(self) -> str:
        return "SLIPAdam"
