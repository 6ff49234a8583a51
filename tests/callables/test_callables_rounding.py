"""Callables that round more than their dtype says, and those that run a model in another mode."""

import itertools

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.callables.training import network, train
from torch_slip import SLIPAdam, find_feasible
from torch_slip.constraints import eval_mode
from torch_slip.errors import ConstraintError


def in_bfloat16(model, x):
    with torch.autocast("cpu", torch.bfloat16):
        return model(x).float()


def in_tf32(model, x):
    """Each product from factors of ten bits, as tensor cores take them."""

    def cut(tensor):
        return tensor + (tensor.half().float() - tensor).detach()

    for layer in model:
        x = cut(x) @ cut(layer.weight).T + layer.bias if isinstance(layer, nn.Linear) else layer(x)
    return x


def final_loss(run, groups):
    model = network(16, 32, 1)
    x, rows = torch.randn(128, 16), torch.randn(32, 16)
    y = 2 * x[:, :1] + x[:, 1:2].square() + 2

    def below():
        return run(model, rows).view(groups, -1).square().mean(1) - 1

    optimizer = SLIPAdam(model.parameters(), [below], lr=5e-3)
    train(optimizer, lambda: (run(model, x) - y).square().mean(), lambda: below() < 0, 200)
    return (model(x) - y).square().mean().item()


@pytest.mark.parametrize("groups", [1, 4])
def test_coarse_arithmetic_trains_as_float32_does(groups):
    plain = final_loss(lambda model, x: model(x), groups)
    assert final_loss(in_bfloat16, groups) < 1.05 * plain
    assert final_loss(in_tf32, groups) < 1.02 * plain


def test_a_sum_in_another_order_at_every_call_is_accepted_on_the_boundary():
    torch.manual_seed(0)
    x, calls = torch.randn(500), itertools.count()
    x = (x / x.norm() * (1 - 1e-5)).requires_grad_()

    def shuffled():
        return x.roll(next(calls) * 37).square().sum() - 1

    def holds():
        return x.double().square().sum() < 1

    assert len({shuffled().item() for _ in range(20)}) > 1
    train(SLIPAdam([x], [shuffled], lr=0.02), lambda: -x.mean(), holds, 100)
    assert x.sum() > 0.99 * 500**0.5


def test_slight_dropout_is_still_refused():
    x = torch.ones(1000, requires_grad=True)
    with pytest.raises(ConstraintError, match="eval_mode"):
        find_feasible([x], [lambda: nn.functional.dropout(x, 0.01).mean() - 2])


def loss_with(layer, run, by_hand):
    torch.manual_seed(0)
    x, y, rows = torch.randn(64, 6), torch.randn(64, 1) + 3, torch.randn(32, 6)
    block = nn.Sequential(nn.Linear(6, 8), layer(), nn.Tanh())
    model = nn.Sequential(block, nn.Linear(8, 1))

    def supported():
        with eval_mode(model):
            return model[1](run(block, rows)).mean() - 1

    def switched_by_hand():
        try:
            return model[1](run(block.eval(), rows)).mean() - 1
        finally:
            block.train()

    optimizer = SLIPAdam(model.parameters(), [switched_by_hand if by_hand else supported], lr=0.02)
    train(optimizer, lambda: (model(x) - y).square().mean(), lambda: supported() < 0, 40)
    assert all(module.training for module in model.modules())
    return (model.eval()(x) - y).square().mean().item()


@pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")
@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize("layer", [lambda: nn.Dropout(0.2), lambda: nn.BatchNorm1d(8)])
def test_activation_checkpointing_runs_again_in_the_same_mode(layer, by_hand):
    plain = loss_with(layer, lambda block, rows: block(rows), by_hand)
    saved = loss_with(layer, lambda *both: checkpoint(*both, use_reentrant=False), by_hand)
    assert saved == pytest.approx(plain, rel=1e-3) and plain < 6


def test_a_recurrent_layer_loses_its_dropout_but_stays_in_training_mode_for_cudnn():
    torch.manual_seed(0)
    model, rows = nn.LSTM(4, 4, 2, dropout=0.3), torch.randn(3, 3, 4)

    def outputs():
        with eval_mode(model):
            assert model.training
            return model(rows)[0][-1] - 0.3

    optimizer = SLIPAdam(model.parameters(), [outputs], lr=0.03)
    train(optimizer, lambda: -model(rows)[0][-1].mean(), lambda: outputs() < 0, 50)
    assert model.dropout == 0.3 and outputs().mean() > -0.03
    torch.testing.assert_close(outputs() + 0.3, model.eval()(rows)[0][-1])
