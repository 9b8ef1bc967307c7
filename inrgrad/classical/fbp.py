"""Filtered backprojection, and its cone-beam form FDK."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..checks import Array
from ..geometry import CircularBeam, ConeBeam, Geometry, Grid, VectorBeam
from ..geometry.orbits import Orbit, detector_normals, find_orbits
from ..geometry.rays import Rays
from ..losses.ramp import Ramp, views_per_chunk
from ..projectors.operator import as_projector
from ..projectors.projector import Projector
from .problem import solve_each
from .redundancy import Redundancy

_BATCH = 1 << 24  # filtered values that are backprojected in one pass over the volume
_INSTEAD = 'use cgls, or reconstruct with the method "tv" or "inr"'


def fbp(y: Tensor | np.ndarray, projector: Any) -> Tensor:
    """The filtered backprojection of `[*batch, views, *det_shape]` line integrals, in mm⁻¹.

    The source must move on one or more circles about one axis; a helix or any other path raises
    ValueError. Angles that leave lines unmeasured give a warning.
    """
    operator = as_projector(projector)
    geometry, grid = getattr(operator, "geometry", None), operator.grid
    if geometry is None:
        raise ValueError(f"FBP needs a projector with an inrgrad geometry; {_INSTEAD}")
    orbits = find_orbits(geometry)
    if orbits is None:
        path = "a helix" if isinstance(geometry, ConeBeam) else "not on circles about one axis"
        raise ValueError(f"FBP has no valid formula here: the source's path is {path}; {_INSTEAD}")
    circles = [_Circle(geometry, orbit, grid) for orbit in orbits]
    missing = max(circle.redundancy.missing() for circle in circles)
    if missing > 0.01:
        warnings.warn(
            f"the views leave {missing:.0%} of the lines through the field of view unmeasured, so "
            f"FBP is not valid and smears edges; {_INSTEAD}",
            stacklevel=2,
        )
    return solve_each(lambda data: _blend(circles, data, grid), y, operator)


class _Circle:
    """FDK from one orbit.

    The data go onto a detector that is enlarged to hold the grid's shadow. That keeps the tails of
    the ramp, which a displaced detector needs, and gives room to continue an overfilling object.
    """

    def __init__(self, geometry: Geometry, orbit: Orbit, grid: Grid) -> None:
        self.orbit = orbit
        measured = geometry.select(orbit.views)
        self._measured = rays = Rays(measured)
        self._size = np.array([rays.rows, rays.cols])
        along = Ramp(measured, 1e-3).along
        self._filtered_axes = [axis for axis in (0, 1) if axis - 2 in along]
        self._margins = self._margins_for(grid)
        enlarged = _enlarged(measured, self._margins[-len(measured.det_shape) :])
        self._rays, self._projector = Rays(enlarged), Projector(enlarged, grid)
        self._ramp = Ramp(enlarged, 0.1 / max(enlarged.det_shape))

        poses = rays.poses
        self._outward = orbit.split(poses.source - (0 if poses.parallel else orbit.center))[1]
        facing = orbit.split(detector_normals(poses))[1]
        self._facing = facing / np.linalg.norm(facing, axis=1, keepdims=True)
        # The fan and cone that the views have in common, from the middle of the detector's edges.
        edges = (self._size - 1) / 2 + np.array([[-1, 0], [1, 0], [0, -1], [0, 1]]) * self._size / 2
        lines = [rays.through(view, *edges.T) for view in range(len(orbit.views))]
        gamma = np.sort([self._fan_angle(view, *line) for view, line in enumerate(lines)])
        rise = np.sort([np.tan(np.arcsin(direction @ orbit.axis)) for _, direction in lines])
        fan, self._cone = (tuple(np.median(a[:, [0, -1]], axis=0)) for a in (gamma, rise))
        pixels = int(self._size[along[0]])
        self.redundancy = Redundancy(orbit.azimuth(self._outward), fan, pixels, poses.parallel)

    def reconstruct(self, y: Tensor) -> Tensor:
        return self._projector.backproject_filtered(self._filtered(y))

    def trust(self, points: Array) -> Array:
        """The log of a weight that fades before the points leave the cone of some view."""
        height, across = self.orbit.split(points - self.orbit.center)
        orbit_radius = np.linalg.norm(self._outward, axis=1).mean()
        radius = np.minimum(np.linalg.norm(across, axis=-1), 0.99 * orbit_radius)
        rises = np.stack([height / (orbit_radius - radius), height / (orbit_radius + radius)])
        low, high = self._cone
        room = np.minimum(high - rises.max(0), rises.min(0) - low) / (high - low)
        return -np.logaddexp(0, 4 - 60 * room)

    def _filtered(self, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        shape, size = self._projector.projection_shape, self._rays.rows * self._rays.cols
        images = y.unsqueeze(1) if y.ndim == 2 else y
        for batch in torch.arange(shape[0], device="cpu").split(max(1, _BATCH // size)):
            result = y.new_empty((len(batch), self._rays.rows, self._rays.cols))
            step = views_per_chunk(size, y.device)
            for views, target in zip(batch.split(step), result.split(step), strict=True):
                data = self._continued(images[self.orbit.views[views.numpy()]])
                target.copy_(self._ramp(data.mul_(self._weights(views.tolist(), data)), views))
            yield batch, result.reshape(-1, *shape[1:])

    def _continued(self, images: Tensor) -> Tensor:
        """The data with their edges repeated: fading out along the filter, constant across it."""
        margins = self._margins[::-1].flatten().tolist()
        data = functional.pad(images[:, None], margins, mode="replicate")[:, 0]
        for axis in self._filtered_axes:
            size = self._size[axis]
            at = np.arange(data.shape[axis + 1]) - self._margins[axis, 0]
            beyond = np.maximum(-at, at - (size - 1)) / _fade_length(size)
            fade = torch.from_numpy(np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2).to(data)
            data *= fade if axis else fade[:, None]
        return data

    def _weights(self, views: list[int], like: Tensor) -> Tensor:
        """The weight of each pixel. Across the filter it is smooth, and is interpolated."""
        rays = self._rays
        nodes = [rays.rows, rays.cols]
        if len(self._filtered_axes) == 1:
            (along,) = self._filtered_axes
            drift = np.abs(self._ramp.slope).max() * nodes[1 - along]
            nodes[1 - along] = min(nodes[1 - along], 33 + int(drift))
        row = np.linspace(0, rays.rows - 1, nodes[0])[:, None]
        col = np.linspace(0, rays.cols - 1, nodes[1])
        coarse = torch.from_numpy(np.array([self._ray_weights(view, row, col) for view in views]))
        return functional.interpolate(
            coarse.to(like)[:, None], like.shape[1:], mode="bilinear", align_corners=True
        )[:, 0]

    def _ray_weights(self, view: int, row: Array, col: Array) -> Array:
        """Redundancy × the source's speed across the ray ÷ the detector's distance and pitch."""
        poses = self._rays.poses
        origin, direction = self._rays.through(view, row, col)
        steps = poses.row_step[view], poses.col_step[view]
        along = self._ramp.along[view]
        pitch = np.linalg.norm(steps[along] + self._ramp.slope[view] * steps[-3 - along])
        share = self.redundancy.weights(view, self._fan_angle(view, origin, direction))
        speed = -direction @ self._outward[view]
        if poses.parallel:
            return share * speed / pitch
        # For a detector that leans, the distance in the orbit's plane changes from row to row.
        facing, corner = self._facing[view], poses.corner[view] - poses.source[view]
        distance = corner @ facing + row * (steps[0] @ facing) + col * (steps[1] @ facing)
        return share * speed / (distance * pitch)

    def _fan_angle(self, view: int, origin: Array, direction: Array) -> Array:
        """The angle from the ray through the axis; for parallel rays, the distance from it."""
        outward = self._outward[view]
        sideways = np.cross(outward, self.orbit.axis)
        if self._measured.poses.parallel:
            return origin @ sideways
        return np.arctan2(direction @ sideways, -direction @ outward)

    def _margins_for(self, grid: Grid) -> np.ndarray:
        """`[(rows, cols), (before, after)]`: the pixels to add at each edge of the detector."""
        rays, rim = self._measured, _rim(grid)
        views = range(0, len(self.orbit.views), -(-len(self.orbit.views) // 64))
        shadow = np.nan_to_num(np.hstack([rays.shadow(view, rim) for view in views]))
        needed = np.stack([-shadow.min(1), shadow.max(1) - (self._size - 1)], 1) + 1
        least, most = np.zeros(2), np.maximum(self._size / 2, 2) * [grid.ndim == 3, 1]
        for axis in self._filtered_axes:
            least[axis], most[axis] = _fade_length(self._size[axis]), self._size[axis]
        margins = needed.clip(least[:, None], most[:, None])
        if rays.arc:  # a cylinder cannot reach round to the source's sides
            limit, center = 1.4 * rays.arc.sdd / rays.arc.det_spacing[1], rays.arc.det_center[1]
            margins[1] = margins[1].clip(0, [limit - center, limit + center - rays.cols]).clip(0)
        return np.ceil(margins).astype(int)


def _fade_length(pixels: int) -> float:
    return max(1.0, pixels / 4)


def _rim(grid: Grid) -> Array:
    """`[points, (x, y, z)]` whose hull is the grid's cylinder or box."""
    half, center = np.zeros((2, 3))
    half[: grid.ndim], center[: grid.ndim] = np.divide(grid.extent, 2)[::-1], grid.center[::-1]
    if not isinstance(grid.fov, str):
        return center + half * list(itertools.product([-1, 1], repeat=3))
    angle, radius = np.arange(64) * np.pi / 32, 1.01 * half[:2].min()
    z = half[2] * (-1) ** np.arange(64)
    return center + np.stack([radius * np.cos(angle), radius * np.sin(angle), z], 1)


