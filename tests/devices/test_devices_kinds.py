"""Every kind of constraint on stand-ins for CUDA and for Apple's MPS, and on a real device."""

import os
import statistics
import warnings
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from tests.devices.violations import VIOLATIONS
from tests.fixtures import kinds
from torch_slip import SLIPAdam, certify, estimate_constants, find_feasible, minimize
from torch_slip.constraints import Between, Box, Equal, Expected, L2Ball, LinearEquality, MaxNorm
from torch_slip.errors import ConstraintError

REAL = os.environ.get("TEST_DEVICE") or torch.accelerator.current_accelerator(True)
SETTINGS = "default", "deterministic", "tf32"

on_a_real_device = pytest.mark.skipif(REAL is None, reason="needs a GPU")


def runs(shift):
    """Each kind with one optimizer. Three shifts in a row give every combination."""
    names = ["adam", "momentum", "wrapped"]
    return [(k, k if k == "rule" else names[(i + shift) % 3]) for i, k in enumerate(kinds.KINDS)]


def assert_inside(kind, params):
    point = [param.detach().cpu().double() for param in params]
    with mock.patch.object(kinds, "c", SimpleNamespace(**VIOLATIONS)):
        for found in kinds.KINDS[kind](*point):
            assert (found().max() if callable(found) else found) < 0


def train(kind, name, device, steps, traffic=None):
    """The last point of a run that starts outside and is resumed once, and each step's traffic."""
    start = [(0.2 * kinds.TARGET + 0.3 * torch.eye(4)).to(device), torch.tensor([0.5, 0, 0, 0.4])]
    targets = [kinds.TARGET.to(device), torch.tensor([1.0, -1.0, 0.5, 0.2]).to(device)]
    params, optimizer = kinds.build(kind, name, [x.to(device) for x in start])
    counts, traffic = [], {} if traffic is None else traffic
    for step in range(steps):
        for param, target in zip(params, targets):
            param.grad = param.detach() - target
        traffic.clear()
        with warnings.catch_warnings(action="ignore"):
            optimizer.step()
        counts.append(dict(traffic))
        assert_inside(kind, params)
        if step == 1:
            optimizer.load_state_dict(optimizer.state_dict())
    assert all(z.dtype is torch.float64 and z.isfinite().all() for z in optimizer.info.multipliers)
    assert optimizer.info.scalars()["step"] == steps
    return [param.detach().cpu().tolist() for param in params], counts


def train_on_stand_in(like, kind, name):
    from tests.devices.stand_in import TRAFFIC, stand_in

    with stand_in(like) as device:
        return train(kind, name, device, 7, TRAFFIC)


def usual(counts, name):
    return statistics.median(step.get(name, 0) for step in counts[4:])


@pytest.mark.parametrize(("kind", "name"), runs(0))
def test_a_device_without_float64_follows_the_cpu(elsewhere, kind, name):
    point, _ = elsewhere(train_on_stand_in, "mps", kind, name)
    torch.testing.assert_close(point, train(kind, name, "cpu", 7)[0], atol=1e-3, rtol=0)


@pytest.mark.parametrize(("kind", "name"), runs(1))
def test_cuda_needs_no_random_kernel_and_no_upload_that_waits(elsewhere, kind, name):
    point, counts = elsewhere(train_on_stand_in, "cuda", kind, name)
    torch.testing.assert_close(point, train(kind, name, "cpu", 7)[0], atol=1e-3, rtol=0)
    assert kind == "rule" or usual(counts, "uploads") == 0


@on_a_real_device
@pytest.mark.parametrize(
    ("kind", "name", "setting"),
    [(*run, setting) for shift, setting in enumerate(SETTINGS) for run in runs(shift)],
)
def test_a_real_device_follows_the_cpu(kind, name, setting, torch_settings):
    expected = train(kind, name, "cpu", 30)[0]
    torch.set_float32_matmul_precision("high" if setting == "tf32" else "highest")
    torch.use_deterministic_algorithms(setting == "deterministic")
    point = train(kind, name, REAL, 30)[0]
    torch.testing.assert_close(point, expected, atol=2e-2, rtol=0)


