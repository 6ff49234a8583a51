"""Training under ``Expected`` stays inside on the whole data, and reaches the optimum."""

import pytest
import torch
from torch import nn

from tests.expected.problems import Hiring, Plane, adam, share, stream, train
from torch_slip import SLIP, Constrained, SLIPAdam, find_feasible
from torch_slip.constraints import Box, Expected, L2Ball
from torch_slip.datasets import load_mushrooms
from torch_slip.errors import InfeasibleError

pytestmark = pytest.mark.filterwarnings("error::torch_slip.errors.StallWarning")


@pytest.mark.parametrize(
    ("kind", "options"),
    [(SLIPAdam, {"lr": 0.1}), (SLIP, {"lr": 0.1}), (SLIP, {"lr": 0.01, "momentum": 0.9})],
)
def test_from_far_outside_to_the_known_optimum(kind, options):
    """The nearest point with a sum of 1 lies 0.75 below the target in each element."""
    plane = Plane(start=1.0)
    optimizer = kind([plane.w], plane.limit(), **options)
    seen = train(plane, optimizer, 250, lambda: (plane.truth(), optimizer.info.expected[0]))
    sums = [4.0] + [truth for truth, _ in seen]
    assert max(abs(a - b) for a, b in zip(sums, sums[1:])) < 0.7

    entry = next(k for k, (_, known) in enumerate(seen) if known.inside)
    assert entry < 50 and share(truth >= 1 for truth, _ in seen[entry:]) <= 0.03
    assert share(abs(truth - k.estimate) > k.margin for truth, k in seen[entry:]) <= 0.05
    assert plane.truth() < 1 and plane.loss() < 1.06 * 1.125
    assert optimizer.info.multipliers[0] == pytest.approx(0.75, rel=0.3)


def test_a_network_comes_near_the_loss_of_a_full_batch_solver():
    reference, multiplier = Hiring(), 0.0
    for _ in range(4):  # The augmented Lagrangian on all rows, for the bound that is active.
        solver = torch.optim.LBFGS(reference.model.parameters(), line_search_fn="strong_wolfe")

        def closure(multiplier=multiplier):
            reference.model.zero_grad()
            excess = reference.gap(slice(None)) - 0.05
            total = reference.whole_loss() + multiplier * excess + 5 * excess**2
            total.backward()
            return total

        solver.step(closure)
        multiplier += 10 * (reference.truth() - 0.05)
    assert reference.truth() == pytest.approx(0.05, abs=0.003)

    task = Hiring()
    limit = Expected(lambda: task.gap(task.batch), -0.05, 0.05)
    gaps = train(task, SLIPAdam(task.model.parameters(), limit, lr=0.1), 400, task.truth)
    assert share(abs(gap) >= 0.05 for gap in gaps[20:]) <= 0.02 and abs(gaps[-1]) < 0.05
    assert task.whole_loss() < 1.07 * reference.whole_loss()

    # Most of that is the price of 400 minibatch steps, which Adam pays even given the multiplier.
    peer = Hiring()
    plain = peer.loss
    peer.loss = lambda: plain() + multiplier * peer.gap(peer.batch)
    train(peer, torch.optim.Adam(peer.model.parameters(), lr=0.1), 400)
    assert task.whole_loss() < 1.02 * (peer.whole_loss() + multiplier * (peer.truth() - gaps[-1]))


def test_a_rate_of_hard_decisions():
    def decision(logits):
        smooth = torch.sigmoid(4 * logits)
        return (logits > 0) + (smooth - smooth.detach())

    task = Hiring()
    limit = Expected(lambda: task.gap(task.batch, decision), upper=0.2)
    optimizer = SLIPAdam(task.model.parameters(), limit, lr=0.02)
    gaps = train(task, optimizer, 250, lambda: task.truth(lambda logits: (logits > 0).float()))
    assert share(gap >= 0.2 for gap in gaps[25:]) <= 0.05 and 0.16 < gaps[-1] < 0.2


def test_dropout_is_replayed_so_that_the_estimate_stays_sharp():
    task = Hiring(dropout=0.5)
    limit = Expected(lambda: task.gap(task.batch), upper=0.05)
    optimizer = SLIPAdam(task.model.parameters(), limit, lr=0.01)
    train(task, optimizer, 100)
    assert optimizer.info.expected[0].standard_error < 0.004
    assert 0.03 < sum(task.truth() for _ in range(10)) / 10 < 0.05


