"""SLIP beside its peers on a torchvision ResNet-18, with a bound on the norm of every filter.

    python experiments/vision.py [--tune | --timing]
    python experiments/vision.py --config configs/vision_cifar10.toml --device cuda

The digits come with scikit-learn; torchvision downloads the other data sets to --data.
Writes table.md, result.json and training.png to --out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from _classify import Data
from _common import checked_device, read_settings, require, run_script, setting
from _compare import Comparison, compare
from _images import Dataset, load_pixels
from _task import PROJECTION_RADIUS, START_RADIUS, ProjectableTask
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.optim.swa_utils import update_bn

from torch_slip.constraints import MaxNorm


@dataclass(frozen=True)
class Settings(Comparison):
    batch_size: int = setting("images in a step; BatchNorm needs two", at_least=2)
    max_norm: float = setting("the bound on the norm of each convolution filter", above=0)
    dataset: Dataset = setting("the images")
    data: Path = setting("the folder in which torchvision keeps its data sets")


def load_images(dataset: str, root: Path) -> tuple[Data, Data]:
    """Training and held-out images with three channels, standardised by the training images."""
    train, held_out = load_pixels(dataset, root)
    spread, mean = torch.std_mean(train.features)
    train, held_out = (
        Data(((images - mean) / spread).expand(-1, 3, -1, -1), labels)
        for images, labels in (train, held_out)
    )
    return train, held_out


class FilterNorms(ProjectableTask):
    quantity = "filter norm"

    def __init__(self, data: tuple[Data, Data], settings: Settings, seed: int) -> None:
        torch.manual_seed(seed)
        model = require("torchvision.models", "vision").resnet18(num_classes=10)
        model.to(settings.device)
        super().__init__(model, data, settings.max_norm, settings.batch_size, seed)
        self._kernels = [m.weight for m in model.modules() if isinstance(m, nn.Conv2d)]
        self.project(START_RADIUS)

    def constraints(self) -> list[Any]:
        return [MaxNorm(kernel, self.bound) for kernel in self._kernels]

    def violations(self) -> Tensor:
        return torch.cat([k.flatten(1).square().sum(dim=1) for k in self._kernels]) - self.bound**2

    @torch.no_grad()
    def project(self, radius: float = PROJECTION_RADIUS) -> None:
        for kernel in self._kernels:
            kernel.renorm_(2, 0, radius * self.bound)

    @torch.no_grad()
    def measure(self) -> float:
        blocks = (block for k in self._kernels for block in k.cpu().flatten(1).split(32))
        return torch.cat([vector_norm(block.double(), dim=1) for block in blocks]).max().item()

    def scores(self) -> dict[str, float]:
        """Small filters give small activations, beside which BatchNorm's running variance keeps
        too much of its initial 1 after a short run. So its statistics are taken anew."""
        update_bn(self.train.features.tensor_split(1 + len(self.train.labels) // 512), self.model)
        return super().scores()


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "vision", __doc__, argv)
    device = checked_device(settings.device)
    train, held_out = load_images(settings.dataset, settings.data)
    data = (train.to(device), held_out.to(device))
    compare(lambda seed: FilterNorms(data, settings, seed), settings)


if __name__ == "__main__":
    run_script(main)
