"""The subproblem for a few rows, solved on the host from Gram products in plain floats.

For so few numbers, Python's own arithmetic is several times faster than tensor operations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from operator import mul

from .._gamma import longest_fraction

Matrix = list[list[float]]

_TINY = 1e-290
_WARM_ITERATIONS = 8
_COLD_ITERATIONS = 120


@dataclass
class Products:
    """Inner products over the tensors that exactly the constraints in ``rows`` read."""

    rows: list[int]
    gram: Matrix
    """J W Jᵀ."""
    slope: list[float]
    """J u."""
    energy: float
    """‖u‖² in the norm of 1/W."""


@dataclass
class Direction:
    """The step d(z) = (u − WJᵀz)/(1 + κᵀz), by what it does to each row."""

    z: list[float]
    shrinks: list[float]
    """1/(1 + κᵀz) for each of the products."""
    slope: list[float]
    """J d."""
    length: list[float]
    """‖d‖² over each row's own tensors."""
    gram: list[float]
    """The diagonal of J W Jᵀ."""

    def gamma(self, kappa: list[float], room: list[float]) -> float:
        """The paper's γ: the longest fraction of the step, up to 1, that the models allow."""
        rows = zip(self.slope, kappa, self.length, room)
        return min(1.0, *(longest_fraction(a, 0.5 * k * dd, r) for a, k, dd, r in rows))


def direction(
    products: list[Products], kappa: list[float], z: list[float], hessian: Matrix | None = None
) -> Direction:
    """The step for the multipliers ``z``. Adds the derivative of its slacks to ``hessian``."""
    found = Direction(z, [], [0.0] * len(z), [0.0] * len(z), [0.0] * len(z))
    for part in products:
        own, curves = [z[i] for i in part.rows], [kappa[i] for i in part.rows]
        shrink = 1 / (1 + sum(map(mul, curves, own)))
        slopes = [ju - sum(map(mul, row, own)) for ju, row in zip(part.slope, part.gram)]
        length = part.energy - sum(map(mul, part.slope, own)) - sum(map(mul, slopes, own))
        length, slopes = max(length, 0.0) * shrink * shrink, [a * shrink for a in slopes]
        found.shrinks.append(shrink)
        for place, (i, a, k, row) in enumerate(zip(part.rows, slopes, curves, part.gram)):
            found.gram[i] += row[place]
            found.slope[i] += a
            found.length[i] += length
            if hessian is not None:
                for j, b, c, g in zip(part.rows, slopes, curves, row):
                    hessian[i][j] += (g + a * c + b * k + length * k * c) * shrink
    return found


def _alone(gram: float, slope: float, energy: float, kappa: float, room: float, mu: float) -> float:
    """The z of a single row. Its slack is depth·(z − z0)(t + t0)/t², where t = 1 + κz."""
    depth = max(kappa * room + gram / 2, _TINY)
    t0 = math.sqrt(max(kappa * (kappa * energy + 2 * slope) + gram, 0.0) / (2 * depth))
    z0 = (kappa * energy / 2 + slope - room) / (depth * (t0 + 1))
    if gram == 0 and room > 0 and z0 < -1e100:
        return mu / room
    z = max(z0, 0.0)
    for _ in range(50):
        t = 1 + kappa * z
        product = mu * t / (depth * (1 + t0 / t))
        root = math.hypot(z0, 2 * math.sqrt(product))
        z, previous = (z0 + root) / 2 if z0 > 0 else 2 * product / (root - z0 + _TINY), z
        if abs(z - previous) <= 1e-9 * z:
            break
    return z


def solve_weights(
    products: list[Products], kappa: list[float], room: list[float], mu: float, noise: list[float]
) -> Direction:
    """The step whose multipliers have z·slack = μ, with each slack right to within ``noise``."""
    m = len(room)
    gram, slope, energy = [0.0] * m, [0.0] * m, [0.0] * m
    for part in products:
        for place, i in enumerate(part.rows):
            gram[i] += part.gram[place][place]
            slope[i] += part.slope[place]
            energy[i] += part.energy
    mu = max(mu, 1e-15 * max(energy), 1e-100)
    z = [max(_alone(*row, mu), _TINY) for row in zip(gram, slope, energy, kappa, room)]
    if m > 1 and not _newton(products, kappa, room, mu, noise, z, [mu / v for v in z], True):
        reach = max(*energy, mu)
        s = [max(r, math.sqrt(g * reach), k * reach, 1e-150) for r, g, k in zip(room, gram, kappa)]
        z = [reach / v for v in s]
        _newton(products, kappa, room, mu, noise, z, s, False)
    return direction(products, kappa, z)


def _newton(
    products: list[Products],
    kappa: list[float],
    room: list[float],
    mu: float,
    noise: list[float],
    z: list[float],
    s: list[float],
    warm: bool,
) -> bool:
    """Primal-dual Newton steps on ``z`` in place. A cold start follows the central path."""
    m = len(z)
    for _ in range(_WARM_ITERATIONS if warm else _COLD_ITERATIONS):
        hessian = [[0.0] * m for _ in range(m)]
        d = direction(products, kappa, z, hessian)
        slack = [r - a - 0.5 * k * dd for r, a, k, dd in zip(room, d.slope, kappa, d.length)]
        if all(
            abs(true - v) <= 0.01 * v + 0.1 * allowed and abs(w * v - mu) <= 0.01 * mu
            for true, v, w, allowed in zip(slack, s, z, noise)
        ):
            return True
        target = mu if warm else max(mu, 0.1 * sum(map(mul, z, s)) / m)
        for i in range(m):
            hessian[i][i] += s[i] / z[i] + 1e-13 * hessian[i][i] + _TINY
        dz = _solve(hessian, [target / w - true for w, true in zip(z, slack)])
        ds = [(target - v * (w + change)) / w for v, w, change in zip(s, z, dz)]
        if not math.isfinite(sum(dz) + sum(ds)):
            break
        urgency = 0.0 if warm else max(-change / v for change, v in zip(dz + ds, z + s))
        fraction = 0.995 / max(urgency, 0.995)
        z[:] = [max(w + fraction * change, 1e-3 * w, _TINY) for w, change in zip(z, dz)]
        s[:] = [max(v + fraction * change, 1e-3 * v, _TINY) for v, change in zip(s, ds)]
    return False


def _solve(matrix: Matrix, rhs: list[float]) -> list[float]:
    """Gaussian elimination in place, for a matrix that is positive definite but for rounding."""
    least = [1e-13 * abs(row[i]) + _TINY for i, row in enumerate(matrix)]
    for i, pivot in enumerate(matrix):
        pivot[i] = max(pivot[i], least[i])
        for j in range(i + 1, len(rhs)):
            factor = matrix[j][i] / pivot[i]
            matrix[j] = [a - factor * b for a, b in zip(matrix[j], pivot)]
            rhs[j] -= factor * rhs[i]
    for i in reversed(range(len(rhs))):
        rhs[i] = (rhs[i] - sum(map(mul, matrix[i][i + 1 :], rhs[i + 1 :]))) / matrix[i][i]
    return rhs
