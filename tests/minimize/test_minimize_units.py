"""Success depends on no unit, and is not claimed at a mere first guess or on a plateau."""

import pytest
import torch
from torch.testing import assert_close

from tests.pairing import paired
from torch_slip import minimize
from torch_slip.constraints import Box, LinearEquality

GRID = torch.linspace(4, 6, 80, dtype=torch.float64)


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def solve(objective, start, units, f_unit=1.0, constraints=lambda x, units: None):
    """Minimise ``f_unit`` times ``objective``(x / ``units``), and return x / ``units``."""
    units = tensor(units)
    x = (tensor(start) * units).requires_grad_()
    result = minimize(lambda: f_unit * objective(x / units), x, constraints(x, units))
    return x.detach() / units, result


def bell(p):
    return p[0] * (-((GRID - p[1]) / p[2]).square() / 2).exp()


def misfit(p):
    return (bell(p) - bell([1.0, 4.9, 0.2])).square().sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def positive(x, units):
    return Box(x, lower=0)


UNITS = [(1, 1, 1), (1e-9, 1, 1), (1e9, 1, 1), (1e-4, 1e-9, 1e-9), (1, 1e6, 1e-6), (0.05, 20, 1e12)]


@paired(units=UNITS, f_unit=[1e-18, 1.0, 1e18])
def test_a_peak_is_fitted_in_any_units(units, f_unit):
    p, result = solve(misfit, [1.3, 5.2, 0.35], units, f_unit, positive)
    assert result.success
    assert_close(p, tensor([1.0, 4.9, 0.2]), rtol=1e-5, atol=0)


@paired(units=UNITS, f_unit=[1e12, 1e-30])
def test_a_start_at_zero_which_shows_no_unit(units, f_unit):
    x, result = solve(rosenbrock, [0.0, 0.0, 0.0], units, f_unit)
    assert result.success
    assert_close(x, torch.ones_like(x), rtol=1e-4, atol=0)


@paired(units=UNITS[1:5], f_unit=[1e-12, 1e12])
def test_active_constraints_and_their_multipliers_in_any_units(units, f_unit):
    def constraints(x, units):
        equality = LinearEquality(x, tensor([0, 1, -2]) / units, 0.0)
        return [lambda: (x / units)[:2].square().sum() - 1, equality]

    def distance(x):
        return (x - tensor([3.0, 4.0, 0.4])).square().sum()

    x, result = solve(distance, [0.1, -0.2, -0.1], units, f_unit, constraints)
    assert result.success and x[:2].norm() < 1 and abs(x[1] - 2 * x[2]) < 1e-9
    assert_close(x, tensor([0.6, 0.8, 0.4]), rtol=1e-5, atol=0)
    assert result.multipliers[0].item() / f_unit == pytest.approx(4, rel=1e-4)


def test_many_variables_each_in_a_unit_of_its_own():
    units, target = torch.logspace(-5, 5, 500), torch.linspace(1, 2, 500, dtype=torch.float64)

    def objective(x):
        return (x - target).square().sum() + (x - target).diff().square().sum()

    x, result = solve(objective, torch.zeros(500), units)
    assert result.success
    assert_close(x, target, rtol=1e-4, atol=0)


def test_the_unit_of_the_objective_changes_no_iterate():
    (x, result), *others = (
        solve(rosenbrock, [0.1, 0.2], 1.0, 4.0**power, positive) for power in (0, -40, 40)
    )
    for other, its_result in others:
        assert other.equal(x) and its_result.steps == result.steps


def test_a_far_start_does_not_make_later_gradients_look_small():
    x, result = solve(lambda x: (x.exp() - 2 * x).sum(), [60.0], 1.0)
    assert result.success and x.exp().item() == pytest.approx(2)


@pytest.mark.parametrize("units", [(7e-10, 1e-6), (2e7, 5e-8)])
def test_a_start_on_the_bounds_which_is_moved_inside_by_a_margin_in_no_unit(units):
    x, result = solve(lambda x: (x - 1).square().sum(), [0.0, 0.0], units, 1.0, positive)
    assert result.success
    assert_close(x, torch.ones_like(x), rtol=1e-3, atol=0)


@pytest.mark.parametrize("start", [1e-30, 1e-200])
def test_a_start_that_is_tiny_by_chance(start):
    x, result = solve(lambda x: (x * (x - 2)).sum(), [start, 3 * start], 1.0, 1.0, positive)
    assert result.success
    assert_close(x, torch.ones_like(x), rtol=1e-6, atol=0)


def test_float32():
    units, x = torch.tensor([1e-5, 60]), torch.zeros(2, requires_grad=True)
    assert minimize(lambda: 1e8 * (1 + rosenbrock(x / units)), x).success
    assert_close(x.detach(), units, rtol=1e-2, atol=0)


def test_a_start_at_a_maximum_is_left():
    x, result = solve(lambda x: -x.square().sum(), [0.0], 1.0, 1.0, lambda x, _: Box(x, -1, 1))
    assert result.success and 1 - 1e-6 < x.abs() < 1


def test_a_kink_is_not_taken_for_a_large_curvature():
    x, result = solve(lambda x: torch.where(x > 3, x, 9 - 2 * x).sum(), [1.0], 1.0)
    assert result.status == "stalled" and "kink" in result.message
    assert x.item() == pytest.approx(3)


def test_a_first_step_does_not_jump_over_a_narrow_well():
    """Downhill of the well, f levels off at a value between the start's and the well's."""

    def well(x):
        return (0.5 * (x - 100).sigmoid() - (-(x - 100).square()).exp()).sum()

    x, result = solve(well, [101.2], 1.0)
    assert result.success and abs(x.item() - 100) < 0.2


@pytest.mark.parametrize("centre", [7.0, 9.0, 30.0], ids=["low", "faint", "underflown"])
def test_a_start_on_a_plateau_is_left_or_reported(centre):
    _, result = solve(misfit, [1.0, centre, 0.2], 1.0)
    if result.success:
        assert result.fun < 1e-10
    else:
        assert "plateau" in result.message or result.status == "max_steps"


def test_a_level_that_is_neared_but_never_reached_is_no_minimum():
    x, result = solve(lambda x: (1 + x**-1.5).sum(), [1.0], 1.0, constraints=positive)
    assert x > 1e6 and not result.success and "plateau" in result.message


def test_a_well_far_deeper_than_its_rim_is_not_unbounded():
    x, result = solve(lambda x: -(-x.square().sum()).exp(), [10.0], 1.0)
    assert result.success and x.abs() < 1e-4


def test_an_objective_that_overflows_is_unbounded():
    assert solve(lambda x: -x.exp().sum(), [1.0], 1.0)[1].status == "unbounded"


def test_a_loss_that_is_level_at_zero_is_minimal():
    x, result = solve(lambda x: (1 - x).relu().sum(), [-2.0, 0.5], 1.0)
    assert result.success and result.fun == 0 and x.min() >= 1
