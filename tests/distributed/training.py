"""The same training loop on one process, under DDP and under FSDP2."""

from functools import cache

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.distributed.cases import CASES, OPTIMIZERS, batch, flat, named, network

STEPS = 6


@cache
def mesh(*shape):
    names = ("replicate", "shard")[-len(shape) :]
    return dist.device_mesh.init_device_mesh("cpu", shape, mesh_dim_names=names)


def wrap(model, layout):
    """``model`` laid out over the ranks. "columns" shards the matrices along their inputs."""
    if layout == "alone":
        return model
    if layout == "ddp":
        return DistributedDataParallel(model)
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.tensor import Shard

    def placement(param):
        return Shard(1) if layout == "columns" and param.shape == (5, 4) else None

    shape = {"replicas": (2, 1), "hybrid": (1, 2)}.get(layout, (2,))
    return fully_shard(model, mesh=mesh(*shape), shard_placement_fn=placement)


def whole(tensor):
    tensor = tensor.detach()
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor.clone()


class Run:
    """A model with its optimizer. ``case`` is a name from ``CASES``, or a ``Case``."""

    def __init__(self, layout, case, optimizer="sgd", dtype=torch.float64, **options):
        self.layout, self.dtype = layout, dtype
        self.case = CASES[case] if isinstance(case, str) else case
        self.model = wrap(network(dtype), layout)
        self.params = list(self.model.parameters())
        self.p = named(self.params)
        self.optimizer = OPTIMIZERS[optimizer](self.params, self.case.build(self.p), **options)
        self.steps = 0

    def backward(self):
        inputs, targets = batch(self.steps, self.dtype)
        if self.layout != "alone":
            inputs, targets = (rows.chunk(2)[dist.get_rank()] for rows in (inputs, targets))
        self.optimizer.zero_grad()
        (self.model(inputs) - targets).square().mean().backward()

    def point(self):
        return flat(*map(whole, self.params))

    def checked_point(self):
        tensors = [whole(param) for param in self.params]
        assert self.case.holds(tensors), f"infeasible after {self.steps} steps"
        return flat(*tensors)

    def train(self, steps=STEPS):
        """The iterates, each checked."""
        points = []
        for _ in range(steps):
            self.backward()
            self.optimizer.step()
            self.steps += 1
            points.append(self.checked_point())
        return torch.stack(points)


def train(*arguments, **options):
    """The iterates of a ``Run``, and its last report."""
    run = Run(*arguments, **options)
    return run.train(), run.optimizer.info


def refused(run, error, match):
    """Require that the next step raises and leaves the parameters alone."""
    before = run.point()
    with pytest.raises(error, match=match):
        run.optimizer.step()
    assert torch.equal(run.point(), before)
