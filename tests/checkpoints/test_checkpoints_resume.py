"""Checkpoints: resuming bit for bit, and refusing what does not fit."""

import copy
import json

import pytest
import torch
from torch.optim.lr_scheduler import OneCycleLR

from tests.stacks.rig import (
    INPUTS,
    KINDS,
    OPTIMIZERS,
    Net,
    batch,
    build,
    every_kind,
    every_optimizer,
    flat,
    optimizer_for,
    pairs,
    some_pairs,
    through_a_file,
    train,
)
from torch_slip.constraints import Box, L2Ball, MaxNorm
from torch_slip.errors import CheckpointError


def assert_resumes(make, stops=(7,), steps=10):
    """``make(seed)`` gives a model, an optimizer and perhaps a scheduler, to be saved."""
    straight, saved = make(0), {}
    for step in range(steps):
        if step in stops:
            saved[step] = through_a_file([part.state_dict() for part in straight])
        train(*straight[:2], 1, *straight[2:], start=step)
    for stop, states in saved.items():
        resumed = make(1)
        for part, state in zip(resumed, states):
            part.load_state_dict(state)
        assert resumed[1].info.step == stop
        train(*resumed[:2], steps - stop, *resumed[2:], start=stop)
        assert torch.equal(flat(resumed[0]), flat(straight[0]))
        infos = [
            vars(run[1].info) | {"_summaries": run[1].info.scalars()} for run in (resumed, straight)
        ]
        torch.testing.assert_close(*infos, rtol=0, atol=0)
        assert_same_state(resumed[1].state_dict(), straight[1].state_dict())


def assert_same_state(left, right):
    assert left["param_groups"] == right["param_groups"]
    torch.testing.assert_close(left["state"], right["state"], rtol=0, atol=0)


def assert_refused(model, optimizer, checkpoint, reason):
    """The load fails with ``reason``, and training goes on as if it had not been tried."""
    train(model, optimizer, 2)
    twin, twin_optimizer = copy.deepcopy((model, optimizer))
    with pytest.raises(CheckpointError, match=reason):
        optimizer.load_state_dict(checkpoint)
    train(model, optimizer, 2)
    train(twin, twin_optimizer, 2)
    assert torch.equal(flat(model), flat(twin))


def checkpoint_of(model, optimizer, steps=2):
    train(model, optimizer, steps)
    return through_a_file(optimizer.state_dict())


@pytest.mark.parametrize("kind", ["none", *KINDS])
@every_optimizer
def test_a_run_with_a_scheduler_resumes_bit_for_bit(kind, name):
    def make(seed):
        model, optimizer = build(kind, name, seed=seed)
        lr = optimizer.defaults["lr"]
        return model, optimizer, OneCycleLR(optimizer, lr, 16, cycle_momentum=name != "sgd")

    assert_resumes(make, stops=(2, 7))


@pytest.mark.parametrize(
    ("dtype", "kind", "name"),
    [
        (dtype, *pair)
        for shift, dtype in enumerate([torch.bfloat16, torch.float16, torch.float64])
        for pair in pairs(shift) + [("none", "adam")]
    ],
    ids=str,
)
def test_other_dtypes_resume_bit_for_bit(dtype, kind, name):
    assert_resumes(lambda seed: build(kind, name, dtype, seed))


@some_pairs(0)
def test_a_run_saved_at_rate_zero_resumes_bit_for_bit(kind, name):
    def make(seed):
        model, optimizer = build(kind, name, seed=seed)
        return model, optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: k % 6 / 4)

    assert_resumes(make, stops=(1, 7), steps=9)


@some_pairs(1)
def test_groups_options_and_a_given_barrier_resume_bit_for_bit(kind, name):
    options = {"sgd": {}, "momentum": {"dampening": 0.5}, "adam": {"amsgrad": True}}[name]

    def make(seed):
        model = Net(kind, seed)
        named = list(model.named_parameters())
        groups = [{"params": named[:2], "weight_decay": 0.1}, {"params": named[2:], "lr": 0.04}]
        given = {"mu": 1e-3, "theta": 1e-3} if seed == 0 else {}  # These come with the checkpoint.
        return model, optimizer_for(model, name, groups, **options, **given)

    assert_resumes(make, stops=(4,), steps=6)


@every_optimizer
def test_a_run_that_reuses_the_gradient_of_its_last_check_resumes_bit_for_bit(name):
    assert_resumes(lambda seed: build("callable", name, seed=seed), stops=(15, 24), steps=36)


