"""Names for constraints, and the report that a user logs or prints."""

import copy
import json
import math

import pytest
import torch
from torch import nn

from torch_slip import SLIP, Constrained, SLIPAdam, find_feasible, minimize
from torch_slip import constraints as sets
from torch_slip.errors import ConstraintError, InfeasibleError, RestoredWarning

GOAL = torch.tensor([[3.0, 0.0], [0.0, 0.5]], dtype=torch.float64)

# The constraint, and at the point nearest to GOAL: its value, its largest multiplier, its worst
# output and the number of active ones.
CASES = {
    "ball": (lambda x: sets.L2Ball(x, 2), 2, (9.25**0.5 / 2 - 1) / 2, 0, 1),
    "wide ball": (lambda x: sets.L2Ball(x, 9), 9.25**0.5, 0, 0, 0),
    "row norms": (lambda x: sets.MaxNorm(x, 2), 2, 0.25, 0, 1),
    "box": (lambda x: sets.Box(x, -1, 1), 1, 2, 0, 1),
    "L1": (lambda x: sets.L1Ball(x, 2), 2, 1, 0, 1),
    "spectral": (lambda x: sets.SpectralNorm(x, 2), 2, 1, 0, 1),
    "eigenvalues": (lambda x: sets.Eigenvalues(x, lower=1), 1, 0.5, 0, 1),
    "ordered": (sets.Ordered, 0, 1.5, 0, 1),
    "linear": (lambda x: sets.LinearInequality(x, torch.eye(4), 1), 1, 2, 0, 1),
    "callable": (lambda x: lambda: x.sum() - 1.5, 0, 0.5, 0, 1),
    "slack callable": (lambda x: lambda: x.sum() - 9, -5.5, 0, 0, 0),
    "between": (lambda x: sets.Between(lambda: x.diagonal(), 1, 9), 1, 0.5, 1, 1),
    "equal": (lambda x: sets.Equal(lambda: x.sum(), 1.5), 1.5, 0.5, 0, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_the_scalars_at_a_known_optimum(name):
    build, *expected = CASES[name]
    x = nn.Parameter(torch.zeros(2, 2, dtype=torch.float64))
    constraints = {name: build(x)}
    find_feasible([x], constraints)
    optimizer = SLIP([x], constraints, lr=0.5)
    before = optimizer.info.scalars()
    for _ in range(80):
        x.grad = x.detach() - GOAL
        optimizer.step()
    after = optimizer.info.scalars()
    assert list(before) == list(after) and math.isnan(before[f"{name}/value"])
    assert all(type(value) is float for value in after.values()) and json.dumps(after)
    keys = "value", "multiplier", "worst_output", "active_outputs"
    assert [after[f"{name}/{key}"] for key in keys] == pytest.approx(expected, abs=0.01)
    assert after[f"{name}/inside"] == 1 and after[f"{name}/slack"] > -1e-9


def test_the_table_and_a_report_that_is_kept():
    w, calls = nn.Parameter(torch.zeros(3)), []
    batches = list(1 + torch.randn(30, 64, 3, generator=torch.Generator().manual_seed(0)) / 10)
    mean = sets.Expected(lambda x: (x @ w).mean(), upper=9, batches=batches)
    constraints = {"size": sets.L2Ball(w, 1), "total": lambda: calls.append(1) or w.sum() - 5}
    optimizer = Constrained(torch.optim.NAdam([w], 0.1), constraints | {"mean": mean})
    info = optimizer.info
    assert info.expected[2].estimate.isnan() and not info.expected[2].inside
    assert "no step yet" in str(info) and not info.multipliers
    with pytest.raises(IndexError, match="before the first step"):
        info.multipliers[0]

    reports, norms = [], []
    for _ in range(30):
        w.grad = -torch.ones(3)
        optimizer.step()
        count = len(calls)
        reports.append(optimizer.info)
        norms.append(w.norm().item())
        assert len(calls) == count
    assert [info.scalars()["size/value"] for info in reports] == pytest.approx(norms, abs=1e-6)
    header, *lines = str(optimizer.info).splitlines()[1:]
    assert header.split()[:5] == ["constraint", "value", "bound", "inside", "multiplier"]
    cells = [line.split() for line in lines]
    assert [[c[0], *c[2:5]] for c in cells] == [
        ["size", "<", "1", "yes"],
        ["total", "<", "0", "yes"],
        ["mean", "<", "9", "yes"],
    ]
    assert [float(c[1]) for c in cells] == pytest.approx([1, 3**0.5 - 5, 3**0.5], abs=0.2)


def test_names_reach_every_message_and_survive_edits_and_copies():
    w = nn.Parameter(torch.ones(3))
    w.grad = torch.ones(3)
    ball, far = sets.L2Ball(w, 1), sets.Box(w, lower=2)
    for call in find_feasible, lambda *problem: minimize(w.sum, *problem):
        with pytest.raises(InfeasibleError, match=r"constraint '(small|large)' \((L2Ball|Box)\)"):
            call([w], {"small": ball, "large": far})
    with pytest.raises(ConstraintError, match="constraint 'odd' is a int"):
        SLIP([w], {"odd": 3})
    with pytest.raises(ConstraintError, match="must be names"):
        SLIP([w], {1: ball})

    optimizer = SLIPAdam([{"params": [w], "constraints": {"small": ball}}])
    optimizer.constraints.insert(0, sets.Box(w, -9, 9))
    assert isinstance(optimizer.constraints, list) and optimizer.constraints[1] is ball
    with pytest.warns(RestoredWarning, match=r"constraint 'small' \(L2Ball\)"):
        optimizer.step()
    for own in optimizer, copy.deepcopy(optimizer):
        assert {"constraint_0/value", "small/value"} <= own.info.scalars().keys()


@pytest.mark.parametrize("cause", ["rate", "gradient"])
@pytest.mark.parametrize("name", ["ball", "box", "spectral", "eigenvalues", "ordered", "callable"])
def test_a_constraint_that_stops_moving_keeps_its_multiplier(name, cause):
    build, _, multiplier, *_ = CASES[name]
    x, other = (nn.Parameter(torch.zeros(2, 2, dtype=torch.float64)) for _ in range(2))
    ball = sets.L2Ball(other, 1)
    constraints = {name: build(x), "other": ball}
    find_feasible([x, other], constraints)
    optimizer = SLIP([{"params": [x]}, {"params": [other]}], constraints, lr=0.3)
    for step in range(203):
        x.grad, other.grad = x.detach() - GOAL, -GOAL
        if step >= 200:
            ball.radius += 1  # Then the constraints are bound anew in each step.
            optimizer.param_groups[0]["lr"] *= cause != "rate"
            x.grad = None if cause == "gradient" else x.grad
        optimizer.step()
    assert optimizer.info.scalars()[f"{name}/multiplier"] == pytest.approx(multiplier, rel=0.02)
