"""The projected sets across two ranks: the steps of one process, or a refusal by name."""

import pytest
import torch
from torch.distributed.checkpoint.state_dict import StateDictOptions

from tests.distributed.cases import START, Case, flat
from tests.distributed.test_ranks_checkpoint import resume, save
from tests.distributed.training import Run, refused, train
from torch_slip.constraints import (
    Box,
    L1Ball,
    MaxNorm,
    Ordered,
    Orthonormal,
    Projected,
    SpectralNorm,
    UnitNorm,
)
from torch_slip.errors import ConstraintError

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning"),
    pytest.mark.filterwarnings("ignore:torch.distributed is disabled"),
]

WHOLE = {
    "SpectralNorm.*Box": Case(
        lambda p: [SpectralNorm(p.w, 0.8), Box(p.w, -0.3, 0.3)],
        lambda p: flat(torch.linalg.svdvals(p.w) - 0.8, p.w.abs() - 0.3),
    ),
    "Orthonormal": Case(lambda p: [Orthonormal(p.w)], zero=lambda p: p.w.T @ p.w - torch.eye(4)),
    "Ordered": Case(lambda p: [Ordered(p.b, 0.01)], lambda p: 0.01 - p.b.diff()),
    "Projected": Case(lambda p: [Projected(p.w, torch.tril)], zero=lambda p: p.w.triu(1)),
}
SHARDED = {
    "l1": Case(
        lambda p: [L1Ball([p.w, p.v], 0.3, center=[START.w, START.v])],
        lambda p: flat(p.w - START.w, p.v - START.v).abs().sum() - 0.3,
    ),
    "unit": Case(
        lambda p: [UnitNorm(p.w, dim=1), UnitNorm(p.v), UnitNorm(p.b, dim=None)],
        zero=lambda p: flat(p.w.norm(dim=0), p.v.norm(), p.b.norm()) - 1,
    ),
    "unit_rows": Case(lambda p: [UnitNorm(p.w)], zero=lambda p: p.w.norm(dim=1) - 1),
    "budget": Case(
        lambda p: [MaxNorm(p.w, 0.4), Box(p.w, -0.3, 0.3), MaxNorm(p.v, 0.5), Box(p.v, -0.3, 0.3)],
        lambda p: flat(p.w.norm(dim=1) - 0.4, p.v.norm() - 0.5, flat(p.w, p.v).abs() - 0.3),
    ),
}
CASES = WHOLE | SHARDED


def by_name(scenario, *arguments, **options):
    """A case holds lambdas, so it travels to the ranks by its name, which comes last but one."""
    *before, name, optimizer = arguments
    return scenario(*before, CASES[name], optimizer, **options)


@pytest.mark.parametrize(
    ("layout", "name"), [*(("ddp", name) for name in CASES), *(("fsdp", name) for name in SHARDED)]
)
def test_two_ranks_take_the_steps_of_one(on_both_ranks, layout, name):
    (points, info), (others, _) = on_both_ranks(by_name, train, layout, name, "adam")
    expected, alone = train("alone", CASES[name], "adam")
    assert torch.equal(points, others)
    torch.testing.assert_close(points, expected, rtol=0, atol=1e-7)
    if name != "budget":  # Under FSDP, each rank has its own part of the multipliers of a box.
        torch.testing.assert_close(info.multipliers, alone.multipliers, rtol=1e-4, atol=1e-7)


def refuse(name):
    run = Run("fsdp", CASES[name], "adam")
    run.backward()
    refused(run, ConstraintError, f"{name.partition('.')[0]}.*FSDP has sharded it")


@pytest.mark.parametrize("name", WHOLE)
def test_fsdp_is_refused_where_a_set_needs_its_whole_tensor(on_both_ranks, name):
    on_both_ranks(refuse, name)


@pytest.mark.parametrize(("layout", "name"), [("fsdp", "l1"), ("ddp", "SpectralNorm.*Box")])
def test_a_distributed_checkpoint_holds_the_forces(on_both_ranks, tmp_path, layout, name):
    options = {"options": StateDictOptions(flatten_optimizer_state_dict=layout == "fsdp")}
    expected, _ = on_both_ranks(by_name, save, tmp_path, layout, name, "adam", **options)
    for points in on_both_ranks(by_name, resume, tmp_path, layout, name, "adam", **options):
        assert torch.equal(points, expected)
