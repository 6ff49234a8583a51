"""Other layouts and dtypes of sharded parameters, and what travels between the ranks."""

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

from tests.distributed.cases import CASES, Case, flat
from tests.distributed.training import Run, mesh, train, whole
from tests.pairing import paired
from torch_slip import SLIPAdam
from torch_slip.constraints import Box, L2Ball, MaxNorm, Simplex

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


@pytest.mark.parametrize(
    ("layout", "case"),
    [
        ("columns", "row_norms"),
        ("columns", "column_norms"),
        ("columns", "simplex_rows"),
        ("columns", "box_of_tensors"),
        ("columns", "inequalities"),
        ("columns", "few_outputs"),
        ("replicas", "ball+scalar"),
        ("replicas", "box"),
        ("hybrid", "ball+scalar"),
    ],
)
def test_other_layouts(on_both_ranks, layout, case):
    (first, _), (second, _) = on_both_ranks(train, layout, case, "adam")
    assert torch.equal(first, second)
    torch.testing.assert_close(first, train("alone", case, "adam")[0], rtol=0, atol=1e-7)


@paired(
    case=["ball", "column_norms", "simplex_columns", "ball+box", "scalar"] * 2,
    dtype=[torch.float32, torch.bfloat16],
    layout=["fsdp", "ddp", "fsdp"],
)
def test_narrow_dtypes(on_both_ranks, layout, case, dtype):
    (first, _), (second, _) = on_both_ranks(train, layout, case, "adam", dtype)
    assert torch.equal(first, second)
    assert (first[-1] - first[0]).norm() > 0.05


def sharded_arguments(layout):
    """The centre and the bounds are made from the sharded parameters themselves."""

    def build(p):
        start.extend(map(whole, (p.w, p.v, p.b)))
        return [
            L2Ball([p.w, p.v], 0.1, center=[p.w, p.v]),
            Box(p.b, p.b.detach() - 0.01, p.b.detach() + 0.02),
        ]

    def below(p):
        moved = p.b - start[2]
        return flat(flat(p.w - start[0], p.v - start[1]).norm() - 0.1, moved - 0.02, -0.01 - moved)

    start = []
    return Run(layout, Case(build, below), "adam").train()


def test_a_centre_and_bounds_that_are_sharded_too(on_both_ranks):
    for points in on_both_ranks(sharded_arguments, "fsdp"):
        torch.testing.assert_close(points, sharded_arguments("alone"), rtol=0, atol=1e-9)


def very_many_outputs(layout):
    def rows(p):
        return torch.stack([p.w.square() - 0.2] + [p.w - 9] * 12)

    return Run(layout, Case(lambda p: [lambda: rows(p)], rows), "sgd").train(2)


def test_a_callable_with_too_many_outputs_for_a_matrix(on_both_ranks):
    first, second = on_both_ranks(very_many_outputs, "fsdp")
    assert torch.equal(first, second)
    torch.testing.assert_close(first, very_many_outputs("alone"), rtol=0, atol=1e-3)


def frozen_part(layout):
    run = Run(layout, CASES["ball"], "adam")
    run.p.b.requires_grad_(False)
    return run.train()


def test_a_frozen_tensor_inside_a_ball(on_both_ranks):
    for points in on_both_ranks(frozen_part, "fsdp"):
        torch.testing.assert_close(points, frozen_part("alone"), rtol=0, atol=1e-9)


class Traffic(TorchDispatchMode):
    """Records the size of the largest tensor in each collective."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(kind.__name__ == "DTensor" for kind in types):
            return NotImplemented
        if "c10d" in func.namespace:
            tensors = [t for arg in args for t in (arg if isinstance(arg, list) else [arg])]
            self.sizes += [t.numel() for t in tensors if torch.is_tensor(t)]
        return func(*args, **(kwargs or {}))


LARGE = {
    "ball": lambda w: [L2Ball(w, 1.0)],
    "columns": lambda w: [MaxNorm(w, 1.0, dim=1)],
    "simplex": lambda w: [Simplex(w)],
    "ball+box": lambda w: [L2Ball(w, 1.0), Box(w, -0.02, 0.02)],
    "callable": lambda w: [lambda: w.pow(4).sum() - 1],
}


def largest_message(kind):
    from torch.distributed.tensor import Shard, distribute_tensor

    start = torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
    w = distribute_tensor(start, mesh(2), [Shard(0)]).requires_grad_()
    optimizer = SLIPAdam([w], LARGE[kind](w))
    w.grad = -w.detach()
    with Traffic() as traffic:
        for _ in range(2):
            optimizer.step()
    with Traffic() as gathering:
        whole(w)
    assert max(gathering.sizes) >= 32 * 64
    return max(traffic.sizes)


@pytest.mark.parametrize("kind", LARGE)
def test_no_parameter_is_gathered(on_both_ranks, kind):
    assert max(on_both_ranks(largest_message, kind)) <= 64


def report_on_rank_zero(case):
    run = Run("fsdp", case, "adam")
    run.train(2)
    with Traffic() as traffic:
        multipliers = run.optimizer.info.multipliers
        run.optimizer.state_dict()
    assert not traffic.sizes
    return multipliers if dist.get_rank() == 0 else None


@pytest.mark.parametrize("case", ["row_norms", "simplex_rows", "box_of_tensors", "ball+scalar"])
def test_the_report_and_the_state_need_no_other_rank(on_both_ranks, case):
    found, _ = on_both_ranks(report_on_rank_zero, case)
    run = Run("alone", case, "adam")
    run.train(2)
    for own, expected in zip(found, run.optimizer.info.multipliers, strict=True):
        if case in ("simplex_rows", "box_of_tensors"):  # One for each element: rank 0's shard.
            expected = expected[:3] if case == "simplex_rows" else expected[:, :3]
        torch.testing.assert_close(own, expected, rtol=1e-5, atol=1e-8)
