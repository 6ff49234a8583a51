"""``Constrained`` keeps PyTorch's contract for an optimizer, and the package's promises."""

import copy
import math
import warnings

import pytest
import torch
import torch.distributed.checkpoint.state_dict as distributed
from torch import nn, optim
from torch.optim import lr_scheduler

from tests.constrained.test_constrained_training import EVERY, muon_and_adam, wrapped
from tests.stacks.rig import KINDS, Net, assert_learned, batch, flat, through_a_file, train
from torch_slip import Constrained, SLIPAdam
from torch_slip.constraints import Box, L1Ball, L2Ball, SpectralNorm
from torch_slip.errors import CheckpointError, GradientError, InfeasibleError

DENSE = [name for name in EVERY if name != "SparseAdam"]


def build(kind="mix", name="Muon", dtype=torch.float32, **options):
    model = Net(kind).to(dtype)
    inner = muon_and_adam(model, 0.03) if name == "Muon" else wrapped(name, model.parameters())
    constraints = model.constraints() or [
        SpectralNorm(model.out.weight, 0.6),
        L1Ball(model.hidden.weight, 6),
    ]
    return model, Constrained(inner, constraints, on_infeasible="raise", **options)


@pytest.mark.parametrize(("name", "kind"), list(zip(DENSE, ["none", *KINDS] * 2)))
def test_a_resumed_run_is_the_uninterrupted_one(name, kind):
    def start():
        model, optimizer = build(kind, name)
        return model, optimizer, lr_scheduler.CosineAnnealingLR(optimizer, 40)

    first, second = start(), start()
    train(*first[:2], 20, first[2])
    for part, saved in zip(second, through_a_file([part.state_dict() for part in first])):
        part.load_state_dict(saved)
    for model, optimizer, scheduler in first, second:
        train(model, optimizer, 8, scheduler, start=20)
    assert torch.equal(flat(first[0]), flat(second[0])) and second[1].info.step == 28


@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("name", ["Muon", "SGD", "Rprop"])
def test_the_distributed_checkpoint_of_one_process(name, flatten):
    (model, optimizer), (twin, resumed) = build("none", name), build("none", name)
    train(model, optimizer, 5)
    options = distributed.StateDictOptions(flatten_optimizer_state_dict=flatten)
    saved = copy.deepcopy(distributed.get_state_dict(model, optimizer, options=options))
    distributed.set_state_dict(
        twin, resumed, model_state_dict=saved[0], optim_state_dict=saved[1], options=options
    )
    for pair in (model, optimizer), (twin, resumed):
        train(*pair, 3, start=5)
    assert torch.equal(flat(model), flat(twin))


def test_a_copy_steps_its_own_model():
    model, optimizer = build("none")
    train(model, optimizer, 3)
    twin, copied = copy.deepcopy((model, optimizer))
    for pair in (model, optimizer), (twin, copied):
        train(*pair, 3, start=3)
    assert torch.equal(flat(model), flat(twin))


def test_the_checkpoint_of_the_bare_optimizer_loads_and_another_is_refused():
    model, optimizer = build("ball", "NAdam")
    bare = optim.NAdam(model.parameters(), lr=1e-4)
    model.loss().backward()
    bare.step()
    optimizer.load_state_dict(bare.state_dict())
    assert torch.equal(optimizer.state[model.gate]["exp_avg"], bare.state[model.gate]["exp_avg"])
    for other in optim.RMSprop(model.parameters()), build("ball", "Adam")[1]:
        with pytest.raises(CheckpointError, match=r"this is Constrained\(NAdam\)"):
            optimizer.load_state_dict(other.state_dict())


@pytest.mark.parametrize("name", DENSE)
def test_without_constraints_the_iterates_are_the_optimizers_own(name):
    def run(wrap):
        model = Net("none")
        inner = wrapped(name, [model.hidden.weight, model.out.weight])
        train(model, Constrained(inner, []) if wrap else inner, 5)
        return flat(model)

    assert torch.equal(run(True), run(False))


