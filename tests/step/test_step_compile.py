"""``compile=True`` changes the speed and nothing else."""

import warnings

import pytest
import torch
from torch._dynamo.utils import counters

from tests.step.sets import OPTIMIZERS, SHAPE, assert_inside, build
from torch_slip._solver import _fusion

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


@pytest.fixture(autouse=True)
def nothing_compiled_yet(monkeypatch):
    monkeypatch.setattr(_fusion, "_failures", [])
    torch.compiler.reset()
    counters.clear()


def iterates(name, kind, compile):
    """The points of a run whose rate, μ and θ all change, and the graphs compiled by each step."""
    x, constraints = build(name, torch.float32)
    optimizer = OPTIMIZERS[kind]([x], constraints, compile=compile)
    points, graphs = [], []
    for _ in range(20):
        x.grad = x.detach() - torch.linspace(-1, 2, x.numel()).view(SHAPE)
        optimizer.step()
        optimizer.param_groups[0]["lr"] *= 0.95
        assert_inside(name, x)
        points.append(x.detach().clone())
        graphs.append(counters["stats"]["unique_graphs"])
    return torch.stack(points), graphs


def assert_same_iterates_without_recompiling(name, kind):
    points, graphs = iterates(name, kind, True)
    if _fusion._failures:
        pytest.skip("needs a C++ compiler")
    assert 0 < graphs[1] == graphs[-1]
    torch.testing.assert_close(points, iterates(name, kind, False)[0], atol=2e-5, rtol=0)


@pytest.mark.filterwarnings("ignore:compile=True has no effect")
def test_fused_kernels():
    assert_same_iterates_without_recompiling("ball", "sgd")


@pytest.mark.parametrize(
    ("name", "kind"), [("ball", "adam"), ("maxnorm", "momentum"), ("callable", "adam")]
)
def test_traced_graphs(name, kind):
    with torch.compiler.set_stance(force_backend="eager"):  # Building C++ takes long.
        assert_same_iterates_without_recompiling(name, kind)


def test_without_a_compiler_it_warns_once_and_runs_as_usual():
    def missing(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    with (
        torch.compiler.set_stance(force_backend=missing),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        points, _ = iterates("ball", "adam", True)
    (message,) = [str(w.message) for w in caught if "compile=True" in str(w.message)]
    assert "Install a C++ compiler" in message
    assert torch.equal(points, iterates("ball", "adam", False)[0])
