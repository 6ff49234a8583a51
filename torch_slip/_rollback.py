"""Putting parameters back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from ._torch import foreach_copy_, local


@contextmanager
def rollback(params: Sequence[Tensor], always: bool = False) -> Iterator[list[Tensor]]:
    """Yield a copy of ``params``. Put it back bit for bit on any exception, or ``always``."""
    stored = [local(p).detach() for p in params]
    saved = [part.clone() for part in stored]
    try:
        yield saved
        if always and stored:
            foreach_copy_(stored, saved)
    except BaseException:
        if stored:
            foreach_copy_(stored, saved)
        raise
