import json
import os
import subprocess
import sys
from pathlib import Path

import mushrooms
import pytest
import torch
from _common import InputError

from torch_slip._trainer import _mushrooms

pytest.importorskip("matplotlib")
pytest.importorskip("tqdm")

ROOT = Path(mushrooms.__file__).resolve().parents[1]
# An odd batch gives two ranks unequal shares, and 40 steps cross the end of an epoch.
SMALL = ["--hidden=16", "--bound=3", "--batch-size=255", "--steps=40", "--checkpoint-every=10"]

# One fresh interpreter serves two tests. First torchrun's launcher forks two ranks of the trainer.
# Then the trainer runs alone, and dies with no clean-up halfway through its third checkpoint.
IN_ANOTHER_PROCESS = """
import io, os, sys, matplotlib.pyplot, mushrooms, torch, torch._dynamo

folder, flags = sys.argv[1], sys.argv[2:]
if os.name == "posix" and torch.distributed.is_available():
    from torch.distributed.launcher import LaunchConfig, elastic_launch

    config = LaunchConfig(
        1, 1, nproc_per_node=2, run_id="test", rdzv_backend="c10d", rdzv_endpoint="127.0.0.1:0",
        local_addr="127.0.0.1", max_restarts=0, start_method="fork",
    )
    elastic_launch(config, mushrooms.main)([*flags, "--out", f"{folder}/ranks"])

real_save, calls = torch.save, []

def save(content, file):
    calls.append(None)
    if len(calls) < 3:
        return real_save(content, file)
    real_save(content, whole := io.BytesIO())
    file.write(whole.getvalue()[: whole.tell() // 2])
    file.flush()
    os._exit(9)

torch.save = save
mushrooms.main([*flags, "--out", f"{folder}/killed"])
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    train(out)
    return out


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    folder = tmp_path_factory.mktemp("elsewhere")
    run = python("-c", IN_ANOTHER_PROCESS, folder, *SMALL)
    assert run.returncode == 9, run.stderr
    return folder


def train(out, *flags):
    mushrooms.main([*SMALL, "--out", str(out), *map(str, flags)])
    return result(out)


def python(*arguments):
    paths = os.pathsep.join([str(ROOT), str(ROOT / "experiments")])
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | loopback | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=180,
    )


def result(out):
    return json.loads((out / "result.json").read_text())


def checkpoint(out):
    return torch.load(out / "checkpoint.pt", weights_only=True)


def weights(out):
    return torch.cat([tensor.flatten() for tensor in checkpoint(out)["model"].values()])


def test_the_files_describe_a_trained_feasible_model(finished):
    found = result(finished)
    assert found["loss"] < 0.3 and found["accuracy"] > 0.9
    assert found["violations"] == 0 and found["max_constraint"] < 0
    assert found["squared_norm"] == pytest.approx(weights(finished).double().square().sum())
    assert 2.9 < found["squared_norm"] < 3
    assert found["seconds"] > 0 and found["settings"]["steps"] == 40
    assert (finished / "training.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("config", "lr", "bound", "target"),
    [("mushrooms", 0.03, 100, 1e-4), ("mushrooms_tight", 0.005, 10, 0.026)],
)
def test_a_run_reaches_the_loss_of_the_manual(tmp_path, config, lr, bound, target):
    """A quarter of the config's steps, on a quarter of its width, at a higher rate."""
    flags = ["--steps=500", "--hidden=128", f"--lr={lr}", "--out", str(tmp_path)]
    mushrooms.main(["--config", str(ROOT / "configs" / f"{config}.toml"), *flags])
    found = result(tmp_path)
    assert found["loss"] <= target and found["violations"] == 0
    assert weights(tmp_path).double().square().sum() < bound


@pytest.mark.parametrize(
    "config", sorted(ROOT.glob("configs/mushrooms_tight_*.toml")), ids=os.path.basename
)
def test_the_other_configs_run(tmp_path, config):
    mushrooms.main(["--config", str(config), "--steps", "5", "--out", str(tmp_path)])
    assert weights(tmp_path).double().square().sum() < 10


def test_violations_are_counted_without_trusting_the_optimizer(tmp_path, monkeypatch):
    ball = _mushrooms.L2Ball
    monkeypatch.setattr(_mushrooms, "L2Ball", lambda tensors, radius: ball(tensors, 10 * radius))
    found = train(tmp_path)
    assert found["violations"] == 40 and found["max_constraint"] > 0