def test_outputs_whose_group_a_batch_often_lacks():
    """Each group's mean is bounded. The rarest is in about half of the batches."""
    torch.manual_seed(0)
    group = torch.multinomial(torch.tensor([0.7, 0.28, 0.02]), 2000, replacement=True)
    members = nn.functional.one_hot(group).float()
    x, model = members + 0.1 * torch.randn(2000, 3), nn.Linear(3, 1)

    def means(batch):
        return (model(x[batch]) * members[batch]).sum(0) / members[batch].sum(0)

    class Task:
        def loss(self):
            return (model(x[:200]) - 2).square().mean()

    upper = torch.tensor([0.5, 1.0, 0.8])
    optimizer = SLIPAdam(model.parameters(), Expected(means, upper=upper, batches=stream(2000, 32)))
    optimizer.param_groups[0]["lr"] = 0.05
    seen = train(Task(), optimizer, 200, lambda: means(slice(None)).detach())
    assert share((found >= upper).any().item() for found in seen[20:]) <= 0.03
    assert ((seen[-1] < upper) & (seen[-1] > upper - torch.tensor([0.05, 0.05, 0.2]))).all()
    assert optimizer.info.expected[0].inside.tolist() == [True] * 3


def test_short_batches_and_accumulated_gradients():
    plane, batches = Plane(), iter(torch.randperm(2048).split(89) * 14)  # The last has one row.
    optimizer, sums = adam(plane, Expected(lambda: plane.mean(batch), upper=1)), []
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 160)
    for _ in range(160):
        optimizer.zero_grad()
        for batch in next(batches), next(batches):  # noqa: B007
            (plane.loss() / 2).backward()
        optimizer.step()
        scheduler.step()
        sums.append(plane.truth())
    assert share(total >= 1 for total in sums) <= 0.05 and 0.8 < sums[-1] < 1


@pytest.mark.parametrize("other", ["box", "ball", "callable", "rows", "expected"])
def test_other_constraints_keep_their_own_promise(other):
    """Each of these holds w[0] at 0.5 or the norm at 1, which gives a known optimum."""
    plane = Plane()
    w, cap = plane.w, torch.tensor([0.5, 9, 9, 9])
    exact, check, best = {
        "box": (Box(w, upper=cap), lambda: w[0] < 0.5, 1.5),
        "ball": (L2Ball(w, 1.0), lambda: w.double().norm() < 1, 1.275),
        "callable": (lambda: w.square().sum() - 1, lambda: w.square().sum() < 1, 1.275),
        "rows": (lambda: w - cap, lambda: w[0] < 0.5, 1.5),
        "expected": (Expected(lambda: w[0] + 0, upper=0.5), lambda: w[0] < 0.501, 1.5),
    }[other]
    seen = train(plane, adam(plane, exact, plane.limit()), 150, lambda: (check(), plane.truth()))
    assert all(holds for holds, _ in seen) and share(total >= 1 for _, total in seen) <= 0.05
    assert plane.truth() < 1 and best < plane.loss() < 1.05 * best


def test_it_gets_its_way_beside_a_callable_on_the_same_outputs():
    """The 32 pinned outputs take back most of any push on the mean, so the force must build up."""
    x, y = load_mushrooms()
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(112, 64), nn.Tanh(), nn.Linear(64, 2))
    batches = torch.randperm(len(y)).split(256)

    def mean(rows):
        return model(x[rows]).softmax(1)[:, 1].mean()

    def pinned():
        return model(x[:32]).softmax(1).square().sum(1) - 0.9

    constraints = [Expected(mean, upper=0.4, batches=batches), pinned]
    find_feasible(model.parameters(), constraints)
    optimizer, means = SLIPAdam(model.parameters(), constraints, lr=0.01), []
    for rows in batches * 5:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        assert pinned().max() < 0
        means.append(mean(slice(None)).item())
    assert share(value >= 0.4 for value in means[16:]) <= 0.02 and max(means[16:]) < 0.42
    # With a mean of 0.4, the 48.2% of positives can do no better than 0.4/0.482 each: 0.09.
    assert nn.functional.cross_entropy(model(x), y) < 0.25


def test_a_loose_bound_leaves_adam_alone():
    ours, theirs = Plane(), Plane()
    train(ours, adam(ours, ours.limit(upper=100)), 20)
    train(theirs, torch.optim.Adam([theirs.w], lr=0.05), 20)
    torch.testing.assert_close(ours.w, theirs.w)


def test_the_first_steps_do_not_jump_over_a_divergence_that_starts_flat():
    """At the start its gradient is 0, and one step of Adam would double the bound."""
    plane = Plane()
    limit = Expected(
        lambda b: (plane.rows[b] @ plane.w).square().mean(), upper=0.2, batches=stream(2048, 64)
    )
    seen = train(plane, adam(plane, limit, lr=0.2), 100, lambda: limit.fn(slice(None)).item())
    assert share(value >= 0.2 for value in seen) <= 0.03 and max(seen) < 0.25 and seen[-1] > 0.17


