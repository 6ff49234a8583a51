import warnings

import pytest

from torch_slip.errors import RestoredWarning, StallWarning


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    """A restoration or a stall fails any test that does not expect it."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RestoredWarning)
        warnings.simplefilter("error", StallWarning)
        yield
