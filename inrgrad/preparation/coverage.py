"""How the rays, the grid and the object cover each other."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from ..checks import Array, Numbers
from ..geometry import Geometry
from ..geometry.extent import grown, seen_region, slices_of
from ..geometry.grid import Grid
from ..geometry.rays import Rays
from ..scan import Scan

_VIEWS = 32  # looked at, of a longer scan
_SIGNAL = 0.03  # of the largest line integral: a ray below this passes through air


@dataclass(frozen=True)
class Coverage:
    """Shares from 0 to 1, estimated from a sample of the voxels, views and pixels."""

    seen_by_all: float  # of the voxels: on the detector in every view
    unseen: float  # of the voxels: on the detector in no view
    signal_outside: float  # of the measured attenuation: on rays that miss the grid
    overfills_width: bool  # the object reaches past a side of the detector
    overfills_height: bool  # or past its top or bottom

    def warnings(self) -> tuple[str, ...]:
        """A sentence for each finding that harms a reconstruction."""
        findings = {
            f"no view sees {self.unseen:.0%} of the grid; check its size, its centre and the "
            "units of the geometry": self.unseen > 0.25,
            f"{self.signal_outside:.0%} of the attenuation is on rays that miss the grid, so the "
            "result shows only part of the object; use a larger grid to see all of it": (
                self.signal_outside > 0.02
            ),
            "the object is wider than the detector, or air does not read 0; edges will be in "
            "place, but values may be off, most of all near the rim": self.overfills_width,
        }
        return tuple(sentence for sentence, found in findings.items() if found)


def coverage(scan: Scan, grid: Grid) -> Coverage:
    """How much of `grid` the views see, and how much of the object the grid and detector hold."""
    sample, rays = _Sample(scan, grid), Rays(scan.geometry)
    points = _some_voxels(grid)
    seen = np.array([rays.sees(view, points) for view in _spread(scan.geometry.num_views, 256)])
    outside = sample.value[~sample.meets(grid)].sum() / max(sample.value.sum(), 1e-300)
    solid = sample.value > 0.15 * sample.value.max(initial=0)  # more than a light holder
    return Coverage(
        seen_by_all=float(seen.all(0).mean()),
        unseen=float(1 - seen.any(0).mean()),
        signal_outside=float(outside),
        overfills_width=bool(solid[sample.at_side].any()),
        overfills_height=bool(solid[sample.at_end].any()),
    )


def smeared_slices(geometry: Geometry, grid: Grid) -> int:
    """How many fall over a row beyond the detector's top or bottom, half way to the rim."""
    if grid.ndim == 2:
        return 0
    rays, half = Rays(geometry), replace(grid, spacing=tuple(np.divide(grid.spacing, [1, 2, 2])))
    shadows = [rays.shadow_of(slices_of(half, z, z + 1), 8)[0] for z in range(grid.shape[0])]
    return sum(low < -1.5 or high > rays.rows + 0.5 for low, high in shadows)


def truncation(scan: Scan, grid: Grid) -> float:
    """The largest reading at the detector's sides in a typical view, over the largest of all."""
    return _Sample(scan, grid).truncation


def goes_beyond(scan: Scan, grid: Grid) -> bool:
    """Whether the object meets a ray that passes by the grid, or the detector's top or bottom."""
    sample = _Sample(scan, grid)
    return bool(sample.at_end.any() or not sample.meets(grid).all())


