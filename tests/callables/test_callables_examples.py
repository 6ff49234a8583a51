"""The two examples run, hold their constraints, and do as well as their tuned penalties."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


@pytest.mark.parametrize("name", ["monotone", "pinn"])
def test_a_short_run_draws_its_plot(example, name, tmp_path, capsys):
    example(name).main(["--steps", "5", "--out", str(tmp_path / "plot.png")])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    lines = [line for line in capsys.readouterr().out.splitlines() if "SLIPAdam" in line]
    assert lines and all(line.endswith(" 0 steps outside") for line in lines)


def test_the_monotone_network_beats_a_penalty_that_ends_inside(example):
    train, task = example("_penalty").train, example("monotone").Monotone
    ours, penalised = train(task(64), 300, 0.01), train(task(64), 300, 0.01, weight=10)
    assert max(excess for _, excess in ours) < 0 and penalised[-1][1] < 0
    assert ours[-1][0] < min(penalised[-1][0], 0.152)


def test_the_pinn_comes_close_to_the_true_solution(example):
    curves = example("_penalty").train(example("pinn").Poisson(), 500, 0.01)
    assert max(excess for _, excess in curves) < 0 and curves[-1][0] < 0.01
