"""Raising an exception at a chosen line of the package."""

import sys
from contextlib import contextmanager
from pathlib import Path

import torch_slip

PACKAGE = str(Path(torch_slip.__file__).parent)


@contextmanager
def _tracing(tracer):
    previous = sys.gettrace()
    sys.settrace(tracer)
    try:
        yield
    finally:
        sys.settrace(previous)


def lines_of(action):
    """Each (code, line) of the package that ``action`` runs, in order, with how often it does."""
    counts = {}

    def on_line(frame, event, _):
        if event == "line":
            place = frame.f_code, frame.f_lineno
            counts[place] = counts.get(place, 0) + 1
        return on_line

    with _tracing(
        lambda frame, *_: on_line if frame.f_code.co_filename.startswith(PACKAGE) else None
    ):
        action()
    return counts


def interrupt(action, place, visit, error):
    """Run ``action``, raising ``error`` on the ``visit``-th arrival at ``place``.

    Returns whether that very error came out of ``action``.
    """
    code, line = place

    def on_line(frame, event, _):
        nonlocal visit
        if event == "line" and frame.f_lineno == line:
            visit -= 1
            if visit == 0:
                raise error
        return on_line

    try:
        with _tracing(lambda frame, *_: on_line if frame.f_code is code else None):
            action()
    except BaseException as caught:
        if caught is not error:
            raise
        return True
    finally:
        error.__traceback__ = None
    return False
