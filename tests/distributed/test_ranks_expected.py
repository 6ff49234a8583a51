"""``Expected`` under DDP: every rank's batch counts, and the ranks stay identical."""

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from torch_slip import SLIPAdam, find_feasible
from torch_slip.constraints import Expected
from torch_slip.errors import ConstraintError


def bounded_means():
    """The first row averages the ranks' data, about 1 and 3. Only rank 1 ever sees the second."""
    rank, layer = dist.get_rank(), torch.nn.Linear(1, 2, bias=False)
    torch.nn.init.ones_(layer.weight)
    torch.manual_seed(rank)
    rows = 1 + 2 * rank + 0.3 * torch.randn(1024, 1)

    def means(x):
        return torch.stack([layer(x)[:, 0].mean(), layer(x[: 64 * rank])[:, 1].mean()])

    limit = Expected(means, upper=1.0, batches=rows.split(64))
    find_feasible(layer.parameters(), limit)
    path, model = [layer.weight.detach().clone()], DistributedDataParallel(layer)
    optimizer = SLIPAdam(model.parameters(), limit, lr=0.02)
    for _ in range(40):
        optimizer.zero_grad()
        (-model(rows[:8]).mean()).backward()
        optimizer.step()
        path.append(layer.weight.detach().clone())

    limit.feed.batches = [rows if rank else None]  # Rank 0 alone gets a bad batch.
    with pytest.raises(ConstraintError if rank else TypeError):
        for _ in range(20):
            optimizer.step()
    return torch.stack(path)[:, :, 0]


def test_the_mean_is_over_the_data_of_all_ranks(on_both_ranks):
    first, second = on_both_ranks(bounded_means)
    assert torch.equal(first, second)
    means = first * torch.tensor([2.0, 3.0])
    assert (means < 1.01).all() and (means[-1] < 1).all() and (means[-1] > 0.93).all()
