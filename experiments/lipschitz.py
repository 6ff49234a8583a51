"""SLIP beside its peers on a classifier with a proven Lipschitz bound.

    python experiments/lipschitz.py [--tune | --timing]
    python experiments/lipschitz.py --config configs/lipschitz_mnist.toml --tune

The digits come with scikit-learn; torchvision downloads the other data sets to --data.
Writes table.md, result.json and training.png to --out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from _classify import Data, predict
from _common import checked_device, read_settings, run_script, setting
from _compare import Comparison, compare
from _images import Dataset, load_pixels
from _task import PROJECTION_RADIUS, START_RADIUS, SpectralTask
from torch import Tensor, nn

from torch_slip.constraints import SpectralNorm


@dataclass(frozen=True)
class Settings(Comparison):
    pairs: tuple[int, ...] = setting("the pairs of units in each hidden layer", at_least=1)
    lipschitz: float = setting("the bound on the Lipschitz constant of the logits", above=0)
    radius: float = setting("the Euclidean radius to certify, for pixels from 0 to 1", above=0)
    dataset: Dataset = setting("the images")
    data: Path = setting("the folder in which torchvision keeps its data sets")


class Network(nn.Module):
    """Linear layers, between which each pair of units is sorted. Sorting stretches no distance, so
    ``scale`` times the product of the layers' spectral norms bounds the Lipschitz constant."""

    def __init__(self, widths: Sequence[int], scale: float) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.scale = scale

    def forward(self, images: Tensor) -> Tensor:
        x = images.flatten(1)
        for layer in self.layers[:-1]:
            left, right = layer(x).chunk(2, dim=1)
            x = torch.cat([left.maximum(right), left.minimum(right)], dim=1)
        return self.scale * self.layers[-1](x)


class Lipschitz(SpectralTask):
    quantity = "singular value"

    def __init__(self, data: tuple[Data, Data], settings: Settings, seed: int) -> None:
        torch.manual_seed(seed)
        widths = [data[0].features[0].numel(), *(2 * count for count in settings.pairs), 10]
        model = Network(widths, settings.lipschitz)
        self.layers, self._settings = list(model.layers), settings
        for layer in self.layers:
            nn.init.orthogonal_(layer.weight, START_RADIUS)
        super().__init__(model.to(settings.device), data, 1.0, settings.batch_size, seed)

    def constraints(self) -> list[Any]:
        return [SpectralNorm(layer.weight, self.bound) for layer in self.layers]

    def violations(self) -> Tensor:
        return torch.cat([torch.linalg.svdvals(layer.weight) for layer in self.layers]) - self.bound

    @torch.no_grad()
    def project(self, radius: float = PROJECTION_RADIUS) -> None:
        for layer in self.layers:
            left, values, right = torch.linalg.svd(layer.weight, full_matrices=False)
            layer.weight.copy_(left * values.clamp_max(radius * self.bound) @ right)

    @torch.no_grad()
    def norms(self) -> list[float]:
        """The true spectral norm of each weight, as the model would use it for inference."""
        self.model.eval()  # In training mode, reading a weight advances torch's power iteration.
        weights = [layer.weight.cpu().double() for layer in self.layers]
        self.model.train()
        return [torch.linalg.matrix_norm(weight, 2).item() for weight in weights]

    def measure(self) -> float:
        return max(self.norms())

    def scores(self) -> dict[str, float]:
        """A lead of m over every other logit survives any change shorter than m/(√2·L)."""
        constant = self._settings.lipschitz * math.prod(self.norms())
        logits = predict(self.model, self.held_out.features).cpu().double()
        labels = self.held_out.labels.cpu()[:, None]
        lead = logits.gather(1, labels)[:, 0] - logits.scatter(1, labels, -math.inf).amax(1)
        certified = lead > math.sqrt(2) * constant * self._settings.radius
        return super().scores() | {
            "certified accuracy": certified.double().mean().item(),
            "Lipschitz bound": constant,
        }


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "lipschitz", __doc__, argv)
    device = checked_device(settings.device)
    train, held_out = load_pixels(settings.dataset, settings.data)
    data = (train.to(device), held_out.to(device))
    compare(lambda seed: Lipschitz(data, settings, seed), settings)


if __name__ == "__main__":
    run_script(main)
