"""Finding the rotation axis and the direction of rotation from the projections.

A ray measured at angle φ and fan angle γ is met again, reversed, at φ + 180° - 2γ and -γ. So each
column of the sinogram has its own samples in angle, and those that the mirrored column lends it.
With the right axis and direction the two sets lie on one smooth curve. The mismatch is how badly
each sample is predicted by its two neighbours in angle, where at least one of them is lent.

That covers full turns, short scans, and the seam of a parallel half turn, at any spacing of the
views. It needs no reconstruction, and holds under truncation and beam hardening.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from ..checks import Array, Numbers
from ..geometry import CircularBeam, DivergentBeam, Geometry, VectorBeam

_COARSE_COLS, _FINE_COLS = 80, 1024
_MAX_VIEWS = 32  # predicted views; their neighbours come from all views
_MAX_GAP = 46.0  # degrees between neighbours, above which a prediction means nothing
_CLEARLY = 2.0  # times the mismatch, for the data to speak against what was stated
AIR_FLOOR = 0.002  # for `Mismatch`, wherever the axis may be far from the object


@dataclass(frozen=True)
class Fit:
    """The best axis for one direction of rotation."""

    column: float  # onto which the axis projects
    mismatch: float  # there: 0 if opposed rays agree, and about 1 if they are unrelated
    mismatch_as_given: float  # at the column that the geometry had
    distinct: bool  # whether other columns fit clearly worse
    curve: Array = field(repr=False, compare=False)  # the columns tried, and their mismatches

    def disputes(self, given: float, tolerance: float) -> bool:
        """Whether the axis is clearly not at the column `given`, which the geometry had."""
        far = abs(self.column - given) > tolerance
        return far and self.mismatch_as_given > _CLEARLY * self.mismatch


def axis_column(geometry: CircularBeam) -> float:
    """The column onto which the rotation axis projects."""
    return geometry.det_center[-1] + float(_columns(geometry, np.zeros(1))[0])


def with_axis_at(geometry: CircularBeam, column: float, *, move_axis: bool = False) -> CircularBeam:
    """`geometry` with the detector shifted, or else the axis, so that `column` sees the axis."""
    *rows, col = geometry.det_center
    if move_axis and isinstance(geometry, DivergentBeam):
        shadow = (column - col) * geometry.det_spacing[-1]
        return replace(geometry, axis_offset=shadow * geometry.sod / geometry.sdd)
    return replace(geometry, det_center=(*rows, column + (col - axis_column(geometry))))


def leaning(geometry: Geometry, aside_deg: float, away_deg: float) -> Geometry:
    """A cone beam whose axis leans towards rising columns and the detector, in the axis's frame."""
    reach = math.radians(math.hypot(aside_deg, away_deg)) * max(geometry.det_shape) / 2
    if not isinstance(geometry, CircularBeam) or reach < 0.05:  # pixels
        return geometry
    lean = Rotation.from_euler("yx", [aside_deg, -away_deg], degrees=True)
    turn = Rotation.from_rotvec(np.outer(geometry.angles_deg, [0, 0, 1]), degrees=True)
    # Turn each view back to angle 0, stand the axis upright, and turn the view on again.
    change = turn * lean.inv() * turn.inv()
    vectors = np.array(VectorBeam.from_poses(geometry.poses(), geometry.det_shape).vectors)
    return VectorBeam(
        np.hstack([change.apply(v) for v in np.hsplit(vectors, 4)]), geometry.det_shape
    )


def reversed_rotation(geometry: CircularBeam) -> CircularBeam:
    """`geometry` turning the other way. A helix still climbs as it did."""
    changes: dict = {"angles_deg": tuple(0.0 - angle for angle in geometry.angles_deg)}
    if pitch := getattr(geometry, "pitch", 0.0):
        changes["pitch"] = -pitch
    return replace(geometry, **changes)


def unwrapped(angles_deg: Numbers) -> Array:
    """Without the jump that a log makes from 360° to 0°, if they turn one way but for that."""
    angles = np.array(angles_deg, float)
    steps = np.diff(smooth := np.unwrap(angles, period=360))
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return smooth if one_way and np.abs(steps).max(initial=0) < _MAX_GAP else angles


def covered_deg(angles_deg: Numbers) -> float:
    """The turn that views stand for: from the first to the last, and one usual step more."""
    angles = np.unique(unwrapped(angles_deg))
    return float(np.ptp(angles) + np.median(np.diff(angles))) if len(angles) > 1 else 0.0


def has_opposed_rays(geometry: Geometry) -> bool:
    """Whether the source stays on one circle, level with a row, as `fit_axis` needs."""
    upright = isinstance(geometry, CircularBeam) and not geometry.leans
    return upright and not getattr(geometry, "pitch", 0.0)


