"""A damaged checkpoint is refused whole, and no state makes a step store a NaN."""

import copy
import json
import math
import random
from contextlib import suppress
from functools import cache, partial

import pytest
import torch

from tests.fixtures import kinds
from torch_slip import SLIPAdam
from torch_slip.constraints import Between, Box, L2Ball, LinearInequality
from torch_slip.errors import CheckpointError, ConstraintError, StallWarning

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")

GONE = object()


def places(value, path=()):
    """The path to everything within ``value``. Of a long list, only the ends count."""
    items = value.items() if isinstance(value, dict) else ()
    if isinstance(value, list | tuple):
        items = [(i, own) for i, own in enumerate(value) if i < 3 or i == len(value) - 1]
    for key, own in items:
        yield (*path, key), own
        yield from places(own, (*path, key))


def replaced(value, path, new):
    if not path:
        return new
    edited = dict(value) if isinstance(value, dict) else list(value)
    edited[path[0]] = replaced(value[path[0]], path[1:], new)
    if edited[path[0]] is GONE:
        del edited[path[0]]
    return edited


def with_element(tensor, number):
    tensor = tensor.clone()
    tensor.view(-1)[-1] = number
    return tensor


def damages_of(value):
    """A missing entry, wrong types, numbers that are not finite, and wrong shapes."""
    found = [GONE, "text", [[]], math.nan, -math.inf]
    if isinstance(value, torch.Tensor):
        found += [with_element(value, math.nan), with_element(value, math.inf), torch.ones(3, 1)]
    return found + [None] * (value is not None)


def damaged(saved, rng):
    """``saved`` with one random fault, and where that lies."""
    if rng.random() < 0.5:
        path, value = rng.choice(list(places(saved)))
        new = rng.choice(damages_of(value))
        return replaced(saved, path, new), (path, new)
    document = json.loads(saved["param_groups"][0]["slip_state"])
    path, value = rng.choice(list(places(document)))
    new = rng.choice(damages_of(value))
    text = json.dumps(replaced(document, path, new))
    return replaced(saved, ("param_groups", 0, "slip_state"), text), (path, new)


@cache
def older(version):
    return torch.load(kinds.path_of(version), weights_only=True)


def trained(version, kind, name):
    if version < 3:
        return older(version)[kind, name]["point"], older(version)[kind, name]["optimizer"]
    params, optimizer = kinds.build(kind, name)
    kinds.train(params, optimizer, 4)
    return kinds.point_of(params), copy.deepcopy(optimizer.state_dict())


def after_steps(kind, name, point, *checkpoints):
    """Where training leads after loading the first checkpoint and failing to load the others."""
    params, optimizer = kinds.build(kind, name, point)
    optimizer.load_state_dict(copy.deepcopy(checkpoints[0]))
    for checkpoint in checkpoints[1:]:
        with pytest.raises(CheckpointError):
            optimizer.load_state_dict(checkpoint)
    kinds.train(params, optimizer, 2)
    return torch.cat([param.detach().flatten() for param in params])


def some_runs(version, count):
    runs = kinds.runs(version)
    chosen = [("rule", "rule"), *[("expected outputs", "adam")] * (version > 1)]
    chosen += random.Random(version).sample([run for run in runs if run not in chosen], count)
    return [(version, *run) for run in chosen]


@pytest.mark.parametrize(
    ("version", "kind", "name"), some_runs(1, 4) + some_runs(2, 6) + some_runs(3, 10)
)
def test_random_damage_is_refused_or_harmless(version, kind, name):
    point, saved = trained(version, kind, name)
    rng, refused = random.Random(f"{version}{kind}{name}"), []
    sound = after_steps(kind, name, point, saved)
    for _ in range(30):
        checkpoint, fault = damaged(saved, rng)
        try:
            end = after_steps(kind, name, point, checkpoint)
        except CheckpointError:
            refused.append(checkpoint)
        else:  # Older formats do not tell which entries they had, and some are no longer read.
            assert end.equal(sound) if version == 3 else end.dist(sound) < 0.5, fault
    assert len(refused) > 15
    assert after_steps(kind, name, point, saved, *refused).equal(sound)