def solve(like, device=None):
    """What the package's functions make of one small problem."""
    if like:
        from tests.devices.stand_in import stand_in
    with stand_in(like) if like else nullcontext(device) as device:
        w, target = torch.ones(4).to(device).requires_grad_(), kinds.TARGET[0].to(device)
        sets = [L2Ball(w, 1.0, center=0.1 * target), Box(w, -target.abs(), 0.6)]
        sets += [LinearEquality(w, torch.ones(1, 4).to(device), [0.1])]
        sets += [
            Between(lambda: w[:2] * w[1], -1, target[:2].abs()),
            Equal(lambda: w[3], target[2] / 9),
        ]
        objective = partial(torch.dist, w, target)
        found = [find_feasible([w], sets), minimize(objective, [w], sets[:-1]).fun]
        found.append(estimate_constants(objective, [w], sets[:1]).gradient_bound)
        limit = Expected(lambda x: (x.to(device) @ w).mean(), upper=torch.ones(()).to(device))
        return [*found, float(certify(limit, 2 * kinds.BATCHES).upper), *w.tolist()]


def test_the_functions_run_without_float64(elsewhere):
    torch.testing.assert_close(elsewhere(solve, "mps"), solve(None, "cpu"), atol=1e-3, rtol=0)


@on_a_real_device
def test_the_functions_run_on_a_real_device():
    torch.testing.assert_close(solve(None, REAL), solve(None, "cpu"), atol=1e-2, rtol=0)


LARGE = {
    "L2Ball": lambda x: L2Ball(x, 1.0, center=torch.zeros(x.shape)),
    "Box": lambda x: Box(x, -0.01, 0.01),
    "Box of tensors": lambda x: Box(x, torch.full(x.shape, -0.01), 0.01),
    "MaxNorm": lambda x: MaxNorm(x, 0.1),
    "callable": lambda x: lambda: x.square().sum() - 1,
}


def traffic_of_a_step(like, name):
    from tests.devices.stand_in import TRAFFIC, stand_in

    with stand_in(like) as device:
        x, gradient = torch.zeros(10, 1000).to(device).requires_grad_(), torch.randn(10, 1000)
        optimizer, x.grad = SLIPAdam([x], [LARGE[name](x)], lr=0.01), gradient.to(device)
        for _ in range(6):
            TRAFFIC.clear()
            optimizer.step()
    return TRAFFIC.copy()


@pytest.mark.parametrize(("like", "most_reads"), [("cuda", 3), ("mps", 9)])
@pytest.mark.parametrize("name", LARGE)
def test_the_parameters_stay_on_their_device(elsewhere, like, most_reads, name):
    traffic = elsewhere(traffic_of_a_step, like, name)
    assert traffic["moved"] < 500 and 0 < traffic["reads"] <= most_reads


def reads_beyond_evaluations(outputs, beside_a_box):
    from tests.devices.stand_in import TRAFFIC, stand_in

    torch.manual_seed(0)
    with stand_in("cuda") as device:
        matrix, target = torch.randn(outputs, 64).to(device), torch.randn(64).to(device)
        x, extra = torch.zeros(64).to(device).requires_grad_(), []

        def limit():
            TRAFFIC["evaluations"] += 1
            return (matrix @ x).tanh() - 0.2

        optimizer = SLIPAdam([x], [limit, *[Box(x, -0.1, 0.1)] * beside_a_box], lr=0.02)
        for _ in range(12):
            x.grad = x.detach() - target
            TRAFFIC.clear()
            optimizer.step()
            trials = TRAFFIC["evaluations"] - 1
            extra.append(TRAFFIC["reads"] - 1 - trials * (1 + beside_a_box))
    return extra[5:]


@pytest.mark.parametrize(("outputs", "beside_a_box"), [(32, False), (300, False), (1, True)])
def test_many_outputs_take_one_read_for_each_trial(elsewhere, outputs, beside_a_box):
    """A set checks each trial too, and some steps measure the Gram matrix."""
    assert set(elsewhere(reads_beyond_evaluations, outputs, beside_a_box)) <= {0, 1}


def step_across_two_devices():
    from tests.devices.stand_in import stand_in

    with stand_in("cuda") as device:
        a, b = torch.zeros(4).to(device).requires_grad_(), torch.zeros(4, requires_grad=True)
        a.grad, b.grad = torch.ones_like(a), torch.ones_like(b)
        SLIPAdam([a, b], [lambda: (a + b.to(a.device)).square().sum() - 1]).step()


def test_a_callable_on_two_devices_is_refused(elsewhere):
    with pytest.raises(ConstraintError, match="spans several devices"):
        elsewhere(step_across_two_devices)
