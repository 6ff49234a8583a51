"""The ranges that the paper allows for the arguments of a rule."""

from __future__ import annotations

import math
from numbers import Real


def require_number(value: object, name: str, least: float, *, strict: bool = False) -> None:
    """Refuse anything but a finite number from ``least`` up, or above it if ``strict``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > least if strict else number >= least):
            return
    relation = "above" if strict else "at least"
    raise ValueError(f"{name} must be a finite number, {relation} {least:g}, but is {value!r}.")


def require_exponents(t: float, t_alpha: float, *, stochastic: bool) -> None:
    """Refuse exponents that the convergence theorem of the setting does not cover."""

    def total(of_t: int, of_t_alpha: int) -> float:
        return round(of_t * t + of_t_alpha * t_alpha, 12)  # As the decimals that were typed add up.

    inequalities = [
        ("t < 0", t, t < 0),
        ("t_alpha < 0", t_alpha, t_alpha < 0 or not stochastic),
        ("t_alpha <= 0", t_alpha, t_alpha <= 0),
        ("t + t_alpha >= -1", total(1, 1), total(1, 1) >= -1),
        ("2*t + t_alpha < -1", total(2, 1), total(2, 1) < -1 or not stochastic),
        ("t + 2*t_alpha < -1", total(1, 2), total(1, 2) < -1 or not stochastic),
    ]
    setting, example = ("stochastic", -0.151) if stochastic else ("deterministic", 0)
    for inequality, found, holds in inequalities:
        if not holds:
            raise ValueError(
                f"The {setting} convergence theorem needs {inequality}, but with t={t} and "
                f"t_alpha={t_alpha} the left side is {found:g}. The schedules are k**t and "
                f"k**t_alpha; t=-0.7 with t_alpha={example} is in range."
            )
