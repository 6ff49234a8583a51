"""The rig tests what it claims to: its constraints bind, and reach every solver."""

import torch

from tests.stacks.rig import (
    OPTIMIZERS,
    Net,
    batch,
    every_kind,
    every_optimizer,
)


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
