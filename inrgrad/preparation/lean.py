"""Finding how far the rotation axis leans in the detector's plane.

Parallel views from opposite sides are mirror images about the axis, and so is the mean view of a
full turn with itself, at any cone angle. Of a cone's short scan, only the rays in the plane of the
source are. The lean is that of the line about which such pairs agree best.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.optimize import least_squares

from ..checks import Array
from ..geometry import CircularBeam, DivergentBeam
from .alignment import axis_column

_SIDE = 160  # pixels, after binning
_MEAN_OF = 60  # views
_CLEARLY = 2.5  # times the mean square
_UNSEEN = 2e-4  # of the variance: a difference too faint to show in an image


@dataclass(frozen=True)
class Lean:
    roll_deg: float  # of the axis's top, towards the higher columns
    distinct: bool  # whether an upright axis fits clearly worse


def find_lean(data: np.ndarray, geometry: CircularBeam) -> Lean | None:
    """From `[view, row, col]` line integrals with their axis in place, if they can show it."""
    if geometry.ndim < 3 or min(geometry.det_shape) < 8 or geometry.num_views < 8:
        return None
    angles = np.array(geometry.angles_deg) % 360
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + 360)
    divergent, doubt = isinstance(geometry, DivergentBeam), 0.0
    pairs: list[tuple[np.ndarray, ...]]
    if full_turn := gaps.max() <= min(3 * np.sort(gaps)[-2], 46):
        pairs = [(_mean_view(data, angles, order),) * 2]
    else:
        order = np.roll(order, -1 - gaps.argmax())
        pairs = _opposed_views(data, geometry, order)
        # A sloping detail seems to lean as it turns, by about the step between the views.
        doubt = float(np.sort(gaps)[-2]) / 2
    if not pairs:
        return None
    mirror = _Mirror(pairs, geometry, all_rows=bool(full_turn) or not divergent)
    if not mirror.variance:
        return None
    upright = least_squares(lambda shift: mirror([shift[0], 0]), [0.0], xtol=1e-3, max_nfev=8)
    start = min((-8, -4, -2, 0, 2, 4, 8), key=lambda roll: np.square(mirror([0, roll])).sum())
    best = least_squares(mirror, [upright.x[0], start], xtol=1e-3, ftol=1e-3, max_nfev=12)
    roll = float(best.x[1])
    reach = math.radians(abs(roll)) * max(geometry.det_shape) / 2  # pixels
    # On the same pixels, since a line that leans leaves the detector sooner.
    axes = [upright.x[0], 0], best.x
    weight = np.minimum(*(mirror.places(axis)[1] for axis in axes))
    worse, better = (np.square(mirror(axis, weight)).sum() for axis in axes)
    clear = _CLEARLY * better + _UNSEEN < worse and better < 0.1
    if not mirror.all_rows:  # a line through air fits any axis
        clear &= better < 0.01 * mirror.contrast(best.x, weight)
    return Lean(roll, bool(clear and reach > 0.75 and doubt < abs(roll) < 30))


def _mean_view(data: np.ndarray, angles: Array, order: np.ndarray) -> np.ndarray:
    views = order[:: math.ceil(len(order) / _MEAN_OF)]
    gaps = np.diff(angles[views], append=angles[views[0]] + 360)
    total = np.zeros(data.shape[1:], np.float32)
    for view, share in zip(views, (gaps + np.roll(gaps, 1)) / 720, strict=True):
        total += np.float32(share) * data[view]
    return total


def _opposed_views(
    data: np.ndarray, geometry: CircularBeam, order: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """Pairs of images half a turn apart, whose columns hold parallel rays."""
    turned = (np.array(geometry.angles_deg)[order] - geometry.angles_deg[order[0]]) % 360
    turned, first = np.unique(turned, return_index=True)
    if len(turned) < 4:
        return []
    order, cols = order[first], np.arange(data.shape[2])
    fan = np.zeros(len(cols))
    if isinstance(geometry, DivergentBeam):
        slope = (cols - axis_column(geometry)) * geometry.det_spacing[1] / geometry.sdd
        fan = np.rad2deg(slope if geometry.arc() else np.arctan(slope))
    earliest, latest = -fan.min(), turned[-1] - 180 - fan.max()
    if earliest - latest > 1.5 * np.diff(turned).max():  # each end may reach out by half a step
        return []

    def image(angle: float) -> np.ndarray:
        after = np.searchsorted(turned, angle + fan).clip(1, len(turned) - 1)
        share = (angle + fan - turned[after - 1]) / (turned[after] - turned[after - 1])
        low, high = (data[order[at], :, cols].T for at in (after - 1, after))
        return low + share.astype(np.float32) * (high - low)

    starts = np.linspace(earliest, latest, 3) if latest > earliest else [(earliest + latest) / 2]
    return [(image(start), image(start + 180)) for start in starts]


class _Mirror:
    """The differences within pairs, for an axis that is shifted in pixels and rolled in degrees."""

    def __init__(
        self, pairs: list[tuple[np.ndarray, ...]], geometry: CircularBeam, all_rows: bool
    ) -> None:
        bins = np.ceil(np.array(geometry.det_shape) / _SIDE).astype(int)
        self._shape = rows, cols = geometry.det_shape // bins
        # Smoothed, or noise would favour the lines along which interpolation averages it most.
        self._pairs = [[gaussian_filter(_binned(i, bins), 1.0) for i in pair] for pair in pairs]
        self.variance = float(np.var(self._pairs))
        self._pitch, self.all_rows = geometry.det_spacing * bins, all_rows
        center = np.array([geometry.det_center[0], axis_column(geometry)])
        self._center = (center - (bins - 1) / 2) / bins
        heights = np.arange(0, rows, 1 + rows // 48) - self._center[0] if all_rows else [-1, 0, 1]
        half = max(min(self._center[1], cols - 1 - self._center[1]), 1)
        z, x = np.meshgrid(heights, np.arange(-half, half + 0.5), indexing="ij")
        self._z, self._x = z.ravel() * self._pitch[0], x.ravel() * self._pitch[1]
        # An uneven beam adds a ramp to the difference, wherever the axis is.
        self._ramps = np.stack([np.ones(x.size), x.ravel() / cols, z.ravel() / rows], 1)

    def places(self, axis: Array | list[float]) -> tuple[list[Array], Array]:
        """Points and their mirror images, as `[2, n]` indices, and the weight of each pair."""
        cos, sin = math.cos(math.radians(axis[1])), math.sin(math.radians(axis[1]))
        places, weight = [], np.ones(len(self._x))
        for x in self._x, -self._x:
            at = np.stack([self._z * cos - x * sin, x * cos + self._z * sin], 1) / self._pitch
            at += np.add(self._center, (0, axis[0]))
            # The smoothing is one-sided at the border, so that is left out.
            weight = np.minimum(weight, (np.minimum(at, self._shape - 1 - at).min(1) - 1).clip(0))
            places.append(at.T)
        return places, weight

    def contrast(self, axis: Array, weight: Array) -> float:
        """The variance along the lines that are compared, as a share of the images'."""
        at = self.places(axis)[0][0][:, weight > 0]
        lines = [map_coordinates(pair[0], at, order=1, mode="nearest") for pair in self._pairs]
        return float(np.var(lines)) / self.variance if at.size else 0.0

    def __call__(self, axis: Array | list[float], weight: Array | None = None) -> Array:
        places, inside = self.places(axis)
        weight = inside if weight is None else weight
        errors, ramps = [], self._ramps * weight[:, None]
        for pair in self._pairs:
            one, other = (
                map_coordinates(image, at, float, order=1, mode="nearest")
                for image, at in zip(pair, places, strict=True)
            )
            error = (one - other) * weight
            errors.append(error - ramps @ np.linalg.lstsq(ramps, error, rcond=None)[0])
        if weight.sum() < 4:
            return np.ones(len(errors) * len(weight))
        return np.concatenate(errors) / math.sqrt(self.variance * weight.sum() * len(errors))


def _binned(image: np.ndarray, bins: np.ndarray) -> np.ndarray:
    (high, wide), (rows, cols) = bins, image.shape // bins
    lines = image[: rows * high, : cols * wide].reshape(rows, high, -1).mean(1)
    return lines.reshape(rows, cols, wide).mean(2, dtype=np.float64)
