"""Random periodic images and volumes: machined and grown shapes, vessels, shading and grain.

Values are of the order of 1. Distances are in voxels, and negative inside a shape.
"""

import math
import random

import torch
from torch import Tensor


class Objects:
    def __init__(self, side: int, ndim: int, seed: int) -> None:
        self._side, self._ndim, self._shape = side, ndim, (side,) * ndim
        self._random, self._noise = random.Random(seed), torch.Generator().manual_seed(seed)
        self._places = _mesh([torch.arange(side).float()] * ndim)
        self._waves = _mesh([torch.fft.fftfreq(side)] * (ndim - 1) + [torch.fft.rfftfreq(side)])

    def draw(self) -> Tensor:
        chance = self._random.random
        machined, places = chance() < 0.4, self._places
        if not machined:
            warp = [self._field(self._between(4, 10)) for _ in range(self._ndim)]
            places = places + self._between(0.3, 3) * torch.stack(warp, -1)
        image = torch.full(self._shape, chance())
        for _ in range(round(self._between(2, 14))):
            grown = not machined and chance() < 0.5
            distance = self._growth() if grown else self._solid(places, machined)
            value = self._random.choice([0.0, 0.5, 1.0]) if machined else chance()
            paint = value + self._between(0.002, 0.03 if machined else 0.15) * self._texture()
            if chance() < 0.25:  # a faint insert
                paint = image + self._random.choice([-1, 1]) * self._between(0.03, 0.3)
            image = image.lerp(paint, (0.5 - distance).clamp_(0, 1))
        if chance() < 0.5:
            image = image + self._between(0.002, 0.04) * self._field(self._between(0.4, 1))
        if chance() < 0.25:
            return image
        widths = torch.full((self._ndim,), self._random.uniform(0.3, 1.2))
        if self._ndim == 3 and chance() < 0.3:  # thick slices
            widths[0] *= self._between(1, 2)
        return self._blurred(image, widths)

    def _solid(self, places: Tensor, machined: bool) -> Tensor:
        """An ellipsoid, a box or a cylinder, which may be hollow or run through the volume."""
        chance, side, ndim = self._random.random, self._side, self._ndim
        centre = side * torch.rand(ndim, generator=self._noise)
        offsets = (places - centre + side / 2) % side - side / 2
        size = self._between(1.5, 0.4 * side)
        radii = torch.tensor([min(size * self._between(0.4, 2.5), 0.33 * side) for _ in centre])
        turn = torch.linalg.qr(torch.randn(ndim, ndim, generator=self._noise))[0]
        if machined and chance() < 0.7:
            turn = torch.eye(ndim)[torch.randperm(ndim, generator=self._noise)]
            radii[-1] *= 100 if chance() < 0.5 else 1
        local = offsets @ turn
        round_axes = self._random.choice([0, 2, 2, ndim] if machined else [2, ndim, ndim])
        faces = list((local.abs() - radii)[..., round_axes:].unbind(-1))
        if round_axes:
            scaled = local[..., :round_axes] / radii[:round_axes]
            radius = scaled.norm(dim=-1)
            slope = (scaled / radii[:round_axes]).norm(dim=-1)
            faces.append((radius - 1) * (radius + 1e-6) / (slope + 1e-6))
        distance = torch.stack(faces).amax(0)
        return distance.abs() - self._between(0.4, 3) if chance() < 0.25 else distance

    def _growth(self) -> Tensor:
        """Lobes, membranes or vessels, from the level sets of smooth noise."""
        scale, kind = self._between(2.5, 9), self._random.random()
        level = self._random.uniform(0, 1.5)
        distance = (level - self._field(scale)) * scale * 1.2
        if kind < 0.45:
            return distance
        if kind < 0.6:
            return distance.abs() - self._between(0.3, 2)
        width = self._between(0.4, 2.5) * (0.4 * self._field(scale)).exp()
        return distance.hypot(self._field(scale) * scale * 1.2) - width

    def _texture(self) -> Tensor:
        return self._field(self._between(1, 12))

    def _field(self, scale: float) -> Tensor:
        """Noise of deviation 1, correlated over about `scale` voxels."""
        widths = torch.tensor([scale * self._between(0.7, 1.4) for _ in self._shape])
        field = self._blurred(torch.randn(self._shape, generator=self._noise), widths)
        return (field - field.mean()) / field.std()

    def _blurred(self, image: Tensor, widths: Tensor) -> Tensor:
        response = (self._waves.square() @ (-2 * math.pi**2 * widths**2)).clamp_(min=-30).exp_()
        return torch.fft.irfftn(torch.fft.rfftn(image) * response, self._shape)

    def _between(self, low: float, high: float) -> float:
        """Evenly on a logarithmic scale."""
        return low * (high / low) ** self._random.random()


def _mesh(axes: list[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
