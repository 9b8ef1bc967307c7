"""FBP: filtered backprojection, and its cone-beam form FDK.

    x = Σ over views of the backprojection of ramp ∗ (w y), times the magnification squared

w is a ray's share of its line (redundancy.py), times the source's speed across it.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .. import checks
from ..checks import Array
from ..geometry import ConeBeam, Geometry, Grid, Runs
from ..geometry.arrays import on_host
from ..geometry.links import no_gradient
from ..geometry.orbits import Orbit, detector_normals, find_orbits
from ..geometry.rays import Rays
from ..kernels.dispatch import kernels_for
from ..losses.ramp import Ramp, views_per_chunk
from ..preparation.readings import Readings, clipped
from ..preparation.selection import Window
from ..problem.problem import Problem
from ..projectors.base import BaseProjector
from ..projectors.operator import as_projector
from ..projectors.projector import Projector
from ..stages import advance, stage
from .base import Solver
from .redundancy import Redundancy

_BATCH = 1 << 24  # filtered values that are backprojected in one pass over the volume
_SPARE_ROWS, _SINC_ROWS = 2, 16  # a filter that slopes interpolates between rows by a sinc
_DEPTH = 4  # slices that are unpacked at once
_Images: TypeAlias = Callable[[np.ndarray, range], Tensor]  # of some views, in some rows
_INSTEAD = 'use cgls, or reconstruct with the method "tv" or "auto"'


def fbp(y: Tensor | np.ndarray, projector: Any, *, hann: float | None = None) -> Tensor:
    """The filtered backprojection of `[*batch, views, *det_shape]` line integrals, in mm⁻¹.

    The source must move on one or more circles about one axis; a helix or any other path raises
    ValueError. Angles that leave lines unmeasured give a warning. The result has a gradient by
    `y`, but not by the geometry. With `hann`, a Hann window fades the ramp filter to 0 at that
    share of the detector's highest frequency, which trades sharpness for less noise and streaks.
    """
    hann = checked_hann(hann)
    operator = as_projector(projector)
    geometry, grid = getattr(operator, "geometry", None), operator.grid
    if geometry is None:
        raise ValueError(f"FBP needs a projector with an inrgrad geometry; {_INSTEAD}")
    inversion = on_host(lambda: _Inversion(geometry.detach(), grid, hann))
    if flaw := inversion.flaw():
        warnings.warn(f"{flaw}; {_INSTEAD}", stacklevel=2)
    volume = inversion.T(y)
    learned = [source for source in geometry.sources() if checks.carries_gradient(source.tensor)]
    return volume + no_gradient(learned, "fbp") if learned else volume


def fbp_in_parts(
    readings: Readings, grid: Grid, hann: float | None, device: torch.device
) -> Iterator[tuple[int, Tensor]]:
    """`fbp` of a volume with no mask, as (first slice, slices) on the CPU. It reads a few views at
    a time, and of those only the rows that `grid` needs."""
    inversion = on_host(lambda: _Inversion(readings.geometry, grid, hann, readings.rows))
    if flaw := inversion.flaw():
        warnings.warn(f"{flaw}; {_INSTEAD}", stacklevel=2)
    slabs = inversion.slabs(lambda views, rows: readings.fetch(views, rows)[0].to(device))
    return ((first, slab.cpu()) for first, slab in slabs)


def rows_for_fbp(geometry: Geometry, grid: Grid) -> range:
    """Those that `fbp_in_parts` reads. Raises if FBP has no formula."""
    spans = [circle.rows for circle in _circles(geometry, grid, None, range(Rays(geometry).rows))]
    return range(min(span.start for span in spans), max(span.stop for span in spans))


def bytes_in_parts(geometry: Geometry, grid: Grid) -> tuple[int, ...]:
    """The peak of `fbp_in_parts`, as `Solver.memory` has it."""
    voxels, lines = math.prod(grid.shape), math.prod(grid.shape[-2:])
    packed = voxels * (math.pi / 4 if grid.fov == "cylinder" else 1)
    volumes = 4 * int(packed + 2 * voxels * (len(find_orbits(geometry) or ()) > 1))
    rows, cols = Rays(geometry).pixels_seeing(grid, _SPARE_ROWS)[0], geometry.det_shape[-1]
    view = 4 * min(len(rows), 2 * Rays(geometry).rows) * 3 * cols
    return 0, 0, volumes + 100 * lines, 8 * _batch(grid) + 8 * view


def _batch(grid: Grid) -> int:
    voxels, lines = math.prod(grid.shape), math.prod(grid.shape[-2:])
    return min(_BATCH, max(_BATCH // 16, voxels // 8, 2 * lines))


class Fbp(Solver):
    """It takes no steps."""

    name, options = "fbp", ("hann",)

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        gpu = problem.settings.torch_device().type != "cpu"  # where it filters many views at once
        filtering = data, 0, volume, gpu * min(13 * data, 20 * _BATCH)
        return max(filtering, (data, 0, 2 * volume, 0), key=sum)

    def start(self, problem: Problem) -> None:
        data = problem.data.to(self._device)
        with stage("backprojecting", "views", len(data)):
            self.image.values = fbp(data, problem.projector(), hann=problem.settings.hann)


def checked_hann(hann: float | None) -> float | None:
    if hann is not None and (hann := checks.number("hann", hann, positive=True)) > 1:
        raise ValueError(f"hann is a share of the highest frequency, so at most 1, got {hann}")
    return hann


class _Inversion(BaseProjector):
    """FBP as the `T` of a linear map, which gives it every derivative by its data."""

    def __init__(
        self, geometry: Geometry, grid: Grid, hann: float | None, rows: range | None = None
    ) -> None:
        super().__init__(grid, geometry.shape)
        self._circles = _circles(geometry, grid, hann, rows)
        self._tilted = getattr(geometry, "tilt_deg", 0) != 0

    def flaw(self) -> str | None:
        missing = max(circle.redundancy.missing() for circle in self._circles)
        if missing > 0.01:
            return (
                f"the views leave {missing:.0%} of the lines through the field of view unmeasured, "
                "so FBP is not valid and smears edges"
            )
        low, high = self._circles[0].cone
        if self._tilted and not low < 0 < high:
            return (
                "at this tilt no ray is square to the rotation axis, so FBP smears the object "
                "along it"
            )
        return None

    def _apply_each(self, data: Tensor, views: Tensor | None, adjoint: bool) -> Tensor:
        if adjoint:
            checks.require_finite("projections", data)
        with torch.autocast(data.device.type, enabled=False):
            if adjoint and data.ndim == len(self.projection_shape):
                return self._backproject(data, views)  # in any layout, with no copy
            return super()._apply_each(data, views, adjoint)

    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor:
        images = y.unsqueeze(1) if y.ndim == 2 else y
        return self.combined(lambda some, _: images[some])

    def combined(self, images: _Images) -> Tensor:
        """The mean, at each voxel, of the orbits that see it in all their views."""
        total = self._circles[0].reconstruct(images)
        if len(self._circles) > 1:
            self._weigh(0, total)
        for index, circle in enumerate(self._circles[1:], 1):
            total += self._weigh(index, circle.reconstruct(images))
        return total

    def slabs(self, images: _Images) -> Iterator[tuple[int, Tensor]]:
        if len(self._circles) > 1:
            return iter([(0, self.combined(images))])
        return self._circles[0].slabs(images)

    def _project(self, x: Tensor, views: Tensor | None) -> Tensor:
        y = x.new_empty(self.projection_shape)
        for index, circle in enumerate(self._circles):
            circle.transpose(x if len(self._circles) == 1 else self._weigh(index, x.clone()), y)
        return y

    def _weigh(self, index: int, volume: Tensor) -> Tensor:
        """Multiply `volume`, in place, by this orbit's share of each voxel."""
        heights, *section = self.grid.positions()
        points = np.stack([*np.meshgrid(*section[::-1]), np.zeros(self.grid.shape[1:])], -1)
        for image, z in zip(volume, heights, strict=True):
            points[..., 2] = z
            trust = torch.from_numpy(np.array([circle.trust(points) for circle in self._circles]))
            image *= trust.softmax(0)[index].to(image)
        return volume


