"""The UCI Mushroom data set, which ships inside the package (credit in CREDITS.md)."""

import csv
import lzma
from collections.abc import Sequence
from importlib import resources

import torch
from torch import Tensor

_CLASSES = ("poisonous", "edible")  # the order of LIBSVM's labels 1 and 2


def load_mushrooms(*, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
    """Return the mushrooms data: 8124 x 112 one-hot features, and int64 labels.

    Label 0 is poisonous and label 1 is edible. Up to the order of the columns, this is what
    :func:`read_libsvm` gives for LIBSVM's ``mushrooms`` file. No network is needed.

    Args:
        dtype: The floating-point type of the features.

    >>> features, labels = load_mushrooms()
    >>> tuple(features.shape), labels.unique().tolist()
    ((8124, 112), [0, 1])
    """
    packed = resources.files(__package__).joinpath("mushrooms.csv.xz").read_bytes()
    _header, *rows = csv.reader(lzma.decompress(packed).decode("ascii").splitlines())
    edibility, *attributes = zip(*rows)
    features = torch.cat([_one_hot(attribute) for attribute in attributes], dim=1)
    return features.to(dtype), torch.tensor([_CLASSES.index(name) for name in edibility])


def _one_hot(attribute: Sequence[str]) -> Tensor:
    """One column for each level that occurs, in alphabetical order."""
    codes = {level: code for code, level in enumerate(sorted(set(attribute)))}
    return torch.tensor([codes[level] for level in attribute])[:, None] == torch.arange(len(codes))
