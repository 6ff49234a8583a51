"""Device discipline on a simulated second device, which sees the transfers that meta hides."""

import multiprocessing
import statistics
import warnings
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

from tests.pairing import paired
from tests.step.sets import OPTIMIZERS
from torch_slip import constraints as sets
from torch_slip.errors import ConstraintError

SHAPE = 20, 30
BUILT_IN = {
    "L2Ball": lambda x, y: [sets.L2Ball([x, y], 5)],
    "Box": lambda x, y: [sets.Box([x, y], 0, 0.05)],
    "Box of tensors": lambda x, y: [sets.Box(x, torch.zeros(SHAPE), 0.05)],
    "MaxNorm, Simplex": lambda x, y: [sets.MaxNorm(x, 0.2), sets.Simplex(y)],
    "L1Ball, UnitNorm": lambda x, y: [sets.L1Ball(x, 21), sets.UnitNorm(y)],
    "Orthonormal, Ordered": lambda x, y: [sets.Orthonormal(x), sets.Ordered(y)],
    "L2Ball with Box": lambda x, y: [sets.L2Ball(x, 1), sets.Box(x, 0)],
    "LinearEquality": lambda x, y: [sets.LinearEquality(x, torch.ones(1, 600), 20)],
}
CALLABLES = {
    "one row": lambda x, y: [lambda: x.square().sum() + y.square().sum() - 2],
    "five rows": lambda x, y: [lambda: (x[:5] + y[:1]).square().sum(1) - 0.2],
    "elements": lambda x, y: [lambda: x.square() - 0.01],
    "Equal with Box": lambda x, y: [sets.Equal(lambda: x.square().sum(), 0.7), sets.Box(x, 0)],
}


@pytest.fixture(scope="module")
def elsewhere():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda *job: pool.submit(*job).result()


def run(name, kind, device):
    """The last point, and the usual reads and uploaded elements of a late step."""
    from tests.step.second_device import TRAFFIC, SecondDevice

    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    with SecondDevice():
        starts = (1 + 0.1 * torch.rand(2, *SHAPE)) / 32
        params, traffic = [start.clone().to(device).requires_grad_() for start in starts], []
        target = torch.randn(SHAPE).to(device)
        optimizer = OPTIMIZERS[kind](params, (BUILT_IN | CALLABLES)[name](*params), lr=0.005)
        for _ in range(13):
            for param in params:
                param.grad = param.detach() - target
            TRAFFIC.clear()
            optimizer.step()
            traffic.append((TRAFFIC["reads"], TRAFFIC["uploaded"]))
        assert all(z.device == params[0].device for z in optimizer.info.multipliers)
        point = [param.detach().cpu().tolist() for param in params]
    return point, *map(statistics.median, zip(*traffic[8:]))


@paired(name=BUILT_IN | CALLABLES, kind=OPTIMIZERS)
def test_an_ordinary_step_stays_on_the_device(elsewhere, name, kind):
    point, reads, uploaded = elsewhere(run, name, kind, "acc:0")
    assert uploaded < 20
    if name in BUILT_IN or name == "one row":  # Others read once more for each correction.
        assert reads == 2 + (name == "one row")
    on_the_cpu = elsewhere(run, name, kind, "cpu")[0]
    torch.testing.assert_close(point, on_the_cpu, atol=1e-4, rtol=0)


def step_across_two_devices():
    from tests.step.second_device import SecondDevice

    with SecondDevice():
        a, b = torch.zeros(4).to("acc:0").requires_grad_(), torch.zeros(4, requires_grad=True)
        a.grad, b.grad = torch.ones_like(a), torch.ones_like(b)
        OPTIMIZERS["adam"]([a, b], [lambda: (a + b.to(a.device)).square().sum() - 1]).step()


def test_a_callable_on_two_devices_is_refused(elsewhere):
    with pytest.raises(ConstraintError, match="spans several devices"):
        elsewhere(step_across_two_devices)
