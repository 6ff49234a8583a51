"""Installed outside the checkout, the package runs the README's first example and its trainer."""

import configparser
import json
import os
import re
import shutil
import subprocess
import sys

import torch

from tests.test_docs import ROOT, examples

COMMAND = """
import pathlib, runpy, sys
sys.modules.update(libsvm=None, scipy=None, clarabel=None)  # not in the extra train
(command,) = map(str, pathlib.Path("site").glob("*/torch-slip-mushrooms*"))
sys.argv = [command, "--config", "mushrooms_tight_sgd", "--steps=40", "--hidden=16"]
try:
    runpy.run_path(command, run_name="__main__")
except SystemExit as end:
    assert not end.code, end.code
import torch
torch.manual_seed(0)
"""
CHECK = """
import torch_slip
assert pathlib.Path(torch_slip.__file__).parents[1] == pathlib.Path("site").resolve()
assert nn.utils.parameters_to_vector(model.parameters()).norm() < 3
assert nn.functional.cross_entropy(model(x), y) < 0.06
"""


def run(*command, cwd, **options):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def pip(action, *arguments, cwd):
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")
    run(sys.executable, "-m", "pip", action, *offline, *map(str, arguments), cwd=cwd)


def installed(package, site):
    """Installs the package into that folder, and returns what can be imported or run there."""
    pip("install", "--no-compile", "--target", site, package, cwd=site.parent)
    files = [path for path in site.rglob("*") if path.is_file() and ".dist-info" not in str(path)]
    return {f.relative_to(site): f.suffix == ".exe" or f.read_bytes() for f in files}


def test_a_wheel_and_a_git_url_bring_the_trainer_and_run_the_first_example(tmp_path):
    source, caches = tmp_path / "source", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "torch_slip", source / "torch_slip", ignore=caches)
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run("git", *identity, *arguments, cwd=source)
    pip("wheel", source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")

    # Both ways give the same bytes, so one run stands for both.
    from_git = installed(f"git+{source.as_uri()}", tmp_path / "other")
    assert installed(wheel, tmp_path / "site") == from_git
    script = COMMAND + examples(ROOT / "README.md")[0] + CHECK
    run(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "site"})

    out = tmp_path / "runs" / "mushrooms_tight_sgd"
    weights = torch.load(out / "checkpoint.pt", weights_only=True)["model"].values()
    assert sum(tensor.double().square().sum() for tensor in weights) < 10
    assert json.loads((out / "result.json").read_text())["accuracy"] > 0.9


def test_no_command_of_the_readme_installs_the_library_that_needs_a_compiler():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    extras = setup["options.extras_require"]
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    used = re.findall(r'-m venv .*"\.\[(\w+)\]"', readme)
    assert used == ["train", "test"] * 2
    assert not any("libsvm" in extras[name] for name in used)
    assert "libsvm-official" in extras["experiments"]
