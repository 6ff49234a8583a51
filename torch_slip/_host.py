"""Float64 for a device that has none, as Apple's MPS: such tensors live on the CPU instead.

The rest of the package computes as if every device had float64. Within ``host_for``, each operation
runs where it can, and its operands follow. So the step has the same precision and margins on
every device, and work on whole float32 tensors stays where it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_HOST = torch.device("cpu")
_NARROWED = {torch.float64: torch.float32, torch.complex128: torch.complex64}

_AS_THEY_ARE = {"view_as", "expand_as", "reshape_as", "backward", "__get__"}

_OPERATORS_IN_PLACE = {"__setitem__", "__set__"} | {
    f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "pow", "and", "or", "xor")
}


def lacks_float64(tensor: Tensor) -> bool:
    """Whether the device of ``tensor`` refuses float64. Within ``host_for``, none does."""
    try:
        if not (tensor.is_cpu or tensor.is_cuda):
            torch.empty(0, dtype=torch.float64, device=tensor.device)
    except TypeError:
        return True
    return False


def host_for(tensors: Iterable[Tensor]) -> AbstractContextManager[Any]:
    """A context in which float64 works on the devices of ``tensors``. Mostly it does nothing."""
    found = next(filter(lacks_float64, tensors), None)
    return nullcontext() if found is None else _WideOnHost(found.device.type)


def _each(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return type(value)([_each(change, item) for item in value])
    return value


def _tensors(values: Iterable[Any]) -> list[Tensor]:
    flat = (item for v in values for item in (v if isinstance(v, list | tuple) else [v]))
    return [item for item in flat if isinstance(item, Tensor)]


def _moved(tensor: Tensor, device: torch.device) -> Tensor:
    return (tensor if device == _HOST else tensor.to(_NARROWED.get(tensor.dtype))).to(device)


class _WideOnHost(TorchFunctionMode):
    """Keeps float64 and matrix factorizations off the devices of one ``kind``."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self._kind = kind

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "grad" and (seeds := kwargs.get("grad_outputs")) is not None:
            pairs = zip(_tensors([seeds]), _tensors(args[:1]))
            kwargs = kwargs | {"grad_outputs": [_moved(seed, y.device) for seed, y in pairs]}
        if name in _AS_THEY_ARE or name == "grad":  # A graph knows only its own tensors.
            return func(*args, **kwargs)
        if name in ("to", "double"):
            return self._converted(
                args[0], *(args[1:] if name == "to" else [torch.float64]), **kwargs
            )
        values = [*args, *kwargs.values()]
        tensors = _tensors(values)
        remote = [tensor for tensor in tensors if tensor.device.type == self._kind]
        is_wide = any(isinstance(value, torch.dtype) and value in _NARROWED for value in values)
        if self._is_remote(kwargs.get("device")) and (is_wide or self._copies_wide(values)):
            kwargs = kwargs | {"device": _HOST}
        if not remote:
            return func(*args, **kwargs)

        def run(device: torch.device) -> Any:
            def move(value: Any) -> Any:
                return _each(lambda tensor: _moved(tensor, device), value)

            return func(*map(move, args), **{key: move(value) for key, value in kwargs.items()})

        if (
            "out" in kwargs
            or name in _OPERATORS_IN_PLACE
            or name.endswith("_") > name.endswith("__")
        ):
            return run(_tensors([kwargs.get("out"), *values])[0].device)
        # As in PyTorch's promotion, a float64 scalar does not widen a tensor with dimensions.
        counted = [t for t in tensors if t.dim() and (t.is_floating_point() or t.is_complex())]
        if is_wide or any(tensor.dtype in _NARROWED for tensor in counted or tensors):
            return run(_HOST)
        if not name.startswith("linalg_") or name == "linalg_vector_norm":
            try:
                return (
                    func(*args, **kwargs) if len(remote) == len(tensors) else run(remote[0].device)
                )
            except NotImplementedError:
                pass
        return _each(lambda tensor: _moved(tensor, remote[0].device), run(_HOST))

    def _is_remote(self, device: Any) -> bool:
        return device is not None and torch.device(device).type == self._kind

    @staticmethod
    def _copies_wide(values: list[Any]) -> bool:
        """Whether a new tensor takes float64 from its model, as in ``zeros_like``."""
        inherits = not any(isinstance(value, torch.dtype) for value in values)
        return inherits and any(tensor.dtype in _NARROWED for tensor in _tensors(values))

    def _converted(self, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """``Tensor.to``, with every change from or to float64 made on the CPU."""
        device, dtype = kwargs.pop("device", None), kwargs.pop("dtype", None)
        for value in args:
            if isinstance(value, Tensor):
                device, dtype = value.device, value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif type(value) in (int, str, torch.device):
                device = value
        device, dtype = tensor.device if device is None else device, dtype or tensor.dtype
        if self._is_remote(device) or self._is_remote(tensor.device):
            kwargs.pop("non_blocking", None)  # On MPS, such a copy may outlive its source.
            if dtype in _NARROWED:
                tensor, device = tensor.to(_HOST), _HOST if self._is_remote(device) else device
            elif tensor.dtype in _NARROWED:
                tensor = tensor.to(dtype)
        return tensor.to(device, dtype, **kwargs)
