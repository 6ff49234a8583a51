"""On a GPU the cost is the number of kernels, which must not grow with the number of tensors."""

import statistics

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.pairing import paired
from tests.step.sets import OPTIMIZERS
from torch_slip.constraints import Box, L2Ball

SHAPES = [(8,), (4, 6), (3, 2, 3, 3), (), (1, 5)] * 40


class Launches(TorchDispatchMode):
    """Counts operations, and fails on one that CUDA would split into a kernel for each tensor."""

    count, paused = 0, False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not (self.paused or func.is_view or func.namespace != "aten" or "empty" in func.name()):
            self.count += 1
            lists = [a for a in args if isinstance(a, list | tuple) and a and torch.is_tensor(a[0])]
            if "_foreach" in func.name() or "_fused" in func.name():
                assert_fast_path([own for own in lists if own is not args[-1] or own[0].dim()])
            elif lists and len({tensor.dtype for tensor in lists[0]}) > 1:
                self.count += len(lists[0]) - 1  # Such a cat copies each tensor on its own.
        return func(*args, **(kwargs or {}))


def assert_fast_path(lists):
    """The conditions of ``check_fast_path_restrictions`` in ATen's ForeachUtils.h."""
    assert len({tensor.dtype for own in lists for tensor in own}) <= 1
    for first, *others in zip(*lists):
        assert first.is_contiguous()
        assert all((t.shape, t.stride()) == (first.shape, first.stride()) for t in others)


def squared_norm_less_1(params, launches):
    """The ball as a callable whose own forward and backward passes are not counted."""

    def uncounted(work):
        launches.paused = True
        result = work()
        launches.paused = False
        return result

    class Ball(torch.autograd.Function):
        @staticmethod
        def forward(ctx, *tensors):
            return uncounted(lambda: sum(t.square().sum() for t in tensors) - 1)

        @staticmethod
        def backward(ctx, seed):
            return uncounted(lambda: tuple(2 * seed * p for p in params))

    return lambda: Ball.apply(*params)


CONSTRAINTS = {
    "L2Ball": lambda params, _: L2Ball(params, 1),
    "centred": lambda params, _: L2Ball(params, 1, center=params),
    "some in a ball": lambda params, _: L2Ball(params[::2], 1),
    "Box": lambda params, _: Box(params, -0.02, 0.02),
    "callable": squared_norm_less_1,
}


@paired(name=[*CONSTRAINTS] * 2, kind=OPTIMIZERS)
def test_at_most_100_kernels_for_200_tensors(name, kind):
    torch.manual_seed(0)
    params, launches = [torch.zeros(shape, requires_grad=True) for shape in SHAPES], Launches()
    targets, counts = [torch.randn(shape) for shape in SHAPES], []
    optimizer = OPTIMIZERS[kind](params, [CONSTRAINTS[name](params, launches)], lr=0.01)
    for step in range(15):
        for param, target in zip(params, targets):
            param.grad = param.detach() - target
        if step < 10:
            optimizer.step()
            continue
        launches.count = 0
        with launches:
            optimizer.step()
        counts.append(launches.count)
    assert 10 < statistics.median(counts) <= 100
    assert optimizer.info.max_constraint > -0.05
