"""Many parameters and many rows: what a step touches, keeps and asks of autograd."""

import gc

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.pairing import paired
from tests.step.sets import train
from torch_slip import SLIP, SLIPAdam
from torch_slip.constraints import Between, Box, L2Ball, LinearInequality, MaxNorm, Simplex

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


class Largest(TorchDispatchMode):
    """The most elements in any dense tensor that an operation returns."""

    elements = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result.is_sparse:
            self.elements = max(self.elements, result.numel())
        return result


def test_a_million_bounds_block_only_their_own_elements():
    torch.manual_seed(0)
    x = torch.nn.Parameter(torch.zeros(1000, 1000))
    optimizer = SLIP([x], [Box(x, -1, 1)], lr=1.0)
    x.grad = torch.randn_like(x)
    optimizer.step()
    inside = x.grad.abs() < 0.99
    assert x.abs().max() < 1 and (x[~inside].abs() > 0.98).all()
    assert torch.equal(x[inside], -x.grad[inside])


@pytest.mark.parametrize("dim", [0, 1])
def test_a_blocked_filter_does_not_shorten_the_others(dim):
    x = torch.nn.Parameter(torch.zeros(64, 64, 3, 3).to(memory_format=torch.channels_last))
    optimizer = SLIP([x], [MaxNorm(x, 1, dim)], lr=1.0)
    x.grad = torch.full_like(x, -0.01)
    x.grad.select(dim, 0).fill_(-1)
    optimizer.step()
    norms = x.detach().double().transpose(0, dim).flatten(1).norm(dim=1)
    assert 0.99 < norms[0] < 1
    assert norms[1:].tolist() == pytest.approx([0.24] * 63, rel=1e-3)


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_a_ball_of_millions_holds_in_float64(kind):
    x = torch.nn.Parameter(torch.full((3_000_000,), 1e-3))  # Equal terms round the worst.
    optimizer = kind([x], [L2Ball(x, 2)], lr=1e-3, theta=1e-12)
    for _ in range(4):
        x.grad = -torch.ones_like(x)
        optimizer.step()
        assert 1.9 < x.detach().double().norm() < 2


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_thousands_of_coupled_outputs(kind):
    torch.manual_seed(0)
    a, b, c = params = [torch.nn.Parameter(torch.full((64, 64), 0.1)) for _ in range(3)]
    targets, passes = torch.randn(3, 64, 64) / 2, []
    optimizer = kind(params, [Between(lambda: a + b + c, 0, 1)], lr=0.5 if kind is SLIP else 0.15)

    def loss():
        return (torch.stack(params) - targets).square().sum() / 2

    def check():
        assert ((a + b + c > 0) & (a + b + c < 1)).all()

    train(optimizer, loss, 100, check)
    excess = targets.sum(0) - targets.sum(0).clamp(0, 1)
    torch.testing.assert_close(torch.stack(params), targets - excess / 3, atol=2e-2, rtol=0)
    a.register_hook(lambda gradient: passes.append(1))
    with Largest() as largest:
        optimizer.step()
    assert largest.elements <= 4 * 64 * 64 and len(passes) < 30


@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_thousands_of_sparse_rows_on_simplices(kind):
    torch.manual_seed(0)
    x, rows = torch.nn.Parameter(torch.full((2000, 4), 0.25)), torch.arange(2000)
    firsts = torch.sparse_coo_tensor(
        torch.stack([rows, 4 * rows]), torch.ones(2000), (2000, 8000), check_invariants=True
    )
    optimizer = kind([x], [Simplex(x), LinearInequality(x, firsts, 0.4)], lr=0.2)

    def check():
        assert (x > 0).all() and (x[:, 0] < 0.4).all() and (x.sum(1) - 1).abs().max() < 1e-5

    train(optimizer, lambda: (x - torch.tensor([2, 1, 1, 0])).square().sum() / 2, 60, check)
    assert (x - torch.tensor([0.4, 0.3, 0.3, 0])).abs().max() < 2e-2


