"""Image data sets: scikit-learn's digits, which need no network, and those of torchvision."""

from pathlib import Path
from typing import Any, Literal

import torch
from _classify import Data, split
from _common import InputError, require

Dataset = Literal["digits", "MNIST", "FashionMNIST", "CIFAR10"]


def load_pixels(dataset: str, root: Path) -> tuple[Data, Data]:
    """Training and held-out images of shape (N, C, H, W), with pixels from 0 to 1."""
    if dataset == "digits":
        digits = require("sklearn.datasets", "vision").load_digits()
        return split(_images(digits.images, digits.target, white=16))
    load = getattr(require("torchvision.datasets", "vision"), dataset)
    try:
        parts = [load(root, train=train, download=True) for train in (True, False)]
    except (OSError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"cannot get {dataset} into {root} ({reason}). Point --data at a folder that "
            "holds it, or use --dataset digits, which needs no network."
        ) from error
    train, held_out = (_images(part.data, part.targets, white=255) for part in parts)
    return train, held_out


def _images(pixels: Any, labels: Any, white: int) -> Data:
    """From grey (N, H, W) or colour (N, H, W, C) pixels to (N, C, H, W)."""
    images = torch.as_tensor(pixels).float() / white
    images = images.unsqueeze(1) if images.dim() == 3 else images.permute(0, 3, 1, 2)
    return Data(images.contiguous(), torch.as_tensor(labels).long())
