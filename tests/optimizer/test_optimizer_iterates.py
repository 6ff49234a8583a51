"""Without constraints, the iterates are those of SGD and AdamW. Gradients are only read."""

import inspect

import pytest
import torch

from tests.stacks.rig import (
    KINDS,
    Net,
    batch,
    build,
    flat,
    some_pairs,
    train,
)
from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import L2Ball

PEERS = {SLIP: torch.optim.SGD, SLIPAdam: torch.optim.AdamW}
SGD_OPTIONS = [
    {},
    {"lr": 0.1},
    {"lr": torch.tensor(0.125)},
    {"lr": 0.1, "maximize": True},
    {"lr": 0.1, "weight_decay": 0.1},
    {"lr": 0.1, "weight_decay": torch.tensor(0.125)},
    {"lr": 0.1, "dampening": 0.5},
    {"lr": 0.05, "momentum": 0.9},
    {"lr": 0.01, "momentum": 1},
    {"lr": 0.05, "momentum": 0.9, "dampening": 0.3, "weight_decay": 0.1},
    {"lr": 0.05, "momentum": 0.9, "nesterov": True},
    {"lr": 0.005, "momentum": 0.9, "nesterov": True, "weight_decay": 0.1, "maximize": True},
    {"lr": 0.05, "momentum": 0.9, "foreach": True, "differentiable": False},
    {"lr": 0.1, "fused": True},
]
ADAM_OPTIONS = [
    {},
    {"lr": torch.tensor(0.03125)},
    {"lr": 0.03, "betas": (0.5, 0.8), "eps": 1e-3},
    {"lr": 0.03, "betas": (0.0, 0.0)},
    {"lr": 0.03, "betas": tuple(torch.tensor([0.5, 0.75], dtype=torch.float64))},
    {"lr": 0.03, "weight_decay": 0.5},
    {"lr": 0.03, "betas": (0.9, 0.5), "amsgrad": True},
    {"lr": 0.03, "maximize": True, "weight_decay": 0.5, "amsgrad": True},
    {"lr": 0.03, "foreach": True, "capturable": False, "differentiable": False},
    {"lr": 0.03, "fused": True},
]
CASES = [(SLIP, options) for options in SGD_OPTIONS] + [(SLIPAdam, o) for o in ADAM_OPTIONS]


def assert_same_iterates(cls, options, dtype, groups=Net.parameters, tolerance=None):
    """The bias has no gradient at first and now and then, as under a branch of a model."""
    models = [Net("none").to(dtype) for _ in range(2)]
    optimizers = [
        cls(groups(models[0]), **options),
        PEERS[cls](groups(models[1]), **{"weight_decay": 0} | options),
    ]
    start = flat(models[0])
    for step in range(12):
        for model, optimizer in zip(models, optimizers):
            optimizer.zero_grad()
            model.loss(*batch(step)).mul(-1 if options.get("maximize") else 1).backward()
            if step % 5 < 2:
                model.out.bias.grad = None
            optimizer.step()
        bound = tolerance or 100 * torch.finfo(dtype).eps
        torch.testing.assert_close(*map(flat, models), rtol=0, atol=bound)
    assert (flat(models[0]) - start).abs().max() > 1e-3


