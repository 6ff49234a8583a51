"""Three ways to measure JWJᵀ at the last trial, none of which needs a double backward pass."""

from __future__ import annotations

from functools import reduce

import torch
from torch import Tensor

from ..._distributed._shards import fixed_signs
from ..._vector import WIDE, totals
from ._trials import Trials

_MAX_ENTRIES = 12 << 20  # 50 MB of gradients, and for 256 outputs an error of 0.5%.
_CHUNK = 1 << 19


def exact_matrix(trials: Trials) -> Tensor:
    """The matrix from the gradient of each output.

    Gradients that are too long to hold are summed into a shorter vector with random signs (a count
    sketch), which keeps their inner products on average.
    """
    count, first = len(trials.at.value), 0
    width, pairs = _MAX_ENTRIES // count, zip(trials.weights, trials.start)
    roots = torch.cat([(w**0.5 * torch.ones_like(x)).flatten() for w, x in pairs])
    if len(roots) > width:
        roots *= fixed_signs(roots)
    table = roots.new_zeros(count, min(len(roots), width))
    for rows in trials.at.jacobian():
        for part in (rows * roots).split(width, 1):
            table[first : first + len(part), : part.shape[1]] += part
        first += len(rows)
    chunks = (chunk.to(WIDE) for chunk in table.split(_CHUNK // count, 1))
    return trials.shards.sum(reduce(torch.add, (chunk @ chunk.T for chunk in chunks))).cpu()


def separable_diagonal(trials: Trials) -> Tensor | None:
    """The diagonal, from three backward passes; None if two outputs share an element.

    The first pass gives each element's entry of J, the second its output, and the third checks.
    """
    at, count = trials.at, len(trials.at.value)
    numbers = torch.arange(1, count + 1, dtype=WIDE, device=at.value.device)
    if count == 1:
        return trials.dot(row := at.vjp(numbers), trials.weighted(row)).cpu().view(1)
    test = fixed_signs(numbers) * (1 + numbers / count)
    diagonal = 0 * numbers
    wrong = 0 * numbers[:1]
    passes = at.vjp(torch.ones_like(numbers)), at.vjp(numbers), at.vjp(test)
    for entry, tagged, tested, weight in zip(*passes, trials.weights):
        owner = (tagged / entry).nan_to_num_(1.0, 1.0, 1.0).round_().clamp_(1, count).long() - 1
        terms = (entry.to(WIDE).square() * weight).flatten()
        diagonal += totals(terms, owner.flatten(), count)
        wrong += ~((tested - entry * test[owner]).abs() <= 0.02 * entry.abs() + 1e-30).all()
    found = trials.shards.sum(torch.cat([diagonal, wrong])).cpu()
    return None if found[-1] else found[:-1]


def probes(trials: Trials, value: Tensor, number: int, count: int) -> Tensor:
    """J√W times ``count`` vectors of random signs, by differences as long as the step."""
    rounding = trials.functions[0].rounding / 16 * trials.squared_length(trials.start)
    length = (rounding.maximum(trials.squared_length(trials.step)) / trials.size).sqrt()
    found = [trials.probe(16 * (number % 4096) + seed, length) for seed in range(count)]
    trials.return_from_probes()
    return torch.stack([(probed - value) / h for probed, h in found]).nan_to_num_(0.0, 0.0, 0.0)


def effective_rank(responses: Tensor) -> float:
    """(tr G)²/tr G², which is about one over the mean square cosine between ``probes``."""
    odd = responses[::2] - responses[1::2]  # This takes out what curvature adds to them all.
    units = torch.nn.functional.normalize(odd)
    return float(len(units) * (len(units) - 1) / (2 * (units @ units.T).triu(1).square().sum()))
