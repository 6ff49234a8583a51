"""A device "acc" that lives in the CPU's memory, and keeps the rules of CUDA or of Apple's MPS.

Like either, it refuses to mix with the CPU. It counts what would make the host wait. Importing this
changes PyTorch for good, so only a process of its own may do that.
"""

from collections import Counter
from contextlib import contextmanager
from functools import wraps

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("acc")
torch.autograd.set_multithreading_enabled(False)

TRAFFIC = Counter()
"""The "reads" by the host, the "uploads" that wait, and the elements "moved" either way."""

_RULES = {}
_WAITING = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2")
_MIXING = ("copy_", "_to_copy", "index", "index_put_", "_foreach_copy_", "is_set_to")
_NOT_ON_MPS = ("_linalg_eigh", "_linalg_svd", "linalg_qr", "linalg_lstsq")

# The docstring of torch.use_deterministic_algorithms lists these.
_NEVER_DETERMINISTIC = ("median.dim", "nanmedian.dim", "cumsum", "histc", "bincount", "put")
_ATOMIC_SUMS = ("index_add", "scatter_add", "scatter_reduce")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, data, device):
        if _RULES["like"] == "mps" and data.dtype in (torch.float64, torch.complex128):
            raise TypeError("The MPS framework doesn't support float64.")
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

    def new_tensor(self, data, **options):
        return torch.tensor(data, **{"dtype": self.dtype, "device": self.device} | options)

    def __format__(self, spec):
        return format(self.held, spec)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, dict(kwargs or {}))


@contextmanager
def stand_in(like):
    """Within it, tensors can be made on the device that it yields."""
    _RULES["like"] = like
    with _Factories():
        yield torch.device("acc:0")


def _each(change, value):
    if isinstance(value, list | tuple):
        return type(value)([_each(change, item) for item in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _run(func, args, kwargs):
    tensors = []
    _each(tensors.append, [*args, *kwargs.values()])
    remote = {id(t.held): t for t in tensors if isinstance(t, Remote)}
    device = torch.device(kwargs.get("device") or ("acc:0" if remote else "cpu"))
    if not remote and device.type != "acc":
        return func(*args, **kwargs)
    _observe(func, args, kwargs, tensors, device)
    if "device" in kwargs:
        kwargs["device"] = "cpu"
    held, values = _each(lambda t: getattr(t, "held", t), [args, list(kwargs.values())])
    result = func(*held, **dict(zip(kwargs, values)))
    if device.type != "acc":
        return result
    if torch.Tag.inplace_view in func.tags:
        return return_and_correct_aliasing(func, args, kwargs, args[0])
    if func._schema.is_mutable:
        return _each(lambda t: remote.get(id(t), t), result)
    return _each(lambda t: Remote(t, device), result)


def _observe(func, args, kwargs, tensors, device):
    host, name = [t for t in tensors if not isinstance(t, Remote)], func.overloadpacket.__name__
    if name not in _MIXING and any(t.dim() or name in ("stack", "cat") for t in host):
        raise RuntimeError(f"{func} was given tensors on two devices")
    if _RULES["like"] == "mps":
        if name in _NOT_ON_MPS:
            raise NotImplementedError(f"{func} is not implemented for the MPS device")
        if any(t.dtype is torch.float64 for t in host):
            raise TypeError("The MPS framework doesn't support float64.")
    elif tensors and tensors[0].is_floating_point() and _is_random(func, name.rstrip("_"), args):
        raise RuntimeError(f"{func} gives other bits from run to run, and so from rank to rank")
    masks = name.startswith("index") and any(t.dtype is torch.bool for t in tensors[1:])
    is_download = device.type != "acc" or (name == "copy_" and not isinstance(args[0], Remote))
    TRAFFIC["reads"] += name in _WAITING or masks or is_download
    waits = not (kwargs.get("non_blocking") or (name == "copy_" and args[2:] == (True,)))
    TRAFFIC["uploads"] += bool(host) and name in _MIXING and waits and not is_download
    TRAFFIC["moved"] += tensors[0].numel() if is_download else sum(t.numel() for t in host)


def _is_random(func, name, args):
    if name in _ATOMIC_SUMS:  # Two terms have the same sum in either order.
        return args[2].numel() > 2 and args[2].held.flatten().bincount().max() > 2
    return name in _NEVER_DETERMINISTIC or func.__name__ in _NEVER_DETERMINISTIC


def _through_the_dispatcher(make):
    @wraps(make)
    def made(data, *, device=None, **options):
        if torch._C._is_torch_function_mode_enabled():
            return torch.overrides.handle_torch_function(made, (), data, device=device, **options)
        return make(data, **options).to(device)

    return made


torch.tensor, torch.as_tensor = map(_through_the_dispatcher, [torch.tensor, torch.as_tensor])
