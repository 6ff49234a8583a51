"""No sequence of gradients, however wild, leaves the feasible set."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.step.sets import OPTIMIZERS, SETS, SHAPE, assert_inside, build
from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import SecondOrderCone

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=6)
patterns = st.sampled_from(["noise", "outward", "one element", "constant", "zero"])
exponents = st.one_of(st.integers(-3, 3), st.integers(-36, 36))
kicks = st.lists(st.tuples(patterns, exponents, st.integers(0, 999)), min_size=4, max_size=10)
rates = st.sampled_from([1e-6, 1e-2, 1.0, 1e3])
dtypes = st.sampled_from([torch.float32, torch.float64])


def gradient(x, pattern, exponent, seed):
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(seed), dtype=x.dtype)
    shape = {
        "noise": noise,
        "outward": -x.detach().sign(),
        "one element": noise * (noise == noise.max()),
        "constant": -torch.ones_like(noise),
        "zero": 0 * noise,
    }
    return shape[pattern] * 10.0**exponent


@pytest.mark.parametrize("name", SETS)
@seeded
@given(kind=st.sampled_from(sorted(OPTIMIZERS)), lr=rates, dtype=dtypes, sequence=kicks)
def test_every_set(name, kind, lr, dtype, sequence):
    x, constraints = build(name, dtype)
    optimizer = OPTIMIZERS[kind]([x], constraints, lr=lr)
    for kick in sequence:
        x.grad = gradient(x, *kick)
        optimizer.step()
        assert_inside(name, x)
        assert x.isfinite().all()


HOSTILE = {
    "wavy": lambda x: (5 * x).sin().sum() + x.square().sum() - 2,
    "wall": lambda x: (20 * x).exp().sum() - 50,
    "undefined outside": lambda x: -(1 - x.square()).log().sum() - 3,
    "kink": lambda x: x.abs().amax(1) - 1,
    "hole": lambda x: torch.stack([0.5 - (x - 0.5).square().sum(), x.square().sum() - 9]),
}


@pytest.mark.parametrize("name", HOSTILE)
@seeded
@given(kind=st.sampled_from([SLIP, SLIPAdam]), lr=rates, dtype=dtypes, sequence=kicks)
def test_hostile_callables(name, kind, lr, dtype, sequence):
    x = torch.nn.Parameter(torch.full(SHAPE, 0.01, dtype=dtype))
    optimizer = kind([x], [lambda: HOSTILE[name](x)], lr=lr)
    for kick in sequence:
        x.grad = gradient(x, *kick)
        optimizer.step()
        assert (HOSTILE[name](x.detach()) < 0).all()


@seeded
@given(kind=st.sampled_from([SLIP, SLIPAdam]), lr=rates, dtype=dtypes, sequence=kicks)
def test_the_cone(kind, lr, dtype, sequence):
    x = torch.nn.Parameter(torch.tensor([0, 0, 0, 1], dtype=dtype))
    optimizer = kind([x], [SecondOrderCone(x)], lr=lr)
    for kick in sequence:
        x.grad = gradient(x, *kick)
        optimizer.step()
        assert x.detach().double()[:-1].norm() < x[-1].item()


@pytest.mark.parametrize("name", ["ball", "callable", "box", "rows", "simplex", "ball+box"])
def test_training_recovers_from_a_spike(name):
    def end(spike):
        x, constraints = build(name, torch.float32)
        optimizer = SLIP([x], constraints, lr=0.3)
        target = torch.linspace(-1, 2, 12).view(SHAPE)
        for step in range(100):
            x.grad = gradient(x, "noise", 30, 0) if spike == step else x.detach() - target
            optimizer.step()
            assert_inside(name, x)
        return x.detach()

    for spike in (0, 20):
        torch.testing.assert_close(end(spike), end(None), atol=1e-2, rtol=0)
