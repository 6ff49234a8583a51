"""``Expected`` holds outputs that are absent, wild, flat, counted or in unlike units."""

import warnings

import pytest
import torch
from torch import nn

from tests.expected.problems import Plane, adam, share, stream, train
from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import Expected
from torch_slip.errors import StallWarning

pytestmark = pytest.mark.filterwarnings("error::torch_slip.errors.StallWarning")


@pytest.mark.parametrize("lower", [0.0, 0.1])
def test_a_group_with_its_own_parameter_that_the_first_batches_lack(lower):
    torch.manual_seed(0)
    w, own = nn.Parameter(torch.tensor(0.5)), nn.Parameter(torch.tensor(1.3))

    def means(number):
        second = own + torch.randn(()) / 50 if number > 5 else torch.tensor(torch.nan)
        return torch.stack([w + torch.randn(()) / 50, second])

    optimizer = SLIPAdam([w, own], Expected(means, lower, 1, batches=range(200)), lr=0.02)
    for _ in range(150):
        optimizer.zero_grad()
        (w - 0.7).square().backward()
        optimizer.step()
    assert w.item() == pytest.approx(0.7, abs=0.02) and 0.5 < own < 1


@pytest.mark.parametrize("wild", [(1, 1e3), (1, -1e6), (1e6, 0), (-1e6, 0)])
def test_one_wild_batch_does_not_mislead_the_steps_after_it(wild):
    torch.manual_seed(0)
    plane, batches = Plane(), [(1, shift) for shift in torch.randn(250) / 20]
    batches[100] = wild
    limit = Expected(lambda batch: batch[0] * plane.w[0] + batch[1], upper=1, batches=batches)
    with warnings.catch_warnings(action="ignore", category=StallWarning):
        seen = train(plane, adam(plane, limit), 250, lambda: plane.w[0].item())
    assert min(seen[50:]) > 0.5 and max(seen) < 1.1 and 0.8 < seen[-1] < 1


def test_the_first_step_stays_where_the_function_is_defined():
    w = nn.Parameter(torch.tensor(0.5))
    optimizer = SLIP([w], Expected(lambda: -w.log(), upper=2), lr=0.6)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 60)
    for _ in range(60):
        w.grad = torch.ones(())
        optimizer.step()
        scheduler.step()
        assert w > 0
    assert w.item() == pytest.approx(0.135, abs=0.05)


def four_limits(units, extra=lambda w: w[:0]):
    """The last w and the share outside, for noisy bounds on four elements in those ``units``."""
    torch.manual_seed(0)
    w, outside = nn.Parameter(torch.zeros(5)), []

    def means(noise):
        return torch.cat([units * (w[:4] + noise @ w - 1), extra(w)])

    limit = Expected(means, upper=0, batches=list(torch.randn(300, 4, 5) / 20))
    optimizer = SLIPAdam([w], limit, lr=0.03)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for _ in range(300):
        w.grad = w.detach() - torch.tensor([2, 3, 1.5, 2, 0]) + torch.randn(5) / 4
        optimizer.step()
        scheduler.step()
        outside.append(bool(w[:4].max() >= 1))
    return w.detach(), share(outside)


@pytest.mark.parametrize("units", [[1, 1, 1, 1], [1e-4, 1, 1e4, 1e2]])
def test_outputs_need_not_share_their_units(units):
    w, outside = four_limits(torch.tensor(units))
    assert outside <= 0.03 and ((w[:4] > 0.9) & (w[:4] < 1)).all()


def test_an_output_that_cannot_move_does_not_starve_the_others():
    with pytest.warns(StallWarning, match="Output 4"):
        w, outside = four_limits(1, lambda w: 0 * w[4:] + 1)
    assert outside <= 0.03 and ((w[:4] > 0.9) & (w[:4] < 1)).all()


def three_heads(change, steps):
    """The true means at each step, of three heads that are drawn to 1 and bounded by 0.5."""
    torch.manual_seed(0)
    x, model = torch.randn(4096, 8), nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 3))
    y, seen = 1 + x @ torch.randn(8, 3) / 5, []
    limit = Expected(lambda: change(len(seen), model(x[batch]).mean(0)), upper=0.5)
    optimizer = SLIPAdam(model.parameters(), limit, lr=0.01)
    with warnings.catch_warnings(action="ignore", category=StallWarning):
        for batch in torch.randint(4096, (steps, 128)):
            optimizer.zero_grad()
            (model(x[batch]) - y[batch]).square().mean().backward()
            optimizer.step()
            seen.append(model(x).mean(0).detach())
    return torch.stack(seen)


