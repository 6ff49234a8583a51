"""Stored checkpoints of format 2 keep loading."""

import json

import pytest
import torch

from tests.fixtures.make_format_2 import PATH, RUNS, STEPS, build
from tests.stacks.rig import train


def document(state_dict):
    return json.loads(state_dict["param_groups"][0]["slip_state"])


@pytest.mark.parametrize(("kind", "name"), RUNS)
def test_all_that_was_stored_is_read_and_training_goes_on(kind, name):
    saved = torch.load(PATH, weights_only=True)[kind, name]
    assert saved["optimizer"]["param_groups"][0]["format_version"] == 2
    model, optimizer = build(kind, name, lr=7.0)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])

    loaded = optimizer.state_dict()
    torch.testing.assert_close(loaded["state"], saved["optimizer"]["state"], rtol=0, atol=0)
    assert document(loaded) == document(saved["optimizer"])
    before = model.loss().item()
    train(model, optimizer, 40, start=STEPS)
    assert optimizer.info.step == STEPS + 40 and model.loss() < before
