"""A short run of the soak script, with its bad gradients made frequent."""

import pytest

from benchmarks import soak


@pytest.mark.parametrize("method", soak.OPTIMIZERS)
def test_spikes_and_nan_gradients_leave_no_infeasible_iterate(method, monkeypatch, capsys):
    monkeypatch.setattr(soak, "SPIKE_SHARE", 0.1)
    monkeypatch.setattr(soak, "NAN_SHARE", 0.2)
    monkeypatch.setattr(soak, "memory", lambda: (0.0, 0))  # Too short a run to judge that.
    assert soak.soak(method, list(soak.LIMITS), 40, seed=0)
    assert " 0 spikes" not in capsys.readouterr().out


def test_the_soak_notices_an_infeasible_iterate(monkeypatch):
    loose = soak.Limit(lambda x: [soak.L2Ball(x, 2.1)], soak.LIMITS["ball"].slack)
    monkeypatch.setitem(soak.LIMITS, "ball", loose)
    monkeypatch.setattr(soak, "memory", lambda: (0.0, 0))
    assert not soak.soak("sgd", ["ball"], 60, seed=0)