def test_an_output_that_lacks_a_gradient_at_first_does_not_wind_up_its_multiplier():
    def change(step, means):
        return torch.cat([means[:2], means[2:].detach()]) if step < 100 else means

    late = three_heads(change, 400)[200:]
    assert (late >= 0.5).any(1).float().mean() <= 0.03 and late.mean(0).min() > 0.3


def test_an_output_that_one_batch_in_five_shows():
    def change(step, means):
        return means * torch.tensor([1, 1, torch.nan if step % 5 else 1])

    late = three_heads(change, 400)[100:]
    assert (late >= 0.5).any(1).float().mean() <= 0.03
    assert (late.mean(0) > torch.tensor([0.45, 0.45, 0.15])).all()  # Its force comes in jolts.


@pytest.mark.parametrize("trouble", ["no loss", "saturated", "steep"])
def test_one_odd_gradient_is_soon_forgotten(trouble):
    """Each makes the effect of a step look many powers of ten too large or too small."""
    w, sums = nn.Parameter(torch.zeros(4)), []

    def mean(step):
        if step == 0 and trouble == "saturated":
            return torch.sigmoid(4 * w.mean() - 48)
        steep = 1e4 if step == 3 and trouble == "steep" else 0
        return w.mean() + steep * (w.mean() - w.mean().detach())

    optimizer = SLIPAdam([w], Expected(mean, upper=0.1, batches=range(999)), lr=0.01)
    for step in range(150):
        w.grad = (w.detach() - 1) * (step > 0 or trouble != "no loss")
        optimizer.step()
        sums.append(w.mean().item())
    assert max(sums[80:]) < 0.105 and sums[-1] > 0.08


def test_a_count_that_seldom_flips_is_still_followed():
    """Small steps change few decisions of a batch, and often none. The bound is at w = 0."""
    torch.manual_seed(0)
    w, scores = nn.Parameter(torch.tensor(-0.6)), torch.linspace(-2, 2, 4096)

    def chosen(batch):
        smooth = torch.sigmoid(4 * (scores[batch] + w))
        return ((scores[batch] + w > 0) + (smooth - smooth.detach())).mean()

    optimizer = SLIPAdam([w], Expected(chosen, upper=0.5, batches=stream(4096, 64)), lr=0.003)
    seen = []
    for _ in range(500):
        w.grad = -torch.ones(())
        optimizer.step()
        seen.append(w.item())
    assert share(x >= 0 for x in seen) <= 0.03 and -0.15 < seen[-1] < 0


def test_a_count_that_jumps_is_not_taken_for_noise():
    """All decisions flip at once at w = 0, of which the slope shows next to nothing."""
    torch.manual_seed(0)
    w, noise = nn.Parameter(torch.tensor(-0.0605)), list(torch.randn(80) / 50)

    def chosen(error):
        return (w > 0) + (w - w.detach()) + error

    optimizer = SLIPAdam([w], Expected(chosen, upper=9, batches=noise), lr=0.001)
    for _ in range(64):
        w.grad = -torch.ones(())
        optimizer.step()
    assert w > 0 and optimizer.info.expected[0].estimate == pytest.approx(1, abs=0.1)


def test_a_margin_that_does_not_fit_pushes_no_other_output_out():
    """The noisy output is safest at a sum of 0.5, but the exact one needs a sum of about 0.7."""
    plane, noise = Plane(start=0.22), torch.tensor(4.0)

    def exact():
        return plane.w.sum() + 0.1 * plane.w[0]

    def watch():
        noise.neg_()
        return 0 < plane.truth() < 1 and exact().item() > 0.825

    lower, upper = torch.tensor([0.0, 0.825]), torch.tensor([1.0, 9.0])
    limit = Expected(lambda: torch.stack([plane.w.sum() + noise, exact()]), lower, upper)
    with pytest.warns(StallWarning, match="Output 0 .* the batch is too small"):
        inside = train(plane, adam(plane, limit, lr=0.02), 400, watch)
    assert share(inside[100:]) >= 0.95 and inside[-1]
    assert plane.loss() < 1.02 * (4 - 0.7) ** 2 / 8  # The least loss at that sum.
