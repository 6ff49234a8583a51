"""Stored checkpoints of every format resume with their moments, schedule and multipliers."""

import copy
import json
from functools import cache

import pytest
import torch

from tests.fixtures import kinds, make_format_1, make_format_2
from tests.stacks.rig import pairs, train

VERSIONS = 1, 2, 3


@cache
def stored(path):
    return torch.load(path, weights_only=True)


def schedule_of(state_dict):
    return json.loads(state_dict["param_groups"][0]["slip_state"])["stepper"]["schedule"]


def assert_all_is_read(optimizer, saved):
    loaded = optimizer.state_dict()
    for key, state in saved["state"].items():
        moments = {name: x for name, x in state.items() if not name.startswith("expected_")}
        found = {name: loaded["state"][key][name] for name in moments}
        torch.testing.assert_close(found, moments, rtol=0, atol=0)
    assert schedule_of(saved).items() <= schedule_of(loaded).items()


@pytest.mark.parametrize(
    ("version", "kind", "name"), [(v, *run) for v in VERSIONS for run in kinds.runs(v)]
)
def test_the_first_step_is_that_of_the_release_that_saved(version, kind, name):
    """Without the stored multipliers, those of this step are short by 80% or more."""
    saved = copy.deepcopy(stored(kinds.path_of(version))[kind, name])
    assert saved["optimizer"]["param_groups"][0]["format_version"] == version
    params, first = kinds.build(kind, name, saved["point"])
    first.load_state_dict(saved["optimizer"])
    assert_all_is_read(first, saved["optimizer"])
    params, optimizer = kinds.build(kind, name, saved["point"])
    optimizer.load_state_dict(first.state_dict())  # As a job that is stopped again at once.

    kinds.train(params, optimizer, 1)
    assert optimizer.info.step == kinds.STEPS + 1
    is_noisy = "expected" in kind  # Its multipliers swing from batch to batch.
    for found, z in zip(optimizer.info.multipliers, saved["multipliers"], strict=True):
        z = torch.tensor(z, dtype=torch.float64)
        assert (found.flatten() - z).norm() < (0.5 if is_noisy else 0.1) * z.norm()
    point = torch.cat([param.detach().flatten() for param in params])
    assert point.dist(torch.tensor(saved["next point"])) < (0.05 if is_noisy else 1e-3)


@pytest.mark.parametrize(
    ("script", "kind", "name"),
    [(make_format_1, *run) for run in pairs(2)]
    + [(make_format_2, *run) for run in make_format_2.RUNS],
    ids=lambda value: getattr(value, "__name__", value).rpartition(".")[2],
)
def test_a_network_trains_on(script, kind, name):
    saved = copy.deepcopy(stored(script.PATH)[kind, name])
    model, optimizer = make_format_2.build(kind, name, lr=7.0)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_all_is_read(optimizer, saved["optimizer"])
    before = model.loss().item()
    train(model, optimizer, 48, start=script.STEPS)
    assert optimizer.info.step == script.STEPS + 48 and model.loss() < before
