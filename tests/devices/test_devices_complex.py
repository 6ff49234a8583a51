"""Complex parameters reach the optimum where a set has a meaning for them, or are refused."""

import copy

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR

from tests.fixtures.kinds import OPTIMIZERS
from torch_slip import SLIP, Constrained, SLIPAdam, find_feasible, minimize
from torch_slip import constraints as sets
from torch_slip.errors import ConstraintError

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")

_RANDOM = torch.Generator().manual_seed(0)
TARGET, CENTER, START = torch.randn(3, 2, 4, 3, dtype=torch.complex128, generator=_RANDOM)


def norms(x, *dims):
    return torch.linalg.vector_norm(x, 2, dims or None, keepdim=True)


def with_singular_values(x, change):
    left, values, right = torch.linalg.svd(x, full_matrices=False)
    return left * change(values)[..., None, :] @ right


def flat(x, change):
    return with_singular_values(x.flatten(1), change).view_as(x)


# Each has the constraints on x, and the nearest point to y in closed form.
CASES = {
    "L2Ball": (lambda x: [sets.L2Ball(x, 1)], lambda y: y / norms(y).clamp_min(1)),
    "centre": (
        lambda x: [sets.L2Ball(x, 1, center=CENTER)],
        lambda y: CENTER + (y - CENTER) / norms(y - CENTER).clamp_min(1),
    ),
    "MaxNorm": (lambda x: [sets.MaxNorm(x, 1, 1)], lambda y: y / norms(y, 0, 2).clamp_min(1)),
    "UnitNorm": (lambda x: [sets.UnitNorm(x)], lambda y: y / norms(y, 1, 2)),
    "SpectralNorm": (
        lambda x: [sets.SpectralNorm(x, 1)],
        lambda y: flat(y, lambda s: s.clamp_max(1)),
    ),
    "SpectralNorm, batched": (
        lambda x: [sets.SpectralNorm(x, 1, batched=True)],
        lambda y: with_singular_values(y, lambda s: s.clamp_max(1)),
    ),
    "Orthonormal": (lambda x: [sets.Orthonormal(x)], lambda y: flat(y, torch.ones_like)),
    "Orthonormal, batched": (
        lambda x: [sets.Orthonormal(x, batched=True)],
        lambda y: with_singular_values(y, torch.ones_like),
    ),
    "callable": (lambda x: [lambda: norms(x).square() - 1], lambda y: y / norms(y).clamp_min(1)),
    "outputs": (
        lambda x: [lambda: (x * x.conj()).real - 0.25],
        lambda y: y / (2 * y.abs()).clamp_min(1),
    ),
    "Equal": (lambda x: [sets.Equal(lambda: x.imag.sum(0))], lambda y: y - 1j * y.imag.mean(0)),
    "linear overlap": (
        lambda x: [sets.L2Ball(x, 1), sets.MaxNorm(x, 2)],
        lambda y: y / norms(y).clamp_min(1),
    ),
    "projected overlap": (
        lambda x: [sets.L2Ball(x, 2), sets.SpectralNorm(x, 1)],
        lambda y: flat(y, lambda s: s.clamp_max(1)),
    ),
}
METHODS = {
    "adam": lambda params, constraints: SLIPAdam(params, constraints, lr=0.2),
    "momentum": lambda params, constraints: SLIP(params, constraints, lr=0.1, momentum=0.5),
    "wrapped": lambda params, constraints: Constrained(torch.optim.Adam(params, 0.2), constraints),
}


def loss(x):
    return (x - TARGET).abs().square().sum()


def train(params, optimizer, steps, after_step=lambda: None):
    for _ in range(steps):
        optimizer.zero_grad()
        sum(map(loss, params)).backward()
        optimizer.step()
        after_step()


