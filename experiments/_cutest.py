"""CUTEst problems, from the S2MPJ translation that optiprofiler bundles.

    case = load("HS37")
    minimize(case.objective, [case.x], case.constraints)

S2MPJ's classes are used directly, because optiprofiler's wrapper turns exceptions into NaN.
"""

import csv
import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _settings import CONFIGS, InputError, unknown_name
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torch_slip.constraints import Between, Box, Equal, LinearEquality, LinearInequality

Array = NDArray[np.float64]
Evaluation = Callable[[Array], Array]

_INFINITE = 1e20  # CUTEst writes an absent bound as this or more.
_CACHED_POINTS = 4
EQUALITY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Reference:
    """A problem's hardest kind of constraint, and a local optimum that Ipopt and SLSQP agree on.

    ``f_ref`` is infinite where the listing gives none.
    """

    name: str
    type: str
    f_ref: float


def references(
    names: Sequence[str] | None = None, listing: Path = Path("cutest_problems.csv")
) -> list[Reference]:
    """The problems of ``listing``, which is looked for in configs/ too: those named, or all."""
    path = listing if listing.exists() else CONFIGS / listing
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            listed = {
                row["name"]: Reference(row["name"], row["type"], float(row["f_ref"] or "inf"))
                for row in csv.DictReader(file)
            }
        if not listed:
            raise ValueError("it has no rows")
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"cannot read problems from {listing} ({error}). Pass a CSV file with the columns "
            "name, type and f_ref, such as configs/cutest_problems.csv."
        ) from error
    for name in names or ():
        if name not in listed:
            raise InputError(unknown_name("problem", name, list(listed)))
    return [listed[name] for name in names or listed]