@pytest.mark.parametrize("size", [16, 256])
def test_a_mean_within_a_small_group_by_combine(size):
    """Most batches of 16 lack the group. Its mean is 2·w[0], so the optimum has w[0] = 0.5."""
    plane = Plane()
    member = (torch.arange(2048) % 32 == 0).float()
    values = 2 + 0.2 * (plane.rows[:, 0] - plane.rows[::32, 0].mean())

    def means(batch):
        return torch.stack([plane.w[0] * values * member, member])[:, batch].mean(1)

    limit = Expected(means, upper=1, batches=stream(2048, size), combine=lambda m: m[0] / m[1])
    seen = train(plane, adam(plane, limit, lr=0.02), 400, lambda: plane.w[0].item())
    assert share(w >= 0.5 for w in seen[150:]) <= 0.05 and 0.42 < seen[-1] < 0.5

    far = Plane(start=3.0)
    plane.w = far.w
    assert find_feasible([far.w], limit) > 0 and abs(far.w[0]) < 0.5


@pytest.mark.parametrize("name", ["Muon", "RMSprop"])
def test_around_another_optimizer(name):
    plane = Plane()
    plane.w = matrix = nn.Parameter(torch.zeros(4, 1))
    plane.target = plane.target[:, None]
    inner = getattr(torch.optim, name)([matrix], lr=0.03, weight_decay=0)
    sums = train(plane, Constrained(inner, [plane.limit(size=256)]), 300, plane.truth)
    assert share(total >= 1 for total in sums[100:]) <= 0.05
    assert sums[-1] < 1 and plane.loss() < 1.1 * 1.125


@pytest.mark.parametrize("outputs", [1, 200])
def test_passes_and_memory_do_not_grow_with_the_outputs(outputs):
    plane, calls = Plane(), []

    def means(batch):
        calls.append("forward")
        value = plane.mean(batch)
        value.register_hook(lambda _: calls.append("backward"))
        return value * torch.linspace(1, 0.5, outputs)

    optimizer = adam(plane, Expected(means, upper=1, batches=stream(2048, 256)))
    sums = train(plane, optimizer, 200, lambda: (calls.clear(), plane.truth())[1])
    assert share(total >= 1 for total in sums[50:]) <= 0.05 and plane.loss() < 1.1 * 1.125
    optimizer.param_groups[0]["lr"] = 0.01
    for _ in range(2):
        calls.clear()
        optimizer.step()
    assert calls in (["forward", "backward", "forward"], 2 * ["forward", "backward"])
    assert outputs > 1 or len(calls) == 3
    assert sum(x.dim() > 0 for x in optimizer.state[plane.w].values()) == 3


def test_a_batch_that_is_used_again_adds_no_certainty():
    plane, batches = Plane(start=0.25), stream(2048, 64)
    optimizer = adam(plane, Expected(lambda: plane.mean(batch), upper=9), lr=1e-4)
    for batch in [next(batches) for _ in range(16)]:  # noqa: B007
        train(plane, optimizer, 8, decay=False)
    error = plane.rows.sum(1).std() / 4 / (16 * 64) ** 0.5
    assert optimizer.info.expected[0].standard_error == pytest.approx(float(error), rel=0.4)


def test_find_feasible_on_a_network_beside_a_ball():
    task = Hiring(dropout=0.1)
    train(task, torch.optim.Adam(task.model.parameters(), lr=0.05), 30)
    limit = Expected(task.gap, -0.05, 0.05, batches=stream(4096, 256))
    constraints = [L2Ball(task.model.parameters(), 4.0), limit]
    assert task.truth() > 0.2 and find_feasible(task.model.parameters(), constraints) > 0
    assert abs(sum(task.truth() for _ in range(10)) / 10) < 0.05
    assert nn.utils.parameters_to_vector(task.model.parameters()).norm() < 4


def test_find_feasible_moves_no_further_than_it_must():
    plane = Plane(start=1.0)
    limit = plane.limit(batches=torch.arange(2048).split(256))
    assert 1.5 < find_feasible([plane.w], limit) < 1.8 and plane.truth() < 1
    assert find_feasible([plane.w], limit) == 0
    before = plane.w.detach().clone()
    with pytest.raises(InfeasibleError, match=r"constraint 0 \(Expected\)"):
        find_feasible([plane.w], [plane.limit(upper=-5), Box(plane.w, lower=-1)])
    assert torch.equal(plane.w, before)
