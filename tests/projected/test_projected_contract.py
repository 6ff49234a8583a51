"""What the projected sets promise of rounding, checkpoints, faults and bad input."""

import copy
import io
from itertools import cycle

import pytest
import torch
from torch import nn

from tests.projected.cases import CASES, OPTIMIZERS, has_spectrum, on_the_disc, train
from tests.step.test_step_device import counts
from torch_slip import SLIP, SLIPAdam, find_feasible, minimize
from torch_slip.constraints import (
    Box,
    Eigenvalues,
    L1Ball,
    Ordered,
    Orthonormal,
    Projected,
    SpectralNorm,
    UnitNorm,
)
from torch_slip.errors import ConstraintError, GradientError, RestoredWarning
from torch_slip.rules import Constants, DeterministicRecipe

pytestmark = pytest.mark.filterwarnings("error")
CONSTANTS = Constants(**dict.fromkeys(Constants.__dataclass_fields__, 10.0))
IN_TURN = list(zip(CASES, cycle(OPTIMIZERS)))


def inside(name, shape=(6, 6), dtype=torch.float32):
    torch.manual_seed(0)
    x = nn.Parameter(torch.randn(shape).to(dtype))
    constraint = CASES[name].build(x)
    assert find_feasible([x], constraint) > 0 and CASES[name].holds(x.detach())
    assert find_feasible([x], constraint) == 0
    return x, constraint


def push(optimizer, x, seed, size=1.0):
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(seed))
    x.grad = (size * (noise - 3 * x.detach().clamp(-1, 1))).to(x.dtype)
    optimizer.step()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", CASES)
def test_every_iterate_passes_the_users_check_under_wild_steps(name, dtype):
    x, constraint = inside(name, dtype=dtype)
    for kind in "adam", "sgd" if dtype in (torch.float64, torch.float16) else "momentum":
        optimizer = OPTIMIZERS[kind]([x], constraint, weight_decay=0.01)
        for step, (lr, size) in enumerate([(0.1, 1), (0, 1), (1e-9, 1), (3, 30), (0.1, 1e-4)]):
            optimizer.param_groups[0]["lr"], before = float(lr), x.detach().clone()
            push(optimizer, x, step, size)
            assert CASES[name].holds(x.detach()), (kind, step)
            assert optimizer.info.gamma > 0 and (lr or torch.equal(x, before))


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("SpectralNorm", (300, 260)),
        ("SpectralNorm", (8, 3, 3, 3)),
        ("Orthonormal", (260, 300)),
        ("Orthonormal", (30, 2, 2, 2)),
        ("Eigenvalues", (3, 40, 40)),
        ("UnitNorm", (4, 3, 100, 100)),
        ("L1Ball", (200, 100)),
        ("Ordered", (30, 200)),
    ],
)
def test_large_and_batched_tensors(name, shape):
    x, constraint = inside(name, shape)
    optimizer = SLIPAdam([x], constraint, lr=1e-3)
    for step in range(3):
        push(optimizer, x, step)
        assert CASES[name].holds(x.detach()) and optimizer.info.gamma == 1


def test_a_few_singular_values_at_the_limit_are_clipped_as_by_an_svd():
    torch.manual_seed(0)
    x = nn.Parameter(torch.randn(256, 300) / 100)
    goal = x.detach() + torch.randn(256, 3) @ torch.randn(3, 300) / 100
    optimizer = SLIP([x], SpectralNorm(x, 1.0), lr=0.2, theta=1e-6)
    for _ in range(5):
        x.grad = x.detach() - goal
        left, values, right = torch.linalg.svd(x.detach() - 0.2 * x.grad, full_matrices=False)
        optimizer.step()
        assert CASES["SpectralNorm"].holds(x)
        assert (x - left * values.clamp_max(1) @ right).norm() < 1e-3
    assert values[2] > 1 and optimizer.info.max_constraint > -1e-4


@pytest.mark.parametrize("name", ["L1Ball", "Ordered", "UnitNorm"])
def test_the_vector_sets_read_the_host_twice(name):
    x, constraint = inside(name)
    assert counts(SLIPAdam([x], constraint, lr=0.05), warm_up=5, steps=5)[0] == 2