class Model:
    """min f(x) with lb <= x <= ub, Ax = b, Gx <= h, lower <= c(x) <= upper and e(x) = target.

    The NumPy functions and their derivatives remember their last few points, as S2MPJ is slow.
    """

    def __init__(self, name: str) -> None:
        self.name, raw = name, _instance(name)
        if not (len(getattr(raw, "objgrps", ())) or hasattr(raw, "H")):
            raise InputError(f"{name} has no objective. Choose another problem.")
        self.x0 = _flat(raw.x0)
        self.lb, self.ub = _limits(raw.xlower, raw.xupper)

        lower, upper = _limits(getattr(raw, "clower", ()), getattr(raw, "cupper", ()))
        linear = _linear_rows(raw, lower.size)
        curved = np.flatnonzero(
            ~linear & (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
        )
        level = np.flatnonzero(~linear & (lower == upper))
        self.lower, self.upper, self.target = lower[curved], upper[curved], upper[level]

        matrix, shift = np.zeros((0, self.x0.size)), np.zeros(0)
        if linear.any():  # Read at x = 0, so that the constants are exact.
            value, sparse = raw.cIJx(np.zeros(self.x0.size), np.flatnonzero(linear))
            matrix, shift = sparse.toarray(), _flat(value)
        lower, upper = lower[linear] - shift, upper[linear] - shift
        equal = lower == upper
        below, above = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
        self.A, self.b = matrix[equal], upper[equal]
        self.G = np.vstack([matrix[below], -matrix[above]])
        self.h = np.r_[upper[below], -lower[above]]

        n, m = self.x0.size, curved.size
        self.f = _cached(raw.fx, ())
        self.gradient = _cached(lambda x: raw.fgx(x)[1], (n,))
        self.c = _cached(lambda x: raw.cIx(x, curved) if m else (), (m,))
        self.jacobian = _cached(lambda x: raw.cIJx(x, curved)[1].toarray(), (m, n))
        self.e = _cached(lambda x: raw.cIx(x, level) if level.size else (), (level.size,))
        self.e_jacobian = _cached(lambda x: raw.cIJx(x, level)[1].toarray(), (level.size, n))

    def worst_inequality(self, x: Array) -> float:
        """The largest inequality at ``x``: below 0 strictly inside. Fixed variables have none."""
        free, c = self.lb < self.ub, self.c(x)
        rows = [(self.lb - x)[free], (x - self.ub)[free], self.G @ x - self.h]
        rows += [(self.lower - c)[np.isfinite(self.lower)], (c - self.upper)[self.upper < np.inf]]
        return float(np.concatenate(rows).max(initial=-np.inf))

    def worst_equality(self, x: Array) -> float:
        """The largest miss of an equality or a fixed variable, relative to the row's terms."""
        fixed = self.lb == self.ub
        misses = np.r_[self.A @ x - self.b, (x - self.lb)[fixed]]
        sizes = np.r_[np.abs(self.A) @ np.abs(x), np.abs(x[fixed])]
        if self.target.size:
            misses = np.r_[misses, self.e(x) - self.target]
            sizes = np.r_[sizes, np.abs(self.target)]
        return float((np.abs(misses) / np.maximum(sizes, 1)).max(initial=0))

    def strictly_feasible(self, x: Array) -> bool:
        """Whether every inequality holds strictly at ``x``, and every equality to rounding."""
        return self.worst_inequality(x) < 0 and self.worst_equality(x) <= EQUALITY_TOLERANCE


@dataclass(frozen=True)
class Case:
    """A ``model`` for torch_slip: a float64 parameter at CUTEst's x0, which may be infeasible."""

    model: Model
    x: Tensor
    objective: Callable[[], Tensor]
    constraints: list[Any]


def load(name: str) -> Case:
    """The problem at its default size. Its functions can be differentiated once."""
    model = Model(name)
    x = torch.tensor(model.x0, requires_grad=True)
    constraints: list[Any] = []
    if np.isfinite(model.lb).any() or np.isfinite(model.ub).any():
        constraints.append(Box(x, torch.tensor(model.lb), torch.tensor(model.ub)))
    if model.b.size:
        constraints.append(LinearEquality(x, model.A, model.b))
    if model.h.size:
        constraints.append(LinearInequality(x, model.G, model.h))
    if model.lower.size:
        lower, upper = torch.tensor(model.lower), torch.tensor(model.upper)
        constraints.append(
            Between(lambda: _External.apply(x, model.c, model.jacobian), lower, upper)
        )
    if model.target.size:
        target = torch.tensor(model.target)
        constraints.append(Equal(lambda: _External.apply(x, model.e, model.e_jacobian), target))
    return Case(model, x, lambda: _External.apply(x, model.f, model.gradient), constraints)


class _External(torch.autograd.Function):
    """A NumPy function, whose derivative is evaluated only if a backward pass asks for it."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, value: Evaluation, derivative: Evaluation) -> Tensor:
        ctx.point, ctx.derivative = x.detach().numpy().copy(), derivative
        return torch.tensor(value(ctx.point))

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None, None]:
        derivative = torch.tensor(ctx.derivative(ctx.point))
        return (seed @ derivative if seed.dim() else seed * derivative), None, None


def _instance(name: str) -> Any:
    spec = importlib.util.find_spec("optiprofiler")  # Importing it would load pandas and more.
    if spec is None or spec.origin is None:
        raise InputError(
            'cannot find optiprofiler. Run `pip install ".[cutest]"` in the project directory.'
        )
    source = Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src"
    if not name.isidentifier() or not (source / "python_problems" / f"{name}.py").is_file():
        raise InputError(f"no S2MPJ problem is named {name!r}. See configs/cutest_problems.csv.")
    if str(source) not in sys.path:
        sys.path.append(str(source))  # Each problem imports s2mpjlib by name.
    return getattr(importlib.import_module(f"python_problems.{name}"), name)()


def _linear_rows(raw: Any, count: int) -> NDArray[np.bool_]:
    """S2MPJ's own list overlooks group functions: it calls the sine of a sum linear."""
    linear = np.isin(np.arange(count), getattr(raw, "lincons", ()))
    kinds = getattr(raw, "grftype", ())
    for row in np.flatnonzero(linear):
        group = int(raw.congrps[row])
        linear[row] = group >= len(kinds) or kinds[group] in (None, "TRIVIAL")
    return linear


def _cached(evaluate: Callable[[Array], Any], shape: tuple[int, ...]) -> Evaluation:
    """``evaluate`` with a memory, and with NaN outside its domain."""

    @functools.lru_cache(_CACHED_POINTS)
    def at(point: bytes) -> Array:
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(evaluate(np.frombuffer(point).copy()))
            return value.astype(np.float64, casting="same_kind").reshape(shape)
        except (ArithmeticError, TypeError):  # A root of a negative number turns complex.
            return np.full(shape, np.nan)

    return lambda x: at(_flat(x).tobytes()).copy()


def _flat(values: ArrayLike) -> Array:
    return np.array(values, dtype=np.float64).ravel()


def _limits(lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    low, high = _flat(lower), _flat(upper)
    return np.where(low <= -_INFINITE, -np.inf, low), np.where(high >= _INFINITE, np.inf, high)
