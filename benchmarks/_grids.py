"""Tasks with thousands of outputs, each of which reads a few neighbouring elements."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample, interpolate

from torch_slip.constraints import Between


class Terrain:
    """A 64×64 height map, fitted to noisy samples of a cliff, with all 8,064 slopes limited."""

    def __init__(self, seed: int = 0) -> None:
        torch.manual_seed(seed)
        u, v = torch.meshgrid(*[torch.linspace(0, 1, 64)] * 2, indexing="ij")
        self._truth = ((6 * u).sin() * (5 * v).cos() + ((u - 0.5).hypot(v - 0.4) < 0.25)) / 2
        self.model = nn.ParameterList([torch.zeros(64, 64)])

    def loss(self) -> Tensor:
        return (self.model[0] - self._truth - 0.3 * torch.randn(64, 64)).square().mean()

    def slopes(self) -> Tensor:
        return torch.cat([self.model[0].diff(dim=dim).flatten() for dim in (0, 1)])

    def excess(self) -> Tensor:
        return self.slopes().abs() - 0.05

    def constraints(self) -> list:
        return [Between(self.slopes, -0.05, 0.05)]

    def measure(self) -> float:
        return (self.model[0] - self._truth).square().mean().item()


class Mesh:
    """Registers two 128×128 images by a mesh whose 4,418 triangles each keep half their area."""

    def __init__(self, seed: int = 0) -> None:
        torch.manual_seed(seed)
        self._image = interpolate(torch.randn(1, 3, 12, 12), size=128, mode="bicubic")
        self._rest = torch.stack(torch.meshgrid(*[torch.arange(48.0)] * 2, indexing="xy"))
        shift = interpolate(1.5 * torch.randn(1, 2, 10, 10), size=48, mode="bicubic")[0]
        self._target, self.model = self._warped(shift), nn.ParameterList([0 * shift])

    def _warped(self, shift: Tensor) -> Tensor:
        vertices = ((self._rest + shift) / 23.5 - 1)[None]
        places = interpolate(vertices, size=128, mode="bilinear", align_corners=True)
        return grid_sample(self._image, places.permute(0, 2, 3, 1), align_corners=True)

    def loss(self) -> Tensor:
        return (self._warped(self.model[0]) - self._target).square().mean()

    def excess(self) -> Tensor:
        vertices = self._rest + self.model[0]
        across, down = vertices.diff(dim=2), vertices.diff(dim=1)
        a = torch.stack([across[:, :-1], across[:, 1:]], 1)
        b = torch.stack([down[..., :-1], down[..., 1:]], 1)
        return 0.5 - (a[0] * b[1] - a[1] * b[0])

    def constraints(self) -> list:
        return [self.excess]

    def measure(self) -> float:
        return self.loss().item()