def shows_direction(geometry: CircularBeam) -> bool:
    """Whether the wrong direction would show: for parallel rays it only mirrors the object."""
    ring = np.sort(np.mod(geometry.angles_deg, 360))
    unscanned = np.diff(ring, append=ring[0] + 360).max()
    return isinstance(geometry, DivergentBeam) and unscanned < 190


def row_bands(geometry: CircularBeam, rows: range) -> list[slice]:
    """The bands, counted within `rows`, whose mean sinograms `fit_axis` should be given.

    Rays of a cone meet again only near the plane of the source.
    """
    first, last = 0, len(rows)
    if geometry.ndim == 3 and isinstance(geometry, DivergentBeam):
        row_spacing, col_spacing = geometry.det_spacing
        reach = max(1.0, 0.04 * geometry.det_shape[1] * col_spacing / row_spacing)
        middle = min(max(geometry.det_center[0] - rows.start, 0), last - 1)
        first, last = max(0, math.ceil(middle - reach)), min(last, math.floor(middle + reach) + 1)
    edges = np.unique(np.linspace(first, last, 6).round().astype(int)).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def fit_axis(sinograms: np.ndarray, geometry: CircularBeam) -> Fit | None:
    """The axis that best fits `sinograms`, `[view, col, band]`, or `None` if no rays oppose."""
    cols = sinograms.shape[1]
    if cols < 8 or geometry.num_views < 3 or np.ptp(sinograms) == 0:
        return None
    coarse = Mismatch(sinograms, geometry, math.ceil(cols / _COARSE_COLS))
    if not coarse.opposes:
        return None
    candidates, curve = swept = coarse.sweep()
    best = int(np.argmin(curve))
    limit = min(0.4 * float(np.median(curve)), 0.3 if coarse.full_turn else 0.08)
    between = (coarse(candidates[best] + side * coarse.step / 2, AIR_FLOOR) for side in (-1, 1))
    distinct = 0 < best < len(curve) - 1 and min(curve[best], *between) < limit
    fine = Mismatch(sinograms, geometry, math.ceil(cols / _FINE_COLS))
    bounds = candidates[best] - 1.5 * coarse.step, candidates[best] + 1.5 * coarse.step
    found = minimize_scalar(fine, bounds=bounds, method="bounded", options={"xatol": 0.005})
    return Fit(float(found.x), float(found.fun), fine(axis_column(geometry)), distinct, swept)


def fits_better(one: Fit | None, other: Fit | None) -> bool:
    """Whether `one` is clearly the better of two directions."""
    if not one or not other:
        return False
    # The floor is for a round object on the axis, which fits either way to rounding.
    return one.distinct and _CLEARLY * one.mismatch + 1e-5 < other.mismatch


def _columns(geometry: CircularBeam, offsets: Array) -> Array:
    """Columns from `det_center` of the rays `offsets` pixels of arc from the axis's own."""
    if not isinstance(geometry, DivergentBeam):
        return offsets
    focal = geometry.sdd / geometry.det_spacing[-1]
    angles = offsets / focal + math.atan2(geometry.axis_offset, geometry.sod)
    return focal * (angles if getattr(geometry, "curved", False) else np.tan(angles))


