"""``Constrained`` leads every optimizer to the constrained optimum, and never outside."""

import inspect
import warnings

import pytest
import torch
from torch import nn, optim
from torch.nn.functional import cross_entropy, softplus
from torch.utils._python_dispatch import TorchDispatchMode

from tests.stacks.rig import KINDS, Net, train
from torch_slip import SLIP, Constrained, SLIPAdam, find_feasible
from torch_slip.constraints import (
    Box,
    Eigenvalues,
    L1Ball,
    L2Ball,
    MaxNorm,
    Ordered,
    Orthonormal,
    Simplex,
    SpectralNorm,
    UnitNorm,
)

RATES = {"Adadelta": 3.0, "Adagrad": 0.3, "ASGD": 0.2, "SGD": 0.2, "Adafactor": 0.1}
EVERY = [
    name
    for name, kind in vars(optim).items()
    if inspect.isclass(kind) and issubclass(kind, optim.Optimizer)
    if name not in ("Optimizer", "LBFGS")
]


def descend(optimizer, loss, steps, holds, sparse=False):
    scheduler = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        for param in optimizer.param_groups[0]["params"] if sparse else ():
            param.grad = param.grad.to_sparse(1)
        optimizer.step()
        scheduler.step()
        with torch.no_grad():
            assert holds()


def in_the_ball(curvature, centre):
    """The best point of norm 1 is h·c/(h + λ), for a λ found by bisection."""
    low, high = 0.0, 1e3
    for _ in range(60):
        middle = (low + high) / 2
        point = curvature * centre / (curvature + middle)
        low, high = (middle, high) if point.norm() > 1 else (low, middle)
    return point


def wrapped(name, params, lr=None, **options):
    decay = {"weight_decay": 0} if name in ("AdamW", "Muon") else {}
    return getattr(optim, name)(params, lr=lr or RATES.get(name, 0.05), **decay | options)


@pytest.mark.parametrize("limit", ["ball", "callable", "box"])
@pytest.mark.parametrize("name", EVERY)
def test_every_optimizer_of_pytorch_reaches_the_optimum(name, limit):
    torch.manual_seed(0)
    curvature, centre = torch.logspace(-0.7, 0.5, 12).view(3, 4), torch.randn(3, 4)
    x = nn.Parameter(torch.full((3, 4), 0.1))
    constraint, holds, best = {
        "ball": (L2Ball(x, 1), lambda: x.double().norm() < 1, in_the_ball(curvature, centre)),
        "box": (Box(x, -0.3, 0.3), lambda: x.abs().max() < 0.3, centre.clamp(-0.3, 0.3)),
    }["box" if limit == "box" else "ball"]
    constraint = (lambda: x.square().sum() - 1) if limit == "callable" else constraint

    def loss(point=x):
        return (curvature * (point - centre).square()).sum() / 2

    first, optimizer = loss().item(), Constrained(wrapped(name, [x]), [constraint])
    descend(optimizer, loss, 200, holds, sparse=name == "SparseAdam")
    assert loss() - loss(best) < 0.01 * (first - loss(best))


def muon_and_adam(model, lr):
    matrices, others = ([p for p in model.parameters() if (p.dim() == 2) == k] for k in (1, 0))
    return [wrapped("Muon", matrices, lr), wrapped("AdamW", others, lr)]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_constraint_across_two_optimizers(kind):
    def final_loss(build):
        model = Net(kind)
        optimizer = build(model)
        train(model, optimizer, 150, optim.lr_scheduler.CosineAnnealingLR(optimizer, 150))
        return model.loss().item()

    ours = final_loss(lambda m: Constrained(muon_and_adam(m, 0.05), m.constraints()))
    adam = final_loss(lambda m: SLIPAdam(m.parameters(), m.constraints(), lr=0.05))
    assert ours - adam < 0.03 * (Net("none").loss().item() - adam)


NETWORK_LIMITS = {
    "Muon": (lambda w: SpectralNorm(w, 2), lambda w: torch.linalg.matrix_norm(w, 2) < 2, 0.05),
    "Adafactor": (lambda w: MaxNorm(w, 1), lambda w: w.norm(dim=1).max() < 1, 0.1),
    "NAdam": (lambda w: Box(w, -0.2, 0.2), lambda w: w.abs().max() < 0.2, 0.03),
    "RMSprop": (lambda w: L2Ball(w, 5), lambda w: w.norm() < 5, 0.01),
}


