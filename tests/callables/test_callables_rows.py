"""Many rows on a network's outputs: no step wrecks the model, and training reaches the optimum."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.callables.training import network, slsqp, train
from torch_slip import SLIP, SLIPAdam, find_feasible
from torch_slip._solvers._corrector import _gram, _measure
from torch_slip._solvers._corrector._multipliers import change_of
from torch_slip.constraints import Between, Box, MaxNorm
from torch_slip.errors import StallWarning


class RandomTask:
    """A regression whose outputs, or their slopes, are bounded where the data would go further."""

    def __init__(self, seed, rows):
        inputs = 2 + seed % 3
        self.model, self.kind = (
            network(inputs, *[6 + seed % 5] * (1 + seed % 2), 1, seed=seed),
            seed % 3,
        )
        self.x = torch.rand(512, inputs) * 2 - 1
        self.y = self.x.square().sum(1) + self.x @ torch.randn(inputs) + 0.3 * torch.randn(512)
        self.points, self.params = self.x[:rows], list(self.model.parameters())

    def loss(self, rows=slice(None)):
        return (self.model(self.x[rows])[:, 0] - self.y[rows]).square().mean()

    def batch_loss(self):
        return self.loss(torch.randint(512, (128,)))

    def below(self):
        points = self.points.clone().requires_grad_()
        outputs = self.model(points)[:, 0]
        if self.kind == 0:
            return -torch.autograd.grad(outputs.sum(), points, create_graph=True)[0][:, 0] - 0.1
        return outputs - 0.6 if self.kind == 1 else (outputs - 0.5).square() - 0.25


def augmented_lagrangian(seed, rows, weight):
    """Its loss from the same start and as many steps, though it may end a little outside."""
    task, z = RandomTask(seed, rows), torch.zeros(rows)
    find_feasible(task.params, [task.below])

    def lagrangian():
        below = task.below()
        penalty = (z + weight * below).relu().square().sum() / (2 * weight)
        z.add_(below.detach(), alpha=weight / 10).clamp_min_(0)
        return task.batch_loss() + penalty

    train(torch.optim.Adam(task.params, lr=0.03), lagrangian, lambda: True, 300)
    return task.loss()


@pytest.mark.parametrize(("seed", "rows"), list(enumerate([64, 9, 8, 20, 150])))
def test_the_loss_never_jumps_and_ends_as_low_as_an_augmented_lagrangians(seed, rows):
    task = RandomTask(seed, rows)
    find_feasible(task.params, [task.below])
    first = task.loss().item()
    if seed % 4 == 3:
        optimizer = SLIP(task.params, [task.below], lr=0.03, momentum=0.9)
    else:
        optimizer = SLIPAdam(task.params, [task.below], lr=0.03)
    losses = train(optimizer, task.batch_loss, lambda: task.below() < 0, 300, task.loss)
    losses = torch.tensor([first, *(loss.item() for loss in losses)])
    assert (losses[1:] < 1.2 * losses[:-1] + 0.05 * first).all()
    assert max(z.max() for z in optimizer.info.multipliers) < 100
    assert losses[-1] < 1.05 * min(augmented_lagrangian(seed, rows, weight) for weight in (1, 5))


@pytest.mark.parametrize(
    ("rows", "beside"), [(40, "nothing"), (1, "Box"), (1, "MaxNorm"), (40, "Box")]
)
def test_the_optimum_of_a_convex_problem_beside_a_set(rows, beside):
    model = network(10, 2)
    x, weight = torch.randn(256, 10) * torch.logspace(-0.5, 0.5, 10), model[0].weight
    y = x @ torch.randn(10, 2) / 2 + 2
    sets = {"nothing": [], "Box": [Box(weight, -0.3, 0.3)], "MaxNorm": [MaxNorm(weight, 0.7)]}

    def loss(rows=slice(None)):
        return (model(x[rows]) - y[rows]).square().mean()

    def outputs():
        return model(x[:rows]).square().sum(1) - 2

    def below():
        own = {"Box": weight.square().flatten() - 0.09, "MaxNorm": weight.square().sum(1) - 0.49}
        return torch.cat([outputs(), own.get(beside, x.new_zeros(0))])

    constraints = [outputs, *sets[beside]]
    find_feasible(model.parameters(), constraints)
    best = slsqp(model.parameters(), loss, below)
    optimizer = SLIPAdam(model.parameters(), constraints, lr=0.05)
    train(optimizer, lambda: loss(torch.randint(256, (128,))), lambda: below() < 0, 250)
    assert loss() < 1.02 * best


class Largest(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def test_rows_through_fused_attention_need_no_jacobian_and_no_double_backward(monkeypatch):
    monkeypatch.setattr(_measure, "_MAX_ENTRIES", 1 << 18)
    monkeypatch.setattr("torch_slip._solvers._corrector._outputs._BATCH", 1 << 18)
    monkeypatch.setattr("torch_slip._functions._autograd._MAX_DENSE_ENTRIES", 1 << 18)
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(32, 2, 128, dropout=0.0, batch_first=True)
    model, rows = nn.Sequential(layer, nn.Linear(32, 1)), torch.randn(20, 4, 32)
    entries = 80 * sum(p.numel() for p in model.parameters())
    constraints = [Between(lambda: model(rows), upper=0.5)]
    with Largest() as largest:
        assert find_feasible(model.parameters(), constraints) > 0
        optimizer = SLIPAdam(model.parameters(), constraints, lr=0.01)
        train(optimizer, lambda: (model(rows) - 1).square().mean(), lambda: model(rows) < 0.5, 2)
    assert largest.elements < entries / 3
    optimizer.param_groups[0]["lr"] = 0.01
    train(optimizer, lambda: (model(rows) - 1).square().mean(), lambda: model(rows) < 0.5, 40)
    assert model(rows).mean() > 0.45


def test_outputs_on_neighbouring_elements_need_no_matrix(monkeypatch):
    monkeypatch.setattr(_gram, "_MAX_EXACT", 64)
    torch.manual_seed(0)
    x, target = torch.zeros(201, requires_grad=True), torch.randn(201) + 2

    def loss():
        return (x - target).square().mean()

    def below():
        return x[1:] + 0.3 * x[:-1] - 1

    best = slsqp([x], loss, below)
    train(SLIPAdam([x], [below], lr=0.1), loss, lambda: below() < 0, 200)
    assert loss() < 1.03 * best


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_thousands_of_coupled_outputs_reach_the_optimum_without_a_pause(kind):
    torch.manual_seed(0)
    x, target, matrix = torch.zeros(12, requires_grad=True), torch.randn(12), torch.randn(2000, 12)
    scales, passes = torch.logspace(-3, 3, 2000), []

    def loss():
        return (x - target).square().sum()

    def below():
        outputs = scales * (matrix @ x - 1)
        outputs.register_hook(lambda _: passes.append(1))
        return outputs

    best = slsqp([x], loss, lambda: matrix @ x - 1)
    optimizer = kind([x], [below], lr=0.02)
    totals = train(optimizer, loss, lambda: below() < 0, 150, passes.__len__)
    assert loss() < 1.01 * best
    assert totals[-1] < 4 * 150 and torch.tensor(totals).diff().max() < 25


def test_a_correction_solves_its_complementarity_problem():
    torch.manual_seed(0)
    factor, z, least = (torch.randn(size, dtype=torch.float64) for size in [(60, 8), 60, 60])
    most = least + torch.arange(60) % 3  # Every third band is closed.
    e = change_of(factor, 0.01, z, least, most)
    moved, new = -factor @ (factor.T @ e) - 0.01 * e, z + e
    assert (moved > least - 1e-8).all() and (moved < most + 1e-8).all()
    assert (new * (torch.where(new > 0, most, least) - moved)).abs().max() < 1e-6


def test_a_step_that_overflows_the_dtype_leaves_finite_parameters():
    x = torch.full((3,), -6e4, dtype=torch.float16, requires_grad=True)
    x.grad = torch.full_like(x, 1e4)
    SLIP([x], [lambda: x.float().tanh() - 0.5], lr=1.0).step()
    assert x.isfinite().all() and (x < -6e4).all()


def test_a_stall_at_repeated_singular_values_points_to_the_sets():
    torch.manual_seed(0)
    x, target = torch.zeros(6, 6).normal_(0, 0.05).requires_grad_(), 3 * torch.randn(6, 6)
    optimizer = SLIPAdam([x], [lambda: torch.linalg.matrix_norm(x, 2) - 1], lr=0.05)
    with pytest.warns(StallWarning, match="SpectralNorm, Eigenvalues or Orthonormal"):
        for _ in range(400):
            x.grad = x.detach() - target
            optimizer.step()
            assert torch.linalg.matrix_norm(x, 2) < 1


def test_slow_steps_at_repeated_eigenvalues_point_to_the_sets():
    torch.manual_seed(0)
    x, target = torch.zeros(8, 8).normal_(0, 0.1).requires_grad_(), torch.randn(8, 8)
    limit = Between(lambda: torch.linalg.eigvalsh((x + x.T) / 2), -1, 1)
    optimizer = SLIPAdam([x], [limit], lr=0.02)
    with pytest.warns(StallWarning, match="stop short.*SpectralNorm, Eigenvalues") as caught:
        for _ in range(200):
            x.grad = x.detach() - target
            optimizer.step()
            assert torch.linalg.eigvalsh((x + x.T) / 2).abs().max() < 1
    assert len(caught) == 1


@pytest.mark.parametrize(("momentum", "gamma"), [(0.9, 1.0), (0.0, 0.4)])
def test_curvature_shortens_only_a_step_that_could_oscillate(momentum, gamma):
    """Here z is 1/2 and W is 1.5, so zᵀc has a curvature of 1.5 in the norm of 1/W."""
    torch.manual_seed(0)
    pull, x = nn.functional.normalize(torch.randn(4, 32)), nn.Parameter(torch.zeros(4, 32))
    lr, gammas = 1.5 * (1 - momentum), []
    optimizer = SLIP([x], [lambda: x.square().sum(1) - 1], lr=lr, momentum=momentum)
    for _ in range(200):
        x.grad = 0.01 * torch.randn_like(x) - pull
        optimizer.step()
        gammas.append(optimizer.info.gamma)
        assert x.double().norm(dim=1).max() < 1
    assert sum(gammas[100:]) / 100 == pytest.approx(gamma, abs=0.05)
    assert (x * pull).sum(1).min() > 0.98


def test_the_multipliers_keep_up_while_steps_are_shortened():
    """A force that lags behind would swell Adam's second moment, and slow the rest of a run."""
    x, start = nn.Parameter(torch.tensor([-1e-4, -1e-4, 0.0]).double()), torch.zeros(())

    def outputs():  # They are undefined beyond a twentieth of a step along the free element.
        return x[:2] + 0 * (0.005 - (x[2].detach() - start).abs()).sqrt()

    optimizer = SLIPAdam([x], [outputs], lr=0.1)
    for _ in range(30):
        start, x.grad = x[2].detach().clone(), -torch.ones_like(x)
        optimizer.step()
        assert x[:2].max() < 0 and 0 < optimizer.info.gamma < 0.1
    assert optimizer.info.multipliers[0].tolist() == pytest.approx([1, 1], rel=0.05)
