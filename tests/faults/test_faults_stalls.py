"""Training never stalls in silence, and a run that has merely converged is left in peace."""

import warnings

import pytest
import torch

from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import Box, L2Ball
from torch_slip.errors import StallWarning

pytestmark = pytest.mark.parametrize("optimizer", [SLIP, SLIPAdam])

TARGET = torch.randn(50, generator=torch.Generator().manual_seed(1))


def descend(
    optimizer, start, below, target, *, build=None, lr=0.05, dtype=torch.float32, steps=120
):
    """The iterates towards ``target`` with ``below(x)`` < 0, and the warnings about stalls."""
    x = torch.as_tensor(start, dtype=dtype).clone().requires_grad_()

    def limit():
        return below(x)

    bystander = torch.zeros(1, requires_grad=True)
    constraints = [Box(bystander, -1, 1), limit if build is None else build(x)]
    optimizer, points = optimizer([x, bystander], constraints, lr=lr), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            x.grad = (x.detach().double() - torch.as_tensor(target)).to(dtype)
            optimizer.step()
            points.append(x.detach().to(torch.float64, copy=True))
            assert (below(points[-1]) < 0).all()
    return torch.stack(points), [str(w.message) for w in caught if w.category is StallWarning]


def cusp(x):
    return torch.stack([x[1] - x[0] ** 3, -x[1] - x[0] ** 3])


@pytest.mark.parametrize(
    ("start", "below", "target"),
    [
        pytest.param(torch.zeros(50), lambda x: x.abs().sum() - 3, TARGET, id="sum_of_kinks"),
        pytest.param(torch.zeros(50), lambda x: x.abs().max() - 0.5, TARGET, id="maximum"),
        pytest.param([0.0, 0.0], lambda x: 1e-3 * x.sum() - 1 + 2 * (x[0] > 0.5), 2.0, id="jump"),
    ],
)
def test_a_cut_step_warns_once_with_the_constraint_and_a_remedy(optimizer, start, below, target):
    _, (message,) = descend(optimizer, start, below, target, steps=300)
    assert "constraint 1 (limit)" in message and "kink" in message and "Smooth it" in message


def test_a_degenerate_corner_is_approached_to_within_a_few_steps(optimizer):
    points, _ = descend(optimizer, [0.5, 0.0], cusp, [-1.0, 0.0], lr=0.03, steps=150)
    assert points[50:].abs().max() < 0.12 and points[:, 0].min() < 0.03


def test_one_row_for_each_piece_cures_a_maximum(optimizer):
    points, messages = descend(
        optimizer, torch.zeros(4), lambda x: torch.cat([x, -x]) - 0.5, [2.0, -1.0, 1.0, 0.2]
    )
    assert not messages
    assert points[-1].tolist() == pytest.approx([0.5, -0.5, 0.5, 0.2], abs=1e-2)


@pytest.mark.parametrize(
    ("dtype", "size", "lr"),
    [(torch.bfloat16, 1.0, 1e-4), (torch.float16, 1.0, 1e-5), (torch.float32, 1e6, 1e-3)],
    ids=str,
)
def test_steps_below_the_resolution_warn_once(optimizer, dtype, size, lr):
    def run(dtype):
        problem = [size, size], lambda x: x - 9 * size, size + 5
        return descend(
            optimizer, *problem, build=lambda x: Box(x, upper=9 * size), lr=lr, dtype=dtype
        )

    points, (message,) = run(dtype)
    assert (points == size).all()
    assert "constraint 1 (Box)" in message and "resolution" in message and "wider dtype" in message
    points, messages = run(torch.float64)
    assert (points[-1] > size).all() and not messages


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    ("below", "build", "solution"),
    [
        pytest.param(lambda x: x.norm() - 1, lambda x: L2Ball(x, 1.0), 0.5, id="ball"),
        pytest.param(lambda x: x.double().square().sum() - 1, None, 0.5, id="callable"),
        pytest.param(lambda x: x - 1, lambda x: Box(x, upper=1.0), 1.0, id="vertex"),
        pytest.param(lambda x: x - 9, lambda x: Box(x, upper=9.0), 3.0, id="interior"),
    ],
)
def test_convergence_is_no_stall(optimizer, below, build, solution, dtype):
    points, messages = descend(
        optimizer, torch.zeros(4), below, 3.0, build=build, lr=0.2, dtype=dtype
    )
    assert not messages
    assert points[-1].tolist() == pytest.approx([solution] * 4, rel=0.03)


def test_a_cusp_does_not_throw_the_parameters_away(optimizer):
    """In float32, the two gradients there are opposite to within rounding."""
    points, _ = descend(optimizer, [0.5, 0.0, 0.0], cusp, [-1.0, 0.0, 50.0], lr=0.01)
    assert points[:, :2].abs().max() <= 0.5


def test_a_gradient_spike_is_no_stall(optimizer):
    """Momentum presses on the boundary a million times harder than usual, for many steps."""
    x = torch.zeros(50, requires_grad=True)
    options = {"momentum": 0.9} if optimizer is SLIP else {}
    optimizer = optimizer([x], lambda: x.pow(4).sum() - 1, lr=1e-2, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", StallWarning)
        for step in range(150):
            x.grad = (x.detach() - TARGET) * (1e6 if step == 30 else 1)
            optimizer.step()
            assert x.detach().double().pow(4).sum() < 1