@pytest.mark.parametrize(
    ("path", "new", "message"),
    [
        ((), "last.pt", "This str is not an optimizer's checkpoint"),
        (("param_groups", 0, "params"), GONE, "does not list its 'params'"),
        (("param_groups", 0, "slip_state"), GONE, "slip_state is damaged: it is missing"),
        (("param_groups", 0, "eps"), GONE, "in param group 0, eps is missing"),
        (("param_groups", 0, "lr"), -1.0, "Invalid learning rate"),
        (("param_groups", 0, "betas"), (0.9, 1.5), r"Invalid betas\[1\]"),
        (("state", 1), GONE, r"state\[1\], all entries are missing"),
        (("state", 0, "force_0"), GONE, r"state\[0\], force_0 is missing"),
        (("state", 0, "exp_avg"), torch.full((4, 4), math.nan), "exp_avg holds a NaN"),
        (("state", 0, "exp_avg"), torch.ones(4, 4, dtype=torch.int64), "'integer tensor like"),
        (("state", 0, "exp_avg_sq"), -torch.ones(4, 4), "exp_avg_sq is negative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_error_names_the_fault(path, new, message):
    point, saved = trained(3, "spectral", "adam")
    with pytest.raises(CheckpointError, match=message):
        after_steps("spectral", "adam", point, replaced(saved, path, new))


@pytest.mark.parametrize("name", ["adam", "wrapped"])
@pytest.mark.parametrize(
    ("path", "new"),
    [
        (("state", 0), {}),
        (("param_groups", 0, "slip_state"), ""),
        (("param_groups", 0, "lr"), torch.tensor(0.001)),
        (("param_groups", 0, "note"), "tuned"),
    ],
    ids=str,
)
def test_the_remedies_and_other_deliberate_edits_load(name, path, new):
    point, saved = trained(3, "spectral", name)
    checkpoint = copy.deepcopy(saved)
    checkpoint["param_groups"][0].setdefault("note", None)
    end = after_steps("spectral", name, point, replaced(checkpoint, path, new))
    assert 0 < end[:16].dist(point[0].flatten()) < 1


def test_a_wrapped_optimizer_refuses_the_state_of_another_model():
    def build(rows):
        w = torch.nn.Parameter(torch.ones(rows, 3))
        w.grad = torch.ones(rows, 3)
        return kinds.torch_slip.Constrained(torch.optim.Adafactor([w]), [lambda: w.sum() - 99])

    other = build(4)
    other.step()
    with pytest.raises(CheckpointError, match="another model.*row_var"):
        build(5).load_state_dict(other.state_dict())


def below(tensor, limit):
    return tensor.sum() - limit


TWINS = {
    "tensors": lambda w, v: [L2Ball(w, 9), L2Ball(v, 9)],
    "limits": lambda w, v: [Box(w, upper=9), Box(w, lower=-9)],
    "matrices": lambda w, v: [LinearInequality(w, [a], [9]) for a in ([1, 0.0], [0, 1.0])],
    "code": lambda w, v: [lambda: w.sum() - 9, lambda: w.mean() - 9],
    "what is read": lambda w, v: [lambda: w.sum() - 9, lambda: v.sum() - 9],
    "defaults": lambda w, v: [lambda i=i: w[i] - 9 for i in range(2)],
    "partials": lambda w, v: [partial(below, w, 8), partial(below, w, 9)],
    "data": lambda w, v: [Between(lambda x=x: x @ w, -9, 9) for x in torch.eye(2).clone()],
}


@pytest.mark.parametrize("difference", TWINS)
def test_two_constraints_of_one_kind_must_not_change_places(difference):
    def build(order):
        params = [torch.nn.Parameter(torch.zeros(2)) for _ in "wv"]
        params[0].grad, params[1].grad = torch.ones(2, 2)
        return SLIPAdam(params, TWINS[difference](*params)[::order])

    optimizer = build(1)
    optimizer.step()
    build(1).load_state_dict(optimizer.state_dict())
    with pytest.raises(CheckpointError, match="constraint 0 was saved as constraint 1"):
        build(-1).load_state_dict(optimizer.state_dict())


def test_new_limits_are_no_change_of_places():
    def build(*radii):
        params = [torch.nn.Parameter(torch.zeros(2)) for _ in radii]
        params[0].grad, params[1].grad = torch.ones(2, 2)
        return SLIPAdam(params, list(map(L2Ball, params, radii)))

    optimizer, resumed = build(1, 2), build(2, 1)
    optimizer.step()
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.info.step == 1


@pytest.mark.parametrize("kind", sorted(kinds.KINDS.keys() - {"rule"}))
def test_no_live_state_makes_a_step_store_a_nan(kind):
    rng = random.Random(kind)
    params, optimizer = kinds.build(kind, rng.choice(["adam", "momentum", "wrapped"]))
    kinds.train(params, optimizer, 2)
    constrained = params[kind == "cone"]
    tensors = [x for x in optimizer.state[constrained].values() if getattr(x, "ndim", 0)]
    rng.choice(tensors).view(-1)[0] = rng.choice([math.nan, math.inf, -math.inf])
    with suppress(ConstraintError):  # Expected raises, and exact constraints give the step up.
        kinds.train(params, optimizer, 1)
    assert constrained.isfinite().all()


def test_a_run_that_a_nan_has_stalled_says_so():
    params, optimizer = kinds.build("ball", "adam")
    kinds.train(params, optimizer, 2)
    optimizer.state[params[0]]["exp_avg"][0, 0] = math.nan
    with pytest.warns(StallWarning, match="moments hold a NaN.*del optimizer.state"):
        kinds.train(params, optimizer, 20)
    stalled = params[0].detach().clone()
    del optimizer.state[params[0]]
    kinds.train(params, optimizer, 1)
    assert 0 < params[0].dist(stalled) < 1
