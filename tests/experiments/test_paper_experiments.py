"""The paper's three experiments, at sizes that take seconds."""

import json
import math
from types import SimpleNamespace

import cone
import cutest_stationarity
import paper_mushrooms
import pytest
from _common import InputError

PNG = b"\x89PNG"


def result_of(script, folder, flags):
    script.main([*flags.split(), "--out", str(folder)])
    return json.loads((folder / "result.json").read_text())


def test_mushrooms(tmp_path, capsys):
    flags = "--steps 20 --exact-steps 3 --default-steps 60 --seeds 2 --hidden 8 --samples 2"
    result = result_of(paper_mushrooms, tmp_path, flags)
    runs = {(run["method"], run["seed"]): run for run in result["runs"]}
    assert len(runs) == 7 and runs["undoubled", None]["steps"] == 3
    assert all(run["violations"] == 0 and run["constraint"] < 0 for run in runs.values())
    assert runs["written", 0]["mu"] == pytest.approx(1e4 * 20**-0.7)
    assert runs["undoubled", 0]["mu"] == pytest.approx(180 * 20**-0.7, rel=1e-4)
    assert runs["written", 0]["final"] == pytest.approx(math.log(2), abs=1e-3)
    assert runs["default", 0]["final"] != runs["default", 1]["final"] < 0.2
    lengths = [runs[method, 0]["sum_of_step_sizes"] for method in ("undoubled", "longer")]
    assert 0 < lengths[0] < lengths[1] <= 100 * lengths[0]
    assert "| undoubled | 2 seeds" in capsys.readouterr().out
    assert (tmp_path / "loss.png").read_bytes().startswith(PNG)


def test_mushrooms_refuses_a_start_outside(tmp_path):
    with pytest.raises(InputError, match="Lower --start-scale"):
        result_of(paper_mushrooms, tmp_path, "--start-scale 1")


def test_cone(tmp_path):
    flags = "--size 8 --equalities 2 --steps 150 --seeds 1 --default-lr 0.1 "
    flags += "--methods written undoubled capped default --repeated default"
    result = result_of(cone, tmp_path, flags)
    runs = {(run["method"], run["seed"]): run for run in result["runs"]}
    assert len(runs) == 5
    assert runs["undoubled", None]["mu"] < runs["capped", None]["mu"] < runs["written", None]["mu"]
    for run in runs.values():
        assert run["violations"] == 0 and run["equality"] < 1e-12
        assert run["f"] > result["optimum"] - 1e-7
    assert runs["default", None]["final"] < 1e-3
    assert runs["default", None]["final"] < runs["default", 0]["final"] < 0.05
    assert (tmp_path / "gap.png").read_bytes().startswith(PNG)


def test_the_cone_under_each_form_and_each_doubling(tmp_path):
    flags = "--size 8 --equalities 2 --steps 1 --seeds 1 --methods once squared once_norm written"
    runs = result_of(cone, tmp_path, flags)["runs"]
    mu = {run["method"]: run["mu"] for run in runs if run["seed"] is None}
    start = cone.random_program(SimpleNamespace(size=8, equalities=2, instance=0)).start
    base, axis = start[:-1].norm().item(), start[-1].item()
    assert mu["once"] == mu["squared"] == pytest.approx(1.8 * (axis**2 - base**2))
    assert mu["once_norm"] == pytest.approx(2 * 1.8 * (axis - base))
    assert mu["written"] > 2 * mu["once_norm"]
    assert all(run["violations"] == 0 for run in runs)


def test_resuming_keeps_only_the_runs_whose_settings_match(tmp_path):
    flags = "--size 4 --equalities 1 --methods undoubled --resume --steps"
    first, again, longer = (result_of(cone, tmp_path, f"{flags} {n}")["runs"] for n in (3, 3, 4))
    assert again == first
    assert longer[0]["steps"] == 4


def test_cone_needs_a_free_variable(tmp_path):
    with pytest.raises(InputError, match="Lower --equalities"):
        result_of(cone, tmp_path, "--size 5 --equalities 5")


def test_cutest(tmp_path, capsys):
    pytest.importorskip("optiprofiler")
    flags = "--problems HS24 HS10 HS41 --steps 30 --growth barrier augmented"
    runs = result_of(cutest_stationarity, tmp_path, flags)["runs"]
    for run in runs["barrier"] + runs["augmented"]:
        assert run["violations"] == 0 and run["final"] >= run["f_ref"]
        assert run["relative_stationarity"] > 0
    assert runs["augmented"][0]["final"] < runs["barrier"][0]["final"] < runs["barrier"][0]["first"]
    assert "median relative stationarity" in capsys.readouterr().out
    assert (tmp_path / "histogram.png").read_bytes().startswith(PNG)


def test_cutest_under_each_doubling(tmp_path):
    pytest.importorskip("optiprofiler")
    flags = "--config configs/cutest_quadratic.toml --problems HS76 --steps 2"
    runs = result_of(cutest_stationarity, tmp_path, flags)["runs"]
    never, once, repeated = (own[0]["mu_1"] for own in runs.values())
    assert never < once <= 4 * never < repeated
