"""The region that a geometry sees, and the grid that covers it."""

from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from .beams import CircularBeam, Geometry
from .grid import Grid
from .orbits import crossing, detector_normals, find_orbits


def default_grid(geometry: Geometry) -> Grid:
    """A grid over what the detector sees, with voxels the size of its pixels at the axis."""
    field, ndim = seen_region(geometry), geometry.ndim
    extent, center, spacing = field.extent[-ndim:], field.center[-ndim:], field.pixel[-ndim:]
    counts = np.maximum(1, np.round(extent / spacing)).astype(int)
    return Grid(counts.tolist(), spacing, center, "cylinder" if field.upright else None)


def window_of(grid: Grid, support: Grid) -> tuple[slice, ...]:
    """The indices of `grid`'s voxels in `support`, a larger grid on the same lattice."""
    axes = zip(grid.positions(), support.positions(), grid.spacing, strict=True)
    starts = [round((inner[0] - outer[0]) / step) for inner, outer, step in axes]
    return tuple(slice(at, at + size) for at, size in zip(starts, grid.shape, strict=True))


def bounds_of(grid: Grid) -> Array:
    """`[(low, high), axes]` in mm."""
    return grid.center + np.outer([-0.5, 0.5], grid.extent)


def grown(grid: Grid, low: Array, high: Array) -> Grid:
    """With voxels added on its lattice until it reaches these bounds."""
    gaps = (bounds_of(grid) - [low, high]) * [[1], [-1]] / grid.spacing
    before, after = np.ceil(gaps.clip(0) - 1e-3).astype(int)
    if not (before + after).any():
        return grid
    moved = grid.center + (after - before) / 2 * grid.spacing
    return Grid((grid.shape + before + after).tolist(), grid.spacing, moved, grid.fov)


def slices_of(grid: Grid, first: int, stop: int) -> Grid:
    """Of a volume with no mask. They may lie beyond it."""
    z = grid.center[0] + (first + stop - grid.shape[0]) / 2 * grid.spacing[0]
    return replace(grid, shape=(stop - first, *grid.shape[1:]), center=(z, *grid.center[1:]))


def is_upright(geometry: Geometry) -> bool:
    """Whether the axis runs down the detector's columns."""
    down = geometry.poses().row_step
    return bool((np.abs(down[:, 2]) >= 0.98 * np.linalg.norm(down, axis=1)).all())


@dataclass(frozen=True)
class SeenRegion:
    """The region that a geometry sees. Vectors are (z, y, x) in mm."""

    center: Array
    extent: Array
    pixel: Array  # as large as it looks at the centre
    upright: bool  # the scanner turns about z, and the region is a cylinder


def seen_region(geometry: Geometry) -> SeenRegion:
    poses, counts = geometry.poses(), np.array((1, *geometry.det_shape)[-2:])
    normals, steps = detector_normals(poses), np.stack([poses.row_step, poses.col_step], 1)
    middle = poses.corner + (counts - 1) / 2 @ steps
    orbits = find_orbits(geometry)
    upright = bool(abs(orbits[0].axis[2]) > 0.996 if orbits else np.abs(normals[:, 2]).max() < 0.2)
    pivot = np.zeros(3)
    if not isinstance(geometry, CircularBeam):
        pivot = np.mean([o.center for o in orbits], 0) if orbits else crossing(poses.source, middle)
    if not poses.parallel:  # shrink the detector towards the source until it meets the axis
        facing = normals * [1, 1, 0] if upright else normals
        ray = middle - poses.source
        shrink = np.abs(((pivot - poses.source) * facing).sum(1) / (ray * facing).sum(1))
        middle, steps = poses.source + shrink[:, None] * ray, shrink[:, None, None] * steps
    lengths = np.linalg.norm(steps, axis=2)
    pixel = np.median(lengths, axis=0)
    if not upright:
        reach = np.abs(steps * counts[:, None] / 2).max(1)
        low, high = (middle - reach).min(0)[::-1], (middle + reach).max(0)[::-1]
        size = pixel.min()
        return SeenRegion((low + high) / 2, np.maximum(high - low, size), np.full(3, size), False)

    up = int(np.argmax(np.abs(steps[..., 2] / lengths).mean(0)))  # the detector axis nearest to z
    height, width = (counts * pixel)[[up, 1 - up]]
    aside = np.median(np.linalg.norm((middle - pivot)[:, :2], axis=1))
    if aside > 0.1 * width:  # a displaced detector; less is only an axis that is off centre
        width = np.ceil((width + 2 * aside) / pixel[1 - up]) * pixel[1 - up]
    if not poses.parallel:  # the corners of the grid must stay clear of the source
        width = min(width, 1.4 * np.linalg.norm((poses.source - pivot)[:, :2], axis=1).min())
    center = np.array([(middle[:, 2].min() + middle[:, 2].max()) / 2, pivot[1], pivot[0]])
    extent = np.array([height + np.ptp(middle[:, 2]), width, width])
    extent, pixel = (
        np.array([float(f"{v:.12g}") for v in vs]) for vs in (extent, pixel[[up, 1 - up, 1 - up]])
    )
    return SeenRegion(np.where(np.abs(center) < 1e-9 * width, 0.0, center), extent, pixel, True)
