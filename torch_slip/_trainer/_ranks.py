"""Running a script alone, or as one of the processes that torchrun starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ._script import checked_device


@dataclass(frozen=True)
class Ranks:
    device: torch.device
    rank: int = 0
    count: int = 1

    def replicate(self, model: nn.Module) -> nn.Module:
        """The model, with its gradients averaged over the ranks."""
        return DistributedDataParallel(model) if self.count > 1 else model

    def mean(self, value: torch.Tensor) -> float:
        total = value.detach().clone()
        if self.count > 1:
            dist.all_reduce(total)
        return total.item() / self.count

    def hold_the_same(self, model: nn.Module) -> bool:
        """Whether every rank has exactly the weights of rank 0."""
        own = nn.utils.parameters_to_vector(model.parameters()).detach()
        first = own.clone()
        if self.count > 1:
            dist.broadcast(first, src=0)
        return self.mean((own != first).any().float()) == 0


@contextmanager
def join_ranks(device_name: str) -> Iterator[Ranks]:
    """Join torchrun's process group if there is one. A bare ``cuda`` means this rank's GPU."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "LOCAL_RANK" not in os.environ:
        yield Ranks(checked_device(device_name))
        return
    own_gpu = f"cuda:{os.environ['LOCAL_RANK']}"
    device = checked_device(own_gpu if device_name == "cuda" else device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Ranks(device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
