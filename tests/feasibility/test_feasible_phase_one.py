"""method="phase1" against a plain transcription of the paper's Algorithm 2."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from torch_slip import find_feasible
from torch_slip.constraints import Between, Box, LinearEquality


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def algorithm_2(c, A, b, x, margin):
    """The four block rows as printed, with exact second derivatives. Returns x and the steps."""
    x = x - A.pinverse() @ (A @ x - b)
    s = (-c(x)).clamp_min(1)
    z, tau, sizes = 1 / s, 1.0, [len(x), len(s), len(b), len(s)]
    n, m, p, _ = sizes
    eye, zeros = (lambda k: torch.eye(k).double()), (lambda *k: torch.zeros(*k).double())
    for step in range(1000):
        if (c(x) <= -margin).all():
            return x, step
        J, H = jacobian(c, x), eye(n) + hessian(lambda v, z=z: z @ c(v), x)
        H = H + max(0, 1e-4 - torch.linalg.eigvalsh(H)[0]) * eye(n)
        rows = [
            [H, zeros(n, m), A.T, J.T],
            [zeros(m, n), (s**-2).diag(), zeros(m, p), eye(m)],
            [A, zeros(p, m + p + m)],
            [J, eye(m), zeros(m, p + m)],
        ]
        matrix = torch.cat([torch.cat(row, 1) for row in rows])
        right = torch.cat([J.T @ z, z - 1 / s, zeros(p), c(x) + s])
        dx, ds, _, dz = torch.linalg.solve(matrix, -right).split(sizes)
        slope, curvature = -(ds / s).sum(), dx @ H @ dx + (ds / s).square().sum()
        violation = (c(x) + s).abs().sum()
        if slope + curvature > 0 and tau > 0.5 * violation / (slope + curvature):
            tau = (1 - 1e-6) * 0.5 * violation / (slope + curvature)
        predicted = violation - tau * (slope + curvature / 2)

        def merit(x, s, tau=tau):
            return (c(x) + s).abs().sum() - tau * s.log().sum()

        alpha = min([1.0, *(-0.9 * s / ds)[ds < 0].tolist()])
        while merit(x + alpha * dx, s + alpha * ds) > merit(x, s) - 1e-4 * alpha * predicted:
            alpha /= 2
        x, s, z = x + alpha * dx, s + alpha * ds, z + alpha * dz
    raise AssertionError("the transcription ran out of steps")


@pytest.mark.parametrize("start", [(3, -2, 1), (-4, 0.5, 6), (0.1, 5, -3)])
def test_it_ends_where_the_transcription_does(start):
    A, b, x = tensor(1, 2, -1)[None], tensor(0.5), tensor(*start).requires_grad_()

    def curved(v):
        return torch.stack([v.square().sum() - 4, 0.1 - v[0] * v[1]])

    def rows(v):
        return torch.cat([curved(v), 0.5 - v[2:], v[2:] - 0.75])

    expected, steps = algorithm_2(rows, A, b, tensor(*start), 1e-4 * tensor(1, 1, 0.25, 0.25))
    constraints = [lambda: curved(x), Between(lambda: x[2], 0.5, 0.75), LinearEquality(x, A, b)]
    find_feasible([x], constraints, method="phase1")
    assert steps > 1
    torch.testing.assert_close(x.detach(), expected, atol=1e-5, rtol=0)


def point_after_the_equality(value, make):
    """x[0], from a start whose projection on an equality puts it at ``value``."""
    x = tensor(value + 1, -value + 1).requires_grad_()
    find_feasible([x], [make(x), LinearEquality(x, [1.0, 1.0], 0.0)], method="phase1")
    assert abs(x.sum()) < 1e-12
    return x[0].item()


@pytest.mark.parametrize(
    ("make", "margin"),
    [
        (lambda x: lambda: x[0], 1e-4),
        (lambda x: Box(x, upper=tensor(0, torch.inf)), 1e-4),
        (lambda x: Between(lambda: x[0], upper=0), 1e-4),
        (lambda x: Between(lambda: x[0], -50, 0), 1e-4),
        (lambda x: Between(lambda: x[0], -0.01, 0), 1e-6),
        (lambda x: Box(x, tensor(-0.01, -9), tensor(0, 9)), 1e-6),
    ],
    ids=["callable", "bound", "one side", "wide interval", "narrow interval", "narrow box"],
)
def test_it_stops_exactly_when_the_margin_is_met(make, margin):
    assert point_after_the_equality(-1.01 * margin, make) == pytest.approx(-1.01 * margin)
    assert point_after_the_equality(-0.99 * margin, make) < -1.01 * margin


def test_a_set_thinner_than_the_margins_still_gets_a_point():
    x = tensor(3.0).requires_grad_()
    find_feasible([x], [lambda: x - 1e-5, lambda: -x], method="phase1")
    assert 0 < x < 1e-5


def test_float32():
    x = torch.tensor([3.0, -2.0, 1.0], requires_grad=True)
    constraints = [lambda: x.square().sum() - 1, LinearEquality(x, [1.0, 1.0, 1.0], 1.0)]
    find_feasible([x], [*constraints, Box(x, lower=0)], method="phase1")
    assert x.square().sum() <= 1 - 1e-4 and x.min() >= 1e-4 and abs(x.sum() - 1) < 1e-6