@pytest.mark.parametrize(("cls", "options"), CASES, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_iterates_are_those_of_pytorch(cls, options, dtype):
    # PyTorch does arithmetic on a rate in the dtype of its tensor.
    tolerance = 1e-5 if torch.is_tensor(options.get("lr")) else None
    assert_same_iterates(cls, options, dtype, tolerance=tolerance)


@pytest.mark.parametrize(("cls", "options"), [(SLIP, SGD_OPTIONS), (SLIPAdam, ADAM_OPTIONS)])
def test_each_group_has_its_own_options(cls, options):
    for first in range(3, len(options) - 4):

        def groups(model, first=first):
            own = zip(model.parameters(), options[first:] + options)
            return [{"params": param} | o | {"fused": None} for param, o in own]

        assert_same_iterates(cls, {"lr": 0.01}, torch.float64, groups, 1e-12)


@pytest.mark.parametrize("cls", PEERS)
def test_the_arguments_are_those_of_pytorch_after_the_constraints(cls):
    own, peer = (dict(inspect.signature(c).parameters) for c in (cls, PEERS[cls]))
    assert list(own)[:2] == ["params", "constraints"]
    del own["constraints"]
    assert list(own)[: len(peer)] == list(peer)
    defaults = cls([torch.zeros(1, requires_grad=True)]).defaults
    for name in list(peer)[1:]:
        assert own[name].kind == peer[name].kind
        expected = 0 if name == "weight_decay" else peer[name].default
        assert defaults.get(name, own[name].default) == expected


@pytest.mark.parametrize(("cls", "options"), CASES, ids=str)
@pytest.mark.parametrize("form", ["ball", "callable"])
def test_a_distant_constraint_changes_little(cls, options, form):
    model, twin = Net("none").double(), Net("none").double()
    params = list(model.parameters())
    far = (
        L2Ball(params, 100)
        if form == "ball"
        else lambda: sum(p.square().sum() for p in params) - 1e4
    )
    peer = PEERS[cls](twin.parameters(), **{"weight_decay": 0} | options)
    for net, optimizer in [(model, cls(params, [far], **options)), (twin, peer)]:
        for step in range(8):
            optimizer.zero_grad()
            net.loss(*batch(step)).mul(-1 if options.get("maximize") else 1).backward()
            optimizer.step()
    torch.testing.assert_close(flat(model), flat(twin), rtol=0, atol=1e-3)


@some_pairs(1)
def test_maximizing_the_negative_is_minimizing(kind, name):
    plain, optimizer = build(kind, name, weight_decay=0.01)
    train(plain, optimizer, 8)
    model, optimizer = build(kind, name, weight_decay=0.01, maximize=True)
    for step in range(8):
        optimizer.zero_grad()
        (-model.loss(*batch(step))).backward()
        optimizer.step()
        model.assert_feasible()
    torch.testing.assert_close(flat(model), flat(plain), rtol=0, atol=1e-5)


@some_pairs(0)
def test_a_closure_runs_once_and_first_with_gradients_on(kind, name):
    plain, optimizer = build(kind, name)
    train(plain, optimizer, 6)
    (model, optimizer), losses = build(kind, name), []

    def closure():
        optimizer.zero_grad()
        losses.append(model.loss(*batch(len(losses))))
        losses[-1].backward()
        return losses[-1]

    for step in range(6):
        with torch.no_grad():
            returned = optimizer.step(closure) if step % 2 else optimizer.step(closure=closure)
        assert returned is losses[-1] and len(losses) == step + 1
        model.assert_feasible()
    assert torch.equal(flat(model), flat(plain))
    assert optimizer.step() is None and torch.is_grad_enabled()


@pytest.mark.parametrize("kind", ["none", *KINDS])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sgd", {}),
        ("sgd", {"weight_decay": 0.1, "maximize": True}),
        ("momentum", {"nesterov": True, "weight_decay": 0.1}),
        ("adam", {"maximize": True, "amsgrad": True}),
    ],
    ids=str,
)
def test_gradients_are_left_as_they_were(kind, name, options):
    model, optimizer = build(kind, name, **options)
    for step in range(4):
        optimizer.zero_grad()
        loss = model.loss(*batch(step)) * (-1 if options.get("maximize") else 1)
        (loss * (1e20 if step == 3 else 1)).backward()
        if step == 2:
            model.gate.grad = None
        grads = [param.grad for param in model.parameters()]
        values = [None if grad is None else grad.clone() for grad in grads]
        optimizer.step()
        model.assert_feasible()
        assert all(param.grad is grad for param, grad in zip(model.parameters(), grads))
        torch.testing.assert_close(grads, values, rtol=0, atol=0)


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_compile_is_accepted_and_changes_nothing(kind):
    def end(**options):
        x = torch.nn.Parameter(torch.zeros(3))
        optimizer, x.grad = kind([x], [L2Ball(x, 1)], lr=1.0, **options), torch.ones(3)
        optimizer.step()
        return x

    assert torch.equal(end(compile=True), end()) and 0.99 < end().norm() < 1