def test_a_callable_with_hundreds_of_rows_resumes_bit_for_bit():
    def make(seed):
        model = Net("none", seed)
        rows = torch.cat([INPUTS, -INPUTS / 2])
        model.excess = lambda: {"rows": model(rows).max().item() - 0.6}
        return model, optimizer_for(model, "adam", constraints=[lambda: model(rows) - 0.6])

    assert_resumes(make, stops=(3,), steps=4)


@some_pairs(2)
def test_saving_changes_nothing_and_one_checkpoint_serves_twice(kind, name):
    plain, optimizer = build(kind, name)
    train(plain, optimizer, 8)
    model, optimizer = build(kind, name)
    train(model, optimizer, 5)
    weights, state = through_a_file([model.state_dict(), optimizer.state_dict()])
    untouched = copy.deepcopy(state)
    for _ in range(3):
        train(model, optimizer, 3, start=5)
        assert torch.equal(flat(model), flat(plain))
        optimizer.load_state_dict(state)
        assert_same_state(optimizer.state_dict(), untouched)
        model.load_state_dict(weights)
    assert_same_state(state, untouched)


@every_optimizer
def test_the_layout_is_that_of_pytorch_with_a_version(name):
    checkpoint = checkpoint_of(*build("mix", name))
    assert set(checkpoint) == {"state", "param_groups"} and set(checkpoint["state"]) == set(
        range(5)
    )
    (group,) = checkpoint["param_groups"]
    assert group["format_version"] == 3
    kinds = [kind for kind, _ in json.loads(group["slip_state"])["constraints"]]
    assert kinds == ["L2Ball", "Box", "Simplex", "callable"]


