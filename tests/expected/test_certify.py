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