def test_a_long_ordered_step_is_the_isotonic_regression():
    regression = pytest.importorskip("scipy.optimize").isotonic_regression
    torch.manual_seed(0)
    x = nn.Parameter(torch.linspace(0, 1, 500, dtype=torch.float64)[:, None].repeat(1, 3))
    x.grad = torch.randn_like(x)
    wanted = (x - 0.1 * x.grad).detach()
    SLIP([x], Ordered(x, dim=0), lr=0.1, theta=1e-12).step()
    for found, column in zip(x.detach().T, wanted.T):
        torch.testing.assert_close(found, torch.tensor(regression(column).x), atol=1e-8, rtol=0)


def test_an_l1_ball_spans_tensors_and_counts_frozen_ones():
    a, b, frozen = (nn.Parameter(torch.full((n,), 0.5)) for n in (3, 2, 1))
    ball = L1Ball([a, b, frozen], 1.0, center=[a, b, torch.zeros(1)])
    optimizer = SLIPAdam([a, b, frozen.requires_grad_(False)], ball, lr=0.05)
    train(optimizer, lambda: 0.5 * a.sum() - 2 * b[1], 100, lambda: frozen == 0.5)
    assert a.tolist() == [0.5] * 3 and b[0] == 0.5 and 0.999 < b[1] < 1


@pytest.mark.parametrize("name", ["SpectralNorm", "Orthonormal", "Eigenvalues"])
def test_coarse_matrix_products_do_not_reach_the_check(name):
    x, constraint = inside(name, (64, 64))
    optimizer, usual = SLIPAdam([x], constraint, lr=0.01), torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("medium")
        push(optimizer, x, 0)
    finally:
        torch.set_float32_matmul_precision(usual)
    assert CASES[name].holds(x.detach()) and optimizer.info.gamma == 1


def test_cholesky_succeeds_on_a_matrix_pressed_against_singular():
    torch.manual_seed(0)
    x, factor = nn.Parameter(torch.eye(30)), torch.randn(30, 3)
    optimizer = SLIP([x], Eigenvalues(x, lower=0), lr=0.5, theta=1e-12)
    for _ in range(30):
        x.grad = x.detach() - (100 * factor @ factor.T - torch.eye(30))
        optimizer.step()
        assert has_spectrum(x, 0, torch.inf) and not torch.linalg.cholesky_ex(x).info
    assert (x - 100 * factor @ factor.T).norm() < 1e-3 * x.norm()


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize(("name", "kind"), IN_TURN)
def test_a_resumed_run_is_the_uninterrupted_one(name, kind, overlap):
    x, constraint = inside(name, dtype=torch.bfloat16 if name == "L1Ball" else torch.float32)
    convex = CASES[name].cones and name != "Projected"
    kind = "adam" if overlap else kind

    def build(x):
        box = [Box(x, -3, 3)] * bool(overlap and convex)
        return OPTIMIZERS[kind]([x], [CASES[name].build(x), *box])

    first, file = build(x), io.BytesIO()
    for step in range(4):
        push(first, x, step)
    torch.save(first.state_dict(), file)
    y = copy.deepcopy(x)
    second = build(y)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for step in range(4, 8):
        push(first, x, step)
        push(second, y, step)
    assert torch.equal(x, y)


@pytest.mark.parametrize(("name", "kind"), IN_TURN)
def test_a_nan_gradient_and_a_start_outside(name, kind):
    x, constraint = inside(name)
    optimizer = OPTIMIZERS[kind]([x], constraint)
    push(optimizer, x, 0)
    before, state = x.detach().clone(), copy.deepcopy(optimizer.state[x])
    with pytest.raises(GradientError):
        push(optimizer, x, 1, torch.nan)
    assert torch.equal(x, before)
    torch.testing.assert_close(optimizer.state[x], state, rtol=0, atol=0)
    x.data.mul_(-5)
    with pytest.warns(RestoredWarning, match=name):
        push(optimizer, x, 2)
    assert CASES[name].holds(x.detach())


