"""Bounds on the mean of a function over minibatches."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._distributed._shards import graph_of, local_like
from .._functions._caller import Caller
from .._functions._combine import Combine, Tangent, flat
from .._functions._draws import Draws
from .._functions._feed import Feed, require_batches
from .._functions._intervals import student_quantile
from .._functions._probe import eagerly
from .._sets._arguments import Bound, interval, require_broadcast
from .._sets._protocol import Block, Constraint, Scope, recall
from .._vector import WIDE, rounding
from .._warn import warn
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
            one batch a step from this iterable, which is started again when it ends. If one is too
            noisy for the gap between two bounds, a step reads up to eight.
        confidence: For all outputs together.
        combine: A differentiable function of the means of ``fn`` over all the data, to which the
            bounds then apply. Take a ratio here, not in ``fn``: a mean of ratios is biased.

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
    """The index of the output at that ``place`` of the flat tensor, as a user would write it."""
    index = [int(i) for i in torch.unravel_index(torch.tensor(place, device="cpu"), shape or (1,))]
    return str(index if len(index) > 1 else index[0])


class Average(Block):
    """The outputs of an ``Expected``. It may read any movable parameter.

    The function returns a batch's *means*. Those are the outputs, unless there is a ``combine``.

    Attributes:
        sigmas: The margin in standard errors that the confidence asks for.
        reached: The parameters that its gradient reached when it was bound.
        others: The trainable tensors that it reached, but that this optimizer does not have.
    """

    stored_as = "Average"
    statistical = True

    def __init__(self, constraint: Expected, label: str, scope: Scope) -> None:
        super().__init__(label, [], scope)
        self.params, self.feed, self._ranks = scope.movable, constraint.feed, scope.ranks
        self._fn, self._caller = constraint.fn, Caller(label, self._call, scope)
        self.combine, self.devices = constraint.combine, {param.device for param in scope.params}
        self._index = 0
        means = self._probe()
        self.shape = Tangent(self.combine, flat(means), means, label).shape
        self.size, self.outline = self.shape.numel(), [list(self.shape)]
        self.lower, self.upper = (x.flatten() for x in constraint.bounds_for(self.shape, label))
        risk = 1 - checked_confidence(constraint.confidence, label)
        self.sigmas = student_quantile(risk / self.size, 100)  # Variances rest on 100 batches.
        self._find_parameters(means, scope)
        self._seeds = self._ranks.of_each(self.feed.seed if self.feed else 0)

    def name_of(self, place: int) -> str:
        """How messages name the output at that ``place``."""
        name = f"output {name_of_output(place, self.shape)} of {self.label}"
        return name if self.size > 1 else self.label

    def place(self) -> dict[str, Any]:
        """Where the batches will stand after this step."""
        if not (feed := self.feed):
            return {}
        return {"seeds": self._seeds, "epoch": feed.epoch, "position": feed.position + 1}

    def resume(self, known: dict[str, Any]) -> dict[str, Any]:
        if (feed := self.feed) and "position" in known:
            self._seeds = known.get("seeds", self._seeds)
            seed = int(self._seeds[self._ranks.rank % len(self._seeds)])
            feed.seek(seed, known.get("epoch", 0), known["position"])
        if len(known.get("z", ())) != self.size:
            return {}
        return _from_format_2(known) if "rows" in known else known

    def most_batches(self, limit: int) -> float:
        """How many batches, up to ``limit``, every rank can spare for one step."""
        own = min(self.feed.most_in_a_step(), limit) if self.feed else 1
        return -self._ranks.worst([-own])[0]

    def fetch(self, count: int = 1) -> None:
        """Load this step's ``count`` batches, which may draw random numbers of their own."""
        if feed := self.feed:
            self._ranks.together(lambda: feed.current(self.label, count - 1), self.label)

    def advance(self) -> None:
        """Be done with this step's batches."""
        if self.feed:
            self.feed.advance()

    def _call(self) -> Tensor:
        if self.feed is None:
            return self._fn()
        try:
            return self._fn(self.feed.current(self.label, self._index))
        except Exception:
            self.advance()  # So that a loop that skips the step gets past a bad batch.
            raise

    def _probe(self) -> Tensor:
        """The means with their graph, once two calls on one batch are known to agree."""
        with Draws(self.devices).replayed(), eagerly(), torch.enable_grad():
            self.fetch()
            with Draws(self.devices).replayed():
                first = self._caller.watched(statistical=True).detach().clone()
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
        if self.feed and first.dim() and 8 <= len(first) == _length(self.feed.current(self.label)):
            warn(
                f"{self.label} returns {len(first)} values for a batch of as many samples, and "
                "each is bounded as an output of its own. To bound their mean, return "
                "values.mean(0)."
            )
        return second

    def _find_parameters(self, means: Tensor, scope: Scope) -> None:
        nodes = [getattr(node, "variable", None) for node in graph_of(means)]
        if sharded := self._caller.fully_sharded:
            nodes = [param for param in sharded.parameters() if param.requires_grad]
        leaves, own = {*nodes, means}, set(scope.params)
        found = self._ranks.worst([float(param in leaves) for param in scope.params])
        frozen = any(not param.requires_grad for param in scope.params)
        unobserved = self._ranks.read(means.isnan().all())
        if not (any(found) or unobserved or (frozen and not means.requires_grad)):
            raise ConstraintError(
                f"{self.label} depends on no optimized parameter that autograd can see. Run the "
                "model inside the function, without no_grad. For a rate of hard decisions, return "
                "the mean of hard + smooth - smooth.detach()."
            )
        self.reached = {p for p, flag in zip(scope.params, found) if flag and scope.moves(p)}
        if self._ranks.read(means.isnan().any()):  # An absent group may have parameters of its own.
            self.reached = set(scope.movable)
        self.others = [x for x in nodes if isinstance(x, torch.nn.Parameter) and x not in own]
        if self._ranks.differ(len(self.others)):
            self.others = []

    def evaluate(self, index: int = 0) -> Tensor:
        """This rank's means on the step's batch with that ``index``, with their graph."""
        self._index = index
        self.reshard()
        with torch.enable_grad():
            return self._caller.own()

    def observe(self) -> Tensor:
        """The same without the graph, flat. Gradients are on, since the function may take some."""
        try:
            return flat(self.evaluate())
        finally:
            self.reshard()

    def reshard(self) -> None:
        """Drop FSDP's gathered copies of the parameters, which would hide a change of those."""
        self._caller.fully_sharded.reshard()

    def pooled(self, own: Tensor) -> tuple[Tensor, Tensor]:
        """The average of each of this rank's ``own`` numbers over the ranks where it is not NaN.

        Also the weights of this rank's numbers, which are 0 for NaN and 1 if all ranks have one.
        """
        seen, ranks = ~own.isnan(), self._ranks
        if ranks.group is None:
            return own, seen.to(WIDE)
        sums = torch.stack([own.where(seen, 0.0), seen.to(WIDE)])
        totals, counts = ranks.mean(sums.to(ranks.device)).cpu()
        return totals / counts, (1 / counts).where(seen, 0.0)

    def gradient(self, means: Tensor, weights: Tensor, keep_graph: bool = False) -> Gradient:
        """This process's part of the gradient of ``weights`` · ``means``."""
        with self._caller.backward_modes():
            return self._ranks.together(lambda: self._pull(means, weights, keep_graph), self.label)

    def _pull(self, means: Tensor, weights: Tensor, keep_graph: bool) -> Gradient:
        sharded = self._caller.fully_sharded  # Its backward pass needs every rank.
        if not means.requires_grad or (means.isnan().all() and not sharded):
            return {}
        nodes = graph_of(means) if means.isnan().any() else ()
        hooks = [node.register_hook(_without_nan) for node in nodes]
        seed = weights.to(means.dtype).to(means.device, non_blocking=True).view(means.shape)
        try:
            found = (
                sharded.gradients(means, seed, self.params)
                if sharded
                else torch.autograd.grad(means, self.params, seed, keep_graph, allow_unused=True)
            )
        except RuntimeError as error:
            error.add_note(
                f"Raised by the backward pass of {self.label}. Its function must run the model "
                "itself on each call, and not reuse the logits of the loss."
            )
            raise
        finally:
            for hook in hooks:
                hook.remove()
        return {p: local_like(g, p) for p, g in zip(self.params, found) if g is not None}

    def not_finite(self, what: str) -> ConstraintError:
        """The error for a batch with such a value or gradient. The next step takes the next."""
        self.advance()
        return ConstraintError(
            f"The {what} of {self.label} is not finite on this batch. Look for a log, a root or a "
            "division at 0. For an output that a batch says nothing about, return NaN. The "
            "parameters are as they were."
        )

    def moved_by_others(self) -> str:
        """The warning for a change of ``others``."""
        return (
            f"{self.label} reads parameters that something else moves, such as a second optimizer. "
            "Their steps are neither measured nor steered, so the bound may not hold. Put all "
            "optimizers into one Constrained([first, second], constraints)."
        )

    def value(self) -> NoReturn:
        raise ConstraintError(f"{self.label} is a mean over batches, and has no exact value.")

    linearize = value

    def remembered_multipliers(self, known: dict[str, Any]) -> Tensor:
        return self.multipliers(recall(known, "z", self.size, self.lower.device))

    def multipliers(self, z: Tensor) -> Tensor:
        """As for ``Between``. A negative element of ``z`` belongs to a lower bound."""
        sides = torch.stack([-z, z]).clamp_min(0).view(2, *self.shape)
        has_lower, has_upper = self.lower.isfinite().any(), self.upper.isfinite().any()
        return sides if has_lower == has_upper else sides[int(has_upper)]


def _length(batch: Any) -> int | None:
    """The number of samples in ``batch``, by its first tensor."""
    while isinstance(batch, Mapping | list | tuple) and len(batch):
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    return len(batch) if isinstance(batch, Tensor) and batch.dim() else None


def _without_nan(gradients: tuple[Tensor | None, ...], _: Any) -> tuple[Tensor | None, ...]:
    """An empty group's 0/0 sends NaN back even from a weight of 0, and would spoil the rest."""
    return tuple(g if g is None else g.nan_to_num(0.0, torch.inf, -torch.inf) for g in gradients)


# Format 2 stored a list of these for each output, and then more that is not needed.
_FORMAT_2 = ("count", "repeats", "mean", "variance", "tilt", "tilt_variance", "covariance", "noise")


def _from_format_2(known: dict[str, Any]) -> dict[str, Any]:
    columns = dict(zip(_FORMAT_2, map(list, zip(*(numbers for numbers, _ in known["rows"])))))
    kept = {name: columns[name] for name in ("count", "repeats", "mean", "variance", "noise")}
    kept |= {"smooth": kept["mean"], "estimate": kept["mean"]}
    return kept | {"z": known["z"], "steps": int(max(kept["count"]))}
