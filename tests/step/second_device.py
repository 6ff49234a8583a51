"""A device "acc" that lives in the CPU's memory, refuses to mix with it, and counts transfers.

Importing this changes PyTorch for good, so only a process of its own may do that.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("acc")
torch.autograd.set_multithreading_enabled(False)

TRAFFIC = Counter()
"""The "reads" by the host, and the elements "uploaded" from it."""

_WAITING = ("_local_scalar_dense", "nonzero", "equal")
_MIXING = ("copy_", "_to_copy", "index", "index_put_", "_foreach")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, data, device):
        layout = data.shape, data.stride(), data.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=data.dtype, device=device)
        tensor.held = data
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, dict(kwargs or {}))

    def tolist(self):
        TRAFFIC["reads"] += 1
        return self.held.tolist()

    def data_ptr(self):
        return self.held.data_ptr()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype, device=self.device)

    def __format__(self, spec):
        return format(self.held, spec)


class SecondDevice(TorchDispatchMode):
    """Within it, tensors can be made on the device."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, dict(kwargs or {}))


def _run(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    remote = {id(t.held): t for t in tensors if isinstance(t, Remote)}
    host, name = [t for t in tensors if not isinstance(t, Remote)], func.overloadpacket.__name__
    device = torch.device(kwargs.get("device") or ("acc:0" if remote else "cpu"))
    if not remote and device.type != "acc":
        return func(*args, **kwargs)
    if not name.startswith(_MIXING) and any(t.dim() or name in ("stack", "cat") for t in host):
        raise RuntimeError(f"{func} was given tensors on two devices")
    masks = name.startswith("index") and any(t.dtype is torch.bool for t in tensors[1:])
    TRAFFIC["reads"] += name in _WAITING or masks or device.type != "acc"
    TRAFFIC["uploaded"] += sum(t.numel() for t in host if t.dim())
    if "device" in kwargs:
        kwargs["device"] = "cpu"
    args, kwargs = tree_map_only(Remote, lambda t: t.held, (args, kwargs))
    result = func(*args, **kwargs)
    if device.type != "acc":
        return result
    if func._schema.is_mutable:
        return tree_map_only(torch.Tensor, lambda t: remote.get(id(t), t), result)
    return tree_map_only(torch.Tensor, lambda t: Remote(t, device), result)


def _tensor(data, *, device=None, make=torch.tensor, **options):
    return make(data, **options).to(device or "cpu")


torch.tensor = _tensor  # The real one goes round the dispatcher.
