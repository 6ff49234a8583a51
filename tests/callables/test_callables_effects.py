"""A callable changes nothing in its model, and nothing in the model bends its gradient."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_slip import SLIP, SLIPAdam, find_feasible, minimize
from torch_slip.constraints import Equal, Expected, eval_mode
from torch_slip.errors import ConstraintError, RestoredWarning

INPUTS = torch.randn(32, 4, generator=torch.Generator().manual_seed(0))
FORMS = {
    "callable": lambda fn: lambda: fn() - 50,
    "Expected": lambda fn: Expected(fn, upper=50),
}


class Running(nn.Module):
    """Replaces its buffer, where most modules write to theirs."""

    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(8))

    def forward(self, x):
        if self.training:
            self.mean = self.mean.lerp(x.detach().mean(0), 0.1)
        return x


class Cached(nn.Module):
    """Builds a table when it meets a longer input, and has buffers that are hard to compare."""

    def __init__(self):
        super().__init__()
        self.register_buffer("table", torch.zeros(1, 1))
        self.register_buffer("unset", torch.tensor(torch.nan))
        self.register_buffer("graph", torch.eye(3).to_sparse())

    def forward(self, x):
        if len(x) > len(self.table):
            self.table = torch.linspace(0, 1, len(x))[:, None]
        return x + self.table[: len(x)]


def around(layer):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), layer, nn.Linear(8, 1))


def settled_spectral_norm():
    model = around(nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8), n_power_iterations=500))
    model(INPUTS)
    return model


LEARNERS = {
    "scripted": lambda: torch.jit.script(around(nn.BatchNorm1d(8))),
    "exported": lambda: torch.export.export(around(nn.BatchNorm1d(8)), (INPUTS,)).module(),
    "spectral_norm": settled_spectral_norm,
    "quantizer": lambda: around(torch.ao.quantization.FakeQuantize()),
    "replaced": lambda: around(Running()),
}


def step(model, optimizer):
    for param in model.parameters():
        param.grad = torch.ones_like(param)
    optimizer.step()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", LEARNERS)
def test_a_module_that_updates_a_buffer_is_refused_and_put_back(name):
    model = LEARNERS[name]()
    before = copy.deepcopy(model.state_dict())
    for form in FORMS.values():
        optimizer = SLIPAdam(model.parameters(), [form(lambda: model(INPUTS + 5).mean())])
        with pytest.raises(ConstraintError, match=r"constraint 0 .* updates the buffer \w+ of"):
            step(model, optimizer)
        torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", ["scripted", "spectral_norm", "replaced"])
def test_eval_mode_is_the_remedy(name):
    model = LEARNERS[name]()
    before = copy.deepcopy(list(model.buffers()))

    def mean():
        with eval_mode(model):
            return model(INPUTS).mean()

    find_feasible(model.parameters(), [lambda: mean() + 1])
    assert mean() < -1 and all(map(torch.equal, model.buffers(), before))


def test_a_cache_is_no_update():
    model = around(Cached())
    find_feasible(model.parameters(), [lambda: model(INPUTS).mean() + 1])
    assert model(INPUTS).mean() < -1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_observer_that_is_switched_on_later_is_noticed():
    model = LEARNERS["quantizer"]()
    model[1].disable_observer()
    optimizer = SLIPAdam(model.parameters(), [lambda: model(INPUTS).mean() - 50])
    step(model, optimizer)
    model[1].enable_observer()
    with pytest.raises(ConstraintError, match="updates a module's buffers"):
        step(model, optimizer)


def test_a_callable_that_reads_the_current_batch_is_pointed_to_expected():
    model, batch = around(nn.Tanh()), [INPUTS[:1]]
    limit = model(INPUTS).median().item()
    optimizer = SLIPAdam(model.parameters(), [lambda: model(batch[0]).mean() - limit])
    with pytest.warns(RestoredWarning, match="current batch.*Expected") as caught:
        for batch[0] in INPUTS[model(INPUTS)[:, 0].argsort()].split(16):
            step(model, optimizer)
    assert "find_feasible" not in str(caught[0].message)


def test_reentrant_checkpointing_is_refused_by_name():
    model = around(nn.Tanh())
    before = copy.deepcopy(model.state_dict())

    def mean():
        hidden = checkpoint(model[:2], INPUTS.clone().requires_grad_(), use_reentrant=True)
        return model[2](hidden).mean()

    for form in FORMS.values():
        with pytest.raises(ConstraintError, match="constraint 0 .* use_reentrant=False"):
            step(model, SLIPAdam(model.parameters(), [form(mean)]))
    with pytest.raises(ConstraintError, match="objective .* use_reentrant=False"):
        minimize(mean, model.parameters())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("outputs", [1, 3, 300])
def test_a_gradient_hook_sees_the_loss_alone(outputs):
    w, goal, calls = torch.zeros(2, requires_grad=True), torch.tensor([0.6, 0.8]), []
    w.register_hook(lambda g: calls.append(1) or g.clamp(-1, 1))
    limits = 5 + torch.arange(outputs)
    optimizer = SLIP([w], [lambda: 5 * w.square().sum() - limits], lr=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (-w @ goal).backward()
        optimizer.step()
    assert len(calls) == 60 and w.norm() < 1 and (w - goal).abs().max() < 0.02


def test_minimize_is_not_bent_by_a_hook():
    w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    w.register_hook(lambda g: g.clamp(-1, 1))
    minimize(lambda: -3 * w[0] - 4 * w[1], [w], [lambda: 5 * w.square().sum() - 5])
    assert w.tolist() == pytest.approx([0.6, 0.8], abs=1e-6)


@pytest.mark.parametrize("size", [1e-3, 1.0])
def test_the_tolerance_of_terms_that_cancel_is_their_rounding(size):
    """An error of one rounding counts as equal, and one of a thousandth does not."""
    torch.manual_seed(0)
    half = 1 + torch.rand(6, 6)
    w = (size * (half + half.T)).requires_grad_()
    w.data[0, 1] = w[0, 1].nextafter(torch.tensor(9.0))
    constraints = [Equal(lambda: w - w.mT)]
    assert find_feasible([w], constraints) == 0
    w.data[4, 5] += 1e-3 * size
    assert find_feasible([w], constraints) > 0
    assert (w - w.mT).abs().max() < 1e-5 * size


def test_an_equality_trains_from_zero():
    w, goal = torch.zeros(4, 4, requires_grad=True), torch.arange(16.0).view(4, 4) / 16
    optimizer = SLIP([w], [Equal(lambda: w - w.mT)], lr=0.3)
    for _ in range(40):
        w.grad = w.detach() - goal
        optimizer.step()
        assert (w - w.mT).abs().max() < 1e-5
    assert (w - (goal + goal.T) / 2).abs().max() < 1e-3
