"""Sets that share a tensor reach their joint optimum, or are refused by name."""

import pytest
import torch
from torch import nn

from tests.projected.cases import (
    CASES,
    OPTIMIZERS,
    Case,
    at_least_0,
    badly_scaled,
    has_spectrum,
    l1_cones,
    optimum,
    quadratic,
    spectrum_cones,
    train,
    ulps,
)
from torch_slip import SLIPAdam, find_feasible
from torch_slip.constraints import (
    Box,
    Eigenvalues,
    L1Ball,
    L2Ball,
    LinearEquality,
    LinearInequality,
    MaxNorm,
    Orthonormal,
    Projected,
    SecondOrderCone,
    Simplex,
    SpectralNorm,
    UnitNorm,
)
from torch_slip.errors import ConstraintError, InfeasibleError

pytestmark = pytest.mark.filterwarnings("error")

SHAPE = (4, 4)
HOLDINGS = torch.arange(1.0, 17).view(SHAPE).double()
HOLDINGS /= HOLDINGS.sum(1, keepdim=True)
ROWS = torch.randn(6, 16, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
EYE = torch.eye(4, dtype=torch.float64)


def ball(x, radius):
    return "SecondOrderConeT", torch.cat([x.new_full((1,), radius), x.flatten()])


def simplex(dim):
    return Case(
        lambda x: Simplex(x, dim),
        lambda x: x.min() > 0 and (x.double().sum(dim) - 1).abs().max() < ulps(x),
        lambda x, _: [at_least_0(x), ("ZeroConeT", x.sum(dim) - 1)],
    )


PARTS = CASES | {
    "rows": simplex(1),
    "columns": simplex(0),
    "turnover": Case(
        lambda x: L1Ball(x, 0.8, center=HOLDINGS.to(x.dtype)),
        lambda x: (x - HOLDINGS.to(x.dtype)).abs().sum() < 0.8,
        lambda x, spare: l1_cones(x - HOLDINGS, spare, 0.8),
    ),
    "box": Case(
        lambda x: Box(x, -0.4, 0.5),
        lambda x: x.min() > -0.4 and x.max() < 0.5,
        lambda x, _: [at_least_0(x + 0.4, 0.5 - x)],
    ),
    "ball": Case(
        lambda x: L2Ball(x, 1.2, center=HOLDINGS.to(x.dtype)),
        lambda x: (x - HOLDINGS.to(x.dtype)).norm() < 1.2,
        lambda x, _: [ball(x - HOLDINGS, 1.2)],
    ),
    "norms": Case(
        lambda x: MaxNorm(x, 0.7, dim=1),
        lambda x: x.norm(dim=0).max() < 0.7,
        lambda x, _: [ball(column, 0.7) for column in x.T],
    ),
    "equality": Case(
        lambda x: LinearEquality(x, ROWS[0], ROWS[0] @ HOLDINGS.flatten()),
        lambda x: (ROWS[0] @ (x - HOLDINGS).flatten()).abs() < 30 * ulps(x),
        lambda x, _: [("ZeroConeT", ROWS[:1] @ (x - HOLDINGS).flatten())],
    ),
    "inequalities": Case(
        lambda x: LinearInequality(x, ROWS, 0.3),
        lambda x: (ROWS @ x.flatten().double()).max() < 0.3,
        lambda x, _: [at_least_0(0.3 - ROWS @ x.flatten())],
    ),
    "definite": Case(
        lambda x: Eigenvalues(x, lower=0.05),
        lambda x: has_spectrum(x, 0.05, torch.inf),
        lambda x, _: spectrum_cones(x, 0.05, 100.0),
    ),
    "unit_diagonal": Case(
        lambda x: Box(x, 3 * EYE - 2, 2 - EYE),
        lambda x: (x.diagonal() == 1).all(),
        lambda x, _: [("ZeroConeT", x.diagonal() - 1)],
    ),
    "callable": Case(
        lambda x: lambda: x.square().sum() - 2,
        lambda x: x.square().sum() < 2,
        lambda x, _: [ball(x, 2**0.5)],
    ),
}


@pytest.mark.parametrize(
    ("names", "kind", "dtype"),
    [
        ("rows turnover", "adam", torch.float32),
        ("rows turnover equality", "adam", torch.float64),
        ("SpectralNorm box", "adam", torch.float32),
        ("SpectralNorm ball", "momentum", torch.float32),
        ("L1Ball norms", "sgd", torch.float64),
        ("L1Ball inequalities", "adam", torch.float32),
        ("Ordered box", "adam", torch.float32),
        ("definite unit_diagonal", "adam", torch.float32),
        ("definite equality", "momentum", torch.float64),
        ("SpectralNorm callable", "adam", torch.float32),
        ("ball box", "adam", torch.float32),
        ("norms box", "adam", torch.float64),
        ("norms box", "momentum", torch.float32),
    ],
)
def test_the_joint_optimum(names, kind, dtype):
    parts, (curvature, centre) = [PARTS[name] for name in names.split()], badly_scaled(SHAPE)
    problem = curvature if kind == "adam" else curvature**0.25, centre
    torch.manual_seed(1)
    x = nn.Parameter(torch.randn(SHAPE, dtype=dtype))
    constraints = [part.build(x) for part in parts]
    find_feasible([x], constraints)
    optimizer = OPTIMIZERS[kind]([x], constraints, **{"lr": 0.1} if kind == "adam" else {})
    steps = 150 if "L1Ball" in names else 90
    train(optimizer, lambda: quadratic(x, *problem), steps, lambda: all(p.holds(x) for p in parts))
    best, _ = optimum(*problem, lambda *v: [cone for part in parts for cone in part.cones(*v)])
    assert quadratic(x, *problem) < 1.01 * best


@pytest.mark.parametrize(("n", "dtype"), [(8, torch.float64), (20, torch.float32)])
def test_a_simplex_along_each_axis_finds_the_best_matching(n, dtype):
    torch.manual_seed(0)
    points = torch.randn(n, 3, dtype=dtype)
    cost = torch.cdist(points, points[torch.randperm(n)] + 0.5 * torch.randn(n, 3)).square()
    best = cost[pytest.importorskip("scipy.optimize").linear_sum_assignment(cost)].sum()
    plan, parts = nn.Parameter(torch.full_like(cost, 1 / n)), [simplex(0), simplex(1)]
    optimizer = SLIPAdam([plan], [part.build(plan) for part in parts], lr=0.2)
    train(optimizer, lambda: (plan * cost).sum(), 70, lambda: all(p.holds(plan) for p in parts))
    assert (plan * cost).sum() < 1.01 * best


def test_a_cone_within_an_l1_ball():
    x, problem = nn.Parameter(torch.ones(6)), badly_scaled((6,))
    constraints = [SecondOrderCone(x), L1Ball(x, 1.0)]
    find_feasible([x], constraints)
    train(
        SLIPAdam([x], constraints, lr=0.05),
        lambda: quadratic(x, *problem),
        90,
        lambda: x[:-1].norm() < x[-1] and x.abs().sum() < 1,
    )
    best, _ = optimum(*problem, lambda x, t: [("SecondOrderConeT", x.roll(1)), *l1_cones(x, t, 1)])
    assert quadratic(x, *problem) < 1.01 * best


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_one_long_step_spends_an_adversarial_budget(dtype):
    """The best point for a linear loss is clamp(−g/λ), for the λ that puts it on the sphere."""
    torch.manual_seed(0)
    x, pull = nn.Parameter(torch.zeros(8, 200, dtype=dtype)), torch.randn(8, 200).to(dtype)
    x.grad = -pull
    OPTIMIZERS["sgd"]([x], [MaxNorm(x, 1.0), Box(x, -0.1, 0.1)], lr=10.0).step()
    scales = torch.logspace(-2, 0, 400)[:, None, None]
    points = (pull * scales).clamp(-0.1, 0.1)
    best = ((points * pull).sum(2) * (points.norm(dim=2) < 1)).amax(0)
    assert x.norm(dim=1).max() < 1 and x.abs().max() < 0.1
    assert ((x.float() * pull).sum(1) > (0.995 if dtype is torch.float32 else 0.98) * best).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: [UnitNorm(x), Box(x, 0)], r"0 \(UnitNorm\).*1 \(Box\).*convex"),
        (lambda x: [L2Ball(x, 9), Orthonormal(x)], r"1 \(Orthonormal\).*0 \(L2Ball\)"),
        (lambda x: [Projected(x, torch.tril), SpectralNorm(x, 2)], r"Projected.*SpectralNorm"),
        (
            lambda x: [
                Eigenvalues(x, 0),
                Box(x, -torch.ones(4, 4).tril(), torch.ones(4, 4).tril()),
            ],
            r"Eigenvalues.*Box.*symmetric",
        ),
    ],
)
def test_overlaps_that_cannot_work_are_refused(build, message):
    x = nn.Parameter(torch.eye(4))
    x.grad = torch.ones(4, 4)
    with pytest.raises(ConstraintError, match=message):
        SLIPAdam([x], build(x)).step()
    assert torch.equal(x, torch.eye(4))


def test_an_empty_intersection_is_reported():
    x = nn.Parameter(torch.ones(4))
    with pytest.raises(InfeasibleError, match="L1Ball"):
        find_feasible([x], [Simplex(x), L1Ball(x, 0.5)])
    assert torch.equal(x, torch.ones(4))


@pytest.mark.parametrize("name", ["SpectralNorm", "L1Ball", "UnitNorm", "Orthonormal"])
def test_find_feasible_under_a_callable_that_pulls_outwards(name):
    torch.manual_seed(0)
    x, inputs = nn.Parameter(torch.randn(4, 4)), torch.eye(4)[:2] + 0.1

    def outputs():
        return (inputs @ x).tanh().diagonal()

    find_feasible([x], [CASES[name].build(x), lambda: 0.72 - outputs()])
    assert CASES[name].holds(x.detach()) and outputs().min() > 0.72
