"""Frozen, tied, unused, sparse, resized and constraint-only parameters."""

import pytest
import torch
from torch import nn

from tests.stacks.rig import (
    INPUTS,
    OPTIMIZERS,
    Net,
    assert_learned,
    batch,
    build,
    every_optimizer,
    flat,
    optimizer_for,
    some_pairs,
    train,
)
from torch_slip.constraints import Box, L2Ball, MaxNorm, Simplex
from torch_slip.errors import ConstraintError

TOKENS = torch.tensor([[0, 3, 3, 7], [1, 3, 5, 5], [0, 2, 2, 7]])
SETS = {
    "ball": (lambda w: L2Ball(w, 2), lambda w: w.norm() - 2),
    "box": (lambda w: Box(w, -0.4, 0.4), lambda w: w.abs().max() - 0.4),
    "maxnorm": (lambda w: MaxNorm(w, 0.7), lambda w: w.norm(dim=1).max() - 0.7),
    "simplex": (Simplex, lambda w: max(-w.min(), (w.sum(1) - 1).abs().max() - 1e-6)),
    "callable": (lambda w: lambda: w.square().sum() - 4, lambda w: w.norm() - 2),
    "rows": (lambda w: lambda: w.square().sum(1) - 0.49, lambda w: w.norm(dim=1).max() - 0.7),
}


def table(sparse=False):
    return nn.Embedding.from_pretrained(torch.full((10, 4), 0.25), freeze=False, sparse=sparse)


@some_pairs(0)
@pytest.mark.parametrize("frozen", ["hidden.weight", "out.weight", "gate"])
def test_a_parameter_frozen_for_a_while_stays_and_then_trains(kind, name, frozen):
    model, optimizer = build(kind, name, weight_decay=0.01)
    param = model.get_parameter(frozen)
    for trainable in (False, True, False, True):
        param.requires_grad_(trainable)
        before, others = param.detach().clone(), flat(model)
        train(model, optimizer, 4)
        assert torch.equal(param, before) != trainable
        assert not torch.equal(flat(model), others)
    assert_learned(model)


@some_pairs(1)
def test_an_unused_parameter_stays_until_its_first_gradient(kind, name):
    model, late = Net(kind), nn.Parameter(torch.ones(2))
    constraints = [*model.constraints(), L2Ball(late, 1.5)]
    spare = nn.Parameter(torch.ones(2))
    params = [*model.parameters(), late, spare]
    optimizer = optimizer_for(model, name, params, constraints, weight_decay=0.01)
    train(model, optimizer, 6)
    assert late.tolist() == spare.tolist() == [1, 1] and late.grad is None
    for step in range(6):
        optimizer.zero_grad()
        (model.loss(*batch(step)) - late.sum()).backward()
        optimizer.step()
        model.assert_feasible()
        assert late.double().norm() < 1.5
    assert late.norm() > 1.49 and spare.tolist() == [1, 1]


@some_pairs(2)
def test_a_step_without_any_gradient_moves_nothing(kind, name):
    model, optimizer = build(kind, name)
    for _ in range(2):
        before = flat(model)
        optimizer.zero_grad()
        optimizer.step()
        assert torch.equal(flat(model), before)
        train(model, optimizer, 6)
    assert_learned(model)


@every_optimizer
@pytest.mark.parametrize("kind", SETS)
def test_a_tied_weight_counts_once(kind, name):
    embedding, head = table(), nn.Linear(4, 10, bias=False)
    head.weight = embedding.weight
    model, (constrain, excess) = nn.Sequential(embedding, head), SETS[kind]
    both = [embedding.weight, head.weight] if kind in ("ball", "box") else head.weight
    optimizer = optimizer_for(model, name, constraints=[constrain(both)])
    for _ in range(20):
        optimizer.zero_grad()
        (-model(TOKENS)[..., 0] - embedding(TOKENS)[..., 0]).sum(1).mean().backward()
        optimizer.step()
        assert excess(head.weight.double()) < 0
    assert excess(head.weight.double()) > -0.05 and head.weight is embedding.weight


@every_optimizer
@pytest.mark.parametrize("kind", [*SETS, "none", "lookup"])
def test_sparse_gradients_give_the_steps_of_dense_ones(kind, name):
    def run(sparse):
        model = table(sparse).double()
        constrain, excess = SETS.get(kind, (lambda w: [], lambda w: -1))
        if kind == "lookup":  # The constraint's own gradient is sparse too.
            constrain, excess = (
                lambda w: lambda: model(TOKENS[0]).square().sum(1) - 0.49,
                lambda w: w[TOKENS[0]].norm(dim=1).max() - 0.7,
            )
        optimizer = optimizer_for(model, name, constraints=constrain(model.weight))
        for step in range(12):
            optimizer.zero_grad()
            (model(TOKENS[step % 3]) - torch.arange(4)).square().mean().backward()
            optimizer.step()
            assert excess(model.weight) < 0 and model.weight.grad.is_sparse == sparse
        return flat(model)

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=1e-7)


