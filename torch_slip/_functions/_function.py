"""A user's callable as a ``Block``."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._sets._arguments import require_broadcast
from .._sets._protocol import Block, Linear, Scope, UserView, recall
from .._torch import local, version
from .._vector import WIDE, largest, norms, rounding
from ..errors import ConstraintError
from ._autograd import FEW_OUTPUTS, Derivatives, Sides
from ._caller import Caller
from ._probe import OpCounter, eagerly, random_states, uses_a_decomposition
from ._rounding import measured_roundoff, term_sizes

Gradient = dict[Tensor, Tensor]
"""This process's part of the gradient of each parameter that a backward pass reached."""


class Function(Block):
    """``lower`` < fn() < ``upper``. ``params`` are those that the latest gradient reached."""

    is_callable, stored_as = True, "Function"

    def __init__(
        self,
        label: str,
        fn: Callable[[], Tensor],
        scope: Scope,
        bounds: tuple[Tensor, Tensor] | None,
    ) -> None:
        super().__init__(label, [], scope)
        self.caller, self._scope = Caller(label, fn, scope), scope
        self.accepted: Tensor | None = None
        """The output at the end of the last step."""
        self._output_dtype: torch.dtype = WIDE
        output = self.probe()
        self.device = output.device
        for bound in bounds or ():
            require_broadcast(bound, output.shape, "a bound", label)
        self.sides = sides = Sides(output, bounds)
        self.size, self.outputs, self.width = sides.size, sides.outputs, sides.width
        self.lower, self.upper, self.outline = sides.lower, sides.upper, [list(output.shape)]
        self._derivatives = Derivatives(label, scope, sides, self.caller.backward_modes)
        with OpCounter() as counter:
            graph = self._own_output()
        self.vjp(graph, torch.ones_like(self.upper))
        self.work = counter.elements + sum(p.numel() for p in self.params) + 1
        """About how many elements a backward pass handles; the same on every rank."""
        self.work = int(scope.ranks.worst([self.work])[0])
        if scope.ranks.group is not None:
            self.measure_roundoff()
            self.value()  # Now that rounding can be told from other data, compare the ranks.

    def _own_output(self) -> Tensor:
        with eagerly(), torch.enable_grad():
            return self.caller.own()

    def probe(self) -> Tensor:
        """The output, after making sure that it is finite and depends on the parameters alone."""
        before = random_states(self._scope.ranks.device)
        with eagerly(), torch.enable_grad():
            first, second = self.caller.twice()
        self._output_dtype, ranks = first.dtype, self._scope.ranks
        if ranks.worst([float(not first.isfinite().all())])[0]:
            found = first[~first.isfinite()].tolist() or ["on another rank a NaN or an infinity"]
            raise ConstraintError(
                f"{self.label} is not finite at the current parameters: it returns {found[0]}. "
                "Look for a log, a root or a division at 0, or an empty group, and start where the "
                "constraint is defined."
            )
        gaps = (first - second).abs()
        gap, draws = ranks.worst(
            [float(largest(gaps)), float(before != random_states(self._scope.ranks.device))]
        )
        if gap != 0 and (draws or ranks.read((~(gaps <= self._repeatability(first))).any())):
            raise ConstraintError(
                f"{self.label} is random: two calls at the same parameters differ by {gap:.3g}, so "
                "no step can be checked. Switch off dropout as model.eval() does, by running the "
                "model under `with eval_mode(model):`, and draw a new batch between steps, not "
                "inside the constraint. To bound a mean over batches, use Expected."
            )
        return first

    def _repeatability(self, output: Tensor) -> Tensor:
        """How far two calls may differ, since some kernels add in another order each time.

        A measured rounding error would include any randomness, so this one comes from the gradient.
        """
        derivatives = Derivatives(
            self.label, self._scope, Sides(output, None), self.caller.backward_modes
        )
        with OpCounter() as counter:
            graph = self._own_output()
        gradients = derivatives.vjp(graph, torch.ones_like(output))
        terms = [
            (g * local(p)).abs().sum(dtype=WIDE) for g, p in zip(gradients, derivatives.params)
        ]
        size = (
            output.abs()
            + derivatives.shards.sum(sum(terms, output.new_zeros((), dtype=WIDE))) / output.numel()
        )
        return 2 * max(map(rounding, counter.dtypes | {output.dtype})) * size

    def _flat_output(self) -> Tensor:
        with torch.enable_grad():
            return self.caller.own().detach().reshape(-1).to(WIDE, copy=True)

    def measure_roundoff(self) -> Tensor:
        """The rounding error of each output at the stored parameters, which ``caller`` keeps."""
        bounds = torch.stack([self.lower, self.upper]).nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
        roundoff = self.rounding * bounds
        if self.params:
            ranks = self._scope.ranks
            roundoff = roundoff.maximum(
                measured_roundoff(self._flat_output, self.params, self.rounding, ranks)
            )
        self.caller.roundoff = roundoff
        return roundoff

    def roundoff_from_terms(self, linear: Linear) -> Tensor:
        """The rounding error that ``linear`` suggests. A measured one is raised to it."""
        roundoff = self.rounding * linear.magnitude()
        if self.equality and self.caller.roundoff is not None:
            self.caller.roundoff = self.caller.roundoff.fmax(roundoff)
        return roundoff

    def band(self) -> tuple[Tensor, Tensor]:
        """The open interval in which a step must leave each output."""
        return self.lower, self.upper

    def value(self) -> Tensor:
        with torch.enable_grad():  # The callable may take gradients itself, of its inputs say.
            return self.sides.value(self.caller.agreed())

    def user_view(self) -> UserView | None:
        if self.accepted is None:
            return None
        lower, roundoff = self.upper if self.equality else self.lower, self.caller.roundoff
        size = 0.0 if roundoff is None or not self.rounding else roundoff / self.rounding
        return UserView(self.accepted.flatten(), lower, self.upper, size)

    def evaluate(self) -> Evaluation:
        """The outputs at the stored parameters, with their graph."""
        return Evaluation(self)

    def differentiable_output(self) -> Tensor:
        """The output, from a graph that allows as many backward passes as it has elements."""
        # A compiled backward pass runs only once.
        with torch.enable_grad(), eagerly() if self.outputs > 1 else nullcontext():
            output = self.caller.agreed()
        if not output.requires_grad:
            self._require_dependence()
        return output

    def versions(self) -> int:
        """A number that changes when a parameter is written to, which spoils any graph."""
        return sum(map(version, self._scope.params))

    def vjp(self, output: Tensor, seed: Tensor | None) -> Gradient:
        """Jᵀ·``seed``. Without a seed, the gradient of a single output; its graph is then freed."""
        gradients = self._derivatives.vjp(output, seed)
        self._note_params(self._derivatives.params)
        return dict(zip(self.params, gradients))

    def jacobian_rows(self, output: Tensor, rows: list[int]) -> Gradient:
        """The gradients of some of the outputs, stacked."""
        stacks = self._derivatives.jacobian_rows(output, rows)
        return dict(zip(self._derivatives.params, stacks))

    def linearize(self) -> Linear:
        return self._linear(None)

    def model(self) -> Linear:
        return self._linear(lambda: self.evaluate().value)

    def _linear(self, again: Callable[[], Tensor] | None) -> Linear:
        # Products with many outputs take a double backward pass, which only plain attention has.
        with sdpa_kernel(SDPBackend.MATH) if self.outputs > FEW_OUTPUTS else nullcontext():
            output = self.differentiable_output()
        with torch.enable_grad(), eagerly() if self.outputs > 1 else nullcontext():
            linear = self._derivatives.of(output, again)
        self._note_params(linear.params)
        return linear

    def pullback(self) -> tuple[Tensor, Callable[[Tensor], Gradient]]:
        at, sides = self.evaluate(), self.sides
        return sides.value(at.value), lambda z: at.vjp(sides.backward(z))

    def gradient_size(self) -> Tensor:
        """The largest norm in the gradient of the outputs' sum."""
        gradient = self.evaluate().vjp(torch.ones_like(self.lower))
        return norms([*gradient.values(), self.lower.new_zeros(1)], self.device).amax()

    def bad_gradient(self) -> ConstraintError:
        """The error for a gradient that no step can use."""
        return ConstraintError(
            f"The gradient of {self.label} is not finite, or overflows, at the current parameters. "
            "Avoid a root or a norm at 0 by constraining its square, or scale the constraint down."
        )

    def _note_params(self, params: list[Tensor]) -> None:
        """Take note of the ``params`` that a backward pass has reached."""
        if not params:
            self._require_dependence()
        if params is not self.params and list(map(id, params)) != list(map(id, self.params)):
            if len({p.device for p in params} | {self.device}) > 1:
                raise ConstraintError(
                    f"{self.label} spans several devices. Put the tensors that it reads and its "
                    "output on one, or constrain the tensors of each device separately."
                )
            self.params, self.shards = params, self._derivatives.shards
            self.rounding = max(map(rounding, [self._output_dtype, *(p.dtype for p in params)]))

    def _require_dependence(self) -> None:
        """Accept a callable that nothing moves only if it reads parameters frozen for now."""
        frozen = [
            p for p in self._scope.params if not p.requires_grad and local(p).is_floating_point()
        ]
        try:
            for param in frozen:
                param.requires_grad_(True)
            with eagerly(), torch.enable_grad():
                output = self.caller.own().sum()
                reached = output.requires_grad and any(
                    gradient is not None
                    for gradient in torch.autograd.grad(
                        output,
                        [p for p in self._scope.params if p.requires_grad],
                        allow_unused=True,
                    )
                )
        finally:
            for param in frozen:
                param.requires_grad_(False)
        if self._scope.ranks.worst([float(reached)])[0]:
            return
        if not output.requires_grad:
            raise ConstraintError(
                f"{self.label} returned a detached tensor: it depends on no optimized parameter "
                "that autograd can see. Remove .detach(), .data, torch.tensor() and no_grad, and "
                "replace hard counts with smooth functions."
            )
        raise ConstraintError(
            f"{self.label} depends on no optimized parameter. Make it read the tensors that the "
            "optimizer holds; a lambda in a copied optimizer still reads the original model."
        )

    def roundoff_at(self, linear: Linear) -> Tensor:
        roundoff = self.rounding * (linear.magnitude() + self.sides.offset_size)
        return roundoff if self.width is None else torch.minimum(roundoff, self.width / 16)

    def multipliers(self, z: Tensor) -> Tensor:
        return self.sides.unpack(z.to(WIDE))

    def remembered_multipliers(self, known: dict[str, Any]) -> Tensor:
        z = self.sides.forward(recall(known, "multipliers", self.outputs, self.device))
        return self.multipliers(z.clone() if self.equality else z.clamp_min(0))

    def resume(self, known: dict[str, Any]) -> dict[str, Any]:
        """Format 1 has an entry for each side of an output, and format 2 for each output."""
        if "z" in known:
            names = "z", "theta0", "kappa"
            z, theta0, kappa = (recall(known, name, self.size, self.device) for name in names)
            known = {"multipliers": self.sides.backward(z)}
            known["theta0"] = self.sides.paired(theta0, math.inf).amin(0).nan_to_num(0.0, 0.0)
            if self.outputs == 1:
                known["kappa"] = self.sides.paired(kappa, 0.0).reshape(-1).tolist()
        if len(known.get("multipliers", ())) != self.outputs:
            return {}
        if "floor" in known:
            self.caller.roundoff = recall(known, "floor", self.outputs, self.device)
        return known

    def decomposes(self) -> bool:
        """Whether the callable goes through singular values or eigenvalues."""
        return uses_a_decomposition(self._own_output())

    def stall_advice(self) -> str:
        if self.decomposes():
            return (
                "it goes through singular values or eigenvalues, which have a kink wherever two "
                "meet. Use the set SpectralNorm, Eigenvalues or Orthonormal in its place."
            )
        return (
            "it may have a kink, a degenerate corner, or a width near its rounding error here, or "
            "the learning rate may be far too high for its size. Smooth it, give each piece of a "
            "max or abs its own output, use a built-in set such as L1Ball, lower the learning "
            "rate, or compute it in a wider dtype."
        )


