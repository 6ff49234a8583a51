"""Bounds on the mean of a function over minibatches."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._distributed._shards import graph_of
from .._functions._caller import Caller
from .._functions._combine import Combine, Tangent, combined, flat
from .._functions._draws import Draws
from .._functions._feed import Feed, require_batches
from .._functions._probe import eagerly
from .._sets._arguments import Bound, interval, require_broadcast
from .._sets._protocol import Block, Constraint, Scope
from .._vector import WIDE, rounding
from ..errors import ConstraintError

Gradient = dict[Tensor, Tensor]


class Expected(Constraint):
    """lower < E[fn] < upper elementwise, where the mean is over minibatches.

    Once inside, each iterate meets the bounds on the whole data that the batches come from, with
    about the given ``confidence``. That is an estimate and not a proof: ``optimizer.info.expected``
    reports it, and ``torch_slip.certify`` tests it on other data.

    Args:
        fn: Returns a scalar or a vector for one batch, with NaN in an output that the batch says
            nothing about. It is called more than once on each batch.
        lower: A number, or a tensor that broadcasts to the output. None leaves the side open.
        upper: Likewise. Both bounds may be changed between steps.
        batches: Without it, ``fn()`` reads the loop's current batch. With it, ``fn(batch)`` gets
            one batch a step from this iterable, which is started again when it ends.
        confidence: For all outputs together.
        combine: A differentiable function of the means of ``fn`` over all the data, to which the
            bounds then apply. Take a ratio here and never inside ``fn``: a mean of ratios is biased.

    >>> model, batches = torch.nn.Linear(3, 1), torch.randn(1024, 3).split(64)
    >>> mean_near_zero = Expected(lambda x: model(x).mean(), -0.1, 0.1, batches=batches)
    >>> def means(x):
    ...     score, member = model(x)[:, 0].sigmoid(), (x[:, 0] > 1).float()
    ...     return torch.stack([score * member, member]).mean(1)
    >>> rate_in_group = Expected(means, upper=0.3, batches=batches, combine=lambda m: m[0] / m[1])
    """

    is_statistical = runs_the_model = True
    combine: Combine | None = None

    def __init__(
        self,
        fn: Callable[..., Tensor],
        lower: Bound = None,
        upper: Bound = None,
        *,
        batches: Iterable[Any] | None = None,
        confidence: float = 0.99,
        combine: Combine | None = None,
    ) -> None:
        if not callable(fn):
            raise ConstraintError(
                f"Expected got a {type(fn).__name__}, but needs a function that it can evaluate "
                "again. Write lambda: model(inputs).mean()."
            )
        if not (combine is None or callable(combine)):
            raise ConstraintError(
                f"Expected needs a function as combine=, but got a {type(combine).__name__}. "
                "Write, for example, combine=lambda means: means[0] / means[1]."
            )
        if batches is not None:
            require_batches(batches, "Expected")
        self.fn, self.lower, self.upper, self.confidence = fn, lower, upper, confidence
        self.combine = combine
        self.feed = None if batches is None else Feed(batches)
        self.bounds("Expected")
        checked_confidence(confidence, "Expected")

    def bounds(self, label: str) -> tuple[Tensor, Tensor]:
        """Both bounds as tensors, infinite where absent."""
        lower, upper = interval(self.lower, self.upper, label)
        if (lower == upper).any():
            raise ConstraintError(
                f"{label} has equal bounds, but a mean can only be estimated. Leave a gap of "
                "several standard errors between them."
            )
        return lower, upper

    def bounds_for(self, shape: torch.Size, label: str) -> tuple[Tensor, Tensor]:
        """Both bounds in the output's ``shape``, in float64 on the CPU."""
        lower, upper = self.bounds(label)
        for bound in lower, upper:
            require_broadcast(bound, shape, "a bound", label)
        return lower.to("cpu", WIDE).expand(shape), upper.to("cpu", WIDE).expand(shape)

    def takes(self, arguments: int) -> bool:
        """Whether ``fn`` can be called with that many arguments, as far as can be told."""
        fn = self.fn.forward if isinstance(self.fn, torch.nn.Module) else self.fn
        try:
            inspect.signature(fn).bind(*[None] * arguments)
        except (TypeError, ValueError) as error:
            return isinstance(error, ValueError)
        return True

    def limits(self) -> list[Any]:
        return [self.lower, self.upper, self.confidence]

    def bind(self, label: str, scope: Scope) -> list[Block]:
        if not self.takes(int(self.feed is not None)):
            raise ConstraintError(
                f"The function of {label} must take one batch if batches= is given, and none if "
                "not. Write Expected(lambda batch: ..., batches=loader), or Expected(lambda: ...)."
            )
        if scope.ranks.sharded:
            raise ConstraintError(f"{label} does not support sharded parameters. Use DDP.")
        return [Average(self, label, scope)]


def checked_confidence(confidence: Any, owner: str) -> float:
    """``confidence`` as a float, if it is a probability of at least one half."""
    if not (isinstance(confidence, Real) and 0.5 <= float(confidence) < 1):
        raise ConstraintError(
            f"{owner} needs a confidence of at least 0.5 and below 1, but got {confidence!r}. "
            "Write 95% as 0.95."
        )
    return float(confidence)


def name_of_output(place: int, shape: torch.Size) -> str:
    """The index of the output at that ``place`` of the flattened tensor, as a user would write it."""
    index = [int(i) for i in torch.unravel_index(torch.tensor(place, device="cpu"), shape or (1,))]
    return str(index if len(index) > 1 else index[0])


