import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import mushrooms
import pytest
import torch
from _common import InputError

pytest.importorskip("matplotlib")
pytest.importorskip("tqdm")

ROOT = Path(mushrooms.__file__).resolve().parents[1]
# An odd batch gives two ranks unequal shares, and 40 steps cross the end of an epoch.
SMALL = ["--hidden=16", "--bound=3", "--batch-size=255", "--steps=40", "--checkpoint-every=10"]

# Runs the trainer, and dies with no clean-up halfway through writing the third checkpoint.
DIES_WHILE_SAVING = """
import io, os, torch, mushrooms

real_save, calls = torch.save, []

def save(content, file):
    calls.append(None)
    if len(calls) < 3:
        return real_save(content, file)
    real_save(content, whole := io.BytesIO())
    file.write(whole.getvalue()[: whole.tell() // 2])
    file.flush()
    os._exit(9)

torch.set_num_threads(1)
torch.save = save
mushrooms.main()
"""


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """Sums depend on the thread count, and runs are compared across processes."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="module")
def finished(tmp_path_factory, one_thread):
    out = tmp_path_factory.mktemp("finished")
    train(out)
    return out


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
    ("config", "bound", "target"),
    [("mushrooms", 100, 1e-4), ("mushrooms_tight", 10, 0.026)],
)
def test_a_whole_run_reaches_its_loss(tmp_path, config, bound, target):
    mushrooms.main(["--config", str(ROOT / "configs" / f"{config}.toml"), "--out", str(tmp_path)])
    found = result(tmp_path)
    assert found["loss"] <= target and found["violations"] == 0
    assert weights(tmp_path).double().square().sum() < bound


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/mushrooms_tight_*.toml")), ids=str)
def test_the_other_configs_run(tmp_path, config):
    mushrooms.main(["--config", str(config), "--steps", "5", "--out", str(tmp_path)])
    assert weights(tmp_path).double().square().sum() < 10


def test_violations_are_counted_without_trusting_the_optimizer(tmp_path, monkeypatch):
    ball = mushrooms.L2Ball
    monkeypatch.setattr(mushrooms, "L2Ball", lambda tensors, radius: ball(tensors, 10 * radius))
    found = train(tmp_path)
    assert found["violations"] == 40 and found["max_constraint"] > 0


def test_a_trainer_killed_while_saving_resumes_bit_for_bit(finished, tmp_path):
    run = python("-c", DIES_WHILE_SAVING, *SMALL, "--out", tmp_path)
    assert run.returncode == 9, run.stderr
    assert len(checkpoint(tmp_path)["history"]["loss"]) == 20
    seconds_before = checkpoint(tmp_path)["history"]["seconds"]

    resumed = train(tmp_path, "--resume")
    assert torch.equal(weights(tmp_path), weights(finished))
    for curve in ("loss", "constraint", "mu", "gamma"):
        assert checkpoint(tmp_path)["history"][curve] == checkpoint(finished)["history"][curve]
    assert resumed["seconds"] > seconds_before
    assert not list(tmp_path.glob("*.partial"))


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


@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
def test_two_ranks_match_one_process(finished, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-port {port}".split()
    run = python(
        *launch, "--master-addr", "127.0.0.1", mushrooms.__file__, *SMALL, "--out", tmp_path
    )
    assert run.returncode == 0, run.stderr
    found = result(tmp_path)
    assert (found["ranks"], found["ranks_identical"], found["violations"]) == (2, True, 0)
    assert weights(tmp_path).double().square().sum() < 3
    torch.testing.assert_close(weights(tmp_path), weights(finished), atol=1e-3, rtol=0)


def test_a_libsvm_file_sets_the_shape_of_the_network(tmp_path):
    pytest.importorskip("libsvm")
    (tmp_path / "rows").write_text("1 1:1\n2 2:1\n3 5:1\n" * 4)
    assert train(tmp_path, "--data", tmp_path / "rows", "--lr", 0.1)["accuracy"] == 1
    shapes = [tuple(tensor.shape) for tensor in checkpoint(tmp_path)["model"].values()]
    assert shapes == [(16, 5), (16,), (3, 16), (3,)]


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "cannot read"), ("0 1:1\n1 1:x\n", "line 2"), ("0 1:1\n0 2:1\n", "the same label")],
)
def test_bad_data_is_named(tmp_path, content, message):
    pytest.importorskip("libsvm")
    if content:
        (tmp_path / "rows").write_text(content)
    with pytest.raises(InputError, match=message):
        train(tmp_path, "--data", tmp_path / "rows")