class Unbatchable(torch.autograd.Function):
    """A square whose backward pass leaves PyTorch, so neither vmap nor a second pass works."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, seed):
        return 2 * ctx.saved_tensors[0].detach() * torch.tensor(seed.tolist())


@pytest.mark.parametrize("outputs", [3, 20])
def test_a_callable_that_vmap_cannot_batch(outputs):
    x = torch.nn.Parameter(torch.zeros(outputs))
    optimizer = SLIP([x], [lambda: Unbatchable.apply(x) - 1], lr=0.3)

    def check():
        assert x.abs().max() < 1

    train(optimizer, lambda: (x - 2).square().sum() / 2, 40, check)
    assert x.min() > 0.99


@pytest.mark.parametrize(("outputs", "most"), [(1, (2, 1)), (8, (3, 3)), (9, (3, 3)), (60, (3, 3))])
def test_the_evaluations_and_passes_of_a_step_do_not_grow_with_the_rows(outputs, most):
    x, calls, passes = torch.nn.Parameter(torch.zeros(outputs + 1)), [], []
    x.register_hook(lambda gradient: passes.append(1))
    optimizer = SLIP([x], [lambda: calls.append(1) or x[1:] + x[:-1] / 4 - 1], lr=0.1)
    for _ in range(70):
        del calls[:], passes[:]
        x.grad = x.detach() - 2
        optimizer.step()
    assert len(calls) <= most[0] and len(passes) <= most[1]
    assert 0.99 < (x[1:] + x[:-1] / 4).min() < 1


@pytest.mark.parametrize("edit", ["bound", "data"])
@pytest.mark.parametrize("kind", [SLIP, SLIPAdam])
def test_a_change_after_many_calm_steps_is_noticed(kind, edit):
    x, bound = torch.nn.Parameter(torch.zeros(5)), 1.0
    optimizer = kind([x], [lambda: x @ x - bound], lr=0.05)
    x.grad = -torch.ones(5)
    for step in range(60):
        if step == 40 and edit == "bound":
            bound = 0.25
        elif step == 40:
            x.data.mul_(3)
        optimizer.step()
        assert x @ x < bound
        assert step < 30 or x @ x > 0.8 * bound


CONSTRAINTS = {
    "L2Ball": (lambda ps: [L2Ball(ps, 1)], 2),
    "MaxNorm": (lambda ps: [MaxNorm(p, 0.1) for p in ps], 2),
    "Box": (lambda ps: [Box(ps, -0.01, 0.01)], 2),
}


def live_bytes():
    gc.collect()
    tensors = [t for t in gc.get_objects() if type(t) in (torch.Tensor, torch.nn.Parameter)]
    storages = [t.untyped_storage() for t in tensors if t.is_cpu and t.layout is torch.strided]
    return sum({s._cdata: s.nbytes() for s in storages}.values())


@paired(name=CONSTRAINTS, kind=[SLIPAdam, SLIP])
def test_copies_kept_of_the_constrained_tensors_alone(kind, name):
    (build, most), moments = CONSTRAINTS[name], 2 * (kind is SLIPAdam)
    params = [torch.nn.Parameter(torch.zeros(100, 1000)) for _ in range(4)]
    for param in params:
        param.grad = torch.randn_like(param)
    before = live_bytes()
    optimizer = kind(params, build(params[:2]), lr=0.1)
    for _ in range(5):
        optimizer.step()
    copies = (live_bytes() - before) / params[0].nbytes
    assert 2 <= copies - 4 * moments <= 2 * most + 0.1


@pytest.mark.parametrize("constraint", [lambda x: L2Ball(x, 1), lambda x: lambda: x @ x - 1])
@pytest.mark.parametrize(
    ("ours", "theirs"), [(SLIP, torch.optim.SGD), (SLIPAdam, torch.optim.Adam)]
)
def test_other_tensors_take_the_base_step(ours, theirs, constraint):
    x, free, twin = (torch.nn.Parameter(torch.zeros(5)) for _ in range(3))
    optimizers = ours([x, free], [constraint(x)], lr=0.5), theirs([twin], lr=0.5)
    for _ in range(30):
        x.grad = free.grad = twin.grad = torch.randn(5) - 1
        for optimizer in optimizers:
            optimizer.step()
        assert x @ x < 1
    torch.testing.assert_close(free, twin)