class Average(Block):
    """The outputs of an ``Expected``, one row each. It may read any movable parameter.

    Attributes:
        reached: The parameters that its gradient reached when it was bound.
    """

    stored_as = "Average"
    statistical = True

    def __init__(self, constraint: Expected, label: str, scope: Scope) -> None:
        super().__init__(label, [], scope)
        self.params, self.feed, self._ranks = scope.movable, constraint.feed, scope.ranks
        self.risk = 1 - checked_confidence(constraint.confidence, label)
        self._fn, self._caller = constraint.fn, Caller(label, self._call, scope)
        self.devices = {param.device for param in scope.params}
        output = self._probe()
        self.shape, self.size, self.outline = output.shape, output.numel(), [list(output.shape)]
        self.lower, self.upper = (
            bound.flatten().tolist() for bound in constraint.bounds_for(self.shape, label)
        )
        self.reached = self._reached(output, scope)

    def resume(self, known: dict[str, Any]) -> dict[str, Any]:
        if self.feed:
            self.feed.seek(known["position"])
        return known if len(known["z"]) == self.size else {}

    def fetch(self) -> None:
        """Load this step's batch, which may draw random numbers of its own."""
        if feed := self.feed:
            self._ranks.together(lambda: feed.current(self.label), self.label)

    def _call(self) -> Tensor:
        if self.feed is None:
            return self._fn()
        try:
            return self._fn(self.feed.current(self.label))
        except Exception:
            self.feed.advance()  # So that a loop that skips the step gets past a bad batch.
            raise

    def _probe(self) -> Tensor:
        """An output with its graph, once two calls on one batch are known to agree."""
        with Draws(self.devices).replayed(), eagerly(), torch.enable_grad():
            self.fetch()
            with Draws(self.devices).replayed():
                first = self._caller.watched(allow_dropout=True).detach().clone()
            self._caller.shape, second = first.shape, self._caller.own()
        gap = (first - second).detach().abs().nan_to_num(0.0)
        apart = (gap > 64 * rounding(first.dtype) * first.abs().nan_to_num(0.0).max()).any()
        if self._ranks.differ(first.numel()):
            raise ConstraintError(f"{self.label} must return the same shape on every rank.")
        if self._ranks.read(apart):
            raise ConstraintError(
                f"{self.label} gave two values for one batch at the same parameters, so the effect "
                "of a step cannot be measured. Do not fetch data inside the function: pass the "
                "loader as batches=. Draw random numbers from torch's default generator."
            )
        return second

    def _reached(self, output: Tensor, scope: Scope) -> set[Tensor]:
        leaves = {getattr(node, "variable", None) for node in graph_of(output)} | {output}
        found = self._ranks.worst([float(param in leaves) for param in scope.params])
        frozen = any(not param.requires_grad for param in scope.params)
        unobserved = self._ranks.read(output.isnan().all())
        if not (any(found) or unobserved or (frozen and not output.requires_grad)):
            raise ConstraintError(
                f"{self.label} depends on no optimized parameter that autograd can see. Run the "
                "model inside the function, without no_grad. For a rate of hard decisions, return "
                "the mean of hard + smooth - smooth.detach()."
            )
        return {param for param, flag in zip(scope.params, found) if flag and scope.moves(param)}

    def observe(self) -> Tensor:
        """This rank's outputs on the current batch, flat."""
        with torch.enable_grad():  # It may take gradients itself.
            return self._caller.own().detach().flatten().to(self.device, WIDE, copy=True)

    def differentiate(self) -> tuple[Tensor, list[Gradient]]:
        """The same outputs and the gradient of each."""
        with torch.enable_grad():
            if self.size == 1:
                output = self._caller.own().flatten()
            else:
                with eagerly():  # A compiled backward pass runs only once.
                    output = self._caller.own().flatten()
        value = output.detach().to(self.device, WIDE, copy=True)
        with self._caller.backward_modes():
            return value, self._ranks.together(lambda: self._gradients(output), self.label)

    def _gradients(self, output: Tensor) -> list[Gradient]:
        if not output.requires_grad:
            return [{} for _ in range(self.size)]
        if self.size > 1 and output.isnan().any():
            for node in graph_of(output):
                node.register_hook(_without_nan)
        seeds = torch.eye(self.size, dtype=output.dtype, device=output.device)
        try:
            rows = [
                torch.autograd.grad(
                    output, self.params, seed, retain_graph=row + 1 < self.size, allow_unused=True
                )
                for row, seed in enumerate(seeds)
            ]
        except RuntimeError as error:
            error.add_note(
                f"Raised by the backward pass of {self.label}. Its function must run the model "
                "itself on each call, and not reuse the logits of the loss."
            )
            raise
        return [
            {
                p: g.to_dense() if g.is_sparse else g
                for p, g in zip(self.params, row)
                if g is not None
            }
            for row in rows
        ]

    def value(self) -> NoReturn:
        raise ConstraintError(f"{self.label} is a mean over batches, and has no exact value.")

    linearize = value

    def multipliers(self, rows: Tensor) -> Tensor:
        """As for ``Between``. In ``rows``, a negative number is one of a lower bound."""
        sides = torch.stack([-rows, rows]).clamp_min(0).view(2, *self.shape)
        has_lower, has_upper = max(self.lower) > -torch.inf, min(self.upper) < torch.inf
        return sides if has_lower == has_upper else sides[int(has_upper)]


def _without_nan(gradients: tuple[Tensor | None, ...], _: Any) -> tuple[Tensor | None, ...]:
    """An empty group's 0/0 sends NaN back even from a seed of 0, and would spoil all rows."""
    return tuple(g if g is None else g.nan_to_num(0.0, torch.inf, -torch.inf) for g in gradients)
