"""What the algorithms see of a constraint.

The user builds a ``Constraint``. Once the optimizer's parameters are known, it is *bound* to them
as one or more ``Block``s. A block has outputs, each of which is c(x) < 0 or c(x) = 0, and its
``Linear`` is their value and Jacobian at one point. A value with a lower and an upper bound counts
as two outputs here.

Values and multipliers are flat float64 tensors with one element for each output. Directions are
lists of float64 tensors, one for each of the block's ``params``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._distributed._shards import Shards, local, shards_of
from .._torch import storage_id
from .._vector import WIDE, largest, rounding
from ..errors import ConstraintError
from ._arguments import fingerprint_of


@dataclass
class Scope:
    """The parameters that constraints bind to. Those that are not ``movable`` are constants."""

    params: list[Tensor]
    movable: list[Tensor]
    ranks: Ranks

    def __post_init__(self) -> None:
        self._known, self._movable = set(self.params), set(self.movable)

    def moves(self, tensor: Tensor) -> bool:
        """Whether a step may change ``tensor``."""
        return tensor in self._movable

    def require_constant(self, limits: Sequence[Any], label: str) -> None:
        """Refuse a limit that steps would change while the constraint takes it as fixed."""
        if any(isinstance(limit, Tensor) and self.moves(limit) for limit in limits):
            raise ConstraintError(
                f"{label} has a trained parameter as its limit. Write the constraint as a "
                "callable, such as lambda: x - limit, or pass limit.detach().clone() to fix it."
            )

    def require_any(self, tensors: Sequence[Tensor], label: str) -> None:
        """Refuse ``tensors`` with no optimized parameter, or with a view or function of one."""
        foreign = [t for t in tensors if t not in self._known]
        if foreign:
            memory = {storage_id(local(p)) for p in self.params}
            if any(storage_id(local(t)) in memory for t in foreign):
                raise ConstraintError(
                    f"{label} was given a view, a slice or the .data of a parameter. Pass the "
                    "parameter itself, or write the constraint as a callable."
                )
        if any(t.grad_fn is not None for t in foreign):
            raise ConstraintError(
                f"{label} was given a tensor that is computed from parameters, as .weight is under "
                "weight_norm, pruning or a parametrization. Pass the parameters "
                "themselves, or write a callable that computes the weight anew on every call."
            )
        if len(foreign) == len(tensors):
            raise ConstraintError(
                f"{label} depends on no optimized parameter. Build it on the very tensors that "
                "the optimizer holds, after any copy of the model or call of fully_shard."
            )


class Linear(ABC):
    """A block's ``value`` and Jacobian J at one point.

    A set with known curvature also bounds its rise: c(x + d) <= value + excess + Jd + ½ H d²,
    where d² is elementwise and H, which has no negative entry, is applied by ``gather``.
    """

    curved = False
    excess: Tensor | None = None
    exact = True
    """False where ``gram_diagonal`` is an estimate and ``matrices`` would be slow."""
    sums = False
    """Whether each output is the sum of its own elements of one tensor, as ``owners`` tells."""

    def __init__(self, params: list[Tensor], value: Tensor, shards: Shards) -> None:
        self.params, self.value, self.shards = params, value, shards

    @abstractmethod
    def jvp(self, direction: Sequence[Tensor]) -> Tensor:
        """J d."""

    @abstractmethod
    def vjp(self, z: Tensor) -> list[Tensor]:
        """Jᵀz."""

    @abstractmethod
    def gram_diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        """The diagonal of J diag(weights) Jᵀ."""

    def gather(self, direction: Sequence[Tensor]) -> Tensor:
        """H v."""
        return torch.zeros_like(self.value)

    def spread(self, z: Tensor) -> list[Tensor]:
        """Hᵀz, as tensors that broadcast to the parameters."""
        return [z.new_zeros(()) for _ in self.params]

    def gram_diagonal_at(self, weights: Sequence[Tensor], step: Sequence[Tensor]) -> Tensor:
        """About the same as ``gram_diagonal``, for the Jacobian at the end of ``step``."""
        return self.gram_diagonal(weights)

    def owners(self) -> Tensor:
        """The output of each element, if the outputs are ``sums``."""
        raise NotImplementedError

    def matrices(self) -> list[Tensor]:
        """J as one dense (rows, elements) matrix for each parameter."""
        return self._tabulate(self.vjp)

    def curvature_matrices(self) -> list[Tensor]:
        """H in the same form."""
        return self._tabulate(self.spread)

    def _tabulate(self, transposed: Callable[[Tensor], list[Tensor]]) -> list[Tensor]:
        units = torch.eye(len(self.value), dtype=WIDE, device=self.value.device)
        return [
            torch.stack([row.expand_as(local(p)) for row in table]).reshape(len(units), -1)
            for p, table in zip(self.params, zip(*map(transposed, units)))
        ]

    def magnitude(self) -> Tensor:
        """The size of the terms that make up each output, which sets its rounding error."""
        if not self.params:
            return self.value.abs()
        x = [local(p).to(WIDE) for p in self.params]
        spread = self.gram_diagonal([part.square() for part in x]).sqrt()
        return self.value.abs() + self.jvp(x).abs() + spread


class Intervals(Protocol):
    """An interval for each element of one tensor, which a solver may keep by clamping."""

    tensor: Tensor
    lower: Tensor
    upper: Tensor
    lowest: Tensor
    highest: Tensor
    """The extreme values that the tensor may store."""
    fixed: Tensor | None
    """The elements whose interval is one point, if there are any."""

    def inner(self, margin: float) -> tuple[Tensor, Tensor]:
        """The bounds moved in by a relative ``margin``, for the elements that are outside."""

    def pin(self) -> None:
        """Set the fixed elements to their values."""


class Depth(NamedTuple):
    """How far inside a projection aims: ``theta``, plus so many times the rounding error."""

    theta: float
    roundings: float

    def at(self, roundoff: Any) -> Any:
        """The slack for outputs whose rounding error is ``roundoff``."""
        return self.theta + self.roundings * roundoff


class UserView(NamedTuple):
    """A block's outputs and their bounds as the user wrote them: ‖x‖ < r, not ‖x‖² − r² < 0."""

    value: Tensor
    lower: Tensor | float = -torch.inf
    upper: Tensor | float = torch.inf
    size: Tensor | float = 0.0
    """The size of the terms that make up an output, where its value does not show it."""


