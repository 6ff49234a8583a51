"""The projected sets on one matrix, each with a check, a projection and cones of the tests' own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import torch

from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import (
    Eigenvalues,
    L1Ball,
    Ordered,
    Orthonormal,
    Projected,
    SpectralNorm,
    UnitNorm,
)

OPTIMIZERS = {
    "adam": lambda params, constraints, **k: SLIPAdam(params, constraints, **{"lr": 0.05} | k),
    "momentum": lambda params, constraints, **k: SLIP(
        params, constraints, **{"lr": 0.02, "momentum": 0.9} | k
    ),
    "sgd": lambda params, constraints, **k: SLIP(params, constraints, **{"lr": 0.1} | k),
}


def judged(x):
    """``x`` as a user hands it to ``torch.linalg``, which takes no half precision."""
    return x.detach() if x.itemsize >= 4 else x.detach().float()


def ulps(x):
    return torch.finfo(x.dtype).eps * (32 if x.itemsize >= 4 else 1.1)


def is_orthonormal(x):
    a = x.detach().double().flatten(1)
    gram = a @ a.T if len(a) <= a.shape[1] else a.T @ a
    return (gram - torch.eye(len(gram))).abs().max() < ulps(x)


def has_spectrum(x, lower, upper):
    values = torch.linalg.eigvalsh(judged(x))
    return torch.equal(x, x.mT) and lower < values.min() and values.max() < upper


def semidefinite(matrix):
    """Clarabel's layout of a symmetric matrix."""
    rows, columns = torch.tril_indices(len(matrix), len(matrix))
    scale = torch.where(rows == columns, 1.0, torch.tensor(2.0, dtype=matrix.dtype).sqrt())
    return "PSDTriangleConeT", matrix[rows, columns] * scale


def spectral_cones(x, radius):
    above, below = (radius * torch.eye(n) for n in x.shape)
    return [semidefinite(torch.cat([torch.cat([above, x], 1), torch.cat([x.T, below], 1)]))]


def spectrum_cones(x, lower, upper):
    eye, skew = torch.eye(len(x)), (x - x.T)[tuple(torch.tril_indices(len(x), len(x), -1))]
    return [("ZeroConeT", skew), semidefinite(x - lower * eye), semidefinite(upper * eye - x)]


def at_least_0(*parts):
    return "NonnegativeConeT", torch.cat([part.flatten() for part in parts])


def l1_cones(x, spare, radius):
    return [at_least_0(spare - x, spare + x, radius - spare.sum())]


class Case(NamedTuple):
    build: Callable
    holds: Callable
    cones: Callable | None = None
    """From x and as many spare variables, affine expressions with the cones that they lie in."""


def on_the_disc(y):
    return y / y.norm().clamp_min(1)


CASES = {
    "SpectralNorm": Case(
        lambda x: SpectralNorm(x, 1.0),
        lambda x: torch.linalg.matrix_norm(judged(x).flatten(1), 2) < 1,
        lambda x, _: spectral_cones(x, 1.0),
    ),
    "Eigenvalues": Case(
        lambda x: Eigenvalues(x, 0.1, 1.0),
        lambda x: has_spectrum(x, 0.1, 1.0),
        lambda x, _: spectrum_cones(x, 0.1, 1.0),
    ),
    "L1Ball": Case(
        lambda x: L1Ball(x, 5.0),
        lambda x: torch.linalg.vector_norm(x, 1) < 5 and x.double().abs().sum() < 5,
        lambda x, spare: l1_cones(x, spare, 5.0),
    ),
    "Ordered": Case(
        lambda x: Ordered(x, gap=0.05),
        lambda x: (x.diff() > 0.05).all(),
        lambda x, _: [at_least_0(x.diff() - 0.05)],
    ),
    "Projected": Case(
        lambda x: Projected(x, on_the_disc),
        lambda x: x.double().norm() < 1 + ulps(x),
        lambda x, _: [("SecondOrderConeT", torch.cat([x.new_ones(1), x.flatten()]))],
    ),
    "UnitNorm": Case(
        UnitNorm, lambda x: (x.double().flatten(1).norm(dim=1) - 1).abs().max() < ulps(x)
    ),
    "Orthonormal": Case(Orthonormal, is_orthonormal),
}


def badly_scaled(shape, seed=0):
    """The curvatures, which span four decades, and the centre of a separable quadratic."""
    generator = torch.Generator().manual_seed(seed)
    curvature = 10 ** (4 * torch.rand(shape, generator=generator, dtype=torch.float64) - 2)
    return curvature, torch.randn(shape, generator=generator, dtype=torch.float64)


def quadratic(x, curvature, centre):
    return (curvature * (x - centre).square()).sum() / 2


def optimum(curvature, centre, cones):
    """Clarabel's least value of the quadratic within ``cones``, and the point that has it."""
    clarabel, sparse = pytest.importorskip("clarabel"), pytest.importorskip("scipy.sparse")
    n = centre.numel()

    def rows(v):
        return cones(*v.view(2, *centre.shape))

    def stacked(v):
        return torch.cat([part for _, part in rows(v)])

    origin = torch.zeros(2 * n, dtype=torch.float64)
    b = stacked(origin)
    A = torch.stack([b - stacked(unit) for unit in torch.eye(2 * n, dtype=torch.float64)], 1)
    kinds = [
        getattr(clarabel, kind)(int((2 * len(part)) ** 0.5) if "PSD" in kind else len(part))
        for kind, part in rows(origin)
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    P = sparse.diags(np.pad(curvature.flatten().numpy(), (0, n))).tocsc()
    q = np.pad(-(curvature * centre).flatten().numpy(), (0, n))
    A = sparse.csc_matrix(A.numpy())
    solution = clarabel.DefaultSolver(P, q, A, b.numpy(), kinds, settings).solve()
    assert "Solved" in str(solution.status)
    point = torch.tensor(solution.x[:n], dtype=torch.float64).view(centre.shape)
    return quadratic(point, curvature, centre).item(), point


def train(optimizer, loss, steps, holds):
    """Train with cosine decay, and check every iterate."""
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            assert holds(), step
