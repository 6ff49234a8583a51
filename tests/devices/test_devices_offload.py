"""Weights that are not where the work is done: on the meta device, or offloaded to the CPU."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist

from torch_slip import SLIP, Constrained, SLIPAdam, find_feasible, minimize
from torch_slip._distributed._ranks import _BeforeCollectives
from torch_slip._distributed._shards import Shards
from torch_slip._functions._draws import Draws
from torch_slip._torch import local, version
from torch_slip.constraints import Expected, L2Ball

OPTIMIZERS = {
    "SLIP": lambda params, constraints: SLIP(params, constraints, lr=0.05, momentum=0.5),
    "SLIPAdam": lambda params, constraints: SLIPAdam(params, constraints, lr=0.05),
    "Constrained": lambda params, cs: Constrained(torch.optim.AdamW(params, 0.05), cs),
}
LIMITS = {
    "ball": lambda w: L2Ball(w, 1),
    "callable": lambda w: lambda: w.square().sum() - 1,
    "outputs": lambda w: lambda: w - 0.5,
    "expected": lambda w: Expected(lambda _: w.square().sum(), upper=1, batches=range(9)),
}


def frozen_on_meta():
    return torch.nn.Parameter(torch.empty(4, device="meta"), requires_grad=False)


@pytest.mark.parametrize(("name", "limit"), list(zip([*OPTIMIZERS] * 2, LIMITS)))
def test_frozen_weights_on_the_meta_device_are_skipped(name, limit):
    w = torch.nn.Parameter(torch.ones(4))
    params, constraints = [frozen_on_meta(), w], [LIMITS[limit](w)]
    find_feasible(params, constraints)
    optimizer = OPTIMIZERS[name](params, constraints)
    for _ in range(40):
        w.grad = w.detach() - 1
        optimizer.step()
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.step()
    torch.testing.assert_close(w, torch.full((4,), 0.5), atol=0.05, rtol=0)


def test_minimize_skips_them_too():
    w = torch.nn.Parameter(torch.zeros(4))
    minimize(lambda: (w - 1).square().sum(), [frozen_on_meta(), w], [L2Ball(w, 1)])
    torch.testing.assert_close(w, torch.full((4,), 0.5), atol=1e-3, rtol=0)


def train_an_offloaded_model():
    from tests.devices.stand_in import stand_in

    with stand_in("cuda") as device:
        w = torch.zeros(4, requires_grad=True)
        optimizer = SLIPAdam([w], [lambda: w.to(device).square().sum() - 1], lr=0.05)
        for _ in range(20):
            w.grad = w.detach() - 1
            optimizer.step()
        return float(w.detach().norm())


def test_a_callable_may_compute_on_another_device(elsewhere):
    assert 0.99 < elsewhere(train_an_offloaded_model) < 1


def sum_over_a_group_that_serves_no_cpu():
    from tests.devices.stand_in import stand_in

    def all_reduce(tensor, *_):
        assert tensor.device.type == "acc"
        tensor.mul_(2)

    served = mock.patch.object(dist, "get_backend_config", lambda _: "acc:nccl")
    with stand_in("cuda"), served, mock.patch.object(dist, "all_reduce", all_reduce):
        return Shards("group").sum(torch.ones(2))


def test_offloaded_shards_are_summed_where_the_group_can(elsewhere):
    assert elsewhere(sum_over_a_group_that_serves_no_cpu).equal(torch.full((2,), 2.0))


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


def sharded(group, device_type, part):
    """``part`` as FSDP builds a shard, on a mesh of ``device_type``, wherever it is itself."""
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor, Shard

    mesh = DeviceMesh.from_group(group, device_type)
    return DTensor(part, DTensor.from_local(part, mesh, [Shard(0)])._spec, requires_grad=False)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_the_state_stays_beside_an_offloaded_shard(one_rank, name, dtype, monkeypatch):
    monkeypatch.setattr(torch, "meta", torch.cpu, raising=False)  # It stands for the mesh's GPU.
    w = torch.nn.Parameter(sharded(one_rank, "meta", torch.zeros(4, dtype=dtype)))
    optimizer = OPTIMIZERS[name]([w], [L2Ball(w, 1)])
    for _ in range(40):
        w.grad = sharded(one_rank, "meta", local(w).detach() - 1)
        optimizer.step()
    assert {local(x).device.type for x in optimizer.state[w].values() if torch.is_tensor(x)} == {
        "cpu"
    }
    assert 0.95 < local(w).double().norm() < 1


def test_a_write_to_a_shard_counts_as_a_change(one_rank):
    w = torch.nn.Parameter(sharded(one_rank, "cpu", torch.zeros(4)))
    before = version(w)
    local(w).detach().add_(1)
    assert version(w) > before


def test_the_ranks_vote_before_an_all_to_all(one_rank):
    import torch.distributed.tensor  # noqa: F401

    votes = []
    with _BeforeCollectives(lambda: votes.append(1)):
        x = torch.ones(4, 4, device="meta")
        torch.ops._dtensor.shard_dim_alltoall(x, 0, 1, one_rank.group_name)
    assert votes == [1]


def test_the_generator_of_mps_is_replayed(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda _: generator.get_state())
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, _: generator.set_state(state))
    with Draws([torch.device("mps")]).replayed():
        first = torch.rand(3, generator=generator)
    assert torch.rand(3, generator=generator).equal(first)