class Block(ABC):
    """Outputs of one kind, on the movable ``params`` among the tensors that they read.

    Code outside the sets tells blocks apart by the attributes below, never by their class. ``size``
    is the number of outputs, and ``rounding`` the relative rounding error of the tensors' dtype.
    """

    size: int
    stored_as: str
    """The block's name in checkpoints, which must never change."""
    equality = False
    is_callable = False
    """Whether the outputs come from the user's code, so that nothing is known of their form."""
    statistical = False
    """Whether the outputs are means over batches, which can be estimated but never checked."""
    separable = False
    """Whether no element is read by two outputs."""
    curvature: float | None = None
    """The paper's L_∇c, if it is the same everywhere: 0 for linear outputs."""
    intervals: Intervals | None = None
    """The block as an interval for each element, if each output bounds a single element."""
    width: Tensor | None = None
    """For each output with two bounds, the distance between them."""
    smooth = True
    """Whether the outputs have a Jacobian."""
    projected = False
    """Whether the set is enforced by projection, which then holds for sets that overlap it."""
    covers: Block | None = None
    """Another block of the same constraint, which ``nearest`` satisfies too."""
    sensitivity = 1.0
    """About how far an output moves if each element moves by 1."""

    def __init__(self, label: str, tensors: Sequence[Tensor], scope: Scope) -> None:
        self.label = label
        self.params = [t for t in tensors if scope.moves(t)]
        self.outline = [list(t.shape) for t in tensors]
        """The shapes by which a checkpoint tells that it is for the same constraint."""
        self.shards = shards_of(tensors, label)
        self.device = tensors[0].device if tensors else scope.ranks.device
        self.rounding = max((rounding(t.dtype) for t in tensors), default=0.0)
        if len({t.device for t in tensors}) > 1:
            raise ConstraintError(
                f"{label} spans several devices. Put its tensors on one, or constrain the "
                "tensors of each device separately."
            )

    @abstractmethod
    def value(self) -> Tensor:
        """c at the stored parameters."""

    @abstractmethod
    def linearize(self) -> Linear:
        """The value and the Jacobian at the stored parameters."""

    def region(self, bounds: list[Block], elementwise: bool) -> Any:
        """The block within ``bounds`` on its tensors as a ``Region``, if it has a nearest point.

        ``elementwise`` tells whether the optimizer scales each element of the gradient on its own.
        """
        return None

    def user_view(self) -> UserView | None:
        """The outputs at the end of the last step, for the report. It runs no user code."""
        size = self.linearize().magnitude() if self.smooth else 0.0
        return UserView(self.value(), 0.0 if self.equality else -torch.inf, 0.0, size)

    def resume(self, known: dict[str, Any]) -> dict[str, Any]:
        """The memory for this block, from that of a checkpoint or of the block it replaces."""
        return known

    def remembered_multipliers(self, known: dict[str, Any]) -> Tensor | None:
        """The result of ``multipliers`` from a solver's memory, if that has them."""
        if "z" not in known:
            return None
        return self.multipliers(recall(known, "z", self.size, self.device).reshape(-1).clone())

    def resumption_notice(self) -> str | None:
        """A warning, if the stored point suggests that a resumed run was set up wrongly."""
        return None

    def stall_advice(self) -> str:
        """Why steps under this block may come to nothing, and what to do about it."""
        return (
            "it may have a degenerate corner or a width near the dtype's resolution here, or the "
            "learning rate may be far too high for its size. Remove redundant limits, lower the "
            "learning rate, or use float64."
        )

    def model(self) -> Linear:
        """The same as ``linearize``, unless a set has a better upper bound on its rise."""
        return self.linearize()

    def pullback(self) -> tuple[Tensor, Callable[[Tensor], dict[Tensor, Tensor]]]:
        """c at the stored parameters, and the map from z to Jᵀz by parameter, at the least cost."""
        linear = self.linearize()
        return linear.value, lambda z: dict(zip(linear.params, linear.vjp(z)))

    def roundoff_at(self, linear: Linear) -> Tensor:
        """The rounding error of each output: the least useful slack, or half of a tolerance."""
        return self.rounding * linear.magnitude()

    def holds(self) -> Tensor:
        """Whether every output holds at the stored parameters, as a boolean scalar."""
        if not self.equality:
            return (self.value() < 0).all()
        linear = self.linearize()
        return (linear.value.abs() <= 2 * self.roundoff_at(linear)).all()

    def max_value(self) -> Tensor:
        """The largest output at the stored parameters; of an equality, in absolute value."""
        return largest(self.value().abs() if self.equality else self.value())

    def project(self, margin: float) -> bool:
        """Move violated outputs inside by a relative ``margin``; False without a closed form."""
        return False

    def obstacle(self, blocks: Sequence[Block]) -> str | None:
        """Why Dykstra's method cannot join this set with the rest of ``blocks``, if it cannot."""
        return None if self.shards.group is None else "FSDP has sharded them"

    def nearest(self, target: list[Tensor], w: list[Any], depth: Depth) -> list[Tensor]:
        """The point at ``depth`` that is nearest to ``target``, in the norm of 1/w.

        Unless the set asks for more, ``w`` is the same number for each of ``params``.
        """
        raise NotImplementedError

    def project_affine(self, points: list[Tensor]) -> list[Tensor]:
        """Project on the affine part of the set that must hold exactly, such as symmetry."""
        return points

    def holds_safely(self) -> Tensor:
        """As ``holds``, but with room for rounding in the user's own evaluation."""
        if self.equality or self.intervals:
            return self.holds()
        linear = self.linearize()
        return (linear.value < -self.roundoff_at(linear)).all()

    def multipliers_for(self, forces: list[Tensor]) -> Tensor:
        """The multipliers z for which Jᵀz at the stored point is about ``forces``."""
        linear, wide = self.linearize(), [force.to(WIDE) for force in forces]
        lengths = linear.gram_diagonal(list(map(torch.ones_like, wide)))
        z = (linear.jvp(wide) / lengths).nan_to_num(0.0)
        return z if self.equality else z.clamp_min(0)

    def lifted(self) -> tuple[Constraint, list[Tensor]] | None:
        """The same set with a Jacobian, and the new variables that this takes, if it can be had."""
        return None

    def multipliers(self, z: Tensor) -> Tensor:
        """The multipliers of the outputs in the shape that the user sees."""
        return z


