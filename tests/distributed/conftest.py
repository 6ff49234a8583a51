import pytest

from tests.distributed.pair import Pair


@pytest.fixture(scope="session")
def on_both_ranks():
    pair = Pair()
    yield pair
    pair.stop()
