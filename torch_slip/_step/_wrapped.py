"""The base optimizer of ``Constrained``: any PyTorch optimizers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, optim

from .._distributed._ranks import Ranks
from .._distributed._shards import distributed_like
from .._sets._scaling import Scaling
from .._solvers._protocol import Gradients
from .._solvers._slots import Group, Slot, Traits, rate
from .._torch import local
from .._vector import norms
from ._base import Base, adam_scaling, sgd_scaling, sgd_traits

# A subclass may do anything, so only these very classes count as known.
_ADAMS = optim.Adam, optim.AdamW, optim.SparseAdam
_SPARSE = optim.SparseAdam, optim.Adagrad
_ELEMENTWISE = (
    *(*_ADAMS, optim.Adadelta, optim.Adafactor, optim.Adagrad, optim.Adamax),
    *(optim.ASGD, optim.NAdam, optim.RAdam, optim.RMSprop, optim.Rprop),
)

_FIRST_STEPS, _PERIOD, _WEIGHT = 16, 4, 0.25
"""When a gain is measured, and the weight with which it enters its moving average."""


class Wrapped(Base):
    """Steps ``optimizers`` with g + Jᵀz in place of ``.grad``. ``state`` holds the forces.

    W is known for SGD and Adam. For any other optimizer it is the rate times a gain, which is
    measured from outside for each tensor: ‖step‖/(rate·‖gradient‖). Its logarithm is averaged, so
    that a spike is soon forgotten.
    """

    OWN_NAMES = "force_", "expected_"
    """How the names in ``state`` begin."""

    def __init__(self, optimizers: list[optim.Optimizer], state: dict[Tensor, Any]) -> None:
        self._optimizers, self.state = optimizers, state
        self._owners: dict[Tensor, optim.Optimizer] = {}
        self._log_gains: dict[Tensor, float] = {}
        self._unknown: dict[Tensor, Slot] = {}
        self._frozen: list[Tensor] = []
        self._steps = 0
        self._measured: list[Tensor] = []
        self._pending: list[Tensor] = []

    def _owner(self, group: Group) -> optim.Optimizer:
        return next(o for o in self._optimizers if any(own is group for own in o.param_groups))

    def traits(self, group: Group) -> Traits:
        kind = type(self._owner(group))
        if kind is optim.SGD:
            return sgd_traits(group)
        return Traits(elementwise=kind in _ELEMENTWISE, sparse=kind in _SPARSE)

    def slot(self, param: Tensor, group: Group) -> Slot:
        slot = Slot(param, group, self.traits(group), self.state.setdefault(param, {}))
        owner = self._owners[param] = self._owner(group)
        if type(owner) in _ADAMS:
            slot.updates = int(owner.state.get(param, {}).get("step", 0))
        elif type(owner) is not optim.SGD:
            self._unknown[param] = slot
        return slot

    def slots(self, groups: list[Group]) -> dict[Tensor, Slot]:
        self._unknown, self._frozen = {}, [p for p in self._params() if not p.requires_grad]
        return super().slots(groups)

    def signature(self, group: Group) -> list[Any]:
        states = list(map(self.state.get, group["params"]))
        return [*map(id, states), *(id(state.get("force_0")) for state in states if state)]

    def step(
        self, start: Mapping[Slot, Tensor], gradients: Gradients, ranks: Ranks
    ) -> dict[Slot, Tensor]:
        self._steps += 1
        due = self._steps <= _FIRST_STEPS or self._steps % _PERIOD == 0
        unknown = self._unknown.values() if due else ()
        measured = [slot for slot in unknown if slot in gradients and rate(slot.group)]
        if measured:  # Now, because an optimizer may overwrite its gradients.
            pushed = norms([gradients[slot] for slot in measured], ranks.device)
        self._step_on([(s.param, self._as_grad(s, g)) for s, g in gradients.items()])
        ends = {s: s.x if s.is_native and s.rows is None else s.read().to(s.dtype) for s in start}
        for slot in gradients:
            slot.updates += 1
        if measured:
            moves = ((ends[slot] - start[slot]).div_(rate(slot.group)) for slot in measured)
            moved = torch.cat([norms([move], ranks.device) for move in moves])
            self._measured = [slot.param for slot in measured]
            squares = ranks.sum(torch.stack([moved, pushed]).square())
            self._pending = [(squares[0] / squares[1]).sqrt()]
            if not self._log_gains:
                self.receive(self._pending[0].tolist())
        return ends

    def _step_on(self, grads: list[tuple[Tensor, Tensor | None]]) -> None:
        """Step the optimizers with ``grads`` in place of each ``.grad``, and put that back."""
        grads += [(param, None) for param in self._frozen]
        swapped = [(param, old, new) for param, new in grads if (old := param.grad) is not new]
        storage = [(p, p.data) for p, slot in self._unknown.items() if not slot.is_sharded]
        try:
            for param, _, new in swapped:
                param.grad = new
            for optimizer in self._optimizers:
                optimizer.step()
        finally:
            for param, old, _ in swapped:
                param.grad = old
            for param, data in storage:
                if param.data_ptr() != data.data_ptr():  # The optimizer has assigned to p.data.
                    param.data = data.copy_(param)

    def _as_grad(self, slot: Slot, gradient: Tensor) -> Tensor:
        """``gradient`` in the form of the parameter's own, and safe to overwrite."""
        param, own = slot.param, slot.param.grad
        if slot.group.get("maximize"):
            gradient = -gradient
        elif gradient is own:
            return own.clone() if self._may_overwrite(slot) else own
        if slot.rows is not None or gradient.is_sparse:
            return slot.as_sparse(gradient)
        if gradient.dtype is not slot.x.dtype or gradient.stride() != slot.strides:
            gradient = torch.empty_like(slot.x).copy_(gradient)
        elif self._may_overwrite(slot):  # It might also keep it, and solvers reuse this memory.
            gradient = gradient.clone()
        if own.is_sparse if own is not None else self._expects_sparse(param):
            return gradient.to_sparse(1)
        return distributed_like(gradient, param)

    def _expects_sparse(self, param: Tensor) -> bool:
        owner = self._owners[param]
        state = owner.state.get(param, {}).values()
        return type(owner) is optim.SparseAdam or any(getattr(v, "is_sparse", False) for v in state)

    def _may_overwrite(self, slot: Slot) -> bool:
        return not slot.traits.elementwise or bool(slot.group.get("nesterov"))

    def scaling(self, slot: Slot) -> Scaling:
        owner = self._owners[slot.param]
        if type(owner) is optim.SGD:
            return sgd_scaling(slot)
        if type(owner) not in _ADAMS:
            return Scaling(rate(slot.group) * math.exp(self._log_gains.get(slot.param, 0.0)))
        state = owner.state.get(slot.param, {})
        second = state.get("max_exp_avg_sq", state.get("exp_avg_sq"))
        second = torch.ones_like(slot.x) if second is None else local(second)
        return adam_scaling(slot, second if slot.rows is None else second[slot.rows])

    def pending_reads(self) -> list[Tensor]:
        return self._pending

    def receive(self, numbers: list[float]) -> None:
        for param, gain in zip(self._measured, numbers):
            if 0 < gain < math.inf:
                old = self._log_gains.get(param, math.log(gain))
                self._log_gains[param] = old + _WEIGHT * (math.log(gain) - old)
        self._measured, self._pending = [], []

    def _params(self) -> list[Tensor]:
        return [p for o in self._optimizers for group in o.param_groups for p in group["params"]]

    def extra_state(self) -> dict[str, Any]:
        if self._pending:
            self.receive(self._pending[0].tolist())
        return {"steps": self._steps, "log_gains": list(map(self._log_gains.get, self._params()))}

    def load_extra_state(self, extra_state: dict[str, Any]) -> None:
        pairs = zip(self._params(), extra_state.get("log_gains", ()))
        self._log_gains = {param: float(gain) for param, gain in pairs if gain is not None}
        self._steps = int(extra_state.get("steps", 0))
