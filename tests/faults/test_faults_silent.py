"""Ways of calling the optimizer in which a constraint could once be lost without a word."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

from torch_slip import SLIP, SLIPAdam, find_feasible, minimize
from torch_slip.constraints import Box, L2Ball, MaxNorm, SpectralNorm
from torch_slip.errors import CheckpointError, ConstraintError, GradientError, StallWarning

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


def vector(value=0.0, dtype=torch.float32):
    x = torch.full((3,), value, dtype=dtype, requires_grad=True)
    x.grad = -torch.ones_like(x)
    return x


@pytest.mark.parametrize("lazy", [lambda items: (c for c in items), iter])
def test_an_iterator_that_is_used_up_is_refused(lazy):
    x = vector()
    constraints = lazy([Box(x, -1, 1)])
    find_feasible([x], constraints)
    for use in (SLIPAdam, find_feasible, lambda *both: minimize(x.sum, *both)):
        with pytest.raises(ConstraintError, match="nothing left in it"):
            use([x], constraints)
    assert SLIPAdam([x], []).constraints == SLIPAdam([x], (c for c in [])).constraints == []


@pytest.mark.parametrize("when", ["built", "added", "assigned"])
def test_the_constraints_of_a_param_group_hold(when):
    x = vector(2.0)
    group = {"params": [x], "constraints": [Box(x, -1, 1)]}
    assert find_feasible([group], []) > 0
    optimizer = SLIPAdam({"built": [group], "added": [vector()], "assigned": [x]}[when], lr=0.1)
    if when == "added":
        optimizer.add_param_group(group)
    elif when == "assigned":
        optimizer.param_groups[0]["constraints"] = group["constraints"]
    for _ in range(5):
        optimizer.step()
        assert 0.99 < x.max() < 1
    assert all("constraints" not in saved for saved in optimizer.state_dict()["param_groups"])


@pytest.mark.parametrize(
    ("compute", "build"),
    [
        (parametrizations.weight_norm, lambda layer: L2Ball([layer.weight, layer.bias], 2.5)),
        (parametrizations.orthogonal, lambda layer: MaxNorm(layer.weight, 2.5)),
        (parametrizations.spectral_norm, lambda layer: Box([layer.bias, layer.weight], -9, 9)),
        (
            lambda layer: prune.identity(layer, "weight"),
            lambda layer: SpectralNorm(layer.weight, 2),
        ),
    ],
)
def test_a_set_on_a_computed_weight_is_refused(compute, build):
    layer = compute(nn.Linear(3, 3))
    layer(torch.ones(3)).sum().backward()
    with pytest.raises(ConstraintError, match="computed from parameters"):
        SLIPAdam(layer.parameters(), [build(layer)]).step()


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
@pytest.mark.parametrize("build", [lambda x: [], lambda x: L2Ball(x, 9), lambda x: lambda: x - 9])
def test_a_step_makes_an_older_graph_stale(kind, build):
    x = vector(1.0)
    optimizer = kind([x], build(x), lr=0.1, weight_decay=0.1)
    for _ in range(2):
        later = x.square().sum()
        optimizer.step()
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            later.backward()


@pytest.mark.parametrize("other", [SLIPAdam, lambda *p, lr: torch.optim.AdamW(*p, lr, fused=True)])
def test_a_limit_that_another_optimizer_trains_is_followed(other):
    x, radius = vector(), torch.tensor(2.0, requires_grad=True)
    inner, outer = SLIPAdam([x], [L2Ball(x, radius)], lr=0.1), other([radius], lr=0.05)
    radius.grad = torch.ones(())
    for _ in range(20):
        outer.step()
        inner.step()
        assert x.norm() < radius
    assert x.norm() > 0.95 * radius


def test_deleting_the_state_of_a_parameter_resets_it():
    params = vector(), vector()
    optimizer = SLIPAdam(params, [L2Ball(params[0], 1)])
    for param in params:
        optimizer.step()
        del optimizer.state[param]
        optimizer.step()
        assert optimizer.state[param]["step"] == 1


def test_a_bad_gradient_leaves_the_momentum_of_every_group():
    a, b = vector(), vector()
    groups = [{"params": [a]}, {"params": [b], "momentum": 0.9}]
    optimizer = SLIP(groups, [L2Ball(a, 1), L2Ball(b, 1)], lr=0.01)
    optimizer.step()
    before, a.grad[0] = optimizer.state[b]["momentum_buffer"].clone(), torch.nan
    with pytest.raises(GradientError):
        optimizer.step()
    assert torch.equal(optimizer.state[b]["momentum_buffer"], before)


@pytest.mark.filterwarnings("error::torch_slip.errors.StallWarning")
def test_a_warning_raised_as_an_error_moves_nothing_and_owns_up_to_the_moments():
    a, b = vector(0.5, torch.bfloat16), vector()
    optimizer = SLIPAdam([a, b], [L2Ball(a, 10)], lr=1e-4)
    with pytest.raises(StallWarning) as caught:
        for _ in range(40):
            before = b.detach().clone()
            optimizer.step()
    assert torch.equal(b, before) and "moments may already hold" in caught.value.__notes__[0]


def test_the_l2_decay_of_adam_is_not_taken_for_that_of_adamw():
    optimizer = SLIPAdam([vector()])
    with pytest.raises(CheckpointError, match="weight_decay=0.1"):
        optimizer.load_state_dict(torch.optim.Adam([vector()], weight_decay=0.1).state_dict())
    optimizer.load_state_dict(torch.optim.Adam([vector()], lr=0.5).state_dict())
    assert optimizer.param_groups[0]["lr"] == 0.5


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SLIP, lambda t: {"momentum": t(0.5), "dampening": t(0.25), "weight_decay": t(0.125)}),
        (SLIPAdam, lambda t: {"betas": (t(0.5), t(0.75)), "eps": t(0.25), "weight_decay": t(0.5)}),
    ],
)
def test_hyperparameters_may_be_tensors(kind, options):
    ends = []
    for number in (float, torch.tensor):
        x, free = vector(), vector()
        optimizer = kind([x, free], [L2Ball(x, 1)], lr=number(0.5), **options(number))
        for _ in range(3):
            optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
        ends.append(torch.cat([x, free]))
    assert torch.equal(*ends)


@pytest.mark.parametrize("use", [SLIP, find_feasible, lambda *both: minimize(lambda: 0, *both)])
def test_a_module_in_place_of_its_parameters(use):
    with pytest.raises(ValueError, match=r"params is a module.*model\.parameters\(\)"):
        use(nn.Sequential(nn.Linear(2, 2)), [])
