"""``Expected`` under DDP and FSDP2: every rank's batch counts, and the ranks stay identical."""

import copy

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from tests.distributed.training import mesh, whole
from torch_slip import SLIPAdam, find_feasible
from torch_slip.constraints import Expected
from torch_slip.errors import ConstraintError


def bounded_means():
    """The first output averages the ranks' data, about 1 and 3. Only rank 1 sees the second."""
    rank, layer = dist.get_rank(), torch.nn.Linear(1, 2, bias=False)
    torch.nn.init.ones_(layer.weight)
    torch.manual_seed(rank)
    rows = 1 + 2 * rank + 0.3 * torch.randn(1024, 1)

    def means(x):
        return torch.stack([layer(x)[:, 0].mean(), layer(x[: 64 * rank])[:, 1].mean()])

    limit = Expected(means, upper=1.0, batches=(batches := list(rows.split(64))))
    find_feasible(layer.parameters(), limit)
    path, model = [layer.weight.detach().clone()], DistributedDataParallel(layer)
    optimizer = SLIPAdam(model.parameters(), limit, lr=0.02)
    for _ in range(40):
        optimizer.zero_grad()
        (-model(rows[:8]).mean()).backward()
        optimizer.step()
        path.append(layer.weight.detach().clone())

    batches[:] = [rows if rank else None] * len(batches)  # Rank 0 alone gets bad batches.
    with pytest.raises(ConstraintError if rank else TypeError):
        for _ in range(20):
            optimizer.step()
    return torch.stack(path)[:, :, 0]


def test_the_mean_is_over_the_data_of_all_ranks(on_both_ranks):
    first, second = on_both_ranks(bounded_means)
    assert torch.equal(first, second)
    means = first * torch.tensor([2.0, 3.0])
    assert (means < 1.01).all() and (means[-1] < 1).all() and (means[-1] > 0.93).all()


def rate_in_a_group(layout, lower=None):
    """A ratio of means on each rank's share of the data, with a resume half way."""
    from torch.distributed.fsdp import fully_shard

    torch.manual_seed(0)
    x = torch.randn(1024, 3, dtype=torch.float64)
    member = (x[:, 0] > 0.5).double()
    inner = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    plain = copy.deepcopy(inner.double())
    if layout == "fsdp":
        fully_shard(inner[0], mesh=mesh(2))
    model = fully_shard(inner, mesh=mesh(2)) if layout == "fsdp" else DistributedDataParallel(inner)
    params, loader = (
        list(model.parameters()),
        DataLoader(range(1024), 64, sampler=DistributedSampler(x)),
    )

    def means(batch, network=inner):
        return torch.stack([network(x[batch])[:, 0].sigmoid() * member[batch], member[batch]]).mean(
            1
        )

    def build():
        limit = Expected(means, lower, 0.6, batches=loader, combine=lambda m: m[0] / m[1])
        return SLIPAdam(params, limit, lr=0.02)

    optimizer = build()
    for step in range(40):
        if step == 20 and layout == "fsdp":
            state, optimizer = optimizer.state_dict(), build()
            optimizer.load_state_dict(state)
        optimizer.zero_grad()
        (model(x[dist.get_rank() :: 16]).sigmoid() - 1).square().mean().backward()
        gradients = [whole(param.grad) for param in params]
        optimizer.step()
        assert all(torch.equal(whole(p.grad), g) for p, g in zip(params, gradients))
    point = torch.cat([whole(param).flatten() for param in params])
    torch.nn.utils.vector_to_parameters(point, plain.parameters())
    total, count = means(slice(None), plain).tolist()
    return point, total / count, loader.sampler.epoch, optimizer.info.expected[0].batches


def test_a_sharded_model_trains_as_under_ddp(on_both_ranks):
    (point, rate, epoch, _), (other, *_) = on_both_ranks(rate_in_a_group, "fsdp")
    (expected, *_), _ = on_both_ranks(rate_in_a_group, "ddp")
    assert torch.equal(point, other) and 0.5 < rate < 0.6 and epoch == 0
    torch.testing.assert_close(point, expected, rtol=0, atol=1e-6)


def test_the_ranks_agree_to_read_several_batches_a_step(on_both_ranks):
    (point, rate, _, batches), (other, *_) = on_both_ranks(rate_in_a_group, "fsdp", 0.599)
    (expected, *_), _ = on_both_ranks(rate_in_a_group, "ddp", 0.599)
    assert batches > 1 and torch.equal(point, other) and abs(rate - 0.6) < 0.01
    torch.testing.assert_close(point, expected, rtol=0, atol=1e-6)
