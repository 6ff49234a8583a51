"""An exception anywhere in a step leaves the old point or the accepted one; training goes on."""

from pathlib import Path

import pytest
import torch

from tests.distributed.cases import CASES, Case, Fuse
from tests.distributed.training import Run
from tests.faults.interrupts import interrupt, lines_of
from tests.rules.helpers import RULES, uniform
from torch_slip import SLIP, find_feasible

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


@pytest.fixture(autouse=True)
def global_state():
    """A trace function can raise between a block and its ``__exit__``; that stays in this file."""
    yield
    torch.set_grad_enabled(True)
    torch.compiler.set_stance("default")


def ready(case, optimizer, dtype=torch.float32, steps=1):
    """A run with gradients for its next step. With no ``steps`` taken, it is still outside."""
    run = Run("alone", case, optimizer, dtype)
    if steps:
        run.train(steps)
    run.backward()
    return run


def under_a_rule():
    run = Run("alone", "between")
    rule = next(iter(RULES.values()))(uniform(1.0))
    run.optimizer = SLIP(run.params, run.optimizer.constraints, rule=rule)
    run.train(1)
    run.backward()
    return run


def tight_turn():
    """The curvature is not known yet, so the first trial fails and is solved for again."""
    run = Run("alone", "scalar", "momentum", torch.float32)
    find_feasible(run.params, run.optimizer.constraints)
    run.backward()
    return run


EVERYWHERE = ""
# Each run is interrupted in the files that it is the first to reach, and wherever points are kept.
RUNS = {
    "norms": (lambda: ready("row_norms", "adam"), [EVERYWHERE]),
    "half_precision": (lambda: ready("ball", "sgd", torch.bfloat16), ["_shrink", "_slot"]),
    "bounds": (lambda: ready("box_of_tensors", "momentum"), ["_clamp", "_walls", "_box"]),
    "simplex": (lambda: ready("simplex_rows", "adam"), ["_clamp", "_simplex"]),
    "callable": (lambda: ready("between", "adam"), ["_few", "_callable", "_autograd"]),
    "retry": (tight_turn, ["_few", "_probe", "_plan"]),
    "coupled": (lambda: ready("equalities", "adam"), ["_coupled"]),
    "restoring": (lambda: ready("between", "sgd", steps=0), ["_optimizer", "_problem", "_descent"]),
    "rule": (under_a_rule, ["_stepper", "_point", "_line", "_problem"]),
}


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupt_at_every_line(name):
    make, files = RUNS[name]
    run = make()
    before, lines = run.point(), lines_of(run.optimizer.step)
    accepted = run.checked_point()
    assert not torch.equal(before, accepted)
    hooks, tried = len(torch.nn.modules.module._global_forward_pre_hooks), 0
    for (code, line), visits in lines.items():
        if not Path(code.co_filename).stem.startswith(("_attempt", *files)):
            continue
        run, place, tried = make(), f"{code.co_filename}:{line}", tried + 1
        assert interrupt(run.optimizer.step, (code, line), visits, KeyboardInterrupt()), place
        assert any(torch.equal(run.point(), point) for point in (before, accepted)), place
        assert torch.is_grad_enabled(), place
        assert len(torch.nn.modules.module._global_forward_pre_hooks) == hooks, place
        assert run.optimizer.info.step <= 2 and run.optimizer.state_dict()["param_groups"], place
        assert not torch.equal(run.train(1)[0], before), place
    assert tried > 50


@pytest.mark.parametrize(
    ("steps", "error"), [(0, MemoryError), (1, KeyboardInterrupt)], ids=["restoring", "inside"]
)
@pytest.mark.parametrize(
    ("name", "beside", "optimizer"), [("scalar", "ball", "adam"), ("between", "box", "momentum")]
)
def test_a_constraint_that_raises_at_every_call(name, beside, optimizer, steps, error):
    left = 0

    def blow():
        nonlocal left
        left -= 1
        if left == 0:
            raise error("broken")

    below = CASES[name].below
    case = Case(lambda p: [lambda: Fuse.apply(below(p), blow, blow)], below) + CASES[beside]
    for call in range(1, 200):
        run = ready(case, optimizer, steps=steps)
        before, gradients, left = run.point(), [p.grad.clone() for p in run.params], call
        try:
            run.optimizer.step()
        except error:
            assert torch.equal(run.point(), before)
            assert all(torch.equal(p.grad, g) for p, g in zip(run.params, gradients))
            assert run.optimizer.info.step == steps
            assert not torch.equal(run.train(1)[0], before)
        else:
            break
    assert left > 0 and call > 3


def test_a_closure_that_raises_changes_nothing():
    run, twin = (ready("ball+scalar", "adam") for _ in range(2))
    with pytest.raises(ZeroDivisionError):
        run.optimizer.step(lambda: 1 / 0)
    assert torch.equal(run.train(2), twin.train(2))


def test_an_interrupted_find_feasible_leaves_the_start_or_the_result():
    def search():
        run = Run("alone", "row_norms")
        return run, lambda: find_feasible(run.params, run.optimizer.constraints)

    run, action = search()
    start, lines = run.point(), lines_of(action)
    result = run.checked_point()
    for place, visits in lines.items():
        run, action = search()
        assert interrupt(action, place, visits, KeyboardInterrupt())
        assert any(torch.equal(run.point(), point) for point in (start, result)), place
