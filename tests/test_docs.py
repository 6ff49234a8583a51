"""The examples in the manual and the docstrings run, and the links lead somewhere."""

import doctest
import importlib
import importlib.util
import inspect
import os
import pkgutil
import re
import runpy
import sys
import warnings
from pathlib import Path

import pytest
import torch

import torch_slip

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = ["", ".constraints", ".rules", ".datasets", ".errors"]
EXTRAS = ("lightning", "transformers", "accelerate", "libsvm")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def own_globals():
    """Puts back what an example may change, since a fresh interpreter for each page is slow."""
    environment, dtype = os.environ.copy(), torch.get_default_dtype()
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        yield
    torch.set_default_dtype(dtype)
    os.environ.clear()
    os.environ.update(environment)
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    if state := sys.modules.get("accelerate.state"):
        state.AcceleratorState._reset_state(reset_partial_state=True)
        state.GradientState._reset_state()


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if examples(p)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, own_globals):
    script = "\n".join(examples(page))
    for extra in EXTRAS:
        if re.search(f"(import|from) (read_)?{extra}", script):
            pytest.importorskip(extra)
    if "torch.distributed" in script and os.name != "posix":
        pytest.skip("the examples with several processes need POSIX")
    (tmp_path / "page.py").write_text(script, "utf-8")
    monkeypatch.chdir(tmp_path)
    runpy.run_path("page.py", run_name="__main__")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(torch_slip.__path__, "torch_slip.")]
    if not importlib.util.find_spec("libsvm"):
        names.remove("torch_slip.datasets._libsvm")
    options = {"extraglobs": {"torch": torch}, "optionflags": doctest.ELLIPSIS}
    results = [doctest.testmod(importlib.import_module(name), **options) for name in names]
    assert sum(r.attempted for r in results) > 10 and not any(r.failed for r in results)


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_has_an_example_and_describes_its_arguments(module):
    module = importlib.import_module(f"torch_slip{module}")
    for name in module.__all__:
        thing = getattr(module, name)
        if not (inspect.isclass(thing) or inspect.isfunction(thing)):
            continue
        assert ">>>" in thing.__doc__, name
        if inspect.isclass(thing) and issubclass(thing, Exception):
            continue
        section = re.search(r"(?:Args|Attributes):\n(.*?)\n\n", thing.__doc__, re.S)
        assert section, name
        entries = re.findall(r"^ +([\w, ]+): ", section[1], re.M)
        arguments = {a for a in inspect.signature(thing).parameters if not a.startswith("_")}
        assert arguments <= set(", ".join(entries).split(", ")), name


@pytest.mark.parametrize("module", PUBLIC)
def test_the_reference_lists_every_public_name(module):
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = importlib.import_module(f"torch_slip{module}").__all__
    assert [name for name in names if f"`{name}`" not in reference] == []
