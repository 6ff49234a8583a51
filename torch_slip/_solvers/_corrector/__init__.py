"""The solvers for callables: a model on the host for one output, and a corrector for many."""

from ._corrector import Corrector
from ._one_row import OneRow

__all__ = ["Corrector", "OneRow"]
