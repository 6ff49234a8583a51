"""The rig tests what it claims to: its constraints bind, and reach every solver."""

import torch

from tests.stacks.rig import (
    KINDS,
    OPTIMIZERS,
    Net,
    batch,
    build,
    every_kind,
    every_optimizer,
    train,
)
from torch_slip._solver import Solver


@every_kind
@every_optimizer
def test_training_without_the_constraints_soon_violates_each(kind, name):
    model = Net(kind)
    model.assert_feasible()
    cls = torch.optim.AdamW if name == "adam" else torch.optim.SGD
    optimizer = cls(model.parameters(), **OPTIMIZERS[name][1])
    for step in range(10):
        optimizer.zero_grad()
        model.loss(*batch(step)).backward()
        optimizer.step()
    assert all(value > 0 for value in model.excess().values()), model.excess()


def test_the_kinds_reach_every_solver():
    def leaves(cls):
        return {leaf for sub in cls.__subclasses__() for leaf in leaves(sub)} or {cls}

    used = set()
    for kind in KINDS:
        model, optimizer = build(kind, "sgd")
        train(model, optimizer, 1)
        used |= set(map(type, optimizer._stepper._plan.solvers))
    elsewhere = {"Idle", "Feedback", "Overlap", "BoundedShrink", "Tracker"}  # Own suites.
    assert {cls.__name__ for cls in leaves(Solver) - used} <= elsewhere
