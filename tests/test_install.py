"""Installed outside the checkout, the package runs the README's first example."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.test_docs import ROOT, examples

CHECK = """
import pathlib, torch_slip
assert pathlib.Path(torch_slip.__file__).parents[1] == pathlib.Path("site").resolve()
assert sum(p.double().square().sum() for p in model.parameters()) < 10
assert (model(features).argmax(1) == labels).float().mean() > 0.98
"""


def run(*command, cwd, **options):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_first_example(way, tmp_path):
    source, pip = tmp_path / "source", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "torch_slip", source / "torch_slip")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if way == "wheel":
        run(*pip, "wheel", "--no-deps", str(source), cwd=tmp_path)
        (package,) = map(str, tmp_path.glob("*.whl"))
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
            run("git", *identity, *arguments, cwd=source)
        package = f"git+{source.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", "site", package, cwd=tmp_path)
    script = examples(ROOT / "README.md")[0] + CHECK
    run(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "site"})
