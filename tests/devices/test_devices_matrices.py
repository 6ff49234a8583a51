"""Stacks of matrices, in one tensor and in many, and the matrix sets under TF32."""

import copy

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils._python_dispatch import TorchDispatchMode

from torch_slip import SLIP, Constrained, SLIPAdam
from torch_slip.constraints import Eigenvalues, Orthonormal, SpectralNorm

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")

SETS = {
    "Orthonormal": (lambda x: Orthonormal(x, batched=True), torch.ones_like),
    "SpectralNorm": (lambda x: SpectralNorm(x, 1, batched=True), lambda s: s.clamp_max(1)),
}
METHODS = {
    "adam": lambda params, constraints: SLIPAdam(params, constraints, lr=0.05),
    "sgd": lambda params, constraints: SLIP(params, constraints, lr=0.2),
    "wrapped": lambda params, cs: Constrained(torch.optim.AdamW(params, 0.05, weight_decay=0), cs),
}


def nearest(name, y):
    y = y.detach().to(torch.promote_types(y.dtype, torch.float64))
    left, values, right = torch.linalg.svd(y, full_matrices=False)
    return left * SETS[name][1](values)[..., None, :] @ right


def problem(shape, dtype=torch.float32):
    """A start and a target. The start is near enough to have the right determinant."""
    torch.manual_seed(0)
    best = nearest("Orthonormal", torch.randn(shape, dtype=dtype)).to(dtype)
    target = best * (1 + torch.rand(shape[-1]))
    return nearest("Orthonormal", best + 0.12 * torch.randn_like(best)).to(dtype), target


def train(params, targets, optimizer, steps):
    for _ in range(steps):
        for param, target in zip(params, targets):
            param.grad = param.detach() - target
        optimizer.step()
        yield


@pytest.mark.parametrize(
    ("name", "method", "shape", "dtype"),
    [
        ("Orthonormal", "adam", (500, 3, 3), torch.float32),
        ("Orthonormal", "sgd", (20, 25, 4, 2), torch.float64),
        ("Orthonormal", "wrapped", (500, 2, 3), torch.complex64),
        ("Orthonormal", "adam", (2, 3, 9, 5), torch.float32),
        ("SpectralNorm", "adam", (500, 3, 3), torch.float32),
        ("SpectralNorm", "wrapped", (2, 3, 5, 9), torch.float32),
    ],
    ids=str,
)
def test_each_matrix_reaches_its_own_nearest_point(name, method, shape, dtype):
    start, target = problem(shape, dtype)
    x = torch.nn.Parameter(start)
    optimizer = METHODS[method]([x], [SETS[name][0](x)])
    scheduler = CosineAnnealingLR(optimizer, 80)
    for _ in train([x], [target], optimizer, 80):
        scheduler.step()
        assert (x - nearest(name, x)).abs().max() < (5e-6 if name == "Orthonormal" else 1e-12)
    assert (x - nearest(name, target)).abs().max() < 0.02
    assert optimizer.info.multipliers[0].shape[: len(shape) - 2] == shape[:-2]


class Operations(TorchDispatchMode):
    """Notes each operation but views, with its dtype and the precision allowed for products."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view:
            dtype = getattr(next(iter(args), None), "dtype", None)
            precision = torch.backends.cuda.matmul.fp32_precision
            self.seen.append((func.overloadpacket.__name__, dtype, precision))
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", SETS)
def test_many_tensors_step_as_one_stack_and_resume(name):
    start, target = problem((100, 4, 4))

    def build(parts):
        params = [torch.nn.Parameter(part.detach().clone()) for part in parts]
        return params, SLIPAdam(params, list(map(SETS[name][0], params)), lr=0.05)

    (stack, together), (params, apart) = build([0.99 * start]), build(0.99 * start)
    list(train(stack, [target], together, 9)), list(train(params, target, apart, 5))
    for state in apart.state.values():  # As a trainer that moves the state to another device.
        state["force_0"] = state["force_0"].clone()
    list(train(params, target, apart, 1))
    resumed, optimizer = build(params)
    optimizer.load_state_dict(copy.deepcopy(apart.state_dict()))
    with Operations() as operations:
        list(train(params, target, apart, 3))
    list(train(resumed, target, optimizer, 3))
    assert all(map(torch.equal, resumed, params))
    torch.testing.assert_close(torch.stack(params), stack[0], atol=1e-3, rtol=0)
    assert len(operations.seen) < 3 * (len(params) + 90)  # The gradients take one for each.


@pytest.mark.parametrize("build", [Orthonormal, lambda x: SpectralNorm(x, 1.01), Eigenvalues])
def test_tf32_neither_reaches_the_sets_nor_turns_them_to_float64(build, torch_settings):
    torch.set_float32_matmul_precision("high")
    x = torch.nn.Parameter(torch.eye(40))
    constraint = Eigenvalues(x, 0.5, 1.01) if build is Eigenvalues else build(x)
    steps = train([x], [torch.randn(40, 40)], SLIPAdam([x], [constraint], lr=1e-3), 4)
    next(steps)
    with Operations() as operations:
        list(steps)
    products = {tuple(rest) for name, *rest in operations.seen if name.endswith(("mm", "eigh"))}
    always_wide = {(torch.float64, "tf32")} if build is Eigenvalues else set()  # Its check is.
    assert products == {(torch.float32, "ieee")} | always_wide
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
