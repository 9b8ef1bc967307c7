"""Sums of Gaussian blobs and ellipsoids, whose line integrals have closed forms."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from .. import checks
from ..checks import Array
from ..geometry import Geometry, Grid
from ..geometry.rays import Rays


@dataclass(frozen=True)
class Shape(ABC):
    """A profile about `center`, stretched by `radii` and turned about z by `angle_deg`.

    `center` and `radii` are (x, y) or (x, y, z) in mm; one radius serves for all axes.
    `value` is the peak in mm⁻¹.
    """

    center: Sequence[float]
    radii: float | Sequence[float]
    value: float = 1.0
    angle_deg: float = 0.0

    def __post_init__(self) -> None:
        checks.require_constant("a phantom", **vars(self))
        if np.shape(self.center) not in ((2,), (3,)):
            raise ValueError(f"center must be (x, y) or (x, y, z), got {self.center}")
        axes = len(self.center)
        object.__setattr__(self, "center", checks.per_axis("center", self.center, axes))
        object.__setattr__(self, "radii", checks.per_axis("radii", self.radii, axes, positive=True))
        checks.number("value", self.value)
        checks.number("angle_deg", self.angle_deg)

    @property
    @abstractmethod
    def reach(self) -> float:
        """The distance from the centre beyond which the shape is 0, to double precision."""

    @abstractmethod
    def at(self, points: Array) -> Array:
        """The value at `[..., ndim]` points."""

    @abstractmethod
    def along(self, origin: Array, direction: Array) -> Array:
        """The integral along whole lines, given by `[..., ndim]` points and unit directions."""

    def _unstretched(self, vectors: Array) -> Array:
        """`vectors` in the frame in which the shape is round and has radius 1."""
        cos, sin = _cos_sin(self.angle_deg)
        turn = np.eye(len(self.center))
        turn[:2, :2] = [[cos, -sin], [sin, cos]]
        return vectors @ (turn / self.radii)

    def _approach(self, origin: Array, direction: Array) -> tuple[Array, Array, Array]:
        """Where along each line it comes nearest, how near (in radii, squared), mm per radius."""
        start, step = self._unstretched(origin - self.center), self._unstretched(direction)
        speed = _dot(step, step)
        nearest = -_dot(start, step) / speed
        miss = start + nearest[..., None] * step
        return nearest, _dot(miss, miss), speed**-0.5


@dataclass(frozen=True)
class Blob(Shape):
    """A Gaussian whose `radii` are its standard deviations."""

    @property
    def reach(self) -> float:
        return 9 * float(np.max(self.radii))

    def at(self, points: Array) -> Array:
        offset = self._unstretched(points - self.center)
        return self.value * np.exp(-_dot(offset, offset) / 2)

    def along(self, origin: Array, direction: Array) -> Array:
        _, miss, length = self._approach(origin, direction)
        return self.value * math.sqrt(2 * math.pi) * length * np.exp(-miss / 2)


@dataclass(frozen=True)
class Ellipsoid(Shape):
    """A uniform ellipse or ellipsoid with semi-axes `radii`.

    Each of `cuts` is `(distance, direction_deg)`, and removes what lies at least that far from the
    centre in that direction of the x, y plane.
    """

    cuts: Sequence[tuple[float, float]] = ()

    @property
    def reach(self) -> float:
        return float(np.max(self.radii))

    def at(self, points: Array) -> Array:
        offset = points - self.center
        scaled = self._unstretched(offset)
        inside = _dot(scaled, scaled) <= 1
        for distance, direction_deg in self.cuts:
            inside &= offset[..., :2] @ _cos_sin(direction_deg) < distance
        return self.value * inside.astype(float)

    def along(self, origin: Array, direction: Array) -> Array:
        nearest, miss, length = self._approach(origin, direction)
        half = length * np.sqrt(np.maximum(1 - miss, 0))
        enter, leave = nearest - half, nearest + half
        for distance, direction_deg in self.cuts:
            normal = _cos_sin(direction_deg)
            room = distance - (origin - self.center)[..., :2] @ normal
            rate = direction[..., :2] @ normal
            crossing = room / np.where(rate == 0, 1e-30, rate)
            enter = np.where(rate < 0, np.maximum(enter, crossing), enter)
            leave = np.where(rate < 0, leave, np.minimum(leave, crossing))
        return self.value * np.maximum(leave - enter, 0)


@dataclass(frozen=True, init=False)
class Phantom:
    """The sum of `shapes`, which are all 2D or all 3D."""

    shapes: tuple[Shape, ...]

    def __init__(self, shapes: Iterable[Shape]) -> None:
        object.__setattr__(self, "shapes", tuple(shapes))
        if len({len(shape.center) for shape in self.shapes}) != 1:
            raise ValueError("a phantom needs at least one shape, and all 2D or all 3D")

    @property
    def ndim(self) -> int:
        return len(self.shapes[0].center)

    def at(self, points: Array) -> Array:
        """The value at `[..., ndim]` points, given as (x, y[, z]) in mm."""
        return np.sum([shape.at(np.asarray(points, float)) for shape in self.shapes], axis=0)

    def volume(
        self, grid: Grid, samples: int = 1, dtype: torch.dtype = torch.float32
    ) -> torch.Tensor:
        """The mean of `samples` points per axis in each voxel, whatever the field of view."""
        self._require_ndim("grid", grid.ndim)
        total, positions = np.zeros(grid.shape), grid.positions()
        shifts = _shifts(samples, self.ndim)
        for shape in self.shapes:
            margins = shape.reach + np.array(grid.spacing)
            near = [
                slice(*np.searchsorted(axis, [middle - margin, middle + margin]))
                for axis, middle, margin in zip(positions, shape.center[::-1], margins, strict=True)
            ]
            first, *others = (axis[part] for axis, part in zip(positions, near, strict=True))
            box = total[tuple(near)]
            step = max(1, _POINTS // max(1, math.prod(box.shape[1:])))
            for begin in range(0, len(first), step):
                axes = np.meshgrid(first[begin : begin + step], *others, indexing="ij")
                points = np.stack(axes[::-1], -1)
                for shift in shifts * grid.spacing[::-1]:
                    box[begin : begin + step] += shape.at(points + shift)
        total /= len(shifts)
        return torch.from_numpy(total).to(dtype)

    def projections(
        self, geometry: Geometry, samples: int = 1, dtype: torch.dtype = torch.float32
    ) -> torch.Tensor:
        """Exact line integrals, averaged over `samples` rays per axis in each pixel."""
        self._require_ndim("geometry", geometry.ndim)
        checks.require_constant("a phantom", geometry=[s.tensor for s in geometry.sources()])
        rays, shifts = Rays(geometry), _shifts(samples, self.ndim - 1)
        row, col = np.ogrid[: rays.rows, : rays.cols]
        row_shift = shifts[:, 1, None, None] if self.ndim == 3 else 0.0
        result = torch.empty(geometry.shape, dtype=dtype)
        for view in range(geometry.num_views):
            lines = rays.through(view, row + row_shift, col + shifts[:, 0, None, None])
            origin, direction = (vectors[..., : self.ndim] for vectors in lines)
            total = np.zeros(origin.shape[:-1])
            for shape in self.shapes:
                total += shape.along(origin, direction)
            result[view] = torch.from_numpy(total.mean(0).reshape(geometry.det_shape))
        return result

    def _require_ndim(self, name: str, ndim: int) -> None:
        if ndim != self.ndim:
            raise ValueError(f"the phantom is {self.ndim}D but the {name} is {ndim}D")


_POINTS = 1 << 15  # evaluated at once


def _shifts(samples: int, axes: int) -> Array:
    """`[samples ** axes, axes]` evenly spread points in a unit cell about 0."""
    steps = (np.arange(checks.integer("samples", samples)) + 0.5) / samples - 0.5
    return np.array(list(itertools.product(steps, repeat=axes)))


def _cos_sin(angle_deg: float) -> Array:
    return np.array([math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))])


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i", a, b)