@pytest.mark.parametrize("name", NETWORK_LIMITS)
def test_a_network_does_as_well_as_under_slipadam(name):
    digits = pytest.importorskip("sklearn.datasets").load_digits()
    images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
    limit, holds, lr = NETWORK_LIMITS[name]

    def final_loss(ours):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 24), nn.Tanh(), nn.Linear(24, 10))
        weights, params = [model[0].weight, model[2].weight], list(model.parameters())
        constraints = list(map(limit, weights))
        find_feasible(params, constraints)
        inner = muon_and_adam(model, lr) if name == "Muon" else wrapped(name, params, lr)
        optimizer = Constrained(inner, constraints) if ours else SLIPAdam(params, constraints, 0.03)

        def loss():
            batch = torch.randint(len(labels), (128,))
            return cross_entropy(model(images[batch]), labels[batch])

        descend(optimizer, loss, 300, lambda: all(holds(w.double()) for w in weights))
        return cross_entropy(model(images), labels).item()

    assert final_loss(True) < 1.05 * final_loss(False)


def test_torchaos_8_bit_adamw():
    low_bit = pytest.importorskip("torchao.optim")
    torch.manual_seed(0)
    curvature, centre = torch.logspace(-1, 1, 4096).view(64, 64), torch.randn(64, 64) / 16
    x = nn.Parameter(torch.zeros(64, 64))

    def build():
        return Constrained(low_bit.AdamW8bit([x], lr=0.003, weight_decay=0), [L2Ball(x, 1)])

    def loss(point=x):
        return (curvature * (point - centre).square()).sum() / 2

    optimizer, best = build(), loss(in_the_ball(curvature, centre))
    with torch.compiler.set_stance("force_eager"):  # It would compile its kernel.
        descend(optimizer, loss, 150, lambda: x.double().norm() < 1)
        assert type(optimizer.state[x]["exp_avg"]) is not torch.Tensor and loss() < 1.01 * best
        resumed = build()
        resumed.load_state_dict(optimizer.state_dict())
        descend(resumed, loss, 2, lambda: x.double().norm() < 1)


ALIKE = {
    "L2Ball": lambda w, i: L2Ball(w, 1 + i / 4, center=torch.full((4, 4), 0.1 * i)),
    "MaxNorm": lambda w, i: MaxNorm(w, 0.5 + i / 4, dim=1),
    "Box": lambda w, i: Box(w, -0.3, 0.3),
    "L1Ball": lambda w, i: L1Ball(w, 2 + i),
    "UnitNorm": lambda w, i: UnitNorm(w),
    "Simplex": lambda w, i: Simplex(w),
    "Ordered": lambda w, i: Ordered(w),
    "SpectralNorm": lambda w, i: SpectralNorm(w, 1),
    "Orthonormal": lambda w, i: Orthonormal(w),
    "Eigenvalues": lambda w, i: Eigenvalues(w, -0.5, 0.5),
}


@pytest.mark.parametrize("optimizer", ["SGD", "Adam", "Muon"])
@pytest.mark.parametrize("name", ALIKE)
def test_alike_sets_end_together_where_each_would_alone(name, optimizer):
    torch.manual_seed(0)
    starts, goals = torch.randn(2, 3, 4, 4, dtype=torch.float64)
    goals = goals + 2 * torch.eye(4)

    def run(places):
        params = [nn.Parameter(starts[i].clone()) for i in places]
        constraints = [ALIKE[name](w, i) for w, i in zip(params, places)]
        find_feasible(params, constraints)
        ours = Constrained(wrapped(optimizer, params, 0.2), constraints, on_infeasible="raise")

        def losses():
            return torch.stack([(w - goals[i]).square().sum() / 2 for w, i in zip(params, places)])

        descend(ours, lambda: losses().sum(), 60, lambda: True)
        return losses()[-1].item(), ours.info.multipliers[-1]

    (loss, multipliers), (lone_loss, lone_multipliers) = run([0, 1, 2]), run([2])
    assert loss == pytest.approx(lone_loss, rel=0.01)
    assert (multipliers - lone_multipliers).norm() < 0.2 * lone_multipliers.norm()