class Constraint(ABC):
    """A set that the parameters must stay in, as the user builds it."""

    is_statistical = False
    """Whether its blocks are ``statistical``."""
    runs_the_model = False
    """Whether binding it calls the user's code, which may not be ready to run yet."""
    is_domain = False
    """Whether callables may be undefined outside it, so that a start is moved into it first."""

    @abstractmethod
    def bind(self, label: str, scope: Scope) -> list[Block]:
        """Its blocks on the parameters of ``scope``. ``label`` names it in error messages."""

    def limits(self) -> list[Any]:
        """The numbers and arrays that define the set, and that the user may change."""
        return []

    def fingerprint(self) -> Hashable:
        """A value that changes with ``limits``, so that the set is bound again."""
        return fingerprint_of(*self.limits())

    def multipliers(self, blocks: Sequence[Block], parts: Sequence[Tensor]) -> Tensor:
        """One tensor for the user, from the multipliers of each of ``blocks``."""
        return parts[0]


def recall(known: Mapping[str, Any], name: str, size: int, device: torch.device) -> Tensor:
    """``size`` float64 numbers from the memory of a block, or zeros if it has no such entry."""
    numbers = known.get(name)
    if isinstance(numbers, list):  # From a checkpoint.
        numbers = torch.tensor(numbers, dtype=WIDE, device=device)
    if isinstance(numbers, Tensor) and numbers.numel() == size:
        return numbers.to(device).flatten()
    return torch.zeros(size, dtype=WIDE, device=device)