@every_optimizer
@pytest.mark.parametrize("kind", ["ball", "box", "maxnorm", "callable", "rows"])
def test_rows_that_are_never_looked_up_survive_a_constraint_that_is_not_active(kind, name):
    model, (constrain, excess) = table(), SETS[kind]
    optimizer = optimizer_for(model, name, constraints=[constrain(model.weight)])
    for _ in range(20):
        optimizer.zero_grad()
        (model(TOKENS) - 0.1).square().mean().backward()
        optimizer.step()
        assert excess(model.weight) < -0.1
    assert (model.weight[3] < 0.2).all() and (model.weight[9] > 0.245).all()


@every_optimizer
@pytest.mark.parametrize("bound", ["callable", "box"])
def test_a_parameter_that_only_a_constraint_reads_makes_room(name, bound):
    """min (x − 3)² with x < t < 1 ends at x = t = 1, which needs t to move from 0.1."""
    x, t = nn.Parameter(torch.zeros(())), nn.Parameter(torch.tensor(0.1))
    limit = Box(t, upper=1) if bound == "box" else lambda: t - 1
    optimizer = optimizer_for(None, name, [x, t], [lambda: x - t, limit])
    for _ in range(160 if name == "adam" else 70):
        optimizer.zero_grad()
        (x - 3).square().backward()
        optimizer.step()
        assert x < t < 1 and t.grad is None
    assert x > 0.99
    assert [z.item() for z in optimizer.info.multipliers] == pytest.approx([4, 4], rel=0.1)


@every_optimizer
def test_a_frozen_integer_parameter_is_left_alone(name):
    model = Net("callable")
    codes = nn.Parameter(torch.arange(3, dtype=torch.int8), requires_grad=False)
    optimizer = optimizer_for(model, name, [*model.parameters(), codes])
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 2, 1))
    train(model, optimizer, 8, scheduler)
    optimizer.load_state_dict(optimizer.state_dict())
    assert codes.tolist() == [0, 1, 2]
    assert_learned(model)


@every_optimizer
@pytest.mark.parametrize("kind", ["ball", "box", "maxnorm", "callable", "rows"])
def test_channels_last_gives_the_steps_of_the_usual_layout(kind, name):
    def run(layout):
        torch.manual_seed(0)
        model = nn.Conv2d(2, 10, 2, bias=False).double().to(memory_format=layout)
        with torch.no_grad():
            model.weight.copy_(torch.linspace(-0.1, 0.1, 80).view(10, 2, 2, 2))
        constrain, excess = SETS[kind]
        rows = {"rows": lambda: model.weight.square().sum((1, 2, 3)) - 0.49}
        optimizer = optimizer_for(model, name, None, [rows.get(kind) or constrain(model.weight)])
        for _ in range(10):
            optimizer.zero_grad()
            (model.weight - INPUTS.flatten()[:80].view(10, 2, 2, 2)).square().sum().backward()
            optimizer.step()
            assert excess(model.weight.flatten(1)) < 0
        assert model.weight.is_contiguous(memory_format=layout)
        return flat(model)

    torch.testing.assert_close(run(torch.channels_last), run(torch.contiguous_format))


@some_pairs(0)
def test_parameters_whose_storage_is_replaced_go_on_unchanged(kind, name):
    plain, optimizer = build(kind, name)
    train(plain, optimizer, 8)
    model, optimizer = build(kind, name)
    for step in range(8):
        train(model, optimizer, 1, start=step)
        for param in model.parameters():
            param.data = param.data.clone()
    assert torch.equal(flat(model), flat(plain))


@pytest.mark.parametrize("name", ["momentum", "adam"])
@pytest.mark.parametrize("kind", ["box", "maxnorm"])
def test_a_resized_parameter_needs_new_moments(kind, name):
    weight, (constrain, excess) = table().weight, SETS[kind]
    optimizer = optimizer_for(None, name, [weight], [constrain(weight)])
    weight.grad = -torch.ones(10, 4)
    optimizer.step()
    weight.data = torch.zeros(12, 4)
    weight.grad = -torch.ones(12, 4)
    with pytest.raises(ValueError, match=r"resized.*\(10, 4\).*\(12, 4\).*del optimizer.state"):
        optimizer.step()
    assert not weight.any()
    del optimizer.state[weight]
    for _ in range(15):
        optimizer.step()
        assert excess(weight) < 0
    assert (weight > 0.3).all()


@every_optimizer
def test_gradients_on_frozen_tensors_alone_are_not_ignored_in_silence(name):
    weight = torch.ones(2)
    weight.grad = torch.ones(2)
    with pytest.raises(ValueError, match="Call requires_grad_"):
        optimizer_for(None, name, [weight], []).step()


@every_optimizer
def test_empty_groups(name):
    cls, options = OPTIMIZERS[name]
    model = Net("ball")
    cls([{"params": []}], **options).step()
    optimizer = optimizer_for(model, name, [{"params": []}])
    with pytest.raises(ConstraintError, match="no parameters"):
        optimizer.step()
    optimizer.add_param_group({"params": model.parameters()})
    train(model, optimizer, 4)
    optimizer.load_state_dict(optimizer.state_dict())
    train(model, optimizer, 4)
    assert optimizer.info.step == 8
    assert_learned(model)
