"""Stored checkpoints of format 1 keep loading."""

import json

import torch

from tests.fixtures.make_format_1 import PATH, STEPS
from tests.stacks.rig import build, flat, some_pairs, train


def resume(kind, name, forget=False):
    saved = torch.load(PATH, weights_only=True)[kind, name]
    group = saved["optimizer"]["param_groups"][0]
    assert group["format_version"] == 1
    if forget:
        document = json.loads(group["slip_state"])
        document["stepper"]["blocks"] = {}
        group["slip_state"] = json.dumps(document)
    model, optimizer = build(kind, name, seed=1, lr=7.0)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    return model, optimizer, saved["optimizer"]["state"]


@some_pairs(2)
def test_training_goes_on_from_the_stored_state(kind, name):
    model, optimizer, state = resume(kind, name)
    torch.testing.assert_close(optimizer.state_dict()["state"], state, rtol=0, atol=0)
    before = model.loss().item()
    train(model, optimizer, 16, start=STEPS)
    assert optimizer.info.step == STEPS + 16 and model.loss() < before


@some_pairs(2)
def test_the_first_step_is_no_jump(kind, name):
    model, optimizer, _ = resume(kind, name)
    points = [flat(model)]
    for step in range(STEPS, STEPS + 5):
        train(model, optimizer, 1, start=step)
        points.append(flat(model))
    first, *later = torch.stack(points).diff(dim=0).norm(dim=1)
    assert first < 2 * max(later)


@some_pairs(2)
def test_what_the_solvers_remembered_is_still_read(kind, name):
    ends = []
    for forget in (False, True):
        model, optimizer, _ = resume(kind, name, forget)
        train(model, optimizer, 3, start=STEPS)
        ends.append((flat(model).tolist(), optimizer.state_dict()["param_groups"]))
    assert ends[0] != ends[1]
