"""What Algorithm 1 asks of a rule."""

from __future__ import annotations

from typing import Protocol

from torch import Tensor

from ._constants import Constants, RowConstants
from ._hessian import Spectrum
from ._line import Line
from ._schedule import PowerSchedule


class StepSizes(Protocol):
    """The inputs of Algorithm 1 and its choice of α and γ, as ``Rule`` describes them."""

    constants: Constants
    t: float
    eta: float | None
    eta_lower: float | None
    hessian: str | list[Tensor]
    max_curvature: float
    mu_limit: float
    doubles_once: bool

    def alpha(self, schedule: PowerSchedule, rows: RowConstants, spectrum: Spectrum) -> float:
        """α_k."""

    def gamma_range(
        self, schedule: PowerSchedule, rows: RowConstants, spectrum: Spectrum, alpha: float
    ) -> tuple[float | None, float]:
        """The limits on γ_k."""

    def move(self, line: Line, gamma_max: float, mu: float) -> float:
        """γ_k, with the parameters left at x_{k+1}."""