class Greedy(optim.SGD):
    """Overwrites its gradients, and may fail half way."""

    fails = False

    def step(self):
        super().step()
        for param in self.param_groups[0]["params"]:
            param.grad.zero_()
        if self.fails:
            raise MemoryError


@pytest.mark.parametrize("kind", ["ball", "box", "callable"])
def test_the_gradients_stay_and_a_failure_of_the_optimizer_moves_nothing(kind):
    model = Net(kind)
    inner = Greedy(model.parameters(), lr=0.05, momentum=0.9)
    optimizer = Constrained(inner, model.constraints())
    train(model, optimizer, 10)
    grads = [param.grad for param in model.parameters()]
    before, values, inner.fails = flat(model), copy.deepcopy(grads), True
    with pytest.raises(MemoryError):
        optimizer.step()
    assert torch.equal(flat(model), before) and all(value.any() for value in values)
    for param, grad, value in zip(model.parameters(), grads, values):
        assert param.grad is grad and torch.equal(grad, value)


class OldFashioned(optim.Optimizer):
    """Replaces the parameters' storage, and keeps the last gradient without a copy."""

    def __init__(self, params):
        super().__init__(params, {"lr": 0.1})

    def zero_grad(self):
        super().zero_grad()

    def step(self):
        for p in self.param_groups[0]["params"]:
            p.data = p.data - 0.1 * (p.grad + self.state[p].get("last", 0.0) / 2)
            self.state[p]["last"] = p.grad


@pytest.mark.parametrize("radius", [1, 100])
def test_an_optimizer_that_replaces_the_storage_and_keeps_its_gradient(radius):
    def run(wrap):
        a, b = (nn.Parameter(torch.zeros(2)) for _ in range(2))
        optimizer = OldFashioned([a, b])
        optimizer = Constrained(optimizer, [L2Ball([a, b], radius)]) if wrap else optimizer
        for _ in range(8):
            optimizer.zero_grad()
            (torch.cat([a, b]) - 3).square().sum().backward()
            optimizer.step()
        return torch.cat([a, b]).detach()

    torch.testing.assert_close(run(True), run(False).clamp_max(radius / 2), atol=1e-3, rtol=0)


def test_the_state_and_the_constraints_may_be_edited():
    w = nn.Parameter(torch.zeros(3))
    optimizer = Constrained(optim.Adam([w], lr=0.3), [Box(w, -1, 1), L1Ball(w, 2)])
    edits = optimizer.state.clear, lambda: optimizer.state[w].clear(), optimizer.constraints.pop
    for edit in [*edits, lambda: optimizer.state.pop(w)]:
        for _ in range(5):
            w.grad = -torch.ones(3)
            optimizer.step()
        edit()
        assert optimizer.state_dict()["param_groups"] and optimizer.info.max_constraint < 0
    assert w.min() > 0.99 and w not in optimizer.state


def test_sparse_momentum_and_a_step_without_its_gradient():
    table, bias = nn.Embedding(5, 3, sparse=True), nn.Parameter(torch.zeros(3))
    params = [table.weight, bias]
    optimizer = Constrained(optim.SGD(params, 0.1, momentum=0.5), [L2Ball(params, 50)])
    for loss in lambda: (table(torch.tensor([1])) + bias).sum(), bias.sum:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert bias.tolist() == pytest.approx([-0.25] * 3)


def test_bad_input_never_reaches_the_optimizer():
    model, optimizer = build("ball")
    train(model, optimizer, 3)
    state = copy.deepcopy(optimizer.state_dict()["state"])
    model.gate.grad[0] = math.nan
    with pytest.raises(GradientError):
        optimizer.step()
    model.gate.grad[0] = 0
    model.gate.data += 1
    with pytest.raises(InfeasibleError):
        optimizer.step()
    torch.testing.assert_close(optimizer.state_dict()["state"], state, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["Rprop", "ASGD", "AdamW"])
