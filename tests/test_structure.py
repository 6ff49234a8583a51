"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import torch_slip
from torch_slip import _sets

ROOT = Path(torch_slip.__file__).parents[1]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {name_of(path): path for path in (ROOT / "torch_slip").rglob("*.py")}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}


def nodes(name, kind):
    return [node for node in ast.walk(TREES[name]) if isinstance(node, kind)]


def imported_by(name):
    """The package's modules that ``name`` imports, in a function or for a type checker too."""
    package = name if FILES[name].stem == "__init__" else name.rpartition(".")[0]
    found = set()
    for node in nodes(name, ast.ImportFrom):
        source = resolve_name("." * node.level + (node.module or ""), package)
        parts = [f"{source}.{alias.name}" for alias in node.names]
        found |= {part if part in FILES else source for part in parts}
    return found & FILES.keys()


def test_no_import_circles():
    order = graphlib.TopologicalSorter({name: imported_by(name) for name in FILES}).static_order()
    assert len(list(order)) == len(FILES)


def test_each_layer_imports_only_from_those_above_it():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("## A step's path")[0], re.M)
    depth = {
        name: place for place, row in enumerate(rows) for name in re.findall(r"`(\w+)[./]", row)
    }
    for name in FILES.keys() - {"torch_slip"}:
        for other in imported_by(name) - {"torch_slip"}:
            assert depth[other.split(".")[1]] <= depth[name.split(".")[1]], (name, other)


def test_only_the_sets_themselves_ask_for_the_class_of_a_set():
    def descendants(cls):
        return {name for sub in cls.__subclasses__() for name in {sub.__name__} | descendants(sub)}

    protocol = _sets._protocol
    concrete = descendants(protocol.Block) | descendants(protocol.Constraint)
    assert {"Box", "Function"} <= concrete
    for name in FILES:
        for call in nodes(name, ast.Call):
            if ast.unparse(call.func) in ("isinstance", "issubclass"):
                asked = set(re.findall(r"\w+", ast.unparse(call.args[1])))
                assert name.split(".")[1] in ("constraints", "_sets") or not asked & concrete, name


def test_one_module_holds_all_private_names_of_torch():
    own = {
        getattr(node, "attr", None) or getattr(node, "id", None) or node.name
        for name in FILES.keys() - {"torch_slip._torch"}
        for node in nodes(name, ast.Attribute | ast.Name | ast.FunctionDef)
        if isinstance(node, ast.FunctionDef) or isinstance(node.ctx, ast.Store)
    } | {"_make", "_replace", "_asdict", "_fields"}
    for name in FILES.keys() - {"torch_slip._torch"}:
        private = {n.attr for n in nodes(name, ast.Attribute) if re.match("_[^_]", n.attr)}
        assert private <= own, name
        for node in nodes(name, ast.Import | ast.ImportFrom):
            assert not re.match(r"\w+ torch\b.*[. ]_", ast.unparse(node)), name
