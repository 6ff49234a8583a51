"""find_feasible under callables with thousands of outputs."""

import pytest
import torch

from tests.feasibility.test_feasible_networks import counted, flat, network
from torch_slip import SLIPAdam, find_feasible
from torch_slip.constraints import Between, Box, Equal, L2Ball, Orthonormal, SpectralNorm
from torch_slip.errors import InfeasibleError, RestoredWarning


def model_and_outputs():
    """A network, and its outputs on 2,000 samples, shifted so that a tenth are above 0."""
    model, inputs = network(4, 16, 1), torch.randn(2000, 4)
    limit = model(inputs).quantile(0.9).item()
    return model, lambda: model(inputs)[:, 0] - limit


@pytest.mark.parametrize("decades", [0, 12])
def test_it_takes_tens_of_calls_and_moves_little_at_any_scales(decades):
    model, outputs = model_and_outputs()
    scales = 10 ** (decades * (torch.rand(2000) - 0.5))
    by_the_bias, scaled = outputs().max().item(), counted(lambda: scales * outputs())
    distance = find_feasible(model.parameters(), [scaled])
    assert outputs().max() < 0 and scaled.calls < 50 and distance < 0.6 * by_the_bias


def beside(model):
    """Constraints on the same parameters, each with a check."""
    first, knots = model[0].weight, torch.eye(4)[:3]
    heights = model(knots).detach() - 0.3
    return {
        "L2Ball": (L2Ball(model.parameters(), 2.0), lambda: flat(model).norm() < 2),
        "Box": (Box(first, -0.2, 0.2), lambda: first.abs().max() < 0.2),
        "SpectralNorm": (
            SpectralNorm(first, 0.8),
            lambda: torch.linalg.matrix_norm(first, 2) < 0.8,
        ),
        "Orthonormal": (
            Orthonormal(first),
            lambda: (first.T @ first - torch.eye(4)).abs().max() < 1e-5,
        ),
        "Equal": (
            Equal(lambda: model(knots), heights),
            lambda: (model(knots) - heights).abs().max() < 1e-5,
        ),
    }


@pytest.mark.parametrize(
    "names", ["L2Ball Box", "SpectralNorm", "Orthonormal", "Equal Box", "Equal Orthonormal"]
)
def test_beside_sets_and_equalities(names):
    model, outputs = model_and_outputs()
    constraints, checks = zip(*map(beside(model).get, names.split()))
    calls = counted(outputs)
    find_feasible(model.parameters(), [calls, *constraints])
    assert outputs().max() < 0 and all(check() for check in checks) and calls.calls < 150


def test_points_that_must_keep_apart_without_a_second_derivative():
    x = torch.rand(60, 2, generator=torch.Generator().manual_seed(0)).requires_grad_()
    gaps = counted(lambda: torch.pdist(x))
    distance = find_feasible([x], [Between(gaps, lower=0.1), Box(x, 0, 1)])
    assert torch.pdist(x).min() > 0.1 and x.min() > 0 and x.max() < 1
    assert gaps.calls < 150 and distance < 0.1 * 60**0.5


def test_an_equality_with_many_outputs():
    torch.manual_seed(0)
    x = torch.randn(1000, 3, requires_grad=True)
    least = (x.norm(dim=1) - 1).norm()
    distance = find_feasible([x], [Equal(lambda: x.square().sum(1), 1)])
    assert (x.norm(dim=1) - 1).abs().max() < 1e-5 and distance < 1.01 * least


def test_a_set_that_is_far_beyond_the_size_of_the_start():
    model, outputs = model_and_outputs()
    find_feasible(model.parameters(), [lambda: 1e5 - outputs()])
    assert outputs().min() > 1e5


def test_a_step_restores_them():
    model, outputs = model_and_outputs()
    model(torch.ones(4)).sum().backward()
    with pytest.warns(RestoredWarning):
        SLIPAdam(model.parameters(), [outputs]).step()
    assert outputs().max() < 0


def test_the_outputs_in_conflict_are_named():
    model, outputs = model_and_outputs()
    start = flat(model)

    def contradictory():
        values = outputs()
        return torch.cat([values[:-1], 0.1 - values[1234:1235]]).view(2, 1000)

    calls = counted(contradictory)
    pair = r"\[1, (234|999)\]"
    with pytest.raises(InfeasibleError, match=f"in conflict, worst first, are {pair}, {pair}"):
        find_feasible(model.parameters(), [calls])
    assert flat(model).equal(start) and calls.calls < 2000