@pytest.mark.parametrize("limit", [lambda w, i: MaxNorm(w, 1 + i / 4), lambda w, i: UnitNorm(w)])
def test_slices_of_any_shape_and_size_are_taken_together(limit):
    torch.manual_seed(0)
    shapes = [(3, 4), (2, 3, 2, 2), (3, 4), (2, 40_000), (5, 2)]
    params = [nn.Parameter(torch.randn(shape)) for shape in shapes]
    goals = [3 * torch.randn(shape) for shape in shapes]
    constraints = [limit(w, i) for i, w in enumerate(params)]
    find_feasible(params, constraints)
    optimizer = SLIP(params, constraints, lr=0.02, momentum=0.5, on_infeasible="raise")
    for _ in range(150):
        for w, goal in zip(params, goals):
            w.grad = (w.detach() - goal) / (goal[0].numel() / 4) ** 0.5
        optimizer.step()
    for w, goal, constraint, z in zip(params, goals, constraints, optimizer.info.multipliers):
        best = (1e3 * goal).renorm(2, 0, getattr(constraint, "max_norm", 1))
        best = (
            best.where(best.abs() < goal.abs(), goal) if hasattr(constraint, "max_norm") else best
        )
        assert (w - best).norm() < 0.03 * best.norm() and z.shape == (len(w),)


@pytest.mark.parametrize("name", ["L2Ball", "L1Ball", "SpectralNorm", "Box"])
def test_a_limit_that_shrinks_a_lot_is_still_reached(name):
    w = nn.Parameter(torch.zeros(1, 1))
    kinds = {"L2Ball": L2Ball, "L1Ball": L1Ball, "SpectralNorm": SpectralNorm}
    limit = kinds[name](w, 1000) if name in kinds else Box(w, -1000, 1000)
    optimizer, w.grad = SLIP([w], [limit], lr=0.01), -torch.ones(1, 1)
    optimizer.step()
    vars(limit).update(radius=0.1, max_norm=0.1, lower=-0.1, upper=0.1)
    for _ in range(30):
        optimizer.step()
    assert 0.099 < w < 0.1


@pytest.mark.parametrize("kind", [L2Ball, L1Ball])
def test_a_blurred_ball_does_not_shrink_the_others(kind):
    near, far = nn.Parameter(torch.zeros(4)), nn.Parameter(torch.full((4,), 40.0))
    balls = [kind(near, 1, center=near), kind(far, 1e-4, center=far)]
    optimizer = SLIP([near, far], balls, lr=0.5)
    for _ in range(10):
        near.grad, far.grad = -torch.ones(2, 4)
        optimizer.step()
    assert 0.999 < near.norm(2 if kind is L2Ball else 1) < 1


def test_a_ball_beside_a_callable_under_adam():
    x = nn.Parameter(torch.zeros(2))
    optimizer = SLIPAdam([x], [L2Ball(x, 1), lambda: x[0] - 0.6], lr=0.05)
    descend(optimizer, lambda: -2 * x[0] - x[1], 200, lambda: x.norm() < 1 and x[0] < 0.6)
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=0.01)


@pytest.mark.parametrize("limit", [lambda w: MaxNorm(w, 1), UnitNorm])
def test_an_empty_batch_under_sparse_gradients(limit):
    table = nn.Embedding(5, 3, sparse=True)
    constraints = [limit(table.weight)]
    find_feasible(table.parameters(), constraints)
    optimizer = Constrained(optim.SparseAdam(table.parameters(), 0.1), constraints)
    for batch in [1, 2], []:
        before = table.weight.clone()
        optimizer.zero_grad()
        table(torch.tensor(batch, dtype=torch.long)).sum().backward()
        optimizer.step()
    assert torch.equal(table.weight, before)


def embedding_task(rows, sparse):
    torch.manual_seed(0)
    heads, wrong = (rows * torch.rand(512) ** 4).long(), torch.randint(rows, (512,))
    triples = torch.stack([heads, (7 * heads + torch.randint(1, 4, (512,))) % rows, wrong])
    table = nn.Embedding(rows, 64, sparse=sparse)
    nn.init.normal_(table.weight, std=0.07)

    def loss(batch=slice(None)):
        head, tail, other = table(triples[:, batch])
        return softplus(3 * (head * (other - tail)).sum(1)).mean()

    return table.weight, loss


@pytest.mark.parametrize(
    ("name", "lr", "sparse"), [("Adam", 0.05, False), ("SparseAdam", 0.1, True), ("SGD", 30, True)]
)
def test_rare_rows_of_an_embedding_do_as_well_as_under_renorm(name, lr, sparse):
    def final_loss(ours):
        weight, loss = embedding_task(800, sparse)
        optimizer = wrapped(name, [weight], lr)
        optimizer = Constrained(optimizer, [MaxNorm(weight, 1)]) if ours else optimizer
        for _ in range(150):
            optimizer.zero_grad()
            loss(torch.randint(512, (32,))).backward()
            optimizer.step()
            if not ours:
                weight.data.renorm_(2, 0, 1)
            assert not ours or weight.double().norm(dim=1).max() < 1
        return loss().item()

    assert final_loss(True) < 1.2 * final_loss(False)


