"""Classification data as ``(features, labels)`` tensors, ready for ``cross_entropy``."""

from ._libsvm import read_libsvm
from ._mushrooms import load_mushrooms

__all__ = ["load_mushrooms", "read_libsvm"]
