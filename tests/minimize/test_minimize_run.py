"""How a run of minimize ends, what it reports, and what it refuses."""

import math

import pytest
import torch

from tests.pairing import paired
from torch_slip import MinimizeResult, minimize
from torch_slip.constraints import Box, L2Ball, LinearEquality
from torch_slip.errors import InfeasibleError


def parameter(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("max_steps", [0, 3, 1000])
def test_the_report_agrees_with_an_independent_evaluation(max_steps):
    x, calls = parameter(0.1, 0.2, 0.3), []
    a = torch.tensor([1.0, 2.0, -1.0], dtype=torch.float64)

    def objective():
        calls.append(x.detach().clone())
        return rosenbrock(x)

    def disc():
        return x.square().sum() - 1

    result = minimize(objective, [x], [disc, LinearEquality(x, a, 0.2)], max_steps)
    z, y = result.multipliers
    (gradient,) = torch.autograd.grad(rosenbrock(x) + z * disc() + y * (a @ x), x)
    assert result.stationarity == pytest.approx(gradient.abs().max().item(), abs=1e-12)
    assert result.complementarity == pytest.approx(-(z * disc()).item())
    assert result.feasibility < 1e-14
    assert result.evaluations == len(calls) > result.gradient_evaluations > result.steps
    assert x.grad is None
    assert isinstance(result, MinimizeResult)
    if max_steps < 1000:
        assert (result.success, result.status, result.steps) == (False, "max_steps", max_steps)
        assert "max_steps" in result.message
    else:
        assert (result.success, result.status) == (True, "converged")
        assert max(result.stationarity, result.complementarity) < 1e-6
        assert result.relative_stationarity < 1e-4


@pytest.mark.parametrize("max_steps", [0, 2, 6])
def test_relative_stationarity_is_the_papers(max_steps):
    a = torch.tensor([1.0, 2.0, -1.0], dtype=torch.float64)

    def run(steps):
        x = parameter(0.1, 0.2, 0.3)
        constraints = [L2Ball(x, 1.0), Box(x, lower=-0.5), LinearEquality(x, a, 0.2)]
        return x, minimize(lambda: rosenbrock(x), x, constraints, steps)

    def norm(x, mu):
        barrier = (1 - x.square().sum()).log() + (x + 0.5).log().sum()
        (gradient,) = torch.autograd.grad(rosenbrock(x) - mu * barrier, x)
        return (gradient - a * (a @ gradient) / (a @ a)).norm().item()

    (first, start), (last, result) = run(0), run(max_steps)
    expected = norm(last, result.mu) / min(norm(first, start.mu), norm(first, result.mu))
    assert result.relative_stationarity == pytest.approx(expected, rel=1e-6)


def test_a_looser_tolerance_stops_sooner():
    def steps(tolerance):
        x = parameter(0.1, 0.2, 0.3)
        return minimize(lambda: rosenbrock(x), x, L2Ball(x, 1.0), tolerance=tolerance).steps

    assert steps(1e-2) < steps(1e-10)


@paired(scale=[1e-6, 1.0, 1e6, 1.0], radius=[1.0, 5.0], dtype=[torch.float32, torch.float64])
def test_a_second_run_from_the_solution_succeeds(dtype, radius, scale):
    x = parameter(0.1, 0.2, 0.3, dtype=dtype)

    def objective():
        return scale * (rosenbrock(x) + x.sin().sum())

    first, second = (minimize(objective, x, L2Ball(x, radius)) for _ in range(2))
    assert first.success and second.success
    assert second.fun == pytest.approx(first.fun, rel=1e-5)


def test_a_start_next_to_the_wrong_bound():
    x = parameter(1e-200, 1 - 1e-16)
    result = minimize(lambda: x[1] - x[0], x, Box(x, 0, 1))
    assert result.success and result.fun == pytest.approx(-1, abs=1e-7)


def test_a_start_at_a_stationary_point():
    x = parameter(0.0, 0.0)
    result = minimize(lambda: x.square().sum(), x, Box(x, -1, 2))
    assert result.success and x.abs().max() < 1e-7


def test_nothing_left_to_move():
    x, y = parameter(3.0, 4.0), parameter(0.0, 0.0)
    assert minimize(lambda: x.sum(), x, Box(x, 1, 1)).fun == 2
    result = minimize(lambda: y.prod(), y, [LinearEquality(y, torch.eye(2), 2.0), Box(y, 0)])
    assert result.success and result.fun == pytest.approx(4)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_an_objective_that_is_not_finite_in_places(bad):
    x, refused = parameter(0.9), []

    def objective():
        refused.append(x.item() <= 0)
        return torch.where(x > 0, 20 * x - x.log(), bad)

    result = minimize(objective, x)
    assert any(refused)
    assert result.success and x.item() == pytest.approx(0.05)


def test_a_constraint_that_is_nan_in_places():
    x = parameter(5.0)
    result = minimize(lambda: x.sum(), x, lambda: -x.log() - 3)
    assert result.success and math.exp(-3) < x.item() < math.exp(-3) + 1e-7


def test_a_start_outside_the_bounds_where_a_constraint_is_undefined():
    x = parameter(-5.0)
    result = minimize(lambda: x.sum(), x, [lambda: 2 - x.sqrt(), Box(x, lower=0)])
    assert result.success and 4 < x.item() < 4 + 1e-6


def test_a_wall_of_nan_is_no_success():
    x = parameter(1.0)
    result = minimize(lambda: torch.where(x > 0.5, x, math.nan), x)
    assert (result.success, result.status) == (False, "stalled")
    assert 0.5 < result.fun == x.item() < 0.501


def test_a_wrong_gradient_is_no_success():
    x = parameter(1.0, 2.0)
    result = minimize(lambda: 2 * x.detach().square().sum() - x.square().sum(), x)
    assert (result.success, result.status) == (False, "stalled")
    assert result.fun == pytest.approx(5)


@paired(power=[1, 2, 3], dtype=[torch.float32, torch.float64])
def test_an_unbounded_problem(dtype, power):
    x = parameter(1.0, 0.5, dtype=dtype)
    result = minimize(lambda: x[1] - x[0] ** power, x, Box(x, lower=0))
    assert (result.success, result.status) == (False, "unbounded")
    assert x.isfinite().all() and x.min() > 0


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("culprit", ["objective", "constraint"])
def test_an_exception_leaves_the_last_accepted_point(error, culprit):
    def run(x, max_steps, fails_at=None):
        calls = []

        def counted(name, value):
            calls.append(name)
            if name == culprit and calls.count(name) == fails_at:
                raise error
            return value

        minimize(
            lambda: counted("objective", rosenbrock(x)),
            x,
            lambda: counted("constraint", x.square().sum() - 1),
            max_steps,
        )
        return calls.count(culprit)

    x, points = parameter(-0.5, 0.5), [parameter(-0.5, 0.5), parameter(-0.5, 0.5)]
    calls = run(points[0], 4)
    run(points[1], 5)
    with pytest.raises(error):
        run(x, 1000, fails_at=calls + 1)
    assert x.equal(points[0]) or x.equal(points[1])
    assert x.square().sum() < 1 and torch.is_grad_enabled()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_runs_with_gradients_off(mode):
    x = parameter(0.0)
    with mode():
        result = minimize(lambda: (x - 2).square(), x, Box(x, upper=1))
    assert result.fun == pytest.approx(1)


def test_half_precision():
    x = parameter(0.1, 0.1, dtype=torch.bfloat16)
    result = minimize(lambda: (x.float() - 2).square().sum(), x, Box(x, -1, 1))
    assert result.success and x.min() > 0.95 and x.max() < 1


def test_an_empty_set_raises_before_the_objective_is_called():
    x, calls = parameter(3.0), []
    with pytest.raises(InfeasibleError):
        minimize(lambda: calls.append(1) or x.sum(), x, lambda: x.square() + 1)
    assert x.item() == 3 and not calls


def backward_inside(x):
    loss = x.square().sum()
    loss.backward()
    return loss


@pytest.mark.parametrize(
    ("objective", "error", "words"),
    [
        (lambda x: x, ValueError, r"shape \(2,\).*\.sum\(\)"),
        (lambda x: x.sum().item(), ValueError, "returned a float"),
        (lambda x: x.detach().sum(), ValueError, "depends on none"),
        (lambda x: x.sum() * math.nan, ValueError, "nan at the first feasible point"),
        (lambda x: x.sum() + torch.rand(()), ValueError, "random"),
        (lambda x: x[1].sqrt(), ValueError, "gradient .* not finite"),
        (backward_inside, RuntimeError, "without calling backward"),
    ],
)
def test_a_bad_objective_is_explained_and_moves_nothing(objective, error, words):
    x = parameter(3.0, 0.0)
    with pytest.raises(error, match=words):
        minimize(lambda: objective(x), x, L2Ball(x, 1.0))
    assert x.tolist() == [3, 0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective": torch.ones(())}, "not a callable"),
        ({"objective": lambda x: x.sum()}, "called with none"),
        ({"params": torch.ones(2)}, "requires_grad_"),
        ({"params": parameter(math.nan)}, "NaN"),
        ({"max_steps": -1}, "max_steps"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": math.nan}, "tolerance"),
    ],
)
def test_bad_arguments(changes, words):
    x = parameter(1.0)
    with pytest.raises(ValueError, match=words):
        minimize(**{"objective": lambda: x.square().sum(), "params": x, **changes})
