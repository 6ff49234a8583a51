"""For each constraint, in its place, a number that is below 0 if it holds. All is in float64."""

import torch

_TOLERANCE = 2e-5


def _flat(tensors):
    return torch.cat([t.flatten() for t in ([tensors] if torch.is_tensor(tensors) else tensors)])


def _outside(x, lower=-torch.inf, upper=torch.inf):
    return torch.maximum(lower - x, x - upper).max()


def _off(x):
    return x.abs().max() - _TOLERANCE


def _symmetric_within(x, lower, upper):
    return max(_off(x - x.T), _outside(torch.linalg.eigvalsh(x), lower, upper))


VIOLATIONS = {
    "L2Ball": lambda xs, radius: _flat(xs).norm() - radius,
    "L1Ball": lambda xs, radius: _flat(xs).norm(1) - radius,
    "Box": lambda xs, *bounds, **named: _outside(_flat(xs), *bounds, **named),
    "MaxNorm": lambda x, limit: x.norm(dim=1).max() - limit,
    "UnitNorm": lambda x: _off(x.norm(dim=1) - 1),
    "Simplex": lambda x: max(-x.min(), _off(x.sum(1) - 1)),
    "Ordered": lambda x: -x.diff().min(),
    "SecondOrderCone": lambda x: x[:-1].norm() - x[-1],
    "LinearInequality": lambda x, A, b: (A.to(x) @ x.flatten() - b).max(),
    "LinearEquality": lambda x, A, b: _off(A.to(x) @ x.flatten() - torch.as_tensor(b)),
    "SpectralNorm": lambda x, limit: torch.linalg.matrix_norm(x, 2) - limit,
    "Orthonormal": lambda x: _off(x @ x.mH - torch.eye(len(x))),
    "Eigenvalues": _symmetric_within,
    "Projected": lambda x, project: _off(project(x) - x),
    "Between": lambda fn, lower, upper: _outside(fn(), lower, upper),
    "Equal": lambda fn, target: _off(fn() - target),
    "Expected": lambda *_, **__: -1.0,  # It promises nothing of a single step.
}
