"""Batches, checkpoints, edits and mistakes under ``Expected``."""

import copy
import io
import json
import math

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.expected.problems import Hiring, Plane, adam, train
from tests.fixtures import make_format_2
from torch_slip import SLIP, SLIPAdam, estimate_constants, find_feasible, minimize
from torch_slip.constraints import Between, Expected, L2Ball, MaxNorm, eval_mode
from torch_slip.errors import ConstraintError, GradientError
from torch_slip.rules import Constants, StochasticRecipe

RULE = StochasticRecipe(Constants(**dict.fromkeys(Constants.__dataclass_fields__, 1)))


def test_one_batch_a_step_and_again_from_the_start():
    plane, used = Plane(), []

    def mean(batch):
        used.append(batch)
        return plane.mean(slice(batch, batch + 64))

    optimizer = adam(plane, Expected(mean, upper=9, batches=[0, 1, 2]))
    seen = train(plane, optimizer, 7, lambda: ({*used}, used.clear())[0])
    assert seen == [{k % 3} for k in range(7)]


@pytest.mark.parametrize("kind", [SLIPAdam, SLIP])
def test_a_run_with_dropout_resumes_bit_for_bit(kind):
    def build():
        task = Hiring(dropout=0.2)
        task.loss = task.whole_loss
        loader = DataLoader(range(1000), batch_size=200)
        constraints = [
            Expected(
                lambda b: torch.stack([task.gap(b), task.logits(b).mean()]),
                upper=0.01,
                batches=loader,
            ),
            MaxNorm(task.model[0].weight, 0.9),
        ]
        return task, kind(task.model.parameters(), constraints, lr=0.05)

    task, optimizer = build()
    train(task, optimizer, 12, decay=False)
    torch.save(
        [task.model.state_dict(), optimizer.state_dict(), torch.get_rng_state()],
        file := io.BytesIO(),
    )
    train(task, optimizer, 6, decay=False)

    other, resumed = build()
    weights, state, draws = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other.model.load_state_dict(weights)
    resumed.load_state_dict(state)
    torch.set_rng_state(draws)
    train(other, resumed, 6, decay=False)
    assert all(map(torch.equal, other.model.parameters(), task.model.parameters()))
    assert torch.equal(resumed.info.expected[0].margin, optimizer.info.expected[0].margin)
    assert optimizer.info.multipliers[0].max() > 0


def test_the_estimate_survives_a_new_bound_a_new_place_and_a_pause():
    plane = Plane()
    optimizer = adam(plane, limit := plane.limit(-9, 1))
    train(plane, optimizer, 40, decay=False)
    error = float(optimizer.info.expected[0].standard_error)
    limit.upper = 0.5
    optimizer.constraints.insert(0, L2Ball(plane.w, 9.0))
    for lr in 0.0, 0.05:
        optimizer.param_groups[0]["lr"] = lr
        plane.loss().backward()
        optimizer.step()
        assert optimizer.info.expected[1].standard_error == pytest.approx(error, rel=0.2)
    train(plane, optimizer, 40)
    assert 0.3 < plane.truth() < 0.5
    lower, upper = optimizer.info.multipliers[1]
    assert lower == 0 < upper


def test_a_change_of_the_data_is_followed():
    plane = Plane()
    optimizer = adam(plane, plane.limit(), lr=0.03)
    train(plane, optimizer, 100, decay=False)
    plane.rows[:, 0] += 0.5
    train(plane, optimizer, 60, decay=False)
    assert 0.6 < plane.mean(slice(None)) < 1


def test_parameters_of_any_layout_dtype_and_use():
    """The loss never reads the offset, and nothing reads the spare."""
    torch.manual_seed(0)
    layer = nn.Conv2d(2, 2, 2).to(memory_format=torch.channels_last)
    offset, spare = nn.Parameter(torch.ones((), dtype=torch.float64)), nn.Parameter(torch.ones(2))
    images = torch.randn(512, 2, 2, 2) + 1

    class Task:
        def loss(self):
            return (layer(images) - 1).square().mean()

    limit = Expected(lambda x: layer(x).mean() + offset, upper=0, batches=images.split(64))
    groups = [{"params": layer.parameters()}, {"params": [offset, spare], "weight_decay": 0.01}]
    train(Task(), SLIPAdam(groups, [limit, MaxNorm(layer.weight, 1.0)], lr=0.1), 80)
    assert limit.fn(images) < 0 and offset < -0.8 and spare.tolist() == [1, 1]


@pytest.mark.parametrize("fault", ["loss", "value", "gradient", "exception"])
def test_a_failed_step_changes_nothing_and_training_goes_on(fault):
    plane = Plane()

    def mean(batch):
        if batch == fault == "exception":
            raise KeyError(batch)
        extra = {"value": math.inf, "gradient": (0 * plane.w[0]).sqrt()}.get(batch, 0)
        return plane.mean(slice(64)) + extra

    optimizer = adam(plane, Expected(mean, upper=9, batches=[0, 1, fault, 2, 3]))
    train(plane, optimizer, 2, decay=False)
    before, known = plane.w.detach().clone(), copy.deepcopy(optimizer.state_dict()["param_groups"])
    plane.w.grad *= math.nan if fault == "loss" else 1
    error = {"loss": GradientError, "exception": KeyError}.get(fault, ConstraintError)
    with pytest.raises(error, match=fault.replace("loss", "not finite")):
        optimizer.step()
    assert torch.equal(plane.w, before) and optimizer.state_dict()["param_groups"] == known
    train(plane, optimizer, 2, decay=False)
    assert optimizer.info.step == 4 and (plane.w[:3] > before[:3]).all()


