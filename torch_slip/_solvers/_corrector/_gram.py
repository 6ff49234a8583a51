"""The Gram matrix JWJᵀ, which tells what a change of the multipliers does to the outputs."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._sets._protocol import recall
from ._measure import effective_rank, exact_matrix, probes, separable_diagonal
from ._trials import Trials

_MAX_EXACT = 256
_RANK = 32
_OVERHEAD = 1 << 17
"""Starting a backward pass costs about as much as handling this many elements."""

_MIN_PERIOD, _PROBED_PERIOD = 4, 64
"""The matrix is measured again after so many corrections: at least, and if it was probed."""

_FIRST_DAMPING = {"diagonal": 1.0, "exact": 1e-6, "sparse": 1.5, "low rank": 1.5}


class Gram:
    """A model of the matrix per unit of learning rate: gain·S(UUᵀ + δI)S.

    It only guides the corrections, so it may be rough, and many steps old. Checkpoints store its
    attributes by name.

    Attributes:
        kind: "diagonal" if no two outputs share an element, or else "exact" if they are few. Of
            more outputs only S is measured, and U is learned if the matrix is of "low rank" and not
            "sparse".
        scale: The diagonal of S, which is about the length of each output's gradient.
        factor: U.
        damping: δ, which stands for all that U does not know.
        gain: The share of a correction's effect that the built-in sets let through.
        uses: The corrections since the last measurement.
    """

    def __init__(self, known: dict[str, Any], z: Tensor) -> None:
        known = known if len(known.get("scale", ())) == len(z) else {}
        self.kind, self.uses = known.get("kind", ""), known.get("uses", 0)
        self.scale = recall(known, "scale", len(z), z.device)
        self.factor = known.get("factor", z.new_zeros(len(z), 0))
        self.damping, self.gain = known.get("damping", 1.0), known.get("gain", 1.0)

    def memory(self) -> dict[str, Any]:
        """What the next step needs."""
        return dict(vars(self)) if self.kind else {}

    def refresh(self, trials: Trials, value: Tensor, rate: float, number: int) -> None:
        """Measure the matrix again, once the corrections since last time have cost as much."""
        period = min(_PROBED_PERIOD, _MIN_PERIOD * number)
        if self.kind in ("diagonal", "exact"):
            passes = sum(f.outputs * f.work / (f.work + _OVERHEAD) for f in trials.functions)
            period = min(max(int(passes) * (self.kind == "exact"), _MIN_PERIOD), number)
        if self.kind and self.uses < period:
            return
        kind, self.uses = self._measure(trials, value, rate, number), 0
        if kind != self.kind:
            self.kind, self.damping = kind, _FIRST_DAMPING[kind]

    def _measure(self, trials: Trials, value: Tensor, rate: float, number: int) -> str:
        """Set S, and U if it is exact. Returns the kind of the matrix."""
        if self.kind in ("", "diagonal") and (diagonal := separable_diagonal(trials)) is not None:
            self._set_scale(diagonal / rate)
            return "diagonal"
        if len(value) <= _MAX_EXACT:
            matrix = exact_matrix(trials) / rate
            self._set_scale(matrix.diagonal())
            matrix = (matrix / self.scale.outer(self.scale)).nan_to_num_(0.0, 0.0, 0.0)
            matrix.diagonal().add_(1e-10)
            self.factor = torch.linalg.cholesky_ex(matrix)[0].contiguous()
            return "exact"
        # For an output that reads few elements, the largest response hardly depends on the signs.
        old, is_new = self.scale, self.kind in ("", "diagonal")
        responses = probes(trials, value, number, 16 if is_new else 8) / math.sqrt(rate)
        self._set_scale(responses.abs().amax(0).maximum(0.8 * old).square())
        self.factor = self.factor * (old / self.scale)[:, None]
        if is_new:
            return "low rank" if effective_rank(responses / self.scale) < 3 * _RANK else "sparse"
        return self.kind

    def _set_scale(self, diagonal: Tensor) -> None:
        """Set S. An output whose gradient is 0 for now gets the geometric mean of the others."""
        live = (diagonal > 0) & diagonal.isfinite()
        self.scale = diagonal.where(live, diagonal[live].log().mean().exp().nan_to_num(1.0)).sqrt()

    def squared_length(self, e: Tensor) -> float:
        """eᵀ(UUᵀ + δI)e."""
        coupled = self.factor.T.mv(e)
        return float(coupled.dot(coupled)) + self.damping * float(e.dot(e))

    def learn_damping(self, e: Tensor, effect: Tensor) -> None:
        """Let δ follow what U gets wrong of the ``effect`` of e, as Levenberg and Marquardt do."""
        if self.kind in ("exact", "low rank"):
            wrong = (effect - self.factor.mv(self.factor.T.mv(e))) * (e != 0)
            seen = float(max(e.dot(wrong) / e.dot(e), 0.1 * wrong.norm() / e.norm(), 1e-8))
            if seen < math.inf:
                self.damping *= min(max(seen / self.damping, 1 / 16), 16) ** 0.5

    def learn_factor(self, changes: list[Tensor], effects: list[Tensor]) -> None:
        """Make the update of BFGS for each correction, and keep the largest eigenvalues."""
        if self.kind != "low rank":
            return
        basis, signs = self.factor, self.factor.new_ones(self.factor.shape[1])
        for e, effect in zip(changes, effects):
            expected = basis.mv(signs * basis.T.mv(e)) + self.damping * e
            old, new = e.dot(expected), e.dot(effect)
            if math.inf > new > 0.05 * old > 0:
                basis = torch.column_stack([basis, expected / old.sqrt(), effect / new.sqrt()])
                signs = torch.cat([signs, signs.new_tensor([-1, 1])])
        q, r = torch.linalg.qr(basis)
        values, vectors = torch.linalg.eigh((r * signs) @ r.T)
        first = max(int((values <= 0.1 * self.damping).sum()), len(values) - _RANK)
        self.factor = (q @ (vectors[:, first:] * values[first:].sqrt())).contiguous()
