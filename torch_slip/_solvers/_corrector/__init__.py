"""The solver for callables with many outputs, or beside built-in sets."""

from ._corrector import Corrector

__all__ = ["Corrector"]
