"""What ``state_dict()`` adds to PyTorch's own layout, and the checks before it is loaded."""

from ._document import PLACEHOLDERS, require_same_method
from ._entries import require_decoupled_decay, shape_mismatch
from ._resumable import Resumable

__all__ = [
    "PLACEHOLDERS",
    "Resumable",
    "require_decoupled_decay",
    "require_same_method",
    "shape_mismatch",
]
