"""Under the built-in sets, the iterates and multipliers are those of the first release."""

import pytest
import torch

from tests.fixtures.make_trajectories import PATH, RUNS, end_of
from torch_slip._solver import _tiles

RECORDED = torch.load(PATH, weights_only=True)


@pytest.mark.parametrize("run", RUNS, ids="-".join)
def test_the_recorded_end_is_reached(run):
    torch.testing.assert_close(end_of(*run), RECORDED[run], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("run", RUNS[:15:2], ids="-".join)
def test_the_size_of_a_tile_does_not_matter(run, monkeypatch):
    monkeypatch.setattr(_tiles, "_CPU_TILE", 8)
    torch.testing.assert_close(end_of(*run), RECORDED[run], rtol=1e-7, atol=1e-9)
