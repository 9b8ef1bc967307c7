"""From a pixel to its ray and from a point to its pixel, for every geometry."""

import itertools
import math

import numpy as np

from ..checks import Array
from .beams import Geometry
from .grid import Grid


class Rays:
    """The rays of a geometry, one view at a time. Points are `[..., 3]`, as (x, y, z) in mm.

    Rows and columns are fractional pixel indices. A 2D scan is row 0 and lies in z = 0.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.poses = poses = geometry.poses()
        self.rows, self.cols = (1, *geometry.det_shape)[-2:]
        self.arc = geometry.arc()
        ahead = -poses.source if poses.parallel else poses.corner - poses.source
        # Maps an offset from the source to (col, row, 1) × its share of the way to the detector.
        self._to_pixel = np.linalg.inv(np.stack([poses.col_step, poses.row_step, ahead], axis=2))

    def through(self, view: int, row: Array | float, col: Array | float) -> tuple[Array, Array]:
        """A point on the ray of each pixel (the source, if any) and the ray's unit direction."""
        poses = self.poses
        row, col = np.broadcast_arrays(np.asarray(row, float), np.asarray(col, float))
        if self.arc:
            # Slide along the ray, from the cylinder to the flat detector that touches it.
            step, row0, col0 = self.arc
            angle = (col - col0) * step
            row, col = row0 + (row - row0) / np.cos(angle), col0 + np.tan(angle) / step
        pixel = col[..., None] * poses.col_step[view] + row[..., None] * poses.row_step[view]
        pixel += poses.corner[view]
        source = np.broadcast_to(poses.source[view], pixel.shape)
        if poses.parallel:
            return pixel, -source
        pixel -= source
        return source, pixel / np.sqrt(np.einsum("...i,...i", pixel, pixel))[..., None]

    def shadow(self, view: int, points: Array) -> tuple[Array, Array]:
        """The row and column on which each point falls; NaN for points behind the source."""
        poses = self.poses
        origin = poses.corner[view] if poses.parallel else poses.source[view]
        col, row, share = np.moveaxis((points - origin) @ self._to_pixel[view].T, -1, 0)
        if not poses.parallel:
            share = np.where(share > 1e-9, share, np.nan)
            row, col = row / share, col / share
        if self.arc:
            step, row0, col0 = self.arc
            angle = np.arctan((col - col0) * step)
            row, col = row0 + (row - row0) * np.cos(angle), col0 + angle / step
        return row, col

    def shadow_of(self, grid: Grid, most_views: int = 128) -> Array:
        """`[(row, col), (least, most)]` on which any of a grid falls, in any view."""
        total, rim = len(self.poses.source), _rim(grid)
        views = {*range(0, total, math.ceil(total / most_views)), total - 1}
        places = np.nan_to_num(np.hstack([self.shadow(view, rim) for view in views]))
        return np.stack([places.min(1), places.max(1)], 1)

    def pixels_seeing(self, grid: Grid, spare: int = 0) -> tuple[range, range]:
        """The rows and the columns, with some to `spare`. They may lie beyond the detector."""
        rows, cols = (
            range(math.floor(low + 0.501) - spare, math.ceil(high + 0.499) + spare)
            for low, high in self.shadow_of(grid)
        )
        return rows, cols

    def sees(self, view: int, points: Array) -> np.ndarray:
        """Whether each point falls on the detector."""
        row, col = self.shadow(view, points)
        inside_rows = np.abs(row - (self.rows - 1) / 2) <= self.rows / 2
        return inside_rows & (np.abs(col - (self.cols - 1) / 2) <= self.cols / 2)


def _rim(grid: Grid) -> Array:
    """`[points, (x, y, z)]` whose hull is the grid's cylinder or box."""
    half, center = np.zeros((2, 3))
    half[: grid.ndim], center[: grid.ndim] = np.divide(grid.extent, 2)[::-1], grid.center[::-1]
    if not isinstance(grid.fov, str):
        return center + half * list(itertools.product([-1, 1], repeat=3))
    angle, radius = np.arange(64) * np.pi / 32, 1.01 * half[:2].min()
    z = half[2] * (-1) ** np.arange(64)
    return center + np.stack([radius * np.cos(angle), radius * np.sin(angle), z], 1)