@pytest.mark.parametrize("name", ["SpectralNorm", "UnitNorm"])
def test_the_force_survives_a_rate_of_0(name):
    x, constraint = inside(name)
    optimizer = SLIPAdam([x], constraint, lr=0.05)
    for step in range(20):
        push(optimizer, x, step)
    force = optimizer.info.multipliers[0]
    for lr in [0.0, 1e-12, 1e-9] * 3:
        optimizer.param_groups[0]["lr"] = lr
        push(optimizer, x, 0)
    assert force.norm() > 1
    torch.testing.assert_close(optimizer.info.multipliers[0], force, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if name != "Ordered"])
def test_what_needs_a_jacobian_refuses_by_name(name):
    torch.manual_seed(0)
    x = nn.Parameter(torch.randn(3, 3))
    x.grad, before, constraint = torch.ones(3, 3), x.detach().clone(), CASES[name].build(x)
    calls = [
        SLIP([x], constraint, rule=DeterministicRecipe(CONSTANTS)).step,
        lambda: find_feasible([x], constraint, method="phase1"),
        lambda: minimize(x.sum, [x], constraint),
    ]
    for call in calls[: 2 if name == "L1Ball" else 3]:
        with pytest.raises(ConstraintError, match=rf"\({name}\) is kept by a projection"):
            call()
        assert torch.equal(x, before)


@pytest.mark.parametrize(
    ("project", "message"),
    [
        (lambda y: y.flatten(), r"given a torch.float32 tensor of shape \(2, 2\).*shape \(4,\)"),
        (lambda y: y.double(), "returned a torch.float64"),
        (lambda y: y.numpy(), "returned no tensor"),
        (lambda y: y.softmax(1), "not idempotent"),
        (lambda y: y / 2, "not idempotent"),
        (lambda y: y / 0, "returned a NaN or an infinity"),
    ],
)
def test_a_function_that_is_no_projection_is_named(project, message):
    x = nn.Parameter(torch.zeros(2, 2))
    x.grad = torch.ones(2, 2)
    with pytest.raises(ConstraintError, match=message):
        SLIPAdam([x], Projected(x, project)).step()
    assert not x.any()


def test_a_nan_from_the_users_function_loses_nothing():
    x, faults, returned = nn.Parameter(torch.zeros(4)), [], []

    def project(y):
        returned.append(on_the_disc(y) * (faults.pop() if faults else 1))
        return returned[-1]

    optimizer = SLIPAdam([x], Projected(x, project), lr=0.3)
    for step in range(6):
        faults += [torch.nan] * (step == 4)
        push(optimizer, x, step)
        assert torch.equal(x, returned[-1]) and x.isfinite().all()
    before, faults[:] = x.detach().clone(), [torch.nan] * 100
    with pytest.raises(ConstraintError, match="NaN"):
        push(optimizer, x, 6)
    assert torch.equal(x, before) and all(t.isfinite().all() for t in optimizer.state[x].values())
    faults.clear()
    push(optimizer, x, 7)
    assert not torch.equal(x, before) and x.norm() < 1.001


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SpectralNorm(torch.ones(3), 1), "needs a matrix.*use L2Ball"),
        (lambda: SpectralNorm(torch.eye(3), 0), "above 0 as max_norm"),
        (lambda: Orthonormal(torch.ones(3)), "needs a matrix.*use UnitNorm"),
        (lambda: Eigenvalues(torch.ones(2, 3), 0), "square matrix"),
        (lambda: Eigenvalues(torch.eye(3)), "has no bound"),
        (lambda: Eigenvalues(torch.eye(3), torch.zeros(3)), "one number for each bound"),
        (lambda: Eigenvalues(torch.eye(3), 1, 1), "lower < upper"),
        (lambda: L1Ball(torch.ones(3), -1), "L1Ball needs one finite number above 0"),
        (lambda: L1Ball(torch.ones(3), 1, center=torch.ones(2)), "L1Ball has a center of shape"),
        (lambda: UnitNorm(torch.ones(3)), "pass dim=None"),
        (lambda: Ordered(torch.ones(3), gap=-1), "at least 0 as gap"),
        (lambda: Ordered(torch.ones(3), dim=1), "dim=1"),
        (lambda: Projected(torch.ones(3), None), "needs a function"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ConstraintError, match=message):
        build()
