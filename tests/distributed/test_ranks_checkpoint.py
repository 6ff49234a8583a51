"""``torch.distributed.checkpoint`` resumes a run, on the same ranks or on another number."""

import copy

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)

from tests.distributed.training import Run
from torch_slip.errors import CheckpointError

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning"),
    pytest.mark.filterwarnings("ignore:torch.distributed is disabled"),
]

SAVED_AFTER = 4


def state_of(run, options):
    model, optimizer = get_state_dict(run.model, run.optimizer, options=options)
    return {"model": model, "optimizer": optimizer}


def adopt(run, state, options):
    set_model_state_dict(run.model, state["model"], options=options)
    set_optimizer_state_dict(run.model, run.optimizer, state["optimizer"], options=options)
    run.steps = SAVED_AFTER


def save(folder, *arguments, options=None):
    """The steps that follow the checkpoint in the run that wrote it."""
    run = Run(*arguments)
    run.train(SAVED_AFTER)
    dcp.save(state_of(run, options), checkpoint_id=folder)
    return run.train(2)


def resume(folder, *arguments, options=None):
    run = Run(*arguments)
    start = run.point()
    state = state_of(run, options)
    assert torch.equal(run.point(), start) and run.optimizer.info.step == 0
    dcp.load(state, checkpoint_id=folder)
    adopt(run, state, options)
    assert run.optimizer.info.step == SAVED_AFTER
    return run.train(2)


@pytest.mark.parametrize(
    ("layout", "case", "optimizer", "flat"),
    [
        ("fsdp", "ball_around_start", "adam", False),
        ("fsdp", "row_norms", "momentum", False),
        ("fsdp", "box_of_tensors", "sgd", False),
        ("fsdp", "simplex_rows", "adam", True),
        ("fsdp", "scalar", "momentum", True),
        ("fsdp", "equalities+box+scalar", "adam", False),
        ("ddp", "mean_output", "adam", False),
    ],
)
def test_two_ranks_resume_on_two_and_on_one(on_both_ranks, tmp_path, layout, case, optimizer, flat):
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    expected, _ = on_both_ranks(save, tmp_path, layout, case, optimizer, options=options)
    for points in on_both_ranks(resume, tmp_path, layout, case, optimizer, options=options):
        assert torch.equal(points, expected)
    alone = resume(tmp_path, "alone", case, optimizer, options=options)
    torch.testing.assert_close(alone, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("case", "optimizer"), [("ball+box", "adam"), ("few_outputs", "sgd")])
def test_one_process_resumes_on_two_ranks(on_both_ranks, tmp_path, case, optimizer):
    expected = save(tmp_path, "alone", case, optimizer)
    for points in on_both_ranks(resume, tmp_path, "fsdp", case, optimizer):
        torch.testing.assert_close(points, expected, rtol=0, atol=1e-8)


def through_rank_zero():
    run, resumed = (Run("fsdp", "row_norms", "adam") for _ in range(2))
    run.train(SAVED_AFTER)
    state = state_of(run, StateDictOptions(full_state_dict=True, cpu_offload=True))
    assert bool(state["optimizer"]) == (dist.get_rank() == 0)
    adopt(resumed, state, StateDictOptions(full_state_dict=True, broadcast_from_rank0=True))
    assert torch.equal(resumed.train(2), run.train(2))


def test_a_full_state_dict_is_broadcast_from_rank_zero(on_both_ranks):
    on_both_ranks(through_rank_zero)


def with_a_nan_on_rank_one():
    run, twin = (Run("fsdp", "row_norms", "adam") for _ in range(2))
    run.train(SAVED_AFTER), twin.train(SAVED_AFTER)
    saved = copy.deepcopy(run.optimizer.state_dict())
    if dist.get_rank() == 1:
        saved["state"][0]["exp_avg"].to_local().fill_(torch.nan)
    with pytest.raises(CheckpointError, match=["Another rank", "holds a NaN"][dist.get_rank()]):
        run.optimizer.load_state_dict(saved)
    assert torch.equal(run.train(2), twin.train(2))


def test_damage_to_one_shard_is_refused_on_every_rank(on_both_ranks):
    on_both_ranks(with_a_nan_on_rank_one)
