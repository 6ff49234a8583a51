"""Two processes take the same steps under a rule."""

from datetime import timedelta

import torch
import torch.distributed as dist
import torch.multiprocessing as mp

from tests.rules.helpers import RULES, uniform, variable
from torch_slip import SLIP


def ends(limit, **options):
    """Where each rule ends on one constraint whose limit may depend on the rank."""
    points = []
    for make in RULES.values():
        x = variable([0.1, 0.2])
        rule = make(uniform(0.1), hessian="barrier", max_curvature=2)
        optimizer = SLIP([x], [lambda x=x: x.dot(x) - limit], rule=rule, **options)
        for _ in range(5):
            x.grad = x.detach() - 30
            optimizer.step()
        points.append(x.detach())
    return torch.stack(points)


def worker(rank, folder):
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=2, timeout=timedelta(minutes=2)
    )
    try:
        torch.save(ends(0.5 + rank, across_ranks="mean"), folder / f"{rank}.pt")
    finally:
        dist.destroy_process_group()


def test_ranks_agree_with_each_other_and_with_one_process(tmp_path):
    other = mp.spawn(worker, (tmp_path,), join=False)
    worker(1, tmp_path)
    assert other.join()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)
    assert (first.square().sum(1) < 1).all()
    torch.testing.assert_close(first, ends(1.0))
