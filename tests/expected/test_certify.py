"""``certify``: its bounds, how often a violation passes, and what it refuses."""

import math

import pytest
import torch
from scipy import stats
from torch import nn

from torch_slip import certify
from torch_slip.constraints import Between, Expected
from torch_slip.errors import ConstraintError


def given(values, lower=None, upper=None, **options):
    """The certificate for batches whose values are these."""
    return certify(Expected(lambda value: value, lower, upper), list(values), **options)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("count", [10, 11, 300])
def test_the_default_is_students_t_over_all_rows_at_once(count):
    values = normal(count, 2, 2)
    result = given(values, -5, 5, confidence=0.9)
    lower, upper = stats.t.interval(1 - 0.1 / 4, count - 1, values.mean(0), stats.sem(values))
    torch.testing.assert_close(result.lower, torch.tensor(lower))
    torch.testing.assert_close(result.upper, torch.tensor(upper))
    assert torch.allclose(result.estimate, values.mean(0))
    assert result and result.holds and result.approximate
    assert not given(values, upper=result.upper - 1e-6 * torch.eye(2), confidence=0.9)
    assert not given(values, lower=result.lower + 1e-6, confidence=0.9)


@pytest.mark.parametrize(
    ("draw", "mean", "ends"),
    [
        (lambda: torch.randn(12), 0.0, None),
        (lambda: torch.empty(30).exponential_(), 1.0, None),
        (lambda: (torch.rand(40) < 0.02).float(), 0.02, None),
        (lambda: (torch.rand(40) < 0.02).float(), 0.02, (0, 1)),
        (lambda: (torch.rand(3) < 0.5).float(), 0.5, (0, 1)),
        (lambda: (torch.rand(100) < 0.05).float(), 0.05, (0, 1)),
    ],
    ids=["normal", "skewed", "rare", "rare in range", "three in range", "seldom in range"],
)
def test_a_true_violation_passes_no_more_often_than_allowed(draw, mean, ends):
    """The true mean is on the bound, which is the hardest violation to catch."""
    torch.manual_seed(0)

    def passes():
        try:
            return given(draw(), upper=mean, confidence=0.9, range=ends).holds
        except ConstraintError as error:
            assert "Student's t" in str(error)
            return False

    assert sum(passes() for _ in range(100)) <= 10


def test_the_bound_for_a_range_is_near_the_best_possible():
    """With no event in n batches, no valid bound is below 1 - risk^(1/n)."""
    result = given(torch.zeros(200), upper=0.03, range=(0, 1))
    least = 1 - 0.025 ** (1 / 200)
    assert result.holds and not result.approximate and result.lower == 0
    assert least <= result.upper < 1.2 * least
    narrow = given(0.3 + 0.02 * normal(500, 2), upper=0.32, range=(torch.tensor([-1, 0]), 1))
    assert narrow.holds and (narrow.lower > 0.28).all()


def test_nan_is_no_observation():
    values = normal(40, 2)
    values[::2, 1] = math.nan
    result, alone = given(values, upper=9), given(values[1::2, 1], upper=9, confidence=0.975)
    assert result.batches.tolist() == [40, 20] and result.upper[1] == pytest.approx(alone.upper)
    assert not given([torch.tensor(math.nan)] * 20, upper=0.5, range=(0, 1))


def test_the_model_and_its_gradients_are_left_alone():
    model, rows = nn.Sequential(nn.Linear(3, 1), nn.Dropout()), normal(640, 3).float()
    model(rows).sum().backward()
    before = [(p.clone(), p.grad.clone()) for p in model.parameters()]
    assert certify(Expected(lambda x: model(x).mean(), upper=2), rows.split(16))
    torch.testing.assert_close([(p, p.grad) for p in model.parameters()], before, atol=0, rtol=0)
    model.append(nn.BatchNorm1d(1))
    with pytest.raises(ConstraintError, match="BatchNorm"):
        certify(Expected(lambda x: model(x).mean(), upper=2), rows.split(16))
    assert model.training and model[2].num_batches_tracked == 0


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (normal(9), {}, "too few batches.*range="),
        (torch.zeros(50), {}, "too rare.*50 of 50"),
        (torch.eye(50)[0], {}, "too rare.*49 of 50"),
        ((2 * normal(50)).exp(), {}, "too skewed"),
        ([], {}, "no batches"),
        ([1.0], {}, "floating-point tensor"),
        ([torch.zeros(1), torch.zeros(2)], {}, "changed shape"),
        (torch.tensor([0, math.inf]), {}, "infinite on batch 1"),
        (torch.tensor([0, 1.5]), {"range": (0, 1)}, "1.5 for output 0, outside range"),
        (normal(20), {"range": (1, 0)}, "two finite ends"),
        (normal(20), {"range": 1}, "two finite ends"),
        (normal(20), {"confidence": 95}, "Write 95% as 0.95"),
    ],
)
def test_a_refusal_gives_its_reason(values, options, message):
    with pytest.raises(ConstraintError, match=message):
        given(values, upper=1, **options)


@pytest.mark.parametrize("kind", [Between, Expected])
def test_it_needs_a_function_of_a_batch(kind):
    with pytest.raises(ConstraintError, match="Expected whose function takes a batch"):
        certify(kind(lambda: torch.zeros(()), upper=1), [1, 2])


def four_fifths(count, size):
    """The means of batches in which a group is chosen at 0.8 times the others' rate of 0.2."""
    group = (torch.rand(count) < 0.5).float()
    chosen = (torch.rand(count) < 0.2 - 0.04 * group).float()
    columns = torch.stack([chosen * group, group, chosen * (1 - group), 1 - group], 1)
    return columns.view(-1, size, 4).mean(1)


def ratio(means):
    return (means[0] / means[1]) / (means[2] / means[3])


@pytest.mark.parametrize("size", [20, 100])
def test_the_interval_for_a_ratio_of_means_covers_it(size):
    torch.manual_seed(0)
    rule, covered = Expected(lambda means: means, lower=0.8, combine=ratio), 0
    for _ in range(100):
        result = certify(rule, list(means := four_fifths(1200, size)), confidence=0.9)
        assert result.estimate == pytest.approx(float(ratio(means.mean(0))), abs=1e-5)
        covered += bool(result.lower < 0.8 < result.upper)
    assert 83 <= covered <= 97
    with pytest.raises(ConstraintError, match="range= with combine="):
        certify(rule, list(means), range=(0, 1))


def test_combine_does_not_take_a_missing_mean_for_an_exact_one():
    values = normal(400, 2)
    values[100:, 1] = math.nan
    plain = given(values[:100, 1], upper=9)
    second = certify(Expected(lambda x: x, upper=9, combine=lambda m: m[1]), list(values))
    assert second.upper == pytest.approx(float(plain.upper), abs=0.01)


def test_printing_gives_each_outputs_interval_and_verdict():
    result = given(normal(100, 3), upper=torch.tensor([1.0, 0, -1]))
    head, _, *lines = str(result).splitlines()
    assert head.startswith("Not certified at 95%")
    assert [line.split()[-1] for line in lines] == ["holds", "undecided", "violated"]
    assert f"[{result.lower[2]:.4g}, {result.upper[2]:.4g}]" in lines[2]
