"""What the public optimizers share: PyTorch's contract, around a stepper."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from ._checkpoint import Resumable, shape_mismatch
from ._distributed._ranks import Ranks, check_across_ranks, refuse_zero_redundancy
from ._distributed._shards import is_distributed, local
from ._feasibility import restore
from ._functions._probe import watching_modules
from ._host import host_for
from ._hyperparameters import check_options, check_rate
from ._info import Info, NoMultipliers, Summary, unknown_estimate
from ._inputs import Constraints, constraint_list, refuse_module
from ._modes import without_autograd
from ._problem import Problem
from ._rollback import rollback
from ._sets._protocol import Constraint
from ._solvers._slots import rate
from ._step import Base, DefaultStepper, prepare_state
from ._stepper import Stepper
from ._summary import summaries
from ._torch import shard
from ._warn import warn
from .errors import ConstraintError, InfeasibleError, RestoredWarning

_STARTED_OUTSIDE = "Call find_feasible before training to avoid this message."
_CHANGED = "A constraint, its data or the weights have changed since the last step."
_PER_BATCH = (
    " A callable that reads the loop's current batch is another function at each step, which no "
    "start can satisfy. Bound its mean over the batches with Expected, or give it fixed samples."
)

_PROPERTIES = attrgetter("requires_grad", "dtype", "shape")


class FeasibleOptimizer(Resumable):
    """The base class of the public optimizers, which keep the parameters inside constraints.

    Attributes:
        constraints: The list of constraints. It may be edited between steps.
    """

    def _configure(
        self,
        constraints: Constraints,
        mu: float | None,
        theta: float | None,
        on_infeasible: str,
        across_ranks: str,
        process_group: Any,
    ) -> None:
        check_options(mu, theta, on_infeasible)
        check_across_ranks(across_ranks)
        self.constraints = constraint_list(constraints)
        self._options = {
            "mu": None if mu is None else float(mu),
            "theta": None if theta is None else float(theta),
            "on_infeasible": on_infeasible,
            "across_ranks": across_ranks,
        }
        self._process_group = process_group

    def _start(self, document: dict[str, Any]) -> None:
        """Go on from a checkpoint's ``document``. Constraints are bound at the next step."""
        self._base = self._make_base()
        self._stepper = self._make_stepper(self._base)
        super()._start(document)
        self._stepped: Problem | None = None
        """The problem of the last step that was accepted."""
        self._report: tuple[Info | None, Info] = None, Info()
        self._signature: list[Any] = []
        self._eval_modules: list[torch.nn.Module] = []
        """Modules that callables ran in evaluation mode. If one starts training, bind again."""
        self._warned = getattr(self, "_warned", False)

    def _make_stepper(self, base: Base) -> Stepper:
        return DefaultStepper(base, self._options["mu"], self._options["theta"])

    # What a subclass defines, beside what ``Resumable`` asks for.

    def _make_base(self) -> Base:
        raise NotImplementedError

    def _check_rate(self, group: dict[str, Any]) -> None:
        check_rate(group)

    def _before_binding(self) -> None:
        """Check changes that the user made directly to a wrapped optimizer."""

    # The step.

    @property
    def info(self) -> Info:
        """The report on the last step."""
        with host_for(self._params()):
            info = self._stepper.info()
            if self._report[0] is not info or self._stepped is None:
                self._report = info, without_autograd(partial(self._with_summaries, info))
        return self._report[1]

    def _with_summaries(self, info: Info) -> Info:
        problem = self._stepped
        if problem is None or len(info.multipliers) != len(problem.groups):
            constraints = constraint_list(self.constraints)
            statistical = [
                i for i, c in enumerate(constraints) if getattr(c, "is_statistical", False)
            ]
            return replace(
                info,
                multipliers=NoMultipliers(),
                expected=dict.fromkeys(statistical, unknown_estimate()),
                _summaries=list(map(Summary, constraints.names())),
            )
        # Sharded sets are summed over the ranks, which must not happen unless all ranks ask for it.
        later = partial(without_autograd, partial(summaries, problem, info))
        return replace(
            info, _summaries=later if problem.ranks.sharded else summaries(problem, info)
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, as in any PyTorch optimizer. It may list "constraints"."""
        self._add_group(param_group, super().add_param_group)

    def _add_group(self, param_group: dict[str, Any], add: Callable[[Any], None]) -> None:
        constraints: list[Any] = []
        if isinstance(param_group, dict):
            refuse_module(param_group.get("params"))
            if "constraints" in param_group:  # The user's dict keeps them, for its next use.
                param_group = dict(param_group)
                constraints = constraint_list(param_group.pop("constraints"))
        add(param_group)
        try:
            self._check_group(self.param_groups[-1])
        except ValueError:
            self.param_groups.pop()
            raise
        self.constraints += constraints

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the gradients in ``.grad``, and return what ``closure`` returns.

        When this returns, every constraint holds, except that an ``Expected`` is met only with its
        confidence. After an error, the parameters are as they were. After an interrupt such as
        Ctrl-C they are either that or the finished step, and never in between.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        without_autograd(self._step, (p for group in self.param_groups for p in group["params"]))
        return loss

    def _take_constraints_of_groups(self) -> None:
        for group in self.param_groups:
            if "constraints" in group:
                self.constraints += constraint_list(group["constraints"])
                del group["constraints"]

    def _step(self) -> None:
        self._take_constraints_of_groups()
        if not self.state:  # The first step, or a reset.
            if not self._has_parameters():
                return
            if self._only_creates_state():
                self._create_state()
                return
        problem = self._current_problem()
        with ExitStack() as undo:
            self._advance(problem, partial(self._restore, problem, undo))
        if problem is not self._stepped:  # New solvers may have laid out their state anew.
            self._signature = self._current_signature()
        self._stepped = problem
        for function in problem.functions:
            function.accepted = function.caller.latest

    def _create_state(self) -> None:
        sets = [c for c in self.constraints if isinstance(c, Constraint) and not c.runs_the_model]
        self._prepare_state(Problem(self._params(), sets))

    def _prepare_state(self, problem: Problem) -> None:
        barrier = self._options["mu"] is not None or self._options["theta"] is not None
        averages = any(getattr(c, "is_statistical", False) for c in self.constraints)
        prepare_state(problem, self.param_groups, self._base, barrier, averages)

    def _advance(self, problem: Problem, restore: Callable[[], None]) -> None:
        self._stepper.step(problem, self.param_groups, restore)

    def _has_parameters(self) -> bool:
        params = self._params()
        if self.constraints and not params:
            raise ConstraintError("There are constraints but no parameters. Add a param group.")
        if not any(p.requires_grad for p in params) and any(p.grad is not None for p in params):
            raise ValueError(
                "The parameters have a .grad, but none has requires_grad=True, so all count as "
                "frozen. Call requires_grad_() on those to train."
            )
        return bool(params)

    def _only_creates_state(self) -> bool:
        """Whether this is the dummy step by which ``torch.distributed.checkpoint`` makes state."""
        if any(group.get("lr") != 0 for group in self.param_groups):
            return False
        grads = [p.grad for g in self.param_groups for p in g["params"] if p.requires_grad]
        moving = any(g is None or g.is_sparse or bool(local(g).any()) for g in grads)
        sharded = any(g is not None and is_distributed(g) for g in grads)
        return not (self._ranks().worst([float(moving)])[0] if sharded else moving)

    def _current_problem(self) -> Problem:
        """The constraints on the parameters, bound again if either has changed."""
        ranks = self._ranks() if self._problem is None else self._problem.ranks
        now_training = self._eval_modules and any(module.training for module in self._eval_modules)
        stale = self._current_signature() != self._signature or bool(now_training)
        if ranks.group is not None:
            stale = self._agree(ranks, stale)
        if self._problem is None or stale:
            self._problem = self._bind()
            self._prepare_state(self._problem)
            self._signature = self._current_signature()
        return self._problem

    def _current_signature(self) -> list[Any]:
        """Values that change whenever the ``Problem`` and its solvers must be built anew."""
        signature: list[Any] = []
        for c in self.constraints:
            signature += id(c), c.fingerprint() if isinstance(c, Constraint) else None
        for group in self.param_groups:
            lr = group.get("lr")
            if not (isinstance(lr, float) and 0 <= lr < math.inf):
                self._check_rate(group)
            signature += id(group), rate(group) > 0, self._base.traits(group)
            signature += self._base.signature(group)
            stored = [p if type(p) is Parameter else shard(p) for p in group["params"]]
            signature += map(_PROPERTIES, group["params"])
            for fact in (id, Tensor.data_ptr, Tensor.stride):
                signature += map(fact, stored)
        return signature

    def _agree(self, ranks: Ranks, stale: bool) -> bool:
        """Refuse ranks that are out of step. If any must bind again, they all do."""
        uses = [(p.requires_grad, p.grad is None) for p in self._params()]
        rates = list(map(rate, self.param_groups))
        facts = {"the learning rates": rates, "which parameters have a gradient": uses}
        stale = ranks.require_same(facts, stale)
        if stale:
            ranks.require_same({"the number of steps taken": self.info.step})
        return stale

    def _bind(self) -> Problem:
        self._before_binding()
        params, constraints = self._params(), constraint_list(self.constraints)
        if constraints:
            refuse_zero_redundancy()
        for param in params:
            state = self._base.state.get(param, {})
            if reason := shape_mismatch(state, param, self._has_own_shape):
                raise ValueError(
                    f"A parameter was resized: {reason}. Resize its moments too, or drop them "
                    "with del optimizer.state[parameter]."
                )
        moving = [p for group in self.param_groups if rate(group) for p in group["params"]]
        movable = [p for p in dict.fromkeys(moving) if p.requires_grad]
        ran: dict[int, torch.nn.Module] = {}
        with watching_modules(lambda module: ran.update({id(module): module})):
            problem = Problem(params, constraints, self._ranks(), movable)
        # After one step of a warm-up, the weights may rightly still be at the centre.
        if self._match_saved(problem) and self.info.step > 1:
            for notice in filter(None, [block.resumption_notice() for block in problem.blocks]):
                warn(notice)
        self._eval_modules = [m for m in ran.values() if not m.training]
        return problem

    def _restore(self, problem: Problem, undo: ExitStack) -> None:
        """Move the parameters inside. Should the step then fail, ``undo`` moves them back."""
        violated, found = problem.violated(), ""
        if not self._warned:  # Under fresh batches, this runs at every other step.
            for block in problem.functions:
                block.probe()
            found = problem.describe(violated)
        per_batch = _PER_BATCH if any(block.is_callable for block in violated) else ""
        if self._options["on_infeasible"] == "raise":
            raise InfeasibleError(
                f"The parameters are infeasible: {found}, where each must be below 0, or an "
                'equality at 0. Call find_feasible first, or pass on_infeasible="restore".'
                + per_batch
            )
        trainable = [p for p in problem.params if p.requires_grad]
        undo.enter_context(rollback(trainable))
        try:
            distance = restore(problem, violated=violated)
        except InfeasibleError:
            for block in problem.functions:
                block.probe()
            if len(trainable) == len(problem.movable):
                raise
            # A rate of 0, as in a warm-up, must not leave the parameters outside.
            distance = restore(Problem(problem.params, problem.constraints, problem.ranks))
        if not self._warned:
            cause = _CHANGED if self.info.step else _STARTED_OUTSIDE
            warn(
                f"The parameters were infeasible ({found}), so step() moved them inside, by a "
                f"distance of {distance:.4g}. It will do so again without warning. "
                + cause
                + per_batch,
                RestoredWarning,
            )
            self._warned = True