def support_grid(scan: Scan, grid: Grid) -> Grid:
    """`grid`, with voxels added on its lattice until it holds all that the rays pass through.

    An iterative method must put what a ray measured somewhere; on too small a grid it piles up at
    the rim. `window_of` finds `grid` in the result. A mask is taken as known support and is kept.
    """
    if isinstance(grid.fov, torch.Tensor):
        return grid
    sample = _Sample(scan, grid)
    field = sample.field
    if not len(sample.value):
        return grid
    center, half, spacing = (
        _zyx(v) for v in (grid.center, np.divide(grid.extent, 2), grid.spacing)
    )
    low, high = center - half, center + half
    if field.upright:
        radius = sample.radius_about(center)
        if sample.at_side.any() or not sample.meets(grid, heights=False).all():
            radius = min(radius + 2 * spacing[1:].max(), sample.room_about(center))
            low[1:], high[1:] = center[1:] - radius, center[1:] + radius
        if grid.ndim == 3:
            low[0], high[0] = sample.heights(center, radius)
            # With level rays, other slices share none with these, but for a split row.
            if sample.parallel and not sample.direction[:, 0].any():
                reach = half[0] + field.pixel[0]
                low[0], high[0] = max(low[0], center[0] - reach), min(high[0], center[0] + reach)
    elif not sample.meets(grid).all():
        low, high = field.center - field.extent / 2, field.center + field.extent / 2
    return grown(grid, low[-grid.ndim :], high[-grid.ndim :])


class _Sample:
    """Some of the rays of a scan that pass through the object. Vectors are `[rays, (z, y, x)]`."""

    def __init__(self, scan: Scan, grid: Grid) -> None:
        if grid.ndim != scan.geometry.ndim:
            raise ValueError(f"the scan is {scan.geometry.ndim}D but the grid is {grid.ndim}D")
        rays, self.field = Rays(scan.geometry), seen_region(scan.geometry)
        self.parallel, self._sources = rays.poses.parallel, rays.poses.source[:, ::-1]
        views = _spread(scan.geometry.num_views, _VIEWS)
        most = 96 if rays.rows > 1 else 2048
        row, col = _spread(rays.rows, most)[:, None], _spread(rays.cols, most)
        self._gap = max(rays.rows, rays.cols) / most * self.field.pixel.max()
        images = scan.projections.detach().reshape(-1, rays.rows, rays.cols)
        value, noise = _local_means(images, views, row, col)
        self._peak = value.max()
        lines = [rays.through(view, row, col) for view in views]
        origin, direction = (np.array(part)[..., ::-1] for part in zip(*lines, strict=True))

        # Which borders are the sides depends on how the detector is turned.
        outer_row = ((row == 0) | (row == rays.rows - 1)) & (grid.ndim == 3)
        outer_row, outer_col = np.broadcast_arrays(outer_row, (col == 0) | (col == rays.cols - 1))
        steps = rays.poses.col_step[views], rays.poses.row_step[views]
        col_rise, row_rise = (np.abs(s[:, 2]) / np.linalg.norm(s, axis=1) for s in steps)
        turned = (col_rise > row_rise)[:, None, None]
        away = _passes(origin, direction, self.field.center)[1]
        # The inner side of a displaced detector cuts through the object by design.
        side = np.where(turned, outer_row, outer_col) & (
            away >= 0.8 * away.max((1, 2))[:, None, None]
        )

        self.truncation = float(np.median((value * side).max((1, 2))) / max(self._peak, 1e-300))
        signal = value > max(_SIGNAL * self._peak, 5 * noise)
        self.origin, self.direction, self.value = origin[signal], direction[signal], value[signal]
        self.at_side, self.at_end = side[signal], np.where(turned, outer_col, outer_row)[signal]

    def meets(self, grid: Grid, heights: bool = True) -> np.ndarray:
        """Whether each ray passes through the grid's cylinder or box."""
        center, half = _zyx(grid.center), _zyx(grid.extent) / 2
        along, away = _passes(self.origin, self.direction, center)
        radius = half[1:].min()
        inside = away <= radius
        if not isinstance(grid.fov, str):
            radius, flat = np.hypot(*half[1:]), np.abs(self.direction[:, 1:])
            inside = away * np.linalg.norm(flat, axis=1) <= flat @ half[:0:-1]
        if heights and grid.ndim == 3:
            middle, swing = self._heights(along, away, radius)
            inside &= np.abs(middle - center[0]) <= half[0] + swing
        return inside

    def radius_about(self, center: Array) -> float:
        """The radius of an upright cylinder that holds the object."""
        radius = _passes(self.origin, self.direction, center)[1].max() + self._gap
        if self.at_side.any():
            # Take the object for a disc: a chord at distance d is √(1 − d²/R²) of the longest.
            side = self.at_side
            away = _passes(self.origin[side], self.direction[side], self.field.center)[1]
            guess = away / np.sqrt(np.maximum(1 - (self.value[side] / self._peak) ** 2, 1 / 4))
            radius = max(radius, 1.1 * guess.max() + np.hypot(*(center - self.field.center)[1:]))
        return float(radius)

    def room_about(self, center: Array) -> float:
        """The half-width of the largest grid whose corners stay clear of the source."""
        if self.parallel:
            return np.inf
        return 0.69 * float(np.linalg.norm((self._sources - center)[:, 1:], axis=1).min())

    def heights(self, center: Array, radius: float) -> tuple[float, float]:
        """The range of z in which the rays meet an object of this radius."""
        middle, swing = self._heights(*_passes(self.origin, self.direction, center), radius)
        # Where the object leaves the detector, it may fill the whole of the last ray.
        swing = (swing + self.field.pixel[0] / 2) * self.at_end
        return float((middle - swing).min()), float((middle + swing).max())

    def _heights(self, along: Array, away: Array, radius: float) -> tuple[Array, Array]:
        """Each ray's z at its nearest to a cylinder's axis, and how far z strays inside it."""
        rise = self.direction[:, 0]
        chord = np.sqrt(np.maximum(radius**2 - away**2, 0) / np.maximum(1 - rise**2, 1e-12))
        return self.origin[:, 0] + along * rise, chord * np.abs(rise)