@every_optimizer
def test_hooks_on_saving_and_loading_see_the_whole_checkpoint(name):
    model, optimizer = build("ball", name)
    seen = []
    optimizer.register_state_dict_post_hook(lambda _, packed: {"wrapped": copy.deepcopy(packed)})
    optimizer.register_load_state_dict_pre_hook(lambda _, given: given["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda o: seen.append(o.info.step))
    checkpoint = checkpoint_of(model, optimizer)
    train(model, optimizer, 2)
    optimizer.load_state_dict(checkpoint)
    assert seen == [2]


@every_optimizer
@pytest.mark.parametrize("direction", ["from", "to"])
def test_a_checkpoint_passes_between_this_and_pytorch(name, direction):
    model, own = build("none", name, torch.float64)
    twin, peer = Net("none").double(), torch.optim.AdamW if name == "adam" else torch.optim.SGD
    runs = [(model, own), (twin, peer(twin.parameters(), **OPTIMIZERS[name][1]))]
    source, target = runs if direction == "to" else runs[::-1]
    target[1].load_state_dict(checkpoint_of(*source, 4))
    target[0].load_state_dict(source[0].state_dict())
    for run in runs:
        train(*run, 4)
    torch.testing.assert_close(flat(model), flat(twin), rtol=0, atol=1e-12)


@every_kind
def test_a_run_of_adamw_goes_on_under_constraints(kind):
    model = Net(kind)
    free = Net("none")
    checkpoint = checkpoint_of(free, torch.optim.AdamW(free.parameters(), 0.02), 3)
    optimizer = optimizer_for(model, "adam")
    optimizer.load_state_dict(checkpoint)
    train(model, optimizer, 6)
    assert optimizer.state[model.gate]["step"] == 9 and optimizer.param_groups[0]["lr"] == 0.02


def test_a_sparse_momentum_buffer_of_sgd_loads():
    tables = [
        torch.nn.Embedding.from_pretrained(torch.ones(4, 2), False, sparse=True) for _ in "ab"
    ]
    peer = torch.optim.SGD(tables[0].parameters(), **OPTIMIZERS["momentum"][1])
    own = optimizer_for(tables[1], "momentum", constraints=[])
    for table in tables:
        table(torch.tensor([1, 1, 3])).sum().backward()
    peer.step()
    tables[1].load_state_dict(tables[0].state_dict())
    own.load_state_dict(peer.state_dict())
    peer.step()
    own.step()
    torch.testing.assert_close(*map(flat, tables))


OTHERS = {
    "it has 0 constraints and this optimizer has 2": lambda m: [],
    "it has 1 constraints and this optimizer has 2": lambda m: m.constraints()[:1],
    "its constraint 0 is a callable, not a Box": lambda m: m.constraints()[::-1],
    "its constraint 0 is a L2Ball, not a Box": lambda m: [L2Ball(m.gate, 9), m.mean_output],
    "its constraint 0 has the shapes": lambda m: [Box(m.gate, -9), m.mean_output],
    "its constraint 1 has the shapes": lambda m: [m.constraints()[0], m.each_output],
}


@pytest.mark.parametrize(("name", "reason"), list(zip([*OPTIMIZERS] * 2, OTHERS, strict=True)))
def test_a_checkpoint_for_other_constraints_is_refused(name, reason):
    other, model = Net("none"), Net("none")
    other.parts = model.parts = ["box", "callable"]
    optimizer = optimizer_for(other, name, constraints=OTHERS[reason](other))
    other.parts = []
    checkpoint = checkpoint_of(other, optimizer)
    assert_refused(model, optimizer_for(model, name), checkpoint, f"other constraints: {reason}")


def test_another_dimension_is_another_constraint_but_another_limit_is_not():
    checkpoint, model = checkpoint_of(*build("maxnorm", "adam")), Net("none")
    optimizer = optimizer_for(model, "adam", None, [MaxNorm(model.out.weight, 9, dim=1)])
    assert_refused(model, optimizer, checkpoint, "other constraints")
    optimizer.constraints[0] = MaxNorm(model.out.weight, 9)
    optimizer.load_state_dict(checkpoint)
    train(model, optimizer, 1)
    assert optimizer.info.step == 3


@pytest.mark.parametrize("rows", [4, 5])
def test_a_callable_that_cannot_run_yet_is_compared_at_the_first_step(rows):
    checkpoint, model, ready = checkpoint_of(*build("rows", "adam")), Net("rows"), {}
    optimizer = optimizer_for(model, "adam", None, [lambda: model(ready["rows"]) - 0.5])
    optimizer.load_state_dict(checkpoint)
    ready["rows"], before = INPUTS[:rows], flat(model)
    if rows == 4:
        train(model, optimizer, 1)
    else:
        with pytest.raises(CheckpointError, match="has the shapes"):
            train(model, optimizer, 1)
    assert torch.equal(flat(model), before) == (rows == 5)


@pytest.mark.parametrize("steps", [0, 3])
def test_a_constraint_may_be_added_right_after_loading(steps):
    model, optimizer = build("box", "adam")
    optimizer.load_state_dict(checkpoint_of(model, optimizer, steps))
    model.parts = ["box", "callable"]
    optimizer.constraints.append(model.mean_output)
    optimizer_for(model, "adam").load_state_dict(optimizer.state_dict())
    train(model, optimizer, 5)
    assert len(optimizer.info.multipliers) == 2


@every_optimizer
def test_a_newer_format_is_refused_before_it_is_read(name):
    checkpoint = checkpoint_of(*build("ball", name))
    checkpoint["param_groups"][0] |= {"format_version": 4, "slip_state": b"\0"}
    assert_refused(*build("ball", name), checkpoint, "format version 4.*Upgrade torch_slip")


@pytest.mark.parametrize(("saved", "name"), [("sgd", "adam"), ("adam", "momentum")])
def test_a_checkpoint_of_the_other_optimizer_is_refused(saved, name):
    checkpoint = checkpoint_of(*build("ball", saved))
    assert_refused(*build("ball", name), checkpoint, r"written by SLIP\w*, but this is SLIP")


@pytest.mark.parametrize(
    ("peer", "name"), [("SGD", "adam"), ("Adamax", "adam"), ("AdamW", "sgd"), ("RMSprop", "sgd")]
)
def test_a_checkpoint_of_an_unrelated_optimizer_is_refused(peer, name):
    other = Net("none")
    checkpoint = checkpoint_of(other, getattr(torch.optim, peer)(other.parameters()))
    assert_refused(*build("ball", name), checkpoint, "another kind of optimizer")


def test_the_weights_are_not_a_checkpoint_of_the_optimizer():
    assert_refused(*build("ball", "sgd"), Net("ball").state_dict(), "not an optimizer's checkpoint")


@pytest.mark.parametrize("name", ["momentum", "adam"])
def test_a_checkpoint_for_other_parameters_is_refused(name):
    other = Net("box")
    params = list(other.parameters())
    for order, reason in [(params[::-1], "has shape"), (params[1:], r"hold \[4\] tensors")]:
        optimizer = optimizer_for(other, name, order)
        other.loss(*batch(0)).backward()
        optimizer.step()
        assert_refused(*build("box", name), optimizer.state_dict(), f"other parameters.*{reason}")
