"""The default step: the base optimizer's step, bent so that it ends inside the constraints."""

from ._base import SGD, AdamW, Base
from ._gradients import require_finite_gradients
from ._stepper import DefaultStepper

__all__ = ["SGD", "AdamW", "Base", "DefaultStepper", "require_finite_gradients"]
