"""Random periodic images and volumes: machined parts, bodies, grains, vessels and clouds.

Values run from 0 to about 1. Distances are in voxels, and negative inside a shape.
"""

import math
import random

import torch
from torch import Tensor


class Objects:
    def __init__(self, shape: tuple[int, ...], fineness: int = 1) -> None:
        """With a `fineness` of 2, its shapes are up to twice as many voxels across."""
        self._shape, self._ndim, self._sides = shape, len(shape), torch.tensor(shape)
        self._random, self._noise, self._fineness = random.Random(), torch.Generator(), fineness
        self._places = _mesh([torch.arange(side).float() for side in shape])
        self._waves = _mesh([*map(torch.fft.fftfreq, shape[:-1]), torch.fft.rfftfreq(shape[-1])])
        self._stretch, self._zoom = torch.ones(self._ndim), 1.0

    def seed(self, seed: int) -> None:
        self._random.seed(seed)
        self._noise.manual_seed(seed)

    def draw(self) -> Tensor:
        chance = self._random.random
        self._zoom = self._between(1, 2.5) if chance() < (0.2 if self._ndim == 3 else 0.7) else 1.0
        self._zoom *= self._between(1, self._fineness)
        self._stretch = self._zoom * torch.tensor([self._between(0.8, 1.25) for _ in self._shape])
        if self._ndim == 3 and chance() < 0.6:  # many objects are long along the axis
            self._stretch[0] *= self._between(1, 3)
        kinds = self._body, self._machined, self._jumble, self._grains, self._vessels, self._cloud
        (kind,) = self._random.choices(kinds, (42, 24, 16, 6, 6, 6))
        image = kind()
        if chance() < (0.4 if kind == self._machined else 0.15):
            return image.clamp_(min=0)
        if chance() < 0.7:
            grain = self._between(0.003, 0.04) * self._field(self._between(0.3, 0.9))
            image = image + grain * (image > 0 if chance() < 0.6 else 1)
        widths = torch.full((self._ndim,), self._random.uniform(0.25, 0.9))
        if chance() < 0.15:
            widths *= self._between(1, 2.5)
        widths *= self._between(1, self._fineness)
        if self._ndim == 3 and chance() < 0.3:  # thick slices
            widths[0] *= self._between(1, 2.5)
        image = self._blurred(image, widths)
        return image.where(image > 2e-3, 0)

    def _body(self) -> Tensor:
        """Tissues of little contrast, with lungs, bones and air."""
        chance, uniform = self._random.random, self._random.uniform
        tissue = uniform(0.3, 0.6)
        image = tissue * (1 + self._between(0.003, 0.04) * self._texture())
        for _ in range(self._random.randint(1, 4)):
            distance = self._lobes(self._between(2.5, 10), uniform(0, 1.2))
            if chance() < 0.3:
                distance = distance.abs() - self._between(0.4, 2.5)
            paint = uniform(0.8, 1.25) + self._between(0.003, 0.04) * self._texture()
            image = _painted(image, tissue * paint, distance)
        if chance() < 0.55:
            lung = tissue * uniform(0, 0.25) * (1 + uniform(0, 0.25) * self._texture())
            for _ in range(self._random.randint(0, 3)):
                tubes = self._tubes(self._between(3, 9), self._between(0.3, 1.5))
                lung = _painted(lung, tissue * uniform(0.7, 1.2), tubes)
            image = _painted(image, lung, self._lobes(self._between(5, 14), uniform(-0.5, 1)))
        for _ in range(self._random.randint(0, 2)):
            scale, kind = self._between(4, 12), chance()
            if kind < 0.45:
                bone = self._tubes(1.5 * scale, self._between(2, 5))
            elif kind < 0.8:
                bone = self._lobes(scale, uniform(0.9, 1.8))
            else:
                bone = self._lobes(1.5 * scale, uniform(0, 1)).abs() - self._between(1, 3.5)
            dense = tissue * uniform(1.4, 2.6) * (1 + uniform(0.03, 0.15) * self._field(3))
            marrow = tissue * uniform(1, 1.4) * (1 + uniform(0.02, 0.15) * self._texture())
            shell = self._between(0.6, 2.5) * (0.3 * self._field(4)).exp()
            image = _painted(_painted(image, dense, bone), marrow, bone + shell)
        for _ in range(self._random.choice([0, 0, 1, 2, 4])):
            image = _painted(image, image * uniform(0.5, 1.6), self._solid(self._places, False, 5))
        if chance() < 0.55:
            air = self._lobes(self._between(8, 16), uniform(-0.6, 0.8))
            image = _painted(image, 0.0, air)
            if chance() < 0.3:  # a blanket or a couch
                sheet = (air + uniform(2, 8)).abs() - self._between(0.3, 1.2)
                image = _painted(image, tissue * uniform(0.1, 1.2), sheet)
        return image

    def _machined(self) -> Tensor:
        chance = self._random.random
        materials = [0.0, 0.0, self._random.uniform(0.3, 1), chance()]
        shading = self._random.choice([0, 1, 1]) * self._between(0.005, 0.06) * self._texture()
        image = torch.full(self._shape, self._random.choice(materials))
        for turn in range(round(self._between(3, 20))):
            paint = self._random.choice(materials) if turn else materials[2]
            if chance() < 0.15:
                paint = image * self._random.uniform(0.8, 1.2)
            if chance() < 0.15:
                distance = self._lobes(self._between(6, 16), chance())
            else:
                distance = self._solid(self._places, True, 24)
            image = _painted(image, paint, distance)
        return image * (1 + shading)

    def _jumble(self) -> Tensor:
        chance = self._random.random
        warp = torch.stack([self._field(self._between(4, 10)) for _ in self._shape], -1)
        places = self._places + self._between(0.3, 3) * warp
        image = torch.full(self._shape, self._random.choice([0, chance()])).float()
        for _ in range(round(self._between(2, 12))):
            scale, kind = self._between(2.5, 9), chance()
            if kind < 0.5:
                distance = self._solid(places, False, 18)
            elif kind < 0.8:
                distance = self._lobes(scale, 1.5 * chance())
            else:
                distance = self._tubes(scale, self._between(0.4, 2.5))
            paint = chance() + self._between(0.002, 0.15) * self._texture()
            if chance() < 0.25:  # a faint insert
                paint = image + self._random.choice([-1, 1]) * self._between(0.03, 0.3)
            image = _painted(image, paint, distance)
        return image

    def _grains(self) -> Tensor:
        """A foam, a rock or a packing."""
        pores = self._lobes(self._between(1.5, 5), self._random.uniform(-0.8, 1.2))
        if self._random.random() < 0.4:
            pores = self._between(0.4, 1.5) - pores.abs()
        solid = 0.7 + self._between(0.005, 0.1) * self._texture()
        image = _painted(solid, self._random.choice([0, 0, self._random.random()]), pores)
        return _painted(image, 0.0, self._lobes(12, self._random.uniform(-0.5, 2)))

    def _vessels(self) -> Tensor:
        image = torch.zeros(self._shape)
        for _ in range(self._random.randint(1, 3)):
            tubes = self._tubes(self._between(5, 12), self._between(0.4, 2.5))
            image = _painted(image, (0.7 + 0.3 * self._field(5)).clamp_(0, 1), tubes)
        return image

    def _cloud(self) -> Tensor:
        field = self._field(self._between(2, 12)) + self._random.uniform(-1, 2)
        image = torch.nn.functional.softplus(field, self._between(1, 5))
        return image / image.max()

    def _solid(self, places: Tensor, machined: bool, largest: float) -> Tensor:
        """An ellipsoid, a box or a cylinder, which may be hollow or run through the volume."""
        chance, sides, ndim = self._random.random, self._sides, self._ndim
        centre = sides * torch.rand(ndim, generator=self._noise)
        offsets = (places - centre + sides / 2) % sides - sides / 2
        size, most = self._between(1.5, self._zoom * largest), 0.4 * max(self._shape)
        radii = torch.tensor([min(size * self._between(0.5, 2), most) for _ in centre])
        if chance() < 0.4:
            radii[1] = radii[0]
        turn = torch.linalg.qr(torch.randn(ndim, ndim, generator=self._noise))[0]
        if machined and chance() < 0.7:
            turn = torch.eye(ndim)[torch.randperm(ndim, generator=self._noise)]
            radii[-1] *= 100 if chance() < (0.5 if ndim == 3 else 0.1) else 1
        local = offsets @ turn
        round_axes = self._random.choice([0, 2, 2, ndim] if machined else [2, ndim, ndim])
        faces = list((local.abs() - radii)[..., round_axes:].unbind(-1))
        if round_axes:
            scaled = local[..., :round_axes] / radii[:round_axes]
            radius = scaled.norm(dim=-1)
            slope = (scaled / radii[:round_axes]).norm(dim=-1)
            faces.append((radius - 1) * (radius + 1e-6) / (slope + 1e-6))
        distance = torch.stack(faces).amax(0)
        if chance() < 0.25:
            distance = distance.abs() - self._between(0.4, 3)
        return distance

    def _lobes(self, scale: float, level: float) -> Tensor:
        """Where smooth noise, with some roughness, is above a level."""
        smooth = self._field(scale)
        slopes = [smooth.roll(1, axis) - smooth.roll(-1, axis) for axis in range(self._ndim)]
        squares = sum(slope.square() for slope in slopes) / 4
        distance = (level - smooth) / (squares + 0.2 * squares.mean()).sqrt()
        if self._random.random() < 0.5:
            rough = self._between(1.2, 4)
            distance = distance + self._between(0.05, 0.4) * rough * self._field(rough)
        return distance

    def _tubes(self, scale: float, width: float) -> Tensor:
        """Along the lines where two surfaces cross. In 2D they are dots."""
        first, second = (self._lobes(scale, self._random.random()) for _ in range(2))
        return first.hypot(second) - width * (0.4 * self._field(scale)).exp()

    def _texture(self) -> Tensor:
        scale = self._between(1.5, 12)
        return self._field(scale) + self._between(0.05, 0.7) * self._field(scale / 3)

    def _field(self, scale: float) -> Tensor:
        """Noise of deviation 1, correlated over about `scale` voxels."""
        widths = (scale * self._stretch).minimum(self._sides / 4)
        field = self._blurred(torch.randn(self._shape, generator=self._noise), widths)
        return (field - field.mean()) / field.std()

    def _blurred(self, image: Tensor, widths: Tensor) -> Tensor:
        response = (self._waves.square() @ (-2 * math.pi**2 * widths**2)).clamp_(min=-30).exp_()
        return torch.fft.irfftn(torch.fft.rfftn(image) * response, self._shape)

    def _between(self, low: float, high: float) -> float:
        """Evenly on a logarithmic scale."""
        return low * (high / low) ** self._random.random()


def _painted(image: Tensor, paint: Tensor | float, distance: Tensor) -> Tensor:
    return image + (paint - image) * (0.5 - distance).clamp_(0, 1)


def _mesh(axes: list[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
