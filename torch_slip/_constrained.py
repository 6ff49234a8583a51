"""``Constrained``: hard constraints around any optimizer."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable, MutableMapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from . import _checkpoint as checkpoint
from ._hyperparameters import check_parameters, check_rate
from ._inputs import AcrossRanks, Constraints, OnInfeasible
from ._optimizer import FeasibleOptimizer
from ._rollback import rollback
from ._step import Wrapped
from ._wrapping import JointState, require_disjoint, wrappable

_STATELESS = "stateless"
_KERNEL_OPTIONS = {"foreach", "fused", "capturable", "differentiable", "decoupled_weight_decay"}


class Constrained(FeasibleOptimizer):
    """Add hard constraints to any optimizer, or to several.

    Each step lets the optimizer step on the gradient of the Lagrangian, and then corrects the
    result so that it is inside the constraints. Use this object in place of the optimizer: for
    ``step``, schedulers and checkpoints. Its ``param_groups`` are those of the optimizers, in
    order.

    Args:
        optimizer: A ``torch.optim.Optimizer``, or a list of them on different parameters.
        constraints: A list of constraints, or a dict from names to them. Each is from
            ``torch_slip.constraints``, or is a function without arguments that returns a tensor
            whose elements must all stay below 0. One may span several optimizers.
        mu, theta, on_infeasible, across_ranks, process_group: As for ``SLIP``.

    >>> from torch_slip.constraints import L2Ball
    >>> w = torch.nn.Parameter(torch.zeros(2))
    >>> optimizer = Constrained(torch.optim.RMSprop([w], lr=0.01), [L2Ball(w, 1)])
    >>> for _ in range(200):
    ...     optimizer.zero_grad()
    ...     (w - 2).square().sum().backward()
    ...     optimizer.step()
    >>> [round(value, 2) for value in w.tolist()]
    [0.71, 0.71]
    """

    def __init__(
        self,
        optimizer: Optimizer | Iterable[Optimizer],
        constraints: Constraints,
        *,
        mu: float | None = None,
        theta: float | None = None,
        on_infeasible: OnInfeasible = "restore",
        across_ranks: AcrossRanks = "same",
        process_group: Any = None,
    ) -> None:
        self._optimizers = wrappable(optimizer)
        self._own_state: dict[Tensor, dict[str, Any]] = {}
        self._configure(constraints, mu, theta, on_infeasible, across_ranks, process_group)
        # One scheduler serves all groups. If some lack betas, it cycles "momentum" in them all.
        defaults = dict(ChainMap(*(own.defaults for own in self._optimizers)))
        self._cycles_momentum = "betas" in defaults and "momentum" in defaults
        if self._cycles_momentum:
            del defaults["betas"]
        Optimizer.__setstate__(self, {"defaults": defaults})
        for group in self.param_groups:
            self._check_group(group)
        self._take_constraints_of_groups()
        self._start({})

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        """The live groups of the optimizers."""
        if len(self._optimizers) == 1:
            return self._optimizers[0].param_groups
        return [group for own in self._optimizers for group in own.param_groups]

    @property
    def state(self) -> MutableMapping[Tensor, Any]:  # type: ignore[override]
        """The live state of the optimizers, with the constraints' forces."""
        return JointState(self._optimizers, self._own_state)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the optimizer. If there are several, add it to one of them instead."""
        if len(self._optimizers) > 1:
            raise ValueError(
                "Constrained holds several optimizers, and cannot tell which one is to step the "
                "new group. Call add_param_group on that optimizer."
            )
        self._add_group(param_group, self._optimizers[0].add_param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, as each optimizer does."""
        for own in self._optimizers:
            own.zero_grad() if set_to_none else own.zero_grad(False)  # Not all take the argument.

    def _check_group(self, group: dict[str, Any]) -> None:
        check_parameters(group)
        self._check_rate(group)
        group.update(checkpoint.PLACEHOLDERS)

    def _check_rate(self, group: dict[str, Any]) -> None:
        if group.get("lr") is not None:  # Some optimizers set their own.
            check_rate(group)

    def _make_base(self) -> Wrapped:
        return Wrapped(self._optimizers, self._own_state)

    def _method(self) -> str:
        return f"Constrained({', '.join(type(own).__name__ for own in self._optimizers)})"

    def _step(self) -> None:
        for own in self._optimizers if self._cycles_momentum else ():
            for group in own.param_groups if "momentum" not in own.defaults else ():
                if "betas" in group and "momentum" in group:
                    group["betas"] = (group["momentum"], *group["betas"][1:])
        super()._step()

    def _before_binding(self) -> None:
        require_disjoint(self._optimizers)
        for group in self.param_groups:  # A group may have been added to an inner optimizer.
            self._check_group(group)

    def _has_own_shape(self, name: str) -> bool:
        return name.startswith(Wrapped.OWN_NAMES)

    def _create_state(self) -> None:
        params = [param for param in self._params() if param.requires_grad]
        with rollback(params, always=True):  # Some optimizers move even at a rate of 0.
            for own in self._optimizers:
                own.step()
        super()._create_state()

    def _pack(self, packed: dict[str, Any]) -> None:
        """Number the parameters of all optimizers consecutively, as a single optimizer would."""
        state: dict[int, Any] = {}
        groups, others, first = [], [], 0
        for own in self._optimizers:
            saved = dict(own.state_dict())
            own_state, own_groups = saved.pop("state"), saved.pop("param_groups")
            groups += [g | {"params": [first + key for key in g["params"]]} for g in own_groups]
            state |= {first + k: dict(v) for k, v in own_state.items() if isinstance(k, int)}
            shared = {k: v for k, v in own_state.items() if not isinstance(k, int)}
            others.append(saved | ({"state": shared} if shared else {}))
            first += sum(len(group["params"]) for group in own_groups)
        keys = (key for group in groups for key in group["params"])
        for key, param in zip(keys, (p for group in self.param_groups for p in group["params"])):
            if self._own_state.get(param) or (param.requires_grad and param in self._own_state):
                # The distributed checkpoint wants an entry for every trained parameter.
                state[key] = (state.get(key, {}) | self._own_state[param]) or {_STATELESS: 0}
        packed |= {"state": state, "param_groups": groups}
        packed |= {"optimizers": others} if any(others) else {}

    def _check_plain_checkpoint(self, groups: list[dict[str, Any]]) -> None:
        needed = (own.defaults for own in self._optimizers for _ in own.param_groups)
        if any(keys.keys() - group.keys() - _KERNEL_OPTIONS for keys, group in zip(needed, groups)):
            checkpoint.require_same_method("another kind of optimizer", self._method())

    def _for_pytorch(self, given: dict[str, Any]) -> dict[str, Any]:
        return given | {"state": {}}  # The optimizers load it themselves, in ``_adopt``.

    def _adopt(self, loaded: dict[str, Any]) -> None:
        groups, own_state = iter(loaded["param_groups"]), {}
        for own, others in zip(self._optimizers, loaded.get("optimizers") or iter(dict, None)):
            state, own_groups, count = dict(others.get("state", {})), [], 0
            for group, saved in zip(own.param_groups, groups):
                for place, (param, key) in enumerate(zip(group["params"], saved["params"]), count):
                    entries = dict(loaded["state"].get(key, {}))
                    entries.pop(_STATELESS, None)
                    own_state[param] = {
                        name: entries.pop(name).to(
                            param.device, torch.promote_types(param.dtype, torch.float32), copy=True
                        )
                        for name in list(filter(self._has_own_shape, entries))
                    }
                    state |= {place: entries} if entries else {}
                places = list(range(count, count := count + len(saved["params"])))
                own_groups.append(saved | {"params": places} | checkpoint.PLACEHOLDERS)
            own.load_state_dict(others | {"state": state, "param_groups": own_groups})
        self._own_state = own_state

    def __getstate__(self) -> dict[str, Any]:
        kept = "_optimizers", "_own_state", "_cycles_momentum"
        return super().__getstate__() | {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({k: v for k, v in state.items() if k not in ("state", "param_groups")})
