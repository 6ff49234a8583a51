"""What decides the speed on a GPU: reads back to the host, kernel launches, and one device."""

import statistics

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.pairing import paired
from tests.step.sets import OPTIMIZERS, PARTS, SETS, SHAPE, assert_inside, build, parts_of
from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import Box, L2Ball, MaxNorm

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")

CALLABLES = {PARTS[name].build for name in ("callable", "rows", "elements", "between")}
WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_linalg_check_errors"}


def is_corrected(name):
    """Such a step computes on the host, so only a second device can count its reads."""
    return name not in ("callable", "between") and any(p.build in CALLABLES for p in parts_of(name))


class Kernels(TorchDispatchMode):
    """Counts the operations that are not views, and those that wait for the device."""

    launches = reads = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.launches += func.namespace == "aten" and not func.is_view
        self.reads += func.overloadpacket.__name__ in WAITING
        return func(*args, **(kwargs or {}))


class Copies(TorchFunctionMode):
    """Counts the reads that bypass the dispatcher."""

    reads = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.reads += getattr(func, "__name__", "") in ("tolist", "numpy", "cpu")
        return func(*args, **(kwargs or {}))


def counts(optimizer, warm_up=20, steps=9):
    """The reads and the launches of an ordinary step, while a gradient pushes outwards."""
    found = []
    for step in range(warm_up + steps):
        for param in optimizer.param_groups[0]["params"]:
            target = torch.linspace(-1, 2, param.numel(), device=param.device).view_as(param)
            param.grad = param.detach() - target
        if step < warm_up:
            optimizer.step()
            continue
        with Kernels() as kernels, Copies() as copies:
            optimizer.step()
        found.append((kernels.reads + copies.reads, kernels.launches))
    return [statistics.median(column) for column in zip(*found)]


@paired(name=[name for name in SETS if not is_corrected(name)], kind=["sgd", "adam"])
def test_two_reads_with_built_ins_and_three_with_a_scalar_callable(name, kind):
    x, constraints = build(name, torch.float32)
    reads, _ = counts(OPTIMIZERS[kind]([x], constraints))
    assert 1 <= reads <= 2 + any(part.build in CALLABLES for part in parts_of(name))


@pytest.mark.parametrize(
    ("constraints", "most"),
    [
        (lambda ps: [L2Ball(ps, 1)], {SLIP: 32, SLIPAdam: 40}),
        (lambda ps: [Box(ps, -0.1, 0.1)], {SLIP: 42, SLIPAdam: 48}),
        (lambda ps: [MaxNorm(p, 0.1) for p in ps[::2]], {SLIP: 63, SLIPAdam: 90}),
        (lambda ps: [lambda: sum(p.square().sum() for p in ps) - 1], {SLIP: 63, SLIPAdam: 100}),
    ],
    ids=["L2Ball", "Box", "MaxNorm", "callable"],
)
@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_launches_on_two_layers_do_not_grow_with_their_width(kind, constraints, most):
    def launches(width):
        torch.manual_seed(0)
        params = [*torch.nn.Linear(8, width).parameters(), *torch.nn.Linear(width, 8).parameters()]
        reads, count = counts(kind(params, constraints(params), lr=0.01))
        assert reads <= 2 + callable(constraints(params)[0])
        return count

    assert launches(512) == launches(4096) <= most[kind]


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("name", SETS)
def test_no_tensor_is_made_off_the_parameters_device(name, kind):
    # With meta as the default, a tensor that names no device cannot mix with the parameters.
    x, constraints = build(name, torch.float32)
    target = torch.linspace(-1, 2, x.numel()).view(SHAPE)
    with torch.device("meta"):
        optimizer = OPTIMIZERS[kind]([x], constraints)
        for _ in range(3):
            x.grad = x.detach() - target
            optimizer.step()
            assert_inside(name, x)
        assert all(multipliers.device == x.device for multipliers in optimizer.info.multipliers)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("name", SETS)
def test_cuda_follows_the_cpu(name, kind):
    def run(device):
        x = torch.nn.Parameter(build(name)[0].detach().to(device))
        optimizer = OPTIMIZERS[kind]([x], [part.build(x) for part in parts_of(name)])
        for _ in range(30):
            x.grad = x.detach() - torch.linspace(-1, 2, x.numel(), device=device).view(SHAPE)
            optimizer.step()
            assert_inside(name, x.cpu())
        return x.detach().cpu()

    torch.testing.assert_close(run("cuda"), run("cpu"), atol=1e-3, rtol=0)
