"""Two ranks take the steps that one process takes on the joint batch."""

from functools import cache
from itertools import cycle, islice

import pytest
import torch

from tests.distributed.cases import BUILT_IN, CASES, MIXED, ON_WEIGHTS, OPTIMIZERS
from tests.distributed.training import Run, train
from torch_slip import Constrained

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


@cache
def alone(case, optimizer):
    return train("alone", case, optimizer)


def assert_matches_one_process(results, case, optimizer):
    (points, info), (other_points, other_info) = results
    expected_points, expected = alone(case, optimizer)
    assert torch.equal(points, other_points)
    assert (points[-1] - points[0]).norm() > 0.05
    torch.testing.assert_close(points, expected_points, rtol=0, atol=1e-7)
    for name in ("step", "mu", "theta", "gamma", "max_constraint"):
        assert getattr(info, name) == getattr(other_info, name)
        assert getattr(info, name) == pytest.approx(getattr(expected, name), rel=1e-4, abs=1e-9)


def in_turn(cases, first):
    """Each case with one of the optimizers."""
    return list(zip(cases, islice(cycle(OPTIMIZERS), first, None)))


@pytest.mark.parametrize(("case", "optimizer"), in_turn(CASES, 0))
def test_ddp(on_both_ranks, case, optimizer):
    assert_matches_one_process(on_both_ranks(train, "ddp", case, optimizer), case, optimizer)


@pytest.mark.parametrize(("case", "optimizer"), in_turn(BUILT_IN | ON_WEIGHTS | MIXED, 0))
def test_fsdp(on_both_ranks, case, optimizer):
    assert_matches_one_process(on_both_ranks(train, "fsdp", case, optimizer), case, optimizer)


class Unknown(torch.optim.Adam):
    """Nothing is assumed of a subclass, so even a box keeps a force under it."""


def train_wrapped(layout, case, name):
    run = Run(layout, case)
    kind = getattr(torch.optim, name.removeprefix("ZeRO "), Unknown)
    if name == "Muon":
        matrices, others = ([p for p in run.params if (p.dim() == 2) == k] for k in (1, 0))
        inner = [kind(matrices, lr=0.05), torch.optim.AdamW(others, lr=0.05)]
    elif name.startswith("ZeRO") and layout != "alone":
        from torch.distributed.optim import ZeroRedundancyOptimizer

        inner = ZeroRedundancyOptimizer(run.params, kind, lr=0.02)
    else:
        inner = kind(run.params, lr=0.02)
    run.optimizer = Constrained(inner, run.optimizer.constraints)
    return run.train()


@pytest.mark.parametrize(
    ("layout", "case", "name", "tolerance"),
    [
        ("ddp", "ball+scalar", "Muon", 0.02),
        ("ddp", "ball", "ZeRO RMSprop", 1e-7),
        ("fsdp", "ball", "AdamW", 1e-7),
        ("fsdp", "row_norms", "NAdam", 1e-7),
        ("fsdp", "box", "Unknown", 1e-7),
        ("fsdp", "scalar", "RMSprop", 1e-7),
    ],
)
def test_a_wrapped_optimizer(on_both_ranks, layout, case, name, tolerance):
    points, other_points = on_both_ranks(train_wrapped, layout, case, name)
    assert torch.equal(points, other_points) and (points[-1] - points[0]).norm() > 0.05
    torch.testing.assert_close(points, train_wrapped("alone", case, name), rtol=0, atol=tolerance)
