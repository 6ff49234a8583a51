"""The paper's mushrooms network, its data, and the quantity that is bounded."""

from pathlib import Path

import torch
from _classify import Data
from _common import InputError
from torch import nn

from torch_slip.datasets import load_mushrooms, read_libsvm


def load_data(path: Path | None) -> Data:
    """The packaged mushrooms, or the rows of a LIBSVM file."""
    if path is None:
        return Data(*load_mushrooms())
    try:
        data = Data(*read_libsvm(path))
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Pass a LIBSVM file to --data, or leave the "
            "flag out to use the packaged mushrooms."
        ) from error
    except (ImportError, ValueError) as error:
        raise InputError(str(error)) from error
    if len(data.labels.unique()) < 2:
        raise InputError(f"every row of {path} has the same label. Pass two classes or more.")
    return data


def network(data: Data, hidden: int, seed: int) -> nn.Module:
    """One tanh layer, with PyTorch's default initialisation."""
    torch.manual_seed(seed)
    inputs, classes = data.features.shape[1], int(data.labels.max()) + 1
    return nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, classes))


def squared_norm(model: nn.Module) -> float:
    """‖w‖² of the stored weights and biases, in float64 and apart from any optimizer."""
    return sum(p.detach().cpu().double().square().sum().item() for p in model.parameters())
