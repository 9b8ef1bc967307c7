"""The circles on which a scan's source moves, found from the poses where they are not stated."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .beams import CircularBeam, ConeBeam, Geometry, ParallelBeam, Poses

_Z = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Orbit:
    """The views whose sources lie on one circle. Vectors are (x, y, z)."""

    views: np.ndarray
    axis: Array  # unit vector
    center: Array  # mm, on the axis and in the plane of the circle

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The length of `[..., 3]` vectors along the axis, and their part across it."""
        height = vectors @ self.axis
        return height, vectors - height[..., None] * self.axis

    def azimuth(self, vectors: Array) -> Array:
        """The angle of `[..., 3]` vectors about the axis, in radians."""
        across = _plane(self.axis)
        return np.arctan2(vectors @ across[1], vectors @ across[0])


def find_orbits(geometry: Geometry) -> list[Orbit] | None:
    """Circles about one axis that hold every view, or `None` for any other path."""
    if isinstance(geometry, CircularBeam):
        height = 0.0
        if isinstance(geometry, ConeBeam):
            if geometry.pitch:
                return None
            height = geometry.source_heights()[0]
        return [Orbit(np.arange(geometry.num_views), _Z, height * _Z)]
    poses = geometry.poses()
    normals = detector_normals(poses)
    axis = _plane_normal(normals - normals.mean(0))
    if axis is None:  # a detector that never turns, or too few views to tell
        if geometry.num_views > 2 or np.ptp(poses.source[:, 2]) > 1e-6 * np.abs(poses.source).max():
            return None
        return [Orbit(np.arange(geometry.num_views), _Z, poses.source[0, 2] * _Z)]

    # A source may stray from its circle by a tenth of what the detector sees at the axis.
    steps = np.linalg.norm([poses.row_step[0], poses.col_step[0]], axis=1)
    opening = (steps * geometry.det_shape).min() / ((poses.corner - poses.source)[0] @ normals[0])
    tolerance = 0.1 * opening * np.linalg.norm(poses.source.std(0))
    order = np.argsort(poses.source @ axis)
    jumps = np.flatnonzero(np.diff(poses.source[order] @ axis) > tolerance)
    groups = [np.sort(views) for views in np.split(order, jumps + 1)]
    spread = np.vstack([poses.source[views] - poses.source[views].mean(0) for views in groups])
    refined = _plane_normal(spread)
    if refined is None or min(map(len, groups)) < 3 or abs(refined @ axis) < 0.99:
        return None
    orbits = [_circle(poses.source, views, refined, tolerance) for views in groups]
    return None if None in orbits else [orbit for orbit in orbits if orbit]


def detector_normals(poses: Poses) -> Array:
    """`[views, 3]` unit vectors across the detector, pointing away from the source."""
    normals = np.cross(poses.col_step, poses.row_step)
    ahead = -poses.source if poses.parallel else poses.corner - poses.source
    side = np.sign((normals * ahead).sum(1, keepdims=True))
    return side * normals / np.linalg.norm(normals, axis=1, keepdims=True)


def travel_directions(geometry: Geometry) -> Array:
    """`[views, 2]`: the way the source travels as the detector sees it, in (rows, cols).

    Length and sign are arbitrary.
    """
    poses = geometry.poses()
    if isinstance(geometry, ConeBeam | ParallelBeam) and geometry.ndim == 3:
        rise = geometry.pitch / (2 * np.pi * geometry.sod) if isinstance(geometry, ConeBeam) else 0
        cos, sin = np.cos(np.radians(geometry.roll_deg)), np.sin(np.radians(geometry.roll_deg))
        travel = np.array([rise * cos - sin, cos + rise * sin])
        return np.tile(travel / geometry.det_spacing, (geometry.num_views, 1))
    normals = detector_normals(poses)
    orbits = find_orbits(geometry)
    travel = np.cross(orbits[0].axis, normals) if orbits else _tangents(poses.source)
    frame = np.stack([poses.row_step, poses.col_step, normals], axis=2)
    directions = np.linalg.solve(frame, travel[..., None])[:, :2, 0]
    directions[np.abs(directions).max(1) < 1e-12] = 0, 1  # at rest, or moving along the normal
    return directions


def crossing(sources: Array, targets: Array, rcond: float = 1e-6) -> Array:
    """The point nearest to all the lines from `sources` through `targets`."""
    unit = (targets - sources) / np.linalg.norm(targets - sources, axis=1, keepdims=True)
    across = np.eye(3) - unit[:, :, None] * unit[:, None, :]
    return np.linalg.lstsq(across.sum(0), np.einsum("vij,vj->i", across, sources), rcond=rcond)[0]


def _tangents(path: Array) -> Array:
    """Central differences; one-sided at the ends and beside a jump."""
    steps = np.diff(path, axis=0)
    before, after = np.vstack([steps[:1], steps]), np.vstack([steps, steps[-1:]])
    back, ahead = (np.linalg.norm(step, axis=1, keepdims=True) for step in (before, after))
    return before * (back <= 2 * ahead) + after * (ahead <= 2 * back)


def _plane(axis: Array) -> Array:
    """`[2, 3]` unit vectors that make a right-handed frame with `axis`."""
    first = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    first /= np.linalg.norm(first)
    return np.stack([first, np.cross(axis, first)])


def _plane_normal(vectors: Array) -> Array | None:
    """The direction in which `vectors` spread least, or `None` if they span no plane."""
    spreads, directions = np.linalg.eigh(vectors.T @ vectors)
    if spreads[1] <= 1e-8 * spreads[2] + 1e-16:
        return None
    return directions[:, 0] * np.sign(directions[np.abs(directions[:, 0]).argmax(), 0])


def _circle(sources: Array, views: np.ndarray, axis: Array, tolerance: float) -> Orbit | None:
    """The least-squares circle through these views' sources, if they keep to it."""
    plane = _plane(axis)
    flat, height = sources[views] @ plane.T, sources[views] @ axis
    system = np.column_stack([2 * flat, np.ones(len(views))])
    center = np.linalg.lstsq(system, (flat**2).sum(1), rcond=None)[0][:2]
    radius = np.linalg.norm(flat - center, axis=1)
    if np.ptp(height) > tolerance or np.ptp(radius) > 0.05 * radius.mean():
        return None
    return Orbit(views, axis, center @ plane + height.mean() * axis)
