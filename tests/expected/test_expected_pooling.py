"""Where one batch is too noisy for the gap between two bounds, a step reads several."""

import copy
import math
import weakref
from itertools import islice

import pytest
import torch
from torch.utils.data import DataLoader

from tests.expected.problems import Hiring, Plane, adam, share, stream, train
from torch_slip import SLIPAdam, find_feasible
from torch_slip.constraints import Between, Expected
from torch_slip.errors import ConstraintError, StallWarning


def counts(problem, optimizer, steps, decay=False):
    """How many batches each step says that it read."""
    return train(problem, optimizer, steps, lambda: optimizer.info.expected[0].batches, decay)


def test_a_narrow_band_holds_on_a_network_near_the_loss_under_an_exact_bound():
    """Batches of 8 leave no room but the middle of the band, which costs some loss."""
    exact = Hiring()
    band = Between(lambda: exact.gap(slice(None)), -0.02, 0.02)
    find_feasible(exact.model.parameters(), band)
    train(exact, SLIPAdam(exact.model.parameters(), [band], lr=0.02), 400)

    task = Hiring()
    limit = Expected(task.gap, -0.02, 0.02, batches=stream(4096, 8, seed=1))
    gaps = train(task, SLIPAdam(task.model.parameters(), [limit], lr=0.02), 400, task.truth)
    assert share(abs(gap) >= 0.02 for gap in gaps[80:]) <= 0.05 and abs(gaps[-1]) < 0.02
    assert task.whole_loss() < 1.15 * exact.whole_loss()


def test_each_batch_is_read_once_and_the_report_counts_them():
    plane, used = Plane(start=0.24), set()

    def mean(numbered):
        used.add(numbered[0])
        return plane.mean(numbered[1])

    optimizer = adam(plane, Expected(mean, 0.95, 1.0, batches=enumerate(stream(2048, 4))))
    read = counts(plane, optimizer, 60)
    assert read[:10] == [1] * 10 and max(read) == 8 and used == set(range(sum(read)))


def test_it_goes_back_to_one_batch_when_the_gap_widens():
    plane = Plane(start=0.24)
    optimizer = adam(plane, limit := plane.limit(0.95, 1.0, size=4))
    assert counts(plane, optimizer, 50)[-1] == 8
    limit.lower = -9.0
    assert counts(plane, optimizer, 30)[-1] == 1


@pytest.mark.parametrize(
    ("lower", "batches", "most"),
    [
        (None, lambda: stream(2048, 4), 1),
        (0.95, lambda: stream(2048, 2048), 1),
        (0.95, lambda: iter(list(islice(stream(2048, 4), 60))), 1),
        (0.95, lambda: list(islice(stream(2048, 4), 5)), 2),
    ],
    ids=["one bound", "large batches", "an iterator of known length", "a short list"],
)
def test_no_more_are_read_than_are_needed_and_can_be_spared(lower, batches, most):
    plane = Plane(start=0.24)
    assert max(counts(plane, adam(plane, plane.limit(lower, batches=batches())), 60)) == most


@pytest.mark.parametrize("seed", [1, 2])
def test_a_generator_with_one_batch_for_each_step_lasts_for_the_run(seed):
    plane = Plane(start=0.24)
    limit = plane.limit(0.8, 1.0, batches=islice(stream(2048, 4, seed), 300))
    optimizer = adam(plane, limit)
    with pytest.warns(StallWarning) as caught:
        sums = train(plane, optimizer, 300, plane.truth)
    assert sum("have run out, after steps" in str(x.message) for x in caught) == 1
    assert share(0.8 < total < 1 for total in sums[150:]) >= 0.95 and plane.loss() < 1.15 * 1.125
    assert not optimizer.info.expected[0].inside


def test_few_large_batches_of_a_stream_are_kept():
    plane, alive = Plane(start=0.24), weakref.WeakSet()

    def with_ballast(rows):
        alive.add(ballast := torch.zeros(1).expand(2**22))  # It counts as 16 MB.
        return rows, ballast

    batches = map(with_ballast, stream(2048, 4))
    optimizer = adam(plane, Expected(lambda b: plane.mean(b[0]), 0.95, 1.0, batches=batches))
    assert counts(plane, optimizer, 50)[-1] == 8 and len(alive) <= 4


def test_opposite_infinities_in_one_step_are_an_error():
    plane, offsets = Plane(start=0.24), [0.0, 0.0]

    def mean(numbered):
        return plane.mean(numbered[1]) + offsets[numbered[0] % 2]

    optimizer = adam(plane, Expected(mean, 0.95, 1.0, batches=enumerate(stream(2048, 4))))
    assert counts(plane, optimizer, 25)[-1] > 1
    offsets[:] = math.inf, -math.inf
    with pytest.raises(ConstraintError, match="not finite"):
        train(plane, optimizer, 1)


@pytest.mark.filterwarnings("ignore:Output 0 .* has lacked its margin")
def test_an_output_is_averaged_over_the_batches_that_show_it():
    """Only one batch in three has the second output, whose mean is 2·w[3]."""
    plane = Plane(start=0.24)

    def means(numbered):
        rare = 2 * plane.w[3] if numbered[0] % 3 == 0 else torch.tensor(math.nan)
        return torch.stack([plane.mean(numbered[1]), rare])

    lower, upper = torch.tensor([0.9, -0.5]), torch.tensor([1.0, 9.0])
    limit = Expected(means, lower, upper, batches=enumerate(stream(2048, 4)))
    optimizer = adam(plane, limit, lr=0.02)
    assert max(counts(plane, optimizer, 250, decay=True)) >= 4
    assert 0.9 < plane.truth() < 1 and -0.25 < plane.w[3] < -0.22
    estimate = optimizer.info.expected[0].estimate[1]
    assert estimate.item() == pytest.approx(2 * plane.w[3].item(), abs=1e-3)


def test_a_run_with_dropout_resumes_bit_for_bit_across_the_end_of_a_pass():
    def build():
        task = Hiring(dropout=0.2)
        task.loss = task.whole_loss
        loader = DataLoader(range(19 * 16), batch_size=16, shuffle=True)
        limit = Expected(task.gap, -0.002, 0.002, batches=loader)
        return task, SLIPAdam(task.model.parameters(), [limit], lr=0.02)

    task, optimizer = build()
    train(task, optimizer, 35, decay=False)
    weights, state = copy.deepcopy([task.model.state_dict(), optimizer.state_dict()])
    draws = torch.get_rng_state()
    read = counts(task, optimizer, 10)

    other, resumed = build()
    other.model.load_state_dict(weights)
    resumed.load_state_dict(state)
    torch.set_rng_state(draws)
    assert counts(other, resumed, 10) == read and set(read) == {4, 8}
    assert all(map(torch.equal, other.model.parameters(), task.model.parameters()))