def _enlarged(geometry: Geometry, margins: np.ndarray) -> Geometry:
    """The geometry with `[detector axes, (before, after)]` more pixels."""
    shape = tuple((geometry.det_shape + margins.sum(1)).tolist())
    if isinstance(geometry, CircularBeam):
        center = tuple(geometry.det_center + margins[:, 0])
        return replace(geometry, det_shape=shape, det_center=center)
    poses = geometry.poses()
    corner = poses.corner - margins[0, 0] * poses.row_step - margins[1, 0] * poses.col_step
    return VectorBeam.from_poses(replace(poses, corner=corner), shape)


def _blend(circles: list[_Circle], y: Tensor, grid: Grid) -> Tensor:
    """The mean, at each voxel, of the orbits that see it in all their views."""
    if len(circles) == 1:
        return circles[0].reconstruct(y)
    heights, *section = grid.positions()
    points = np.stack([*np.meshgrid(*section[::-1]), np.zeros(grid.shape[1:])], -1)
    total = y.new_zeros(grid.shape)
    for index, circle in enumerate(circles):
        for target, image, z in zip(total, circle.reconstruct(y), heights, strict=True):
            points[..., 2] = z
            trust = torch.from_numpy(np.array([other.trust(points) for other in circles]))
            target += image * trust.softmax(0)[index].to(image)
        del image  # a view that would keep this orbit's volume while the next is made
    return total
