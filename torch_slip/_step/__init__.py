"""The default step: the base optimizer's step, bent so that it ends inside the constraints."""

from ._base import SGD, AdamW, Base, rate
from ._default import DefaultStep
from ._gradients import require_finite_gradients
from ._slot import Slot

__all__ = ["SGD", "AdamW", "Base", "DefaultStep", "Slot", "rate", "require_finite_gradients"]