def test_nothing_moves_at_a_rate_of_0_or_while_frozen(name):
    model, optimizer = build("ball", name)
    train(model, optimizer, 3)
    gate = model.gate.requires_grad_(False).clone()
    optimizer.step()
    assert torch.equal(model.gate, gate)
    optimizer.param_groups[0]["lr"], before = 0.0, flat(model)
    train(model, optimizer, 2)
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("name", ["SGD", "Adam", "RMSprop"])
def test_maximize_and_groups_of_different_rates(name):
    a, b = (nn.Parameter(torch.zeros(1)) for _ in range(2))
    inner = wrapped(name, [{"params": [a]}], 0.1, maximize=True)
    optimizer = Constrained(inner, [L2Ball([a, b], 1)])
    optimizer.add_param_group({"params": [b], "lr": 0.02})
    scheduler = lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        a.grad, b.grad = torch.tensor([3.0]), torch.tensor([4.0])
        optimizer.step()
        scheduler.step()
    assert [a.item(), b.item()] == pytest.approx([0.6, 0.8], abs=0.01)
    assert optimizer.info.multipliers[0].item() == pytest.approx(2.5, rel=0.05)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.05, total_steps=31),
        lambda o: lr_scheduler.CyclicLR(o, 0.001, 0.05, 5),
        lambda o: lr_scheduler.LambdaLR(o, lambda step: min(step / 5, 1)),
    ],
)
@pytest.mark.parametrize("name", ["Muon", "AdamW"])
def test_one_scheduler_serves_all_optimizers(name, schedule):
    model, optimizer = build("mix", name)
    with warnings.catch_warnings(action="error"):
        train(model, optimizer, 30, schedule(optimizer))
    assert_learned(model)


@pytest.mark.parametrize("fused", [False, True])
def test_a_gradient_scaler_with_clipping_and_a_closure(fused):
    def run(enabled):
        model, scaler = Net("mix"), torch.amp.GradScaler("cpu", enabled=enabled)
        inner = optim.SGD(model.parameters(), lr=0.1, momentum=0.5, fused=fused)
        optimizer = Constrained(inner, model.constraints())
        for step in range(8):
            optimizer.zero_grad()
            overflow = math.inf if enabled and step == 7 else 1.0
            scaler.scale(model.loss(*batch(step)) * overflow).backward()
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            if enabled or step < 7:
                scaler.step(optimizer)
            scaler.update()
        assert optimizer.step(lambda: optimizer.zero_grad() or 3) == 3
        model.assert_feasible()
        return flat(model)

    torch.testing.assert_close(run(True), run(False))


@pytest.mark.parametrize("kind", ["ball", "maxnorm", "box", "callable"])
def test_parameters_in_half_precision(kind):
    model, optimizer = build(kind, "AdamW", torch.bfloat16)
    train(model, optimizer, 30)
    assert_learned(model)


class Mastered(optim.Adam):
    def __init__(self, params):
        super().__init__(params)
        self.master_weights = True


class ScheduleFree(optim.SGD):
    def train(self): ...

    def eval(self): ...


@pytest.mark.parametrize(
    ("build_inner", "message"),
    [
        (optim.LBFGS, "LBFGS cannot be wrapped.*torch_slip.minimize"),
        (Mastered, "master weights.*Turn them off"),
        (ScheduleFree, r"eval\(\) moves the weights"),
        (SLIPAdam, "constrained already"),
        (lambda params: [optim.SGD(params), optim.Adam(params)], "held by two optimizers"),
        (lambda params: params, "needs a torch.optim.Optimizer.*got Parameter"),
        (lambda params: optim.Adam, "needs a torch.optim.Optimizer"),
        (lambda params: [], "needs a torch.optim.Optimizer"),
    ],
)
def test_what_cannot_be_wrapped_is_refused(build_inner, message):
    x = nn.Parameter(torch.zeros(2))
    with pytest.raises(ValueError, match=message):
        Constrained(build_inner([x]), [L2Ball(x, 1)])
