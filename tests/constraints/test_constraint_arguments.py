"""What the built-in constraints accept, what they refuse, and the shapes of their multipliers."""

import math

import pytest
import torch

from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import (
    Between,
    Box,
    L2Ball,
    LinearEquality,
    LinearInequality,
    MaxNorm,
    SecondOrderCone,
    Simplex,
)

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


def pushed(constraint, shape=(2, 3), kind=SLIP, steps=3):
    x = torch.nn.Parameter(torch.full(shape, 0.1))
    optimizer = kind([x], [constraint(x)], lr=0.5)
    for _ in range(steps):
        x.grad = -torch.ones_like(x)
        optimizer.step()
    return x.detach(), optimizer


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda x: L2Ball(x, 0), "radius"),
        (lambda x: L2Ball(x, math.nan), "radius"),
        (lambda x: L2Ball([], 1), "no tensor"),
        (lambda x: L2Ball(x, 1, center=torch.zeros(4)), "center"),
        (lambda x: L2Ball(x[0], 1), "view, a slice"),
        (lambda x: L2Ball(torch.ones(3), 9), "no optimized parameter"),
        (lambda x: MaxNorm(x, -1), "max_norm"),
        (lambda x: MaxNorm(x, 1, dim=2), "dim"),
        (lambda x: Box(x, 1, 0), "lower <= upper"),
        (lambda x: Box(x, math.nan), "NaN"),
        (lambda x: Box(x, torch.zeros(4)), "broadcast"),
        (lambda x: Box(x, 1, 1 + 1e-12), "no torch.float32 number"),
        (lambda x: Simplex([x, x]), "needs a tensor"),
        (lambda x: Box(x, upper=x), "trained parameter as its limit"),
        (SecondOrderCone, "vector"),
        (lambda x: LinearInequality(x, torch.ones(2, 5), 1), r"needs \(rows, 6\)"),
        (lambda x: LinearInequality(x, torch.ones(2, 6), [1, 2, 3]), "broadcast"),
        (lambda x: LinearEquality(x, torch.ones(2, 6), [1, 2]), "inconsistent"),
        (lambda x: Between(x.sum, 1, 1), "equal bounds"),
        (lambda x: Between(x.sum(), 0, 1), "must be a callable"),
    ],
)
def test_refusals(constraint, message):
    with pytest.raises(ValueError, match=message):
        pushed(constraint)


@pytest.mark.parametrize(
    ("constraint", "shape"),
    [
        (lambda x: L2Ball(x, 1), ()),
        (lambda x: MaxNorm(x, 1, dim=-1), (3,)),
        (lambda x: Box(x, 0, 1), (2, 2, 3)),
        (lambda x: Box(x, upper=1), (2, 3)),
        (Simplex, (2, 3)),
        (lambda x: lambda: x - 1, (2, 3)),
        (lambda x: Between(lambda: x.sum(1), -1, 1), (2, 2)),
        (lambda x: LinearEquality(x, torch.ones(4, 6), 1), (4,)),
    ],
)
def test_a_multiplier_has_the_shape_of_its_constraint(constraint, shape):
    (multipliers,) = pushed(constraint)[1].info.multipliers
    assert multipliers.shape == shape


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_bounds_may_be_tensors_infinite_or_equal(kind):
    lower, upper = torch.tensor([0, 0.3, -math.inf]), torch.tensor([1, 0.3, math.inf])
    x, _ = pushed(lambda x: Box(x, lower, upper), kind=kind)
    assert ((x[:, 0] > 0.99) & (x[:, 0] < 1)).all() and (x[:, 1] == 0.3).all()
    assert x[:, 2].tolist() == pytest.approx([1.6, 1.6])


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
@pytest.mark.parametrize("constraint", [lambda x: L2Ball(x, 1), lambda x: Box(x, upper=1)])
def test_a_parameter_without_dimensions(constraint, kind):
    x, _ = pushed(constraint, (), kind, steps=5)
    assert 0.99 < x < 1


def test_a_centre_given_as_the_parameters_is_copied():
    x, _ = pushed(lambda x: L2Ball(x, 0.5, center=x), steps=10)
    assert 0.49 < (x - 0.1).norm() < 0.5


@pytest.mark.parametrize("layout", ["coo", "csr", "scipy"])
def test_sparse_matrices_mean_the_same_as_dense_ones(layout):
    dense = torch.eye(6)[:2] + torch.eye(6)[2:4]
    if layout == "scipy":
        sparse = pytest.importorskip("scipy.sparse").csr_matrix(dense.numpy())
    else:
        sparse = dense.to_sparse(layout=getattr(torch, f"sparse_{layout}"))
    x, _ = pushed(lambda x: LinearInequality(x, sparse, 1))
    assert (dense @ x.flatten() < 1).all()
    torch.testing.assert_close(x, pushed(lambda x: LinearInequality(x, dense, 1))[0])


@pytest.mark.parametrize("make", [torch.ones, lambda n: torch.ones(n).numpy(), lambda n: [1.0] * n])
@pytest.mark.parametrize(
    "constraint",
    [
        lambda x, limit: Box(x, upper=limit),
        lambda x, limit: Between(x.clone, upper=limit),
        lambda x, limit: LinearInequality(x, torch.eye(2), limit),
    ],
)
def test_a_limit_that_is_edited_in_place(constraint, make):
    limit = make(2)
    x, optimizer = pushed(lambda x: constraint(x, limit), (2,))
    limit[0] = 0.25
    optimizer.step()
    assert 0.24 < x[0] < 0.25 and 0.99 < x[1] < 1


def test_a_centre_that_is_moved():
    x, optimizer = pushed(lambda x: L2Ball(x, 1))
    optimizer.constraints[0].center = torch.full((3,), -2.0)
    optimizer.step()
    assert 0.99 < (x + 2).norm() < 1


def test_a_callable_that_takes_gradients_of_its_inputs():
    def slopes(w):
        inputs = torch.linspace(-1, 1, 3, requires_grad=True)
        return torch.autograd.grad((w * inputs).tanh().sum(), inputs, create_graph=True)[0]

    x, _ = pushed(lambda w: lambda: slopes(w) - 0.5, ())
    assert 0.49 < slopes(x).max() < 0.5


def test_a_long_simplex_in_float16():
    x = torch.nn.Parameter(torch.full((50_000,), 2e-5, dtype=torch.float16))
    optimizer = SLIP([x], [Simplex(x)], lr=1.0)
    x.grad = -torch.arange(len(x)).lt(2).half()
    optimizer.step()
    assert x.min() > 0 and x[:2].min() > 0.49 and abs(x.double().sum() - 1) < 2e-3
