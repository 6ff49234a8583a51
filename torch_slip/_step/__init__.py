"""The default step: the base optimizer's own step, corrected so that it ends inside."""

from ._base import Base
from ._fused import SGD, AdamW
from ._gradients import require_finite_gradients
from ._plan import prepare_state
from ._stepper import DefaultStepper
from ._wrapped import Wrapped

__all__ = [
    "SGD",
    "AdamW",
    "Base",
    "DefaultStepper",
    "Wrapped",
    "prepare_state",
    "require_finite_gradients",
]
