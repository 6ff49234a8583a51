"""What ``state_dict()`` adds to PyTorch's own layout, and the checks before it is loaded."""

from ._constraints import digests_of, outline_of, require_same_constraints, require_same_order
from ._document import PLACEHOLDERS, pack, require_same_method, unpack
from ._entries import entries_of, require_decoupled_decay, require_sound_entries, shape_mismatch

__all__ = [
    "PLACEHOLDERS",
    "entries_of",
    "digests_of",
    "shape_mismatch",
    "outline_of",
    "pack",
    "require_decoupled_decay",
    "require_same_constraints",
    "require_same_method",
    "require_same_order",
    "require_sound_entries",
    "unpack",
]
