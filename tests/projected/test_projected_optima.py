"""Each projected set leads training to the optimum, as an independent method finds it."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.projected.cases import (
    CASES,
    OPTIMIZERS,
    badly_scaled,
    has_spectrum,
    is_orthonormal,
    optimum,
    quadratic,
    train,
)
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

pytestmark = pytest.mark.filterwarnings("error")
CONVEX = [name for name, case in CASES.items() if case.cones]


def start(shape, build, dtype=torch.float32):
    torch.manual_seed(1)
    x = nn.Parameter(torch.randn(shape, dtype=dtype))
    constraint = build(x)
    find_feasible([x], constraint)
    return x, constraint


@pytest.mark.parametrize("name", CONVEX)
def test_badly_scaled_coordinates(name):
    case, problem = CASES[name], badly_scaled((5, 5))
    x, constraint = start((5, 5), case.build)
    optimizer = SLIPAdam([x], constraint, lr=0.1)
    train(optimizer, lambda: quadratic(x, *problem), 200, lambda: case.holds(x))
    assert quadratic(x, *problem) < 1.01 * optimum(*problem, case.cones)[0]


@pytest.mark.parametrize(("name", "kind"), list(zip(CONVEX, ["momentum", "sgd"] * 3)))
def test_weight_decay_under_sgd_is_a_term_of_the_loss(name, kind):
    case, (curvature, centre) = CASES[name], badly_scaled((4, 4))
    curvature = curvature**0.25
    x, constraint = start((4, 4), case.build, torch.float64)
    optimizer = OPTIMIZERS[kind]([x], constraint, weight_decay=0.5)
    train(optimizer, lambda: quadratic(x, curvature, centre), 100, lambda: case.holds(x))
    _, best = optimum(curvature + 0.5, centre * curvature / (curvature + 0.5), case.cones)
    assert (x - best).norm() < 0.01 * best.norm()


def on_unit_rows(curvature, centre):
    """The best point: h·c/(h + λ) for the λ above −min(h) that gives it norm 1."""
    low, high = -curvature.amin(1, keepdim=True), torch.full((len(centre), 1), 1e4)
    for _ in range(100):
        middle = (low + high) / 2
        point = curvature * centre / (curvature + middle)
        long = point.norm(dim=1, keepdim=True) > 1
        low, high = torch.where(long, middle, low), torch.where(long, high, middle)
    return point


def normalized(y):
    return y / y.norm(dim=1, keepdim=True)


@pytest.mark.parametrize("build", [UnitNorm, lambda x: Projected(x, normalized)])
def test_unit_rows_on_badly_scaled_coordinates(build):
    problem = badly_scaled((4, 6))
    x, constraint = start((4, 6), build)
    optimizer = SLIPAdam([x], constraint, lr=0.1)
    train(optimizer, lambda: quadratic(x, *problem), 200, lambda: CASES["UnitNorm"].holds(x))
    assert quadratic(x, *problem) < 1.01 * quadratic(on_unit_rows(*problem), *problem)


@pytest.mark.parametrize("pull", [0.2, 3.0], ids=["inward", "outward"])
def test_orthonormal_on_badly_scaled_inputs(pull):
    torch.manual_seed(0)
    inputs = torch.randn(40, 5) * torch.logspace(-1, 1, 5)
    goal = torch.linalg.qr(torch.randn(7, 5)).Q.T
    outputs = pull * (inputs @ goal + 0.3 * torch.randn(40, 7))
    left, _, right = torch.linalg.svd(inputs.T @ outputs, full_matrices=False)
    x, constraint = start((5, 7), Orthonormal)

    def loss(weight=x):  # ‖inputs·weight‖ is the same all over the set.
        return (inputs @ weight - outputs).square().mean()

    first, best = loss().item(), loss(left @ right).item()
    train(SLIPAdam([x], constraint, lr=0.1), loss, 300, lambda: is_orthonormal(x))
    assert loss() - best < 0.01 * min(best, first - best)


@pytest.mark.parametrize("build", [UnitNorm, Orthonormal, lambda x: Projected(x, normalized)])
def test_an_inward_pull_throws_nothing_through_the_origin(build):
    x, constraint = start((3, 8), build)
    goal = torch.linalg.qr(torch.randn(8, 3)).Q.T
    optimizer, turns = SLIPAdam([x], constraint, lr=0.02, betas=(0.9, 0.95)), []
    for _ in range(200):
        before, x.grad = x.detach().clone(), x.detach() - 0.2 * goal
        optimizer.step()
        turns.append((before * x.detach()).sum(1).min())
    assert min(turns) > 0.95 and (x * goal).sum(1).min() > 0.995


def test_l1_finds_the_support_under_minibatches():
    torch.manual_seed(0)
    inputs, truth = torch.randn(2000, 60), (torch.arange(60) < 6).float()
    outputs, x = inputs @ truth + 0.5 * torch.randn(2000), nn.Parameter(torch.zeros(60))

    def loss():
        rows = torch.randint(2000, (64,))
        return (inputs[rows] @ x - outputs[rows]).square().mean()

    train(SLIPAdam([x], L1Ball(x, 4.5), lr=0.03), loss, 200, lambda: x.abs().sum() < 4.5)
    assert torch.equal(x != 0, truth != 0) and x.sum() > 4.499


def test_cutpoints_with_a_rare_and_an_empty_class():
    torch.manual_seed(0)
    inputs, noise = torch.randn(2000, 5), torch.rand(2000).logit()
    cuts = torch.tensor([-2, -0.5, -0.5, 1, 1.03, 2.5])
    labels = torch.bucketize(inputs @ torch.randn(5) + noise, cuts)

    def loss(w, cuts, rows=slice(None)):
        below = torch.sigmoid(cuts - (inputs[rows].to(w) @ w)[:, None])
        below = torch.cat([0 * below[:, :1], below, 1 + 0 * below[:, :1]], 1)
        return -below.diff(dim=1).gather(1, labels[rows, None]).log().mean()

    def reference(v):
        v = torch.tensor(v, requires_grad=True)
        value = loss(v[:5], v[5:].cumsum(0))
        return value.item(), torch.autograd.grad(value, v)[0].numpy()

    bounds = [(None, None)] * 6 + [(1e-9, None)] * 5
    scipy = pytest.importorskip("scipy.optimize")
    best = scipy.minimize(reference, [0.0] * 6 + [0.5] * 5, jac=True, bounds=bounds).fun
    w, cuts = nn.Parameter(torch.zeros(5)), nn.Parameter(torch.linspace(-2, 2, 6))
    optimizer = SLIPAdam([w, cuts], Ordered(cuts), lr=0.05)
    train(
        optimizer,
        lambda: loss(w, cuts, torch.randint(2000, (128,))),
        400,
        lambda: cuts.diff().min() > 0,
    )
    assert loss(w, cuts) < best + 5e-3


def test_the_likelihood_of_a_covariance():
    torch.manual_seed(0)
    turn = torch.linalg.qr(torch.randn(5, 5)).Q
    data = torch.randn(1000, 5) * torch.logspace(-1, 0.3, 5) @ turn
    covariance = nn.Parameter(torch.eye(5))

    def loss(matrix, rows):
        normal = torch.distributions.MultivariateNormal(
            torch.zeros(5), scale_tril=torch.linalg.cholesky(matrix)
        )
        return -normal.log_prob(rows).mean()

    train(
        SLIPAdam([covariance], Eigenvalues(covariance, lower=1e-6), lr=0.1),
        lambda: loss(covariance, data[torch.randint(1000, (128,))]),
        500,
        lambda: has_spectrum(covariance, 1e-6, torch.inf),
    )
    assert loss(covariance, data) < 1.01 * loss(data.T @ data / 1000, data)


def clipped(y):
    left, values, right = torch.linalg.svd(y, full_matrices=False)
    return left * values.clamp_max(2) @ right


def thresholded(y):
    sizes = y.abs().flatten().sort(descending=True).values
    level = ((sizes.cumsum(0) - 40) / torch.arange(1, len(sizes) + 1)).max().clamp_min(0)
    return y.sign() * (y.abs() - level).clamp_min(0)


@pytest.mark.parametrize(
    ("build", "project", "lr", "peer_lr"),
    [
        (lambda w: SpectralNorm(w, 2.0), clipped, 0.03, 0.3),
        (lambda w: L1Ball(w, 40.0), thresholded, 0.1, 1.0),
    ],
    ids=["SpectralNorm", "L1Ball"],
)
def test_a_network_does_as_well_as_under_projected_sgd(build, project, lr, peer_lr):
    digits = pytest.importorskip("sklearn.datasets").load_digits()
    images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)

    def final_loss(ours):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 24), nn.Tanh(), nn.Linear(24, 10))
        weights = [model[0].weight, model[2].weight]

        @torch.no_grad()
        def keep(*_):
            for weight in weights:
                weight.copy_(project(weight))

        def loss():
            rows = torch.randint(len(labels), (128,))
            return cross_entropy(model(images[rows]), labels[rows])

        if ours:
            constraints = list(map(build, weights))
            find_feasible(weights, constraints)
            optimizer = SLIPAdam(model.parameters(), constraints, lr=lr)
        else:
            optimizer = torch.optim.SGD(model.parameters(), lr=peer_lr, momentum=0.9)
            optimizer.register_step_post_hook(keep)
        train(optimizer, loss, 300, lambda: (project(weights[1]) - weights[1]).abs().max() < 1e-4)
        return cross_entropy(model(images), labels).item()

    assert final_loss(True) < 1.01 * final_loss(False)


@pytest.mark.parametrize("name", ["L1Ball", "Ordered"])
def test_minimize(name):
    case, problem = CASES[name], badly_scaled((3, 6))
    x = nn.Parameter(torch.ones(3, 6, dtype=torch.float64))

    def objective():
        assert case.holds(x.detach())
        return quadratic(x, *problem)

    result = minimize(objective, [x], [case.build(x), Box(x, -1, 1.2)])
    best, _ = optimum(
        *problem, lambda x, t: [*case.cones(x, t), ("NonnegativeConeT", _slacks(x, -1, 1.2))]
    )
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)
    assert result.multipliers[0].shape == {"L1Ball": (), "Ordered": (3, 5)}[name]


def _slacks(x, lower, upper):
    return torch.cat([x.flatten() - lower, upper - x.flatten()])


@pytest.mark.parametrize(
    ("build", "centre", "expected"),
    [
        (lambda x: L1Ball(x, 1.0), [[3.0, 0.5], [0.0, -0.2]], 2.0),
        (lambda x: SpectralNorm(x, 1.0), [[3.0, 0.0], [0.0, -1.5]], 2.5),
        (Ordered, [[3.0, 1.0], [0.0, 1.0]], [[1.0], [0.0]]),
        (UnitNorm, [[3.0, 0.0], [0.3, 0.4]], [2.0, -0.5]),
        (lambda x: Eigenvalues(x, 0, 1), [[3.0, 0.0], [0.0, -1.0]], [[2.0, 0.0], [0.0, -1.0]]),
    ],
)
def test_multipliers(build, centre, expected):
    x, constraint = start((2, 2), build, torch.float64)
    optimizer = SLIP([x], constraint, lr=0.5)
    for _ in range(60):
        x.grad = x.detach() - torch.tensor(centre)
        optimizer.step()
    expected = torch.tensor(expected, dtype=torch.float64)
    torch.testing.assert_close(optimizer.info.multipliers[0], expected, atol=2e-3, rtol=0)
