"""Short runs of the soak script, and faults that it must notice."""

import pytest
import torch

from benchmarks import soak


@pytest.mark.parametrize(("shift", "method"), list(enumerate(soak.OPTIMIZERS)))
def test_spikes_and_nan_gradients_leave_no_infeasible_iterate(shift, method):
    faults = soak.soak(method, list(soak.LIMITS)[shift::4], 20, 10, seed=0)
    assert all(fault.endswith("did not recover") for fault in faults)  # That takes longer.


def test_training_recovers_and_the_memory_stays_flat():
    assert soak.soak("momentum", ["ball", "callable"], 400, 200, seed=0) == []


def test_the_soak_notices_an_infeasible_iterate(monkeypatch):
    loose = soak.Limit(lambda x: [soak.sets.L2Ball(x, 2.1)], soak.in_ball)
    monkeypatch.setitem(soak.LIMITS, "ball", loose)
    assert soak.soak("sgd", ["ball"], 20, 20, seed=0) == ["ball was infeasible"]


def test_the_soak_notices_a_leak_and_a_frozen_run(monkeypatch):
    kept = []

    def leaky(params, constraints, **options):
        optimizer = soak.SLIPAdam(params, constraints, lr=0.02, **options)  # It forgets slowly.
        optimizer.register_step_post_hook(lambda *_: kept.append(torch.zeros(soak.SHAPE)))
        return optimizer

    monkeypatch.setitem(soak.OPTIMIZERS, "adam", leaky)
    faults = soak.soak("adam", ["box"], 60, 30, seed=0)
    assert {"tensor_bytes grew", "box did not recover"} <= set(faults)
