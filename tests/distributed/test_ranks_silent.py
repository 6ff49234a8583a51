"""Ranks that differ by rounding alone, and a wrapper that hides parameters from the optimizer."""

import pytest
import torch
import torch.distributed as dist

from tests.callables.training import network, train
from torch_slip import SLIPAdam
from torch_slip.constraints import L2Ball
from torch_slip.errors import ConstraintError


def with_rows_in_another_order(groups, across_ranks):
    model = network(8, 8, 1)
    x, y = torch.randn(64, 8), torch.randn(64, 1) + 3
    rows = x.view(groups, -1, 8)
    rows = rows.flip(1) if dist.get_rank() else rows

    def below():
        return model(rows).square().mean((1, 2)) - 1

    def loss():
        return (model(x) - y).square().mean()

    optimizer = SLIPAdam(model.parameters(), [below], lr=0.03, across_ranks=across_ranks)
    train(optimizer, loss, lambda: below() < 0, 60)
    return loss().item()


@pytest.mark.parametrize("groups", [1, 2])
def test_values_that_differ_by_rounding_train_on_at_the_boundary(on_both_ranks, groups):
    first, second = on_both_ranks(with_rows_in_another_order, groups, "same")
    alone, _ = on_both_ranks(with_rows_in_another_order, groups, "independent")
    assert first == second == pytest.approx(alone, rel=0.01)


def under_zero_redundancy(across_ranks):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    model = network(8, 8, 8)
    options = {"constraints": [L2Ball(model.parameters(), 9.0)], "across_ranks": across_ranks}
    optimizer = ZeroRedundancyOptimizer(model.parameters(), SLIPAdam, **options)
    model(torch.ones(8)).sum().backward()
    with pytest.raises(ConstraintError) as caught:
        optimizer.step()
    return str(caught.value)


@pytest.mark.parametrize("across_ranks", ["same", "independent"])
def test_zero_redundancy_is_refused(on_both_ranks, across_ranks):
    for message in on_both_ranks(under_zero_redundancy, across_ranks):
        assert "ZeroRedundancyOptimizer" in message and "fully_shard" in message
