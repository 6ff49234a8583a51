"""An exception anywhere in a step leaves the old point or the accepted one; training goes on."""

from functools import cache
from itertools import takewhile

import pytest
import torch

from tests.distributed.cases import CASES, Case, Fuse
from tests.distributed.training import Run
from tests.faults.interrupts import interrupt, lines_of
from tests.rules.helpers import RULES, uniform
from torch_slip import SLIP, find_feasible
from torch_slip.constraints import L1Ball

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


def with_constraints(build, below):
    return lambda: ready(Case(build, below), "adam")


RUNS = {
    "norms": lambda: ready("ball_on_one_rank", "adam"),
    "half_precision": lambda: ready("ball_on_one_rank", "sgd", torch.bfloat16),
    "bounds": lambda: ready("box", "momentum"),
    "simplex": lambda: ready("simplex_rows", "adam"),
    "callable": lambda: ready("between", "adam"),
    # The curvature is not known yet, so the first trial fails and is solved for again.
    "retry": lambda: ready("scalar", "momentum", steps=0),
    "rows": lambda: ready("few_outputs", "adam"),
    "projected": with_constraints(lambda p: [L1Ball(p.w, 1)], lambda p: p.w.abs().sum() - 1),
    "coupled": lambda: ready("cone", "momentum"),
    "restoring": lambda: ready("ball_on_one_rank", "sgd", steps=0, inside=False),
    "rule": under_a_rule,
}


WRITING = {"store", "copy_", "write", "rollback", "foreach_copy_", "unwind"}


@cache
def lines_in(name):
    run = RUNS[name]()
    lines = lines_of(run.optimizer.step)
    # How often the walk up the call stack turns depends on who calls.
    return {p: 1 if "f_back" in p[0].co_names else visits for p, visits in lines.items()}


def places_of(name):
    """The first run is interrupted at every line, and each other at the lines that it adds.

    Of a function that writes nothing itself, the last line stands for all.
    """
    earlier = {place for other in takewhile(name.__ne__, RUNS) for place in lines_in(other)}
    places = [place for place in lines_in(name) if place not in earlier]
    lasts = set({code: (code, line) for code, line in places}.values())
    return [p for p in places if not earlier or p in lasts or WRITING & set(p[0].co_names)]


def moments(run):
    states = (run.optimizer.state.get(param, {}) for param in run.params)
    return [v.clone() for s in states for k, v in s.items() if k.startswith(("exp_", "momentum"))]


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupt_anywhere(name):
    run = RUNS[name]()
    before, old_moments = run.point(), moments(run)
    run.optimizer.step()
    accepted, places = run.checked_point(), places_of(name)
    assert places and not torch.equal(before, accepted)
    hooks = len(torch.nn.modules.module._global_forward_pre_hooks)
    for code, line in places:
        run, place, error = RUNS[name](), f"{code.co_filename}:{line}", KeyboardInterrupt()
        assert interrupt(run.optimizer.step, (code, line), lines_in(name)[code, line], error), place
        assert any(torch.equal(run.point(), point) for point in (before, accepted)), place
        if torch.equal(run.point(), before) and not all(
            map(torch.equal, old_moments, moments(run))
        ):
            assert "moments may already hold" in error.__notes__[-1], place
        assert torch.is_grad_enabled(), place
        assert len(torch.nn.modules.module._global_forward_pre_hooks) == hooks, place
        assert run.optimizer.info.step <= 3 and run.optimizer.state_dict()["param_groups"], place
        assert not torch.equal(run.train(1)[0], before), place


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
