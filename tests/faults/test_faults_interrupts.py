"""An exception anywhere in a step leaves the old point or the accepted one; training goes on."""

from functools import cache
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


@cache
def feasible_start(case, dtype):
    run = Run("alone", case, dtype=dtype)
    find_feasible(run.params, run.optimizer.constraints)
    return run.params


def ready(case, optimizer, dtype=torch.float32, steps=1, inside=True, **options):
    """A run with the gradients for its next step."""
    run = Run("alone", case, optimizer, dtype)
    if options:
        run.optimizer = SLIP(run.params, run.optimizer.constraints, **options)
    if inside:
        with torch.no_grad():
            torch._foreach_copy_(run.params, feasible_start(run.case, dtype))
    for _ in range(steps):
        run.backward()
        run.optimizer.step()
    run.backward()
    return run


def under_a_rule():
    return ready("between", "sgd", rule=next(iter(RULES.values()))(uniform(1.0)))


# The first run is interrupted everywhere, and each of the others in the files where it differs.
RUNS = {
    "norms": (lambda: ready("ball_on_one_rank", "adam"), [""]),
    "half_precision": (
        lambda: ready("ball_on_one_rank", "sgd", torch.bfloat16),
        ["_attempt", "_shrink", "_slot"],
    ),
    "bounds": (lambda: ready("box", "momentum"), ["_clamp", "_walls"]),
    "simplex": (lambda: ready("simplex_rows", "adam"), ["_clamp"]),
    "callable": (lambda: ready("between", "adam", steps=2), ["_default", "_few", "_part"]),
    # The curvature is not known yet, so the first trial fails and is solved for again.
    "retry": (lambda: ready("scalar", "momentum", steps=0), ["_attempt", "_probe", "_callable"]),
    "coupled": (lambda: ready("cone", "momentum"), ["_coupled"]),
    "restoring": (
        lambda: ready("ball_on_one_rank", "sgd", steps=0, inside=False),
        ["_optimizer", "_problem", "_plan", "__init__"],
    ),
    "rule": (under_a_rule, ["_stepper", "_point", "_line", "_problem"]),
}


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupt_at_every_line(name, monkeypatch):
    make, files = RUNS[name]
    run = make()
    before, lines = run.point(), lines_of(run.optimizer.step)
    accepted = run.checked_point()
    assert not torch.equal(before, accepted)
    hooks, tried = len(torch.nn.modules.module._global_forward_pre_hooks), 0
    for (code, line), visits in lines.items():
        if not Path(code.co_filename).stem.startswith(tuple(files)):
            continue
        run, place, tried = make(), f"{code.co_filename}:{line}", tried + 1
        assert interrupt(run.optimizer.step, (code, line), visits, KeyboardInterrupt()), place
        assert any(torch.equal(run.point(), point) for point in (before, accepted)), place
        assert torch.is_grad_enabled(), place
        assert len(torch.nn.modules.module._global_forward_pre_hooks) == hooks, place
        assert run.optimizer.info.step <= 3 and run.optimizer.state_dict()["param_groups"], place
        assert not torch.equal(run.train(1)[0], before), place
    assert tried > 20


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
        run = ready(case, optimizer, steps=steps, inside=steps > 0)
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