class Mismatch:
    """The mismatch of opposed rays as a function of the axis's column, on columns `step` wide."""

    def __init__(self, sinograms: np.ndarray, geometry: CircularBeam, step: int) -> None:
        views, cols, bands = sinograms.shape
        self.step, self.width, self._cols = step, cols // step, cols
        data = sinograms[:, : self.width * step].reshape(views, -1, step, bands).mean(2)
        # Unsmoothed noise would favour the columns at which interpolation averages it most.
        data = gaussian_filter1d(data - data.mean((0, 1)), 1.0, axis=1, mode="nearest")
        self.variance = float(data.var())
        self.data = data.reshape(-1, bands)

        half = self.width // 2 + 1
        offsets = (np.arange(-half, half) + 0.5) * step
        fan = np.zeros_like(offsets)
        if isinstance(geometry, DivergentBeam):
            fan = np.rad2deg(offsets * geometry.det_spacing[-1] / geometry.sdd)
        self.columns = _columns(geometry, offsets) - _columns(geometry, np.zeros(1))
        self._find_neighbours(np.array(geometry.angles_deg) % 360, fan)

    def _find_neighbours(self, angles: Array, fan: Array) -> None:
        order = np.argsort(angles)
        ring = angles[order]
        gaps = np.diff(ring, append=ring[0] + 360)
        # The widest gap is the part of the turn that was not scanned, if there is one.
        usual = float(np.percentile(np.sort(gaps)[:-1], 90))
        limit = min(max(3 * usual, 4.0), _MAX_GAP)
        self.full_turn = bool(gaps.max() <= limit)

        tried = np.arange(len(ring))
        if len(ring) > 8 * _MAX_VIEWS:  # the views beside the widest gap make the seam
            seam = (gaps.argmax() + np.arange(-1, 3)) % len(ring)
            tried = np.union1d(tried[:: len(ring) // (4 * _MAX_VIEWS)], seam)
        opposite = (ring[tried, None] + 180 - 2 * fan) % 360
        after = np.searchsorted(ring, opposite)
        lenders = np.stack([after - 1, after]) % len(ring)  # [side, view, ray]
        lent_gap = np.stack([opposite - ring[lenders[0]], ring[lenders[1]] - opposite]) % 360
        own = (np.stack([tried - 1, tried + 1]) % len(ring))[..., None]
        own_gap = np.stack([gaps[tried - 1], gaps[tried]])[..., None]
        own_gap = np.where(own_gap < 1e-3, np.inf, own_gap)  # a repeat predicts nothing
        lent = lent_gap < own_gap + 1e-6
        gap = np.where(lent, lent_gap, own_gap)
        # An exact opposite needs no neighbour on its other side.
        exact = (lent & (gap < 0.02 * usual)).any(0)
        valid = lent.any(0) & ((gap.max(0) <= limit) | exact)

        kept = np.flatnonzero(valid.any(1))
        kept = kept[:: max(1, math.ceil(len(kept) / _MAX_VIEWS))]
        self.views, self.valid, self.lent = order[tried[kept]], valid[kept], lent[:, kept]
        self.neighbours = order[np.where(lent, lenders, own)[:, kept]]
        gap = gap[:, kept] + 1e-9
        self.weights = (gap[::-1] / gap.sum(0))[..., None].astype(np.float32)
        # Details that move further than their width between neighbours cannot be predicted.
        spread = np.sqrt(gap.prod(0))[self.valid]
        motion = np.deg2rad(np.median(spread)) * self.width / 2 if spread.size else 0.0
        self.blur = max(0.5, 0.5 * motion)

    def __call__(self, axis: float, floor: float = 0.0) -> float:
        """`floor` is a share of all the signal, added so that an overlap of air cannot win."""
        at, mask = self.overlap(axis)
        if not mask.any():
            return 1.0
        measured, predicted = self.sample(self.views[:, None], at), self.predicted(at)
        level = (measured * mask).sum((0, 1)) / mask.sum()
        error = gaussian_filter1d((measured - predicted) * mask, self.blur, axis=1, mode="constant")
        signal = np.square((measured - level) * mask).sum()
        signal += np.square((predicted - level) * mask).sum()
        extra = (floor + 1e-9) * self.variance * self.valid.sum() * self.data.shape[1]
        return float((np.square(error).sum() + extra) / (signal + extra))

    @property
    def opposes(self) -> bool:
        """On less than half a turn only rays far from the axis oppose, and those mostly see air."""
        return bool(self.valid[:, self.valid.shape[1] // 2].any())

    def sweep(self) -> Array:
        """`[2, n]`: each column on which the axis could fall, and its mismatch."""
        # Only a full turn can be reconstructed with the axis near the detector's edge.
        margin = (0.04 if self.full_turn else 0.15) * self._cols
        columns = np.arange(margin, self._cols - 1 - margin, self.step)
        return np.array([columns, [self(column, AIR_FLOOR) for column in columns]])

    def overlap(self, axis: float) -> tuple[Array, np.ndarray]:
        """Where the rays fall, and the `[view, ray, 1]` weight of those that are met again."""
        at = (axis + self.columns - (self.step - 1) / 2) / self.step
        # The overlap fades in over a pixel, which keeps the mismatch continuous in `axis`.
        inside = np.clip(np.minimum(at, self.width - 1 - at), 0, 1)
        return at, (self.valid * np.minimum(inside, inside[::-1]))[..., None].astype(np.float32)

    def predicted(self, at: Array) -> np.ndarray:
        around = self.sample(self.neighbours, np.where(self.lent, at[::-1], at))
        return (self.weights * around).sum(0)

    def sample(self, views: np.ndarray, at: Array) -> np.ndarray:
        at = np.clip(at, 0, self.width - 1)
        left = np.minimum(at.astype(np.intp), self.width - 2)
        index = views * self.width + left
        low, high = self.data.take(index, axis=0), self.data.take(index + 1, axis=0)
        return low + (at - left)[..., None].astype(np.float32) * (high - low)
