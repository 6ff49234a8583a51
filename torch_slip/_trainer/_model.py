"""The paper's mushrooms network, its data, and the quantity that is bounded."""

import sys
import warnings
from pathlib import Path

import torch
from torch import nn

from ..datasets import load_mushrooms, read_libsvm
from ..datasets._faults import ContentError, TargetsWarning, TooLargeError
from ._classify import Data
from ._settings import InputError

GIGABYTES = 8.0
# Weights, gradients, two moments, the optimizer's work space and a float64 copy for the norm.
_COPIES_OF_THE_WEIGHTS = 10


def load_data(path: Path | None, gigabytes: float = GIGABYTES, quiet: bool = False) -> Data:
    """The packaged mushrooms, or a LIBSVM file. Prints the size unless ``quiet``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TargetsWarning)
        data = Data(*load_mushrooms()) if path is None else _read(path, gigabytes)
    classes = len(data.labels.unique())
    if classes < 2:
        raise InputError(f"every sample of {path} has the same label. Pass two classes or more.")
    if not quiet:
        samples, columns = data.features.shape
        size = f"{samples:,} samples, {columns:,} columns, {classes:,} classes"
        print(f"{path or 'mushrooms'}: {size}", file=sys.stderr)
        for warning in caught:
            print(f"warning: {getattr(warning.message, 'plain', warning.message)}", file=sys.stderr)
    return data


def _read(path: Path, gigabytes: float) -> Data:
    try:
        return Data(*read_libsvm(path, max_bytes=gigabytes * 1e9))
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Pass a LIBSVM file to --data, or leave the "
            "flag out to use the packaged mushrooms."
        ) from error
    except TooLargeError as error:
        raise InputError(f"{error.plain} If it is right, {_more(error.size)}.") from error
    except ContentError as error:
        raise InputError(error.plain) from error
    except (ImportError, ValueError) as error:
        raise InputError(str(error)) from error


def check_memory(data: Data, hidden: int, batch_size: int, gigabytes: float) -> None:
    """Refuse a run that needs more than ``gigabytes``, before its network is allocated."""
    (samples, columns), classes = data.features.shape, int(data.labels.max()) + 1
    weights = (columns + 1) * hidden + (hidden + 1) * classes
    activations = min(batch_size, samples) * (columns + 3 * hidden + 3 * classes)
    size = 4 * (samples * columns + _COPIES_OF_THE_WEIGHTS * weights + activations)
    if size > gigabytes * 1e9:
        raise InputError(
            f"{columns:,} columns and {hidden:,} hidden units make {weights:,} weights, or "
            f"{4 * weights / 1e9:.3g} GB, and training them needs about {size / 1e9:.3g} GB. "
            f"Check the data for a mistyped index, lower --hidden, or {_more(size)}."
        )


def _more(size: int) -> str:
    return f"pass --max-gigabytes {-(-size // 10**9)} on a machine that has the memory"


def network(data: Data, hidden: int, seed: int) -> nn.Module:
    """One tanh layer, with PyTorch's default initialisation."""
    torch.manual_seed(seed)
    inputs, classes = data.features.shape[1], int(data.labels.max()) + 1
    return nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, classes))


def squared_norm(model: nn.Module) -> float:
    """‖w‖² of the stored weights and biases, in float64 and apart from any optimizer."""
    return sum(p.detach().cpu().double().square().sum().item() for p in model.parameters())