@pytest.mark.parametrize(("index", "case"), list(enumerate(CASES)))
def test_two_tensors_reach_the_nearest_point(index, case):
    build, nearest = CASES[case]
    dtype = (torch.complex64, torch.complex128)[index % 2]
    params = [torch.nn.Parameter(x.to(dtype)) for x in (START.clone(), START + 0.3j)]
    optimizer = [*METHODS.values()][index % 3](params, [c for x in params for c in build(x)])
    scheduler = CosineAnnealingLR(optimizer, 80)

    def check():
        scheduler.step()
        for x in (param.detach().to(torch.complex128) for param in params):
            assert x.dist(nearest(x)) < 2e-5

    train(params, optimizer, 80, check)
    assert all(loss(x) < 1.01 * loss(nearest(TARGET)) for x in params)
    assert all(z.isfinite().all() for z in optimizer.info.multipliers) and str(optimizer.info)


def test_unit_norm_makes_phases_of_a_vector():
    x = torch.nn.Parameter(START[0, 0].clone())
    optimizer = SLIP([x], [sets.UnitNorm(x)], lr=0.05)
    train([x], optimizer, 100)
    torch.testing.assert_close(x, TARGET.sum((0, 1)).sgn(), atol=1e-3, rtol=0)


def test_a_free_tensor_and_its_checkpoint_follow_adamw():
    def build(kind):
        x = torch.nn.Parameter(START.clone())
        return [x], kind([x], lr=0.1, weight_decay=0.1)

    ours, theirs = build(SLIPAdam), build(torch.optim.AdamW)
    train(*ours, 3), train(*theirs, 3)
    saved = [copy.deepcopy(run[1].state_dict()) for run in (ours, theirs)]
    ours[1].load_state_dict(saved[1]), theirs[1].load_state_dict(saved[0])
    train(*ours, 3), train(*theirs, 3)
    torch.testing.assert_close(ours[0], theirs[0])


@pytest.mark.parametrize("name", METHODS)
def test_a_run_resumes_bit_for_bit(name):
    def build(start):
        x = torch.nn.Parameter(start.detach().to(torch.complex64, copy=True))
        return [x], METHODS[name]([x], [sets.Orthonormal(x, batched=True)])

    straight = build(START)
    train(*straight, 3)
    resumed = build(straight[0][0])
    resumed[1].load_state_dict(copy.deepcopy(straight[1].state_dict()))
    train(*straight, 3), train(*resumed, 3)
    assert resumed[0][0].equal(straight[0][0])


@pytest.mark.parametrize("case", ["centre", "MaxNorm", "callable", "outputs"])
def test_minimize_and_the_papers_start(case):
    build, nearest = CASES[case]
    x = torch.nn.Parameter(START.clone())
    find_feasible([x], build(x), method="phase1")
    minimize(lambda: loss(x), [x], build(x))
    torch.testing.assert_close(x, nearest(TARGET), atol=1e-3, rtol=0)


def test_a_mean_over_batches():
    x = torch.nn.Parameter(START.clone())
    limit = sets.Expected(lambda s: s * norms(x).sum(), upper=1, batches=[0.98, 1.0, 1.02] * 4)
    find_feasible([x], [limit])
    optimizer = SLIPAdam([x], [limit], lr=0.05)
    train([x], optimizer, 150, CosineAnnealingLR(optimizer, 150).step)
    assert norms(x) < 1 and loss(x) < 1.05 * loss(TARGET / norms(TARGET))


REFUSED = {
    "Box": (-1, 1),
    "Eigenvalues": (0,),
    "L1Ball": (1,),
    "LinearEquality": (torch.ones(4), 1),
    "LinearInequality": (torch.ones(4), 1),
    "Ordered": (),
    "Projected": (torch.clone,),
    "SecondOrderCone": (),
    "Simplex": (),
}


@pytest.mark.parametrize("name", REFUSED)
def test_other_sets_refuse_by_name(name):
    with pytest.raises(ConstraintError, match=f"{name} needs real tensors, not torch.complex64"):
        getattr(sets, name)(torch.zeros(2, 2, dtype=torch.complex64), *REFUSED[name])


def test_so_do_the_rules_and_a_complex_output():
    x = torch.nn.Parameter(START.clone())
    with pytest.raises(ValueError, match="A rule of the paper takes no complex parameters"):
        train([x], OPTIMIZERS["rule"]([x], [sets.L2Ball(x, 9)]), 1)
    with pytest.raises(ConstraintError, match="returned a torch.complex128 tensor"):
        train([x], SLIP([x], [x.sum]), 1)
