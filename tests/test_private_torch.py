"""Each private name of PyTorch in ``_torch.py`` still does what the package counts on."""

import pytest
import torch
from torch import nn

from torch_slip import _torch


def pair():
    return [torch.tensor([1.0, -2.0]), torch.tensor([[3.0]])]


@pytest.mark.parametrize("name", ["add", "sub", "mul", "div", "add_"])
def test_a_foreach_operation_is_that_of_each_tensor(name):
    tensors, others = pair(), [0.5, 4.0]
    result = getattr(_torch, f"foreach_{name}")(tensors, others)
    expected = [getattr(tensor, name)(other) for tensor, other in zip(pair(), others)]
    torch.testing.assert_close(tensors if name.endswith("_") else list(result), expected)


def test_foreach_copies_and_takes_norms_in_a_wider_dtype():
    copies = [torch.zeros_like(tensor, dtype=torch.bfloat16) for tensor in pair()]
    _torch.foreach_copy_(copies, pair())
    norms = torch.stack(_torch.foreach_norm(copies, 2, torch.float32))
    torch.testing.assert_close(norms, torch.tensor([5**0.5, 3]))


def test_many_tensors_as_one_vector_and_back_as_views():
    flat = _torch.flatten_tensors(pair())
    views = _torch.unflatten_tensors(flat, pair())
    flat *= 2
    torch.testing.assert_close(list(views), [2 * tensor for tensor in pair()])


def test_the_rows_of_a_sparse_gradient_with_their_repeats():
    table = nn.Embedding(5, 2, sparse=True)
    table(torch.tensor([3, 1, 3])).sum().backward()
    assert _torch.sparse_rows(table.weight.grad).tolist() == [3, 1, 3]


def adamw(x, moments):
    options = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False, "maximize": False}
    tensors = [x], pair()[:1], moments[:1], moments[1:], [], [torch.ones(())]
    _torch.fused_adamw_(*tensors, lr=0.1, weight_decay=0.01, **options)


def sgd(x, moments):
    options = {"dampening": 0.0, "nesterov": False, "maximize": False, "is_first_step": False}
    tensors = [x], pair()[:1], moments[:1]
    _torch.fused_sgd_(*tensors, lr=0.1, momentum=0.9, weight_decay=0.01, **options)


@pytest.mark.parametrize(("kernel", "public"), [(adamw, torch.optim.AdamW), (sgd, torch.optim.SGD)])
def test_a_fused_kernel_is_the_public_step(kernel, public):
    x, twin, moments = torch.ones(2), torch.ones(2), [torch.zeros(2), torch.zeros(2)]
    kernel(x, moments)
    twin.grad = pair()[0]
    public([twin], lr=0.1, weight_decay=0.01).step()
    torch.testing.assert_close(x, twin)


def test_the_base_class_covers_every_dropout():
    for layer in (nn.Dropout, nn.Dropout2d, nn.AlphaDropout, nn.FeatureAlphaDropout):
        assert issubclass(layer, _torch.DropoutLayer)


def test_emptying_the_table_of_gradient_hooks_silences_them():
    x = torch.ones((), requires_grad=True)
    x.register_hook(torch.zeros_like)
    _torch.gradient_hooks(x).clear()
    assert torch.autograd.grad(2 * x, x)[0] == 2


def test_a_dispatch_mode_sees_the_operations_of_a_backward_pass():
    seen = []

    class Watch(_torch.TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(func.name())
            return func(*args, **(kwargs or {}))

    output = torch.ones((), requires_grad=True).sin()
    with Watch():
        output.backward()
    assert "aten::cos" in seen


def test_versions_storages_and_sparse_values():
    x, empty = torch.zeros(3), torch.zeros(0)
    before = _torch.version(x)
    x[1:].add_(1)
    assert _torch.version(x) > before
    assert _torch.storage_id(x) == _torch.storage_id(x.data[1:]) != _torch.storage_id(x.clone())
    assert _torch.storage_id(empty) != _torch.storage_id(empty.clone())
    twice = torch.sparse_coo_tensor([[0, 0]], [1.0, 2.0], check_invariants=True)
    assert _torch.sparse_values(twice).tolist() == [1, 2]


def test_a_distributed_tensor_keeps_its_part_under_the_known_name():
    from torch.distributed.tensor import DTensor

    x = torch.zeros(3)
    assert "_local_tensor" in DTensor.__slots__
    assert not _torch.is_distributed(x) and _torch.local(x) is x
