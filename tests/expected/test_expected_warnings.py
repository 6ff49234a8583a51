"""An ``Expected`` is never outside in silence, and what its warnings say is true."""

import warnings

import pytest
import torch

from tests.expected.problems import Hiring, Plane, adam, share, train
from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import Box, Expected
from torch_slip.errors import StallWarning


def told(problem, optimizer, steps, watch=lambda: None):
    """The warnings of a run at a constant rate, and what ``watch`` saw."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        seen = train(problem, optimizer, steps, watch, decay=False)
    assert all(warning.category is StallWarning for warning in caught)
    return [str(warning.message) for warning in caught], seen


@pytest.mark.parametrize(
    ("make", "lr", "reason"),
    [
        (lambda p: [p.limit(0.99, 1.01, size=4)], 0.01, "the batch is too small"),
        (lambda p: [p.limit(upper=-5), Box(p.w, lower=-1)], 0.5, "cannot be met"),
        (lambda p: [Expected(lambda: p.w[:0].mean(), upper=1)], 0.1, "NaN on 100 batches"),
    ],
)
def test_a_promise_that_cannot_be_kept_is_said_once(make, lr, reason):
    plane = Plane(start=0.25)
    optimizer = adam(plane, *make(plane), lr=lr)
    (text,), _ = told(plane, optimizer, 220 if "met" in reason else 130)
    assert reason in text and not optimizer.info.expected[0].inside and plane.w.isfinite().all()


def test_a_rate_too_high_for_the_band():
    task = Hiring()
    limit = Expected(lambda: task.gap(task.batch), -0.02, 0.02)
    texts, _ = told(task, SLIPAdam(task.model.parameters(), limit, lr=1.0), 150)
    assert "the learning rate is too high" in texts[0]


def test_each_output_that_is_stuck_is_named_and_no_other():
    plane = Plane()
    limit = Expected(lambda: plane.w + 0, upper=torch.tensor([9, -2, 9, -3.0]))
    texts, _ = told(plane, adam(plane, limit, Box(plane.w, lower=-1), lr=0.2), 180)
    assert sorted(text.split(" of ")[0] for text in texts) == ["Output 1", "Output 3"]


def test_two_bounds_that_squeeze_each_other_are_named_together():
    plane = Plane(start=0.25)
    texts, _ = told(plane, adam(plane, plane.limit(), plane.limit(0.98, None)), 200)
    assert texts and all("onstraint 0" in text and "onstraint 1" in text for text in texts)


def test_a_rare_event_leaves_the_weights_near():
    torch.manual_seed(0)
    plane, rates = Plane(), ((torch.rand(300, 64) < 0.001) / 0.001).mean(1)
    limit = Expected(lambda rate: rate * plane.w[0], upper=0.5, batches=list(rates))
    texts, sizes = told(plane, SLIP([plane.w], limit, lr=0.05), 300, plane.w.detach().norm)
    assert max(sizes) < 5 and "rare event" in texts[0]


def test_drifting_data():
    torch.manual_seed(0)
    plane = Plane()
    shifts = [step / 1000 + torch.randn(()) / 8 for step in range(300)]
    limit = Expected(lambda shift: plane.w[0] + shift, upper=0.5, batches=shifts)
    texts, _ = told(plane, adam(plane, limit, lr=0.01), 300)
    assert "If the data drift" in texts[0] and plane.w[0] + 0.3 < 0.52


def test_the_margin_covers_a_drift_that_is_too_slow_to_be_noticed():
    """In all, the data move by less than half the standard deviation of one batch."""
    torch.manual_seed(0)
    plane, drift = Plane(), torch.linspace(0, 0.05, 500)
    shifts = list(drift + torch.randn(500) / 8)
    limit = Expected(lambda shift: plane.w[0] + shift, upper=0.5, batches=shifts)
    _, seen = told(plane, adam(plane, limit, lr=0.01), 500, lambda: plane.w[0].item())
    means = torch.tensor(seen) + drift
    assert (means >= 0.5).float().mean() <= 0.03 and means[-100:].mean() > 0.42


def test_parameters_that_another_optimizer_moves():
    task = Hiring()
    first, last = task.model[0], task.model[-1]
    optimizer = SLIPAdam(last.parameters(), Expected(lambda: task.gap(task.batch), upper=0.9))

    def inside():
        return bool(optimizer.info.expected[0].inside)

    texts, seen = told(task, optimizer, 12, inside)
    assert not texts and seen[-1]
    other = torch.optim.Adam(first.parameters())
    (text,), seen = told(task, optimizer, 6, lambda: (other.step(), inside())[1])
    assert "Constrained([first, second]" in text and share(seen[1:]) == 0


def test_a_value_for_each_sample():
    plane = Plane()
    limit = Expected(lambda x: x @ plane.w, upper=1, batches=plane.rows.split(64))
    with pytest.warns(UserWarning, match=r"64 values .* values\.mean\(0\)"):
        train(plane, adam(plane, limit), 1)


def test_the_multiplier_of_an_output_without_a_gradient_stays_bounded():
    plane = Plane()
    limit = Expected(lambda: plane.w[:2] * torch.tensor([1, 0]), upper=torch.tensor([0.5, -1]))
    optimizer = adam(plane, limit)
    texts, seen = told(plane, optimizer, 500, lambda: optimizer.info.multipliers[0][1])
    assert any("Output 1" in text for text in texts) and seen[-1] <= 2 * seen[-150]
