"""The profiler and global hooks see a step, although an unobserved one skips their wrapper."""

import pytest
import torch
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from torch_slip import SLIP


@pytest.fixture
def optimizer():
    x = torch.nn.Parameter(torch.zeros(2))
    x.grad = torch.ones(2)
    return SLIP([x], [lambda: x @ x - 1], lr=0.1)


def test_the_profiler(optimizer):
    with torch.profiler.profile() as profile:
        optimizer.step()
    assert "Optimizer.step#SLIP.step" in [event.name for event in profile.events()]


@pytest.mark.parametrize(
    "register", [register_optimizer_step_pre_hook, register_optimizer_step_post_hook]
)
def test_a_global_hook(optimizer, register):
    seen = []
    with register(lambda stepped, *_: seen.append(stepped)):
        optimizer.step()
    optimizer.step()
    assert seen == [optimizer]
