"""The CUTEst loader, and the comparison of minimize with SciPy."""

import json

import _cutest
import cutest
import numpy as np
import pytest
import torch
from _common import InputError

from torch_slip import minimize


@pytest.fixture
def s2mpj():
    pytest.importorskip("optiprofiler")


def outcomes(folder, flags):
    cutest.main([*flags.split(), "--out", str(folder)])
    saved = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}
    return {solver: {run["name"]: run for run in saved[solver]["outcomes"]} for solver in saved}


def test_the_two_listings_share_no_problem():
    own = _cutest.references()
    other = _cutest.references(listing=_cutest.CONFIGS / "cutest_other_problems.csv")
    assert (len(own), len(other)) == (183, 50)
    assert all(np.isfinite(problem.f_ref) for problem in own)
    assert {problem.name for problem in own}.isdisjoint(problem.name for problem in other)


def test_a_loaded_problem_is_the_published_one(s2mpj):
    """Hock and Schittkowski's 37: min −x₁x₂x₃ with 0 <= x₁ + 2x₂ + 2x₃ <= 72 and 0 <= x <= 42."""
    case = _cutest.load("HS37")
    assert case.x.tolist() == [10, 10, 10] and case.objective().item() == -1000
    assert case.model.worst_inequality(np.array([30.0, 12.0, 12.0])) == 6
    assert not case.model.strictly_feasible(np.array([24.0, 12.0, 12.0]))
    minimize(case.objective, [case.x], case.constraints)
    assert case.x.tolist() == pytest.approx([24, 12, 12], abs=1e-4)


def test_derivatives_reach_autograd(s2mpj):
    case = _cutest.load("HS43")
    model, x = case.model, torch.tensor([0.3, -0.2, 0.5, 1.0], dtype=torch.float64)
    for pair in (model.f, model.gradient), (model.c, model.jacobian):
        assert torch.autograd.gradcheck(_cutest._External.apply, (x.requires_grad_(), *pair))


def test_an_equality_on_the_sine_of_a_sum_is_not_taken_for_linear(s2mpj):
    model = _cutest.load("ALSOTAME").model
    assert (model.target.size, model.b.size) == (1, 0)


def test_a_nonlinear_equality_reaches_both_solvers(s2mpj, tmp_path):
    """Hock and Schittkowski's 71, whose optimum is 17.0140173."""
    flags = "--listing cutest_equality_problems.csv --problems HS71 --solvers minimize SLSQP"
    for runs in outcomes(tmp_path, flags).values():
        assert runs["HS71"]["solved"] and runs["HS71"]["fun"] == pytest.approx(17.0140173)


def test_the_comparison(s2mpj, tmp_path, capsys):
    runs = outcomes(tmp_path, "--problems HS10 HS41 HS76")
    for run in runs["minimize"].values():
        assert run["solved"] and run["strictly_feasible"]
        assert run["evaluations"] > run["not_strictly_inside"] == run["outside"] == 0
    assert runs["minimize"]["HS10"]["fun"] == pytest.approx(-1, abs=1e-6)
    for peer in "SLSQP", "trust-constr":
        assert runs[peer]["HS10"]["solved"] and runs[peer]["HS10"]["outside"] > 0
    assert (tmp_path / "table.md").read_text() == capsys.readouterr().out
    assert (tmp_path / "cutest.png").read_bytes().startswith(b"\x89PNG")


def test_reuse_keeps_only_results_of_the_same_settings(s2mpj, tmp_path):
    flags = "--problems HS76 --solvers minimize --reuse --steps"
    short, again, long = (outcomes(tmp_path, f"{flags} {n}")["minimize"] for n in (1, 1, 100))
    assert again == short and not short["HS76"]["solved"]
    assert long["HS76"]["solved"]


def test_without_a_reference_the_best_value_counts(s2mpj, tmp_path, capsys):
    listing = tmp_path / "mine.csv"
    listing.write_text("name,type,f_ref\nHS1,bound,\n")
    runs = outcomes(tmp_path, f"--listing {listing} --solvers minimize SLSQP --steps 3")
    best, worst = sorted(runs, key=lambda solver: runs[solver]["HS1"]["fun"])
    printed = capsys.readouterr().out
    assert f"{best} missed: none" in printed and f"{worst} missed: HS1" in printed


@pytest.mark.parametrize("content", [None, "", "name\nHS1\n", "name,type,f_ref\nHS1,bound,low\n"])
def test_a_bad_listing(tmp_path, content):
    listing = tmp_path / "mine.csv"
    if content is not None:
        listing.write_text(content)
    with pytest.raises(InputError, match="columns name, type and f_ref"):
        outcomes(tmp_path, f"--listing {listing}")


def test_an_unknown_problem(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'HS37'"):
        outcomes(tmp_path, "--problems HS37X")
