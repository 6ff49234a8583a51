"""The parameters and the constraints as users pass them, turned into checked lists."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, Self

from torch import Tensor, nn

from ._sets._protocol import Constraint
from ._torch import local
from .constraints._callable import require_plain_callable
from .errors import ConstraintError

AnyConstraint = Constraint | Callable[[], Tensor]
"""A built-in set, or a callable whose every element must stay below 0."""

# To mypy, a list that mixes sets and callables is a list of objects. They are checked when run.
Constraints = AnyConstraint | Iterable[object] | None

OnInfeasible = Literal["restore", "raise"]
AcrossRanks = Literal["same", "mean", "independent"]


class ConstraintList(list[AnyConstraint]):
    """A list of constraints that remembers the names which the user gave to some of them."""

    def __init__(
        self, constraints: Iterable[Any] = (), named: Iterable[tuple[str, Any]] = ()
    ) -> None:
        super().__init__(constraints)
        self.named = [*getattr(constraints, "named", ()), *named]

    def __iadd__(self, others: Iterable[Any]) -> Self:  # type: ignore[override,misc]
        self.named += getattr(others, "named", ())
        return super().__iadd__(others)

    def having(self, constraints: Iterable[Any]) -> ConstraintList:
        """Other ``constraints``, of which those from this list keep their names."""
        return ConstraintList(constraints, self.named)

    def _given_names(self) -> list[str | None]:
        names: dict[int, list[str]] = {}
        for name, constraint in self.named:
            names.setdefault(id(constraint), []).append(name)
        return [own.pop(0) if (own := names.get(id(c))) else None for c in self]

    def names(self) -> list[str]:
        """The key of each constraint in a log: its name, or else its place."""
        return [name or f"constraint_{place}" for place, name in enumerate(self._given_names())]

    def labels(self) -> list[str]:
        """How messages refer to each constraint: by name or place, and by class or function."""
        kinds = [getattr(c, "__name__", type(c).__name__) for c in self]
        return [f"constraint {key!r} ({kind})" for key, kind in zip(self.identifiers(), kinds)]

    def identifiers(self) -> list[str | int]:
        """The name of each constraint, or else its place."""
        return [name or place for place, name in enumerate(self._given_names())]


def constraint_list(constraints: Constraints) -> ConstraintList:
    """The user's constraints as a checked list. Nothing is evaluated."""
    if constraints is None:
        return ConstraintList()
    if isinstance(constraints, int | float):
        raise ConstraintError(
            f"constraints is the number {constraints}. The second argument is the list of "
            f"constraints: pass the learning rate as lr={constraints}."
        )
    if isinstance(constraints, Mapping):
        if not all(isinstance(name, str) and name for name in constraints):
            raise ConstraintError(
                f"The keys of constraints are {list(constraints)}, but must be names. Write "
                '{"name": constraint}, or pass a list.'
            )
        constraints = ConstraintList(constraints.values(), constraints.items())
    pending_reads = (
        inspect.isgenerator(constraints) and inspect.getgeneratorstate(constraints) == "GEN_CREATED"
    )
    single = isinstance(constraints, Tensor) or not isinstance(constraints, Iterable)
    found = ConstraintList([constraints] if single else constraints)  # type: ignore[arg-type]
    if isinstance(constraints, Iterator) and not (found or pending_reads):
        raise ConstraintError(
            "constraints is an iterator with nothing left in it, as after find_feasible has read "
            "it. Keep the constraints in a list, and pass [] if there are none."
        )
    for label, constraint in zip(found.labels(), found):
        if not isinstance(constraint, Constraint):
            require_plain_callable(constraint, label.rpartition(" (")[0])
    return found


def refuse_module(params: Any) -> None:
    """Refuse a module in the place of its parameters."""
    if isinstance(params, nn.Module) and not isinstance(params, nn.ParameterList):
        raise ValueError(
            f"params is a module, a {type(params).__name__}. Pass its parameters: "
            "model.parameters()."
        )


def problem_inputs(
    params: Tensor | Iterable[Any], constraints: Constraints
) -> tuple[list[Tensor], ConstraintList]:
    """The tensors in anything that an optimizer takes as ``params``, or in a single tensor.

    With them come the ``constraints``, followed by those of any param group.
    """
    listed = constraint_list(constraints)
    tensors = list(dict.fromkeys(_tensors(params, listed)))
    if not tensors:
        raise ValueError("params is empty. If it was a generator, call model.parameters() again.")
    return tensors, listed


def _tensors(params: Tensor | Iterable[Any], constraints: list[AnyConstraint]) -> Iterator[Tensor]:
    refuse_module(params)
    for item in [params] if isinstance(params, Tensor) else params:
        if isinstance(item, Mapping):
            constraints += constraint_list(item.get("constraints"))
            yield from _tensors(item["params"], constraints)
            continue
        tensor = item[1] if isinstance(item, tuple) else item
        if not (
            isinstance(tensor, Tensor) and local(tensor).is_floating_point() and tensor.is_leaf
        ):
            raise ValueError(
                "params must hold floating-point leaf tensors, such as model.parameters(), "
                f"but one is {getattr(tensor, 'dtype', type(tensor).__name__)} or the result of "
                "an operation."
            )
        yield tensor