@pytest.mark.parametrize(
    "build",
    [
        lambda w, c: SLIP([w], c, lr=30),
        lambda w, c: Constrained(optim.SparseAdam([w], 0.1), c),
        lambda w, c: Constrained(optim.Adagrad([w], 0.3), c),
    ],
    ids=["SLIP", "SparseAdam", "Adagrad"],
)
def test_a_sparse_step_touches_only_the_rows_of_the_batch(build):
    weight, loss = embedding_task(5000, sparse=True)
    optimizer, sizes = build(weight, [MaxNorm(weight, 1)]), []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if "norm" in func.name() and torch.is_tensor(args[0]):
                sizes.append(args[0].numel())
            elif torch.is_tensor(result) and not (func.is_view or func._schema.is_mutable):
                sizes.append(0 if result.is_sparse else result.numel())
            return result

    for step in range(12):
        optimizer.zero_grad()
        loss(torch.randint(512, (32,))).backward()
        sizes.clear()
        with Sizes():
            optimizer.step()
        assert weight.grad.is_sparse and weight.double().norm(dim=1).max() < 1
        assert not step or max(sizes) < weight.numel() / 10
    longest = weight.double().square().sum(1).max().item()
    assert optimizer.info.max_constraint == pytest.approx(longest - 1, abs=1e-6)

    with torch.no_grad():
        weight[-1] = 1  # A row that no batch has.
    with warnings.catch_warnings(action="ignore"):
        optimizer.step()
    assert weight.double().norm(dim=1).max() < 1


@pytest.mark.parametrize(
    ("build", "spike"),
    [
        (lambda w: [Ordered(w)], 1e8),
        (lambda w: [Ordered(w, 0.01), Box(w, -0.5, 0.5)], 1e4),
        (lambda w: [Eigenvalues(w, 0.01, 2), Box(w, -0.5, 0.5)], 1e4),
    ],
)
def test_a_set_forgets_a_spike(build, spike):
    torch.manual_seed(0)
    w = nn.Parameter(torch.randn(6, 6).double() / 4)
    goal, noise = torch.randn(2, 6, 6).double()
    constraints, losses = build(w), []
    find_feasible([w], constraints)
    optimizer = SLIP([w], constraints, lr=0.2)
    for step in range(181):
        losses.append((w - goal).square().sum().item())
        w.grad = spike * noise if step == 30 else w.detach() - goal
        optimizer.step()
    assert losses[-1] - losses[30] < 0.01 * (losses[0] - losses[30])


def test_noise_does_not_keep_muon_far_inside_a_spectral_norm():
    """The optimum is the rotation ``best``. An SVD clip has the right fixed points under Muon."""
    torch.manual_seed(0)
    best = torch.linalg.qr(torch.randn(32, 32)).Q
    x, clipped = nn.Parameter(0.9 * best), nn.Parameter(0.9 * best)
    optimizer = Constrained(wrapped("Muon", [x]), [SpectralNorm(x, 1)])
    peer, gains = wrapped("Muon", [clipped]), []
    for _ in range(200):
        x.grad = clipped.grad = 0.2 * torch.randn(32, 32) - 0.1 * best
        optimizer.step()
        peer.step()
        with torch.no_grad():
            left, values, right = torch.linalg.svd(clipped)
            clipped.copy_(left * values.clamp_max(1) @ right)
            assert torch.linalg.matrix_norm(x.double(), 2) < 1
            gains.append([(own * best).sum() for own in (x, clipped)])
    ours, theirs = torch.tensor(gains[100:]).mean(0)
    assert ours > 0.8 * theirs


@pytest.mark.parametrize("name", ["Muon", "Adafactor"])
def test_the_optimum_and_the_multiplier_of_a_spectral_norm(name):
    torch.manual_seed(0)
    centre, x = torch.randn(8, 12), nn.Parameter(torch.full((8, 12), 0.05))
    optimizer = Constrained(wrapped(name, [x], 0.05), [SpectralNorm(x, 2)])

    def loss():
        return (x - centre).square().sum() / 2

    descend(optimizer, loss, 300, lambda: torch.linalg.matrix_norm(x.double(), 2) < 2)
    cut = (torch.linalg.svdvals(centre) - 2).relu()
    assert loss().item() == pytest.approx(cut.square().sum().item() / 2, rel=1e-3)
    assert optimizer.info.multipliers[0].item() == pytest.approx(cut.sum().item(), rel=0.03)