def test_a_trainer_killed_while_saving_resumes_bit_for_bit(finished, elsewhere):
    out = elsewhere / "killed"
    assert len(checkpoint(out)["history"]["loss"]) == 20
    seconds_before = checkpoint(out)["history"]["seconds"]

    resumed = train(out, "--resume")
    assert torch.equal(weights(out), weights(finished))
    for curve in ("loss", "constraint", "mu", "gamma"):
        assert checkpoint(out)["history"][curve] == checkpoint(finished)["history"][curve]
    assert resumed["seconds"] > seconds_before
    assert not list(out.glob("*.partial"))


def test_resuming_a_finished_run_takes_no_step(finished, capsys):
    before = result(finished)
    assert train(finished, "--resume")["seconds"] == before["seconds"]
    assert "resuming after step 40" in capsys.readouterr().err


def test_another_run_cannot_resume(finished):
    with pytest.raises(InputError, match="run with seed = 0, and this run has 1"):
        train(finished, "--resume", "--seed", 1)


def test_a_damaged_checkpoint_is_refused(finished, tmp_path):
    (tmp_path / "checkpoint.pt").write_bytes((finished / "checkpoint.pt").read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged.*Leave --resume out"):
        train(tmp_path, "--resume")


@pytest.mark.skipif(os.name != "posix", reason="torchrun needs POSIX")
@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
def test_two_ranks_match_one_process(finished, elsewhere):
    out = elsewhere / "ranks"
    found = result(out)
    assert (found["ranks"], found["ranks_identical"], found["violations"]) == (2, True, 0)
    assert weights(out).double().square().sum() < 3
    torch.testing.assert_close(weights(out), weights(finished), atol=1e-3, rtol=0)


def test_a_libsvm_file_sets_the_shape_of_the_network(tmp_path):
    pytest.importorskip("libsvm")
    (tmp_path / "rows").write_text("1 1:1\n2 2:1\n3 5:1\n" * 4)
    assert train(tmp_path, "--data", tmp_path / "rows", "--lr", 0.1)["accuracy"] == 1
    shapes = [tuple(tensor.shape) for tensor in checkpoint(tmp_path)["model"].values()]
    assert shapes == [(16, 5), (16,), (3, 16), (3,)]


def test_the_data_is_described_and_regression_targets_are_doubted(tmp_path, capsys):
    pytest.importorskip("libsvm")
    (tmp_path / "rows").write_text("".join(f"{25 + i % 214} 10:{i}\n" for i in range(442)))
    train(tmp_path, "--data", tmp_path / "rows", "--steps", 1)
    size, warning, *_ = capsys.readouterr().err.splitlines()
    assert size.endswith("442 samples, 10 columns, 214 classes")
    assert "regression targets" in warning and "classes=" not in warning


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read"),
        ("0 1:1\n1 1:x\n", "line 2"),
        ("0 1:1\n0 2:1\n", "the same label"),
        ("1 1:1\n1 2:1\n", "Add samples of another class"),
        ("0\n1\n", "no index:value pair"),
        ("0.5 1:1\n", "Give each class an integer"),
        ("0 1:1e39\n1 1:1\n", "Rescale the feature"),
        ("1 1:1\n-1 20000000:1\n", "41 GB.* about 410 GB.*--hidden.*--max-gigabytes 410 "),
        ("1 3000000000:1\n-1 1:1\n", "2 x 3000000000, .*--max-gigabytes 24 "),
    ],
)
def test_bad_data_is_named_with_a_remedy_that_the_command_has(tmp_path, content, message):
    pytest.importorskip("libsvm")
    if content:
        (tmp_path / "rows").write_text(content)
    with pytest.raises(InputError, match=message) as caught:
        train(tmp_path, "--data", tmp_path / "rows", "--hidden", 512)
    assert "=" not in str(caught.value)


def test_the_packaged_configs_are_those_of_the_clone():
    def contents(paths):
        return {path.name: path.read_text(encoding="utf-8") for path in paths}

    own = [ROOT / "configs" / "mushrooms.toml", *ROOT.glob("configs/mushrooms_tight*.toml")]
    assert contents(_mushrooms.CONFIGS.iterdir()) == contents(own)


@pytest.mark.parametrize("flags", [["--as-callable"], ["--optimizer=muon", "--lr=0.3"]])
def test_the_bound_as_a_callable_and_muon_train_as_well(finished, tmp_path, flags):
    train(tmp_path, *flags)
    usual, result = (json.loads((out / "result.json").read_text()) for out in (finished, tmp_path))
    weights = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["model"].values()
    assert sum(tensor.double().square().sum() for tensor in weights) < 3
    assert result["violations"] == 0 and result["loss"] < 1.05 * usual["loss"]
