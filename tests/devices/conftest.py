import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch


@pytest.fixture(scope="session")
def elsewhere():
    """Runs a function in the one process that has the stand-in device."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda *job: pool.submit(*job).result()


@pytest.fixture
def torch_settings():
    """Puts back the precision of matrix products and the choice of deterministic algorithms."""
    yield
    torch.set_float32_matmul_precision("highest")
    torch.use_deterministic_algorithms(False)