def _circles(
    geometry: Geometry, grid: Grid, hann: float | None, rows: range | None
) -> list["_Circle"]:
    if (orbits := find_orbits(geometry)) is None:
        path = "a helix" if isinstance(geometry, ConeBeam) else "not on circles about one axis"
        raise ValueError(f"FBP has no valid formula here: the source's path is {path}; {_INSTEAD}")
    return [_Circle(geometry, orbit, grid, hann, rows) for orbit in orbits]


class _Circle:
    """FDK from one orbit.

    The data go onto a detector that is enlarged to hold the grid's shadow. That keeps the tails of
    the ramp, which a displaced detector needs, and gives room to continue an overfilling object.
    Given the `available` rows, it keeps of those only the `rows` that the grid needs.
    """

    def __init__(
        self,
        geometry: Geometry,
        orbit: Orbit,
        grid: Grid,
        hann: float | None,
        available: range | None,
    ) -> None:
        self.orbit, self._grid = orbit, grid
        measured = geometry.select(orbit.views)
        self._measured = rays = Rays(measured)
        self._size = np.array([rays.rows, rays.cols])
        self._fade = np.maximum(1, self._size / 4)  # pixels, over which the data are continued
        along = Ramp(measured, 1e-3).along
        self._filtered_axes = [axis for axis in (0, 1) if axis - 2 in along]
        self._margins = self._margins_for(grid)
        stored = rays.rows, rays.cols
        spans = [range(-a, n + b) for n, (a, b) in zip(stored, self._margins.tolist(), strict=True)]
        enlarged = Window(stored, tuple(spans), (1, 1), (False, False)).geometry(measured)
        self._ramp = Ramp(enlarged, 0.1 / max(enlarged.det_shape), hann=hann)
        self.rows, self._most = range(rays.rows), _BATCH
        if available is not None and grid.ndim == 3 and 0 not in self._filtered_axes:
            climb = math.ceil(np.abs(self._ramp.slope).max() * rays.cols)
            spare = _SPARE_ROWS + climb + _SINC_ROWS * bool(climb)
            wanted = clipped(rays.pixels_seeing(grid, spare)[0], spans[0])
            self.rows, self._most = clipped(wanted, available), _batch(grid)
            spans[0] = range(min(wanted.start, self.rows.start), max(wanted.stop, self.rows.stop))
            self._margins[0] = self.rows.start - spans[0].start, spans[0].stop - self.rows.stop
            enlarged = Window(stored, tuple(spans), (1, 1), (False, False)).geometry(measured)
        self._rays, self._enlarged = Rays(enlarged), enlarged

        poses = rays.poses
        self._outward = orbit.split(poses.source - (0 if poses.parallel else orbit.center))[1]
        facing = orbit.split(detector_normals(poses))[1]
        self._facing = facing / np.linalg.norm(facing, axis=1, keepdims=True)
        # The fan and cone that the views have in common, from the middle of the detector's edges.
        edges = (self._size - 1) / 2 + np.array([[-1, 0], [1, 0], [0, -1], [0, 1]]) * self._size / 2
        lines = [rays.through(view, *edges.T) for view in range(len(orbit.views))]
        gamma = np.sort([self._fan_angle(view, *line) for view, line in enumerate(lines)])
        rise = np.sort([np.tan(np.arcsin(direction @ orbit.axis)) for _, direction in lines])
        fan, self.cone = (tuple(np.median(a[:, [0, -1]], axis=0)) for a in (gamma, rise))
        pixels = int(self._size[along[0]])
        self.redundancy = Redundancy(orbit.azimuth(self._outward), fan, pixels, poses.parallel)

    @cached_property
    def _projector(self) -> Projector:
        return on_host(lambda: Projector(self._enlarged, self._grid))

    def reconstruct(self, images: _Images) -> Tensor:
        return self._projector.backproject_filtered(self._filtered(images))

    def slabs(self, images: _Images) -> Iterator[tuple[int, Tensor]]:
        """`reconstruct`, with no second copy of the volume. Its lines are all of one length."""
        lines = self._projector.packed_for_fbp(self._filtered(images)).view(-1, self._grid.shape[0])
        runs, kernels = self._projector.placed(lines)[0], kernels_for(lines)

        def unpacked(values: Tensor) -> Tensor:
            depth = values.shape[1]
            offsets = runs.offsets // lines.shape[1] * depth
            few = Runs((depth, *runs.shape[1:]), runs.starts, offsets, values.numel())
            return kernels.unpack(few, values.contiguous().view(-1))

        return ((z, unpacked(lines[:, z : z + _DEPTH])) for z in range(0, lines.shape[1], _DEPTH))

    def transpose(self, x: Tensor, y: Tensor) -> None:
        """Write the adjoint of `reconstruct` into this orbit's views of `y`."""
        images, shape = y.unsqueeze(1) if y.ndim == 2 else y, (self._rays.rows, self._rays.cols)
        step = self._at_once(y)
        for batch in self._batches():
            result = self._projector.project_for_fbp(x, batch).view(-1, *shape)
            for views, data in zip(batch.split(step), result.split(step), strict=True):
                data = self._ramp(data, views) * self._weights(views.tolist(), data)
                images[self.orbit.views[views.numpy()]] = self._folded(self._faded(data))

    def trust(self, points: Array) -> Array:
        """The log of a weight that fades before the points leave the cone of some view."""
        height, across = self.orbit.split(points - self.orbit.center)
        orbit_radius = np.linalg.norm(self._outward, axis=1).mean()
        radius = np.minimum(np.linalg.norm(across, axis=-1), 0.99 * orbit_radius)
        rises = np.stack([height / (orbit_radius - radius), height / (orbit_radius + radius)])
        low, high = self.cone
        room = np.minimum(high - rises.max(0), rises.min(0) - low) / (high - low)
        return -np.logaddexp(0, 4 - 60 * room)

    def _batches(self) -> tuple[Tensor, ...]:
        """The views of each pass over the volume."""
        views = torch.arange(len(self.orbit.views), device="cpu")
        return views.split(max(1, self._most // (self._rays.rows * self._rays.cols)))

    def _at_once(self, like: Tensor) -> int:
        """How many views to filter."""
        return views_per_chunk(self._rays.rows * self._rays.cols, like.device)

    def _filtered(self, images: _Images) -> Iterator[tuple[Tensor, Tensor]]:
        like = images(self.orbit.views[:0], self.rows)
        step, batches = self._at_once(like), self._batches()
        results = like.new_empty((len(batches[0]), self._rays.rows, self._rays.cols))
        for batch in batches:
            result = results[: len(batch)]
            for views, target in zip(batch.split(step), result.split(step), strict=True):
                data = self._continued(images(self.orbit.views[views.numpy()], self.rows))
                target.copy_(self._ramp(data.mul_(self._weights(views.tolist(), data)), views))
            yield batch, result.reshape(-1, *self._projector.projection_shape[1:])
            advance("views", len(batch))

    def _continued(self, images: Tensor) -> Tensor:
        """The data with their edges repeated: fading out along the filter, constant across it."""
        margins = self._margins[::-1].flatten().tolist()
        return self._faded(functional.pad(images[:, None], margins, mode="replicate")[:, 0])

    def _folded(self, data: Tensor) -> Tensor:
        """The adjoint of repeating the edges."""
        for axis, (before, after) in enumerate(self._margins.tolist(), 1):
            first, data, last = data.split([before, int(self._size[axis - 1]), after], axis)
            data.select(axis, 0).add_(first.sum(axis))
            data.select(axis, -1).add_(last.sum(axis))
        return data

    def _faded(self, data: Tensor) -> Tensor:
        for axis in self._filtered_axes:
            size = self._size[axis]
            at = np.arange(data.shape[axis + 1]) - self._margins[axis, 0]
            beyond = np.maximum(-at, at - (size - 1)) / self._fade[axis]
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
            share = nodes[1 - along] / self._size[1 - along]  # under 1 for a slab's rows
            nodes[1 - along] = min(nodes[1 - along], math.ceil(32 * min(1, share)) + 1 + int(drift))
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
        rays, (first, last) = self._measured, self._measured.shadow_of(grid, 64).T
        needed = np.stack([-first, last - (self._size - 1)], 1) + 1
        least, most = np.zeros(2), np.maximum(self._size / 2, 2) * [grid.ndim == 3, 1]
        for axis in self._filtered_axes:
            least[axis], most[axis] = self._fade[axis], self._size[axis]
        margins = needed.clip(least[:, None], most[:, None])
        if rays.arc:  # a cylinder cannot reach round to the source's sides
            limit, center = 1.4 / rays.arc.step, rays.arc.col
            margins[1] = margins[1].clip(0, [limit - center, limit + center - rays.cols]).clip(0)
        return np.ceil(margins).astype(int)
