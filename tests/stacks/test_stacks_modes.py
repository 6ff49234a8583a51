"""Constraints that run a model with dropout or BatchNorm."""

import copy
import threading
import warnings

import pytest
import torch
from torch import nn

from tests.stacks.rig import INPUTS, TARGETS, every_optimizer, flat, optimizer_for
from torch_slip.constraints import Between
from torch_slip.errors import ConstraintError, RestoredWarning


class FunctionalDropout(nn.Module):
    def forward(self, inputs):
        return nn.functional.dropout(inputs, 0.1, self.training)


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = nn.MultiheadAttention(8, 2, dropout=0.2)

    def forward(self, inputs):
        return self.inner(inputs, inputs, inputs)[0]


LAYERS = {
    "dropout": (lambda: nn.Dropout(0.1), "Dropout in training mode"),
    "rare dropout": (lambda: nn.Dropout(1e-9), "Dropout in training mode"),
    "batchnorm": (lambda: nn.BatchNorm1d(8), "BatchNorm statistics"),
    "functional": (FunctionalDropout, "is random"),
    "attention": (Attention, "is random"),
    "rrelu": (nn.RReLU, "is random"),
}


def network(layer):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), layer(), nn.Tanh(), nn.Linear(8, 3))


def backward(model):
    model.zero_grad()
    (model(INPUTS) - TARGETS).square().mean().backward()


def mean_in_evaluation_mode(model):
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        return model(INPUTS).mean()
    finally:
        for module, mode in modes.items():
            module.training = mode


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("first_steps", [0, 20], ids=["at once", "after steps in evaluation mode"])
@pytest.mark.parametrize("form", ["scalar", "vector", "between"])
def test_training_mode_is_refused_and_changes_nothing(layer, first_steps, form):
    model = network(LAYERS[layer][0]).eval()
    constraint = {
        "scalar": lambda: model(INPUTS).mean() - 50,
        "vector": lambda: model(INPUTS).mean(0) - 50,
        "between": Between(lambda: model(INPUTS).mean(), -50, 50),
    }[form]
    optimizer = optimizer_for(model, "adam", constraints=[constraint])
    for _ in range(first_steps):
        backward(model)
        optimizer.step()
    backward(model.train())
    before = copy.deepcopy(model.state_dict())
    for _ in range(2):
        with pytest.raises(ConstraintError, match=rf"constraint 0.*{LAYERS[layer][1]}.*model.eval"):
            optimizer.step()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    model.eval()
    optimizer.step()
    assert optimizer.info.step == first_steps + 1


def test_a_batch_drawn_inside_the_constraint_is_refused():
    model = network(nn.Identity)
    constraints = [lambda: model(INPUTS[torch.randperm(64)[:8]]).mean() - 50]
    backward(model)
    with pytest.raises(ConstraintError, match="draw a new batch between steps"):
        optimizer_for(model, "sgd", constraints=constraints).step()


@every_optimizer
@pytest.mark.parametrize("layer", ["dropout", "batchnorm"])
def test_evaluation_mode_inside_the_constraint_is_the_right_way(layer, name):
    model = network(LAYERS[layer][0])
    constraints = [lambda: mean_in_evaluation_mode(model) - 0.5]
    optimizer = optimizer_for(model, name, constraints=constraints, on_infeasible="restore")
    highest = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(40):
            backward(model)
            buffers, random = copy.deepcopy(list(model.buffers())), torch.get_rng_state()
            optimizer.step()
            assert all(map(torch.equal, model.buffers(), buffers))
            assert torch.equal(torch.get_rng_state(), random) and model.training
            assert copy.deepcopy(model).eval()(INPUTS).mean() < 0.5
            highest = max(highest, mean_in_evaluation_mode(model))
    assert highest > 0.49
    # The running statistics move the constraint between steps, which may call for a restoration.
    allowed = [[], [RestoredWarning]] if layer == "batchnorm" else [[]]
    assert [warning.category for warning in caught] in allowed


@pytest.mark.parametrize(
    "layer", [lambda: nn.Dropout(0), lambda: nn.BatchNorm1d(8, track_running_stats=False)]
)
def test_layers_without_randomness_or_statistics_pass_in_training_mode(layer):
    model = network(layer)
    optimizer = optimizer_for(model, "sgd", constraints=[lambda: model(INPUTS).mean() - 0.5])
    for _ in range(15):
        backward(model)
        optimizer.step()
        assert model(INPUTS).mean() < 0.5
    assert model(INPUTS).mean() > 0.48


def test_dropout_in_another_thread_is_not_blamed_on_the_constraint():
    model, augmented = network(nn.Identity), []

    def constraint():
        thread = threading.Thread(target=lambda: augmented.append(nn.Dropout()(INPUTS)))
        thread.start()
        thread.join()
        augmented.pop()
        return model(INPUTS).mean() - 50

    before = flat(model)
    backward(model)
    optimizer_for(model, "sgd", constraints=[constraint]).step()
    assert not torch.equal(flat(model), before)


def test_a_refusal_leaves_no_hook_and_no_warning_filter_behind():
    model = network(nn.Dropout)
    optimizer = optimizer_for(model, "sgd", constraints=[lambda: model(INPUTS).mean()])
    filters = list(warnings.filters)
    with pytest.raises(ConstraintError):
        optimizer.step()
    assert warnings.filters == filters and not nn.modules.module._has_any_global_hook()
