"""Compiled models and compiled training steps."""

import warnings

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

from tests.stacks.rig import (
    INPUTS,
    MEAN,
    OUTPUT,
    Net,
    assert_learned,
    batch,
    build,
    flat,
    optimizer_for,
    some_pairs,
    train,
)
from torch_slip.errors import ConstraintError


@pytest.fixture
def counter():
    """A backend that traces the forward and backward passes, counts, and needs no compiler."""
    torch.compiler.reset()
    yield CompileCounterWithBackend("aot_eager")
    torch.compiler.reset()


def assert_no_recompiling(counter, model, optimizer, take_step):
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95)
    counts, mus = [], []
    for step in range(12):
        take_step(*batch(step))
        scheduler.step()
        model.assert_feasible()
        counts.append(counter.frame_count)
        mus.append((optimizer.info.mu, optimizer.info.theta))
    assert 0 < counts[1] == counts[-1] and len(set(mus)) == 12
    assert_learned(model)


@some_pairs(0)
def test_a_model_compiled_in_place_runs_compiled_in_a_closure(counter, kind, name):
    model, optimizer = build(kind, name)
    model.compile(backend=counter)
    model.excess = lambda: torch.compiler.set_stance("force_eager")(Net.excess)(model)

    def take_step(inputs, targets):
        optimizer.zero_grad()
        optimizer.step(lambda: model.loss(inputs, targets).backward())

    assert_no_recompiling(counter, model, optimizer, take_step)


@pytest.mark.parametrize(("kind", "name"), [("callable", "adam"), ("rows", "momentum")])
def test_a_constraint_that_calls_the_compiled_wrapper_causes_no_warning(counter, kind, name):
    model = Net(kind)
    compiled = torch.compile(model, backend=counter)
    constraint = {
        "callable": lambda: compiled(INPUTS[:16]).mean() - MEAN,
        "rows": lambda: compiled(INPUTS[:4]) - OUTPUT,
    }[kind]
    optimizer = optimizer_for(model, name, compiled.parameters(), [constraint])

    def take_step(inputs, targets):
        optimizer.zero_grad()
        (compiled(inputs) - targets).square().mean().backward()
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            optimizer.step()

    assert_no_recompiling(counter, model, optimizer, take_step)


@pytest.mark.parametrize(("kind", "name"), [("ball", "sgd"), ("box", "momentum"), ("mix", "adam")])
def test_a_whole_training_step_can_be_compiled(counter, kind, name):
    model, optimizer = build(kind, name)

    @torch.compile(backend=counter)
    def take_step(inputs, targets):
        optimizer.zero_grad()
        model.loss(inputs, targets).backward()
        optimizer.step()

    assert_no_recompiling(counter, model, optimizer, take_step)
    plain, optimizer = build(kind, name)
    train(plain, optimizer, 12, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95))
    torch.testing.assert_close(flat(model), flat(plain), rtol=0, atol=1e-4)


def test_dropout_is_found_inside_a_compiled_model(counter):
    model = torch.nn.Sequential(torch.nn.Linear(6, 4), torch.nn.Dropout())
    compiled = torch.compile(model, backend=counter)
    optimizer = optimizer_for(model, "sgd", constraints=[lambda: compiled(INPUTS).mean() - 9])
    compiled(INPUTS).sum().backward()
    with pytest.raises(ConstraintError, match="Dropout in training mode"):
        optimizer.step()
