"""Under a ball, a box or row norms, a step needs a copy of the parameters and one for a force."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_slip import SLIP, Constrained, SLIPAdam
from torch_slip.constraints import Box, L2Ball, MaxNorm, UnitNorm

SHAPE = 1001, 900  # Not a whole number of the pieces in which large tensors are summed.

SETS = {
    "L2Ball": (lambda x: L2Ball(x, 32), lambda x: x.norm() < 32),
    "Box": (lambda x: Box(x, 0, 0.035), lambda x: x.min() > 0 and x.max() < 0.035),
    "rows": (lambda x: MaxNorm(x, 1.01), lambda x: x.norm(dim=1).max() < 1.01),
    "columns": (lambda x: MaxNorm(x, 1.06, dim=1), lambda x: x.norm(dim=0).max() < 1.06),
    "UnitNorm": (UnitNorm, lambda x: (x.norm(dim=1) - 1).abs().max() < 2e-6),
}
OPTIMIZERS = {
    "sgd": (lambda x, limit: SLIP([x], [limit], lr=1e-3), 0),
    "adam": (lambda x, limit: SLIPAdam([x], [limit]), 2),
    "wrapped": (lambda x, limit: Constrained(torch.optim.AdamW([x], fused=True), [limit]), 2),
}
"""Each with the number of its moments."""


def storages(tree):
    found = (t.untyped_storage() for t in tree_leaves(tree) if torch.is_tensor(t) and t.is_cpu)
    return {storage.data_ptr(): storage.nbytes() for storage in found}


class LargeAllocations(TorchDispatchMode):
    """Counts the new tensors that take at least a byte for each element of ``SHAPE``."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, old = func(*args, **(kwargs or {})), storages((args, kwargs))
        new = [size for place, size in storages(result).items() if place not in old]
        self.count += sum(size >= SHAPE[0] * SHAPE[1] for size in new)
        return result


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("name", SETS)
def test_a_run_allocates_two_copies_at_most(name, kind):
    (limit, holds), (build, moments) = SETS[name], OPTIMIZERS[kind]
    x, allocations = torch.nn.Parameter(torch.full(SHAPE, 1 / 30)), LargeAllocations()
    torch.manual_seed(0)
    x.grad, optimizer = torch.rand(SHAPE) - 0.9, build(x, limit(x))
    for _ in range(4):
        with allocations:
            optimizer.step()
        assert holds(x.detach().double())
    assert allocations.count == moments + (1 if kind == "sgd" and name != "Box" else 2)
    assert optimizer.info.multipliers[0].max() > 0