class EqualFunction(Function):
    """fn() = ``upper``, to a tolerance that is ``given`` or follows the rounding error."""

    equality = True

    def __init__(
        self,
        label: str,
        fn: Callable[[], Tensor],
        scope: Scope,
        bounds: tuple[Tensor, Tensor],
        given: float | None,
    ) -> None:
        self._given = given
        super().__init__(label, fn, scope, bounds)
        self.width = None
        if self.caller.roundoff is None:
            self.measure_roundoff()

    def _tolerance(self) -> Tensor:
        assert self.caller.roundoff is not None
        if self._given is not None:
            return torch.full_like(self.upper, self._given)
        return 2 * self.caller.roundoff

    def measure_roundoff(self) -> Tensor:
        """An error that was within the old tolerance stays within the new one."""
        old, roundoff = self.caller.roundoff, super().measure_roundoff()
        if self.params:  # Tensors at a rate of 0 have terms too, and will move later.
            trained = [param for param in self._scope.params if param.requires_grad]
            unmoved = [param for param in trained if not self._scope.moves(param)]
            sizes = term_sizes(self._flat_output, self.params + unmoved, self._scope.ranks)
            roundoff = roundoff.maximum(self.rounding * sizes)
        # Nothing moves an output that still has no error, such as the diagonal of w − wᵀ.
        rounds = max(self.rounding, rounding(self._output_dtype))
        roundoff = roundoff.where(roundoff > 0, roundoff.where(roundoff > 0, rounds).amin())
        if old is not None:
            roundoff = roundoff.maximum(old.minimum(self.value().abs()))
        self.caller.roundoff = roundoff
        return roundoff

    def band(self) -> tuple[Tensor, Tensor]:
        tolerance = self._tolerance()
        return self.upper - tolerance, self.upper + tolerance

    def holds(self) -> Tensor:
        (lower, upper), output = self.band(), self.evaluate().value
        return ((lower < output) & (output < upper)).all()

    def roundoff_at(self, linear: Linear) -> Tensor:
        return self._tolerance() / 2

    def model(self) -> Linear:
        """Also update the tolerance, since a search may go far from where it was measured."""
        linear = super().model()
        self.roundoff_from_terms(linear)
        return linear


class Evaluation:
    """A callable's flat float64 ``value`` at one point, and backward passes from there."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._output, self._versions = function.differentiable_output(), function.versions()
        self.value = self._output.detach().reshape(-1).to(WIDE, copy=True)
        self._gradient: Gradient | None = None

    def gradient(self) -> Gradient:
        """The gradient of a callable with one output."""
        if self._gradient is None:
            self._gradient = self._function.vjp(self._current(), None)
        return self._gradient

    def vjp(self, seed: Tensor) -> Gradient:
        """Jᵀ·``seed``."""
        if self._function.outputs > 1:
            return self._function.vjp(self._current(), seed)
        return {param: part * seed[0] for param, part in self.gradient().items()}

    def jacobian_rows(self, rows: list[int]) -> Gradient:
        """The gradients of some of the outputs, stacked."""
        if self._function.outputs > 1:
            return self._function.jacobian_rows(self._current(), rows)
        return {param: part[None] for param, part in self.gradient().items()}

    def _current(self) -> Tensor:
        if self._versions != self._function.versions():  # Another solver has written since.
            self._output = self._function.differentiable_output()
            self._versions = self._function.versions()
        return self._output
