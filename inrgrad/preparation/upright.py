"""A small copy of any circular scan, as an upright detector that faces the source would see it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from ..checks import Array
from ..geometry import ConeBeam, Geometry
from ..geometry.orbits import Orbit, find_orbits
from ..geometry.rays import Rays

_VIEWS, _ROWS, _COLS = 90, 64, 160


@dataclass(frozen=True, eq=False)
class Upright:
    data: np.ndarray  # [view, row, col]
    geometry: ConeBeam  # its detector lies on the axis
    pixels: float  # of the scan's own, in one column of this


def upright_copies(data: np.ndarray, geometry: Geometry) -> list[Upright]:
    """One for each circle whose own plane the detector sees. A free path has none."""
    copies = (_copy(data, geometry, orbit) for orbit in find_orbits(geometry) or [])
    return [copy for copy in copies if copy]


def _copy(data: np.ndarray, geometry: Geometry, orbit: Orbit) -> Upright | None:
    views = orbit.views[:: math.ceil(len(orbit.views) / _VIEWS)]
    rays = Rays(geometry.select(views))
    heights, outward = orbit.split(rays.poses.source - orbit.center)
    radii = np.linalg.norm(outward, axis=1)
    if len(views) < 8 or not radii.all():
        return None
    outward /= radii[:, None]
    across = np.cross(orbit.axis, outward)
    corners = np.array([_corners(rays, v, orbit, outward[v], across[v]) for v in range(len(views))])
    # The rectangle that every view sees, and the size of a pixel there.
    inner = np.sort(corners, axis=1)
    low, high = inner[:, 1].max(0), inner[:, 2].min(0)
    pitch = np.linalg.norm(corners[0, 1] - corners[0, 0]) / max(rays.cols - 1, 1)
    steady = np.ptp(heights) < 2 * pitch and np.ptp(radii) * rays.cols < 4 * radii.mean()
    if not (steady and (low < 0).all() and (high > 0).all()):
        return None
    spacing = np.maximum((high - low) / (_ROWS, _COLS), pitch)
    first, last = np.ceil(low / spacing), np.floor(high / spacing)
    z, x = (np.arange(a, b + 1) * step for a, b, step in zip(first, last, spacing, strict=True))
    images = np.empty((len(views), len(z), len(x)), np.float32)
    for at, view in enumerate(views):
        points = orbit.center + z[:, None, None] * orbit.axis + x[:, None] * across[at]
        map_coordinates(data[view], rays.shadow(at, points), images[at], order=1, mode="nearest")
    angles, radius = np.rad2deg(np.unwrap(orbit.azimuth(outward))), float(radii.mean())
    beam = ConeBeam(angles, images.shape[1:], spacing, radius, radius, -first)
    return Upright(images, beam, float(spacing[1] / pitch))


def _corners(rays: Rays, view: int, orbit: Orbit, outward: Array, across: Array) -> Array:
    """`[4, 2]`: how far along the axis and across it the corner pixels' rays pass."""
    rows, cols = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * [[rays.rows - 1], [rays.cols - 1]]
    source, ahead = rays.through(view, rows, cols)
    distance = (orbit.center - source) @ outward / np.minimum(ahead @ outward, -1e-9)
    return (source + distance[:, None] * ahead - orbit.center) @ np.stack([orbit.axis, across], 1)