def _passes(origin: Array, direction: Array, point: Array) -> tuple[Array, Array]:
    """How far along each ray it comes nearest to the upright line through `point`, and how near."""
    offset, flat = (point - origin)[..., 1:], direction[..., 1:]
    along = (offset * flat).sum(-1) / np.maximum((flat**2).sum(-1), 1e-12)
    return along, np.linalg.norm(offset - along[..., None] * flat, axis=-1)


def _local_means(
    images: torch.Tensor, views: np.ndarray, row: np.ndarray, col: np.ndarray
) -> tuple[Array, float]:
    """The mean of the 3 × 3 pixels about each `[views, row, col]`, and a bound on its noise."""
    near = np.arange(-1, 2)
    rows = (row + near[:, None, None, None]).clip(0, images.shape[1] - 1)
    cols = (col + near[:, None, None]).clip(0, images.shape[2] - 1)
    index = torch.from_numpy(rows), torch.from_numpy(cols)
    patches = np.array([images[view][index].cpu().numpy() for view in views], float)
    lines = patches.mean(1)
    # A second difference has √6 times the noise, and the median of its size is 0.67 of that.
    bends = np.abs(lines[:, 0] - 2 * lines[:, 1] + lines[:, 2])
    mean = lines.mean(1)
    return mean, float(np.median(bends[mean <= np.quantile(mean, 0.1)])) / (0.67 * np.sqrt(6))


def _some_voxels(grid: Grid) -> Array:
    """`[points, (x, y, z)]` centres of voxels in the field of view, evenly likely."""
    runs = grid.runs
    ordinals = np.random.default_rng(0).integers(runs.count, size=4096)
    run = np.searchsorted(runs.offsets.numpy(), ordinals, side="right") - 1
    index = runs.starts.numpy()[run].astype(np.int64)
    index[:, 0 if grid.ndim == 2 else 2] += ordinals - runs.offsets.numpy()[run]
    points = np.zeros((len(index), 3))
    for axis, positions in enumerate(grid.positions()[::-1]):
        points[:, axis] = positions[index[:, axis]]
    return points


def _spread(count: int, most: int) -> np.ndarray:
    """Up to `most` evenly spread indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _zyx(values: Numbers) -> Array:
    return np.concatenate([[0.0], np.asarray(values)])[-3:]