def test_batch_norm_must_rest():
    model, rows = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), torch.randn(8, 2)

    def resting():
        with eval_mode(model):
            return model(rows).mean()

    with pytest.raises(ConstraintError, match="BatchNorm.*eval_mode"):
        SLIP(model.parameters(), Expected(lambda: model(rows).mean(), upper=1)).step()
    SLIP(model.parameters(), Expected(resting, upper=1)).step()
    assert model[1].num_batches_tracked == 0


def fetching_inside(plane):
    rows = iter(plane.rows)
    return Expected(lambda: next(rows).sum() + plane.w[0], upper=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: Expected(p.w.sum(), upper=1), "needs a function"),
        (lambda p: Expected(p.w.sum), "no bound"),
        (lambda p: Expected(p.w.sum, 1, 1), "equal bounds"),
        (lambda p: Expected(p.w.sum, upper=torch.ones(2)), "does not broadcast"),
        (lambda p: p.limit(confidence=99), "Write 95% as 0.95"),
        (lambda p: p.limit(combine=2), "a function as combine="),
        (lambda p: p.limit(combine=float), "combine= of .* floating-point tensor"),
        (lambda p: p.limit(combine=torch.Tensor.detach), "must be differentiable"),
        (lambda p: p.limit(batches=p.rows), "iterable of batches"),
        (lambda p: p.limit(batches=[]), "are empty"),
        (lambda p: p.limit(batches=iter([slice(9)])), "run out"),
        (lambda p: p.limit(batches=None), "must take one batch if batches="),
        (lambda p: Expected(lambda: p.w.sum().item(), upper=1), "floating-point tensor"),
        (lambda p: Expected(lambda: (p.w > 0).float().mean(), upper=1), "hard decisions"),
        (
            fetching_inside,
            "batches=",
        ),
    ],
)
def test_a_mistake_is_named(make, message):
    plane = Plane()
    with pytest.raises(ConstraintError, match=message):
        train(plane, adam(plane, make(plane)), 2)


def test_reusing_the_logits_of_the_loss_is_explained():
    plane = Plane(start=0.1)
    outputs = (plane.rows @ plane.w).tanh()
    outputs.sum().backward()
    with pytest.raises(RuntimeError, match="not reuse the logits"):
        adam(plane, Expected(lambda: outputs.mean(), upper=1)).step()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda p, c: minimize(p.loss, [p.w], c), "minimize cannot take"),
        (lambda p, c: estimate_constants(p.loss, [p.w], c), "estimate_constants cannot take"),
        (lambda p, c: train(p, SLIP([p.w], c, rule=RULE), 1), "paper cannot take"),
        (lambda p, c: find_feasible([p.w], c), "find_feasible has no data for"),
    ],
)
def test_what_needs_exact_values_refuses_it_by_name(use, message):
    plane = Plane()
    with pytest.raises(ConstraintError, match=rf"{message} constraint 1 \(Expected\)"):
        use(plane, [Between(plane.w.sum, -9, 9), Expected(plane.w.sum, upper=1)])


def test_an_empty_group_leaves_no_hook_on_a_graph_that_the_loop_keeps():
    plane = Plane()
    limit = Expected(lambda: torch.stack([plane.w.sum(), plane.w[:0].mean()]), upper=9)
    loss = plane.loss()
    train(plane, adam(plane, limit), 2)
    accumulator = loss.grad_fn
    while accumulator.next_functions:
        accumulator = accumulator.next_functions[0][0]
    assert len(accumulator.register_hook(print).hooks_dict_ref()) == 1


def test_a_step_that_would_overflow_is_refused():
    plane = Plane()
    plane.w.grad = torch.full((4,), 1e10)
    with pytest.raises(ConstraintError, match="infinite or NaN"):
        SLIP([plane.w], plane.limit(), lr=1e30).step()
    assert not plane.w.any()


def test_format_2_keeps_its_estimates_multipliers_and_place():
    saved = torch.load(make_format_2.PATH, weights_only=True)["expected", "adam"]
    (old,) = json.loads(saved["optimizer"]["param_groups"][0]["slip_state"])["stepper"][
        "blocks"
    ].values()
    model, optimizer = make_format_2.build("expected", "adam")
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    model.loss().backward()
    optimizer.step()
    (new,) = json.loads(optimizer.state_dict()["param_groups"][0]["slip_state"])["stepper"][
        "blocks"
    ].values()
    count, _, mean, *_ = old["rows"][0][0]
    assert new["count"] == [count + 1] and new["mean"][0] == pytest.approx(mean, abs=0.1)
    assert new["z"] == pytest.approx(old["z"], rel=0.2)
    assert new["position"] == old["position"] % len(optimizer.constraints[0].feed.batches) + 1
    assert not any("expected_gradient" in name for x in optimizer.state.values() for name in x)
