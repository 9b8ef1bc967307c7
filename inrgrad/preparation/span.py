"""Whether the views turn as far as their angles say.

Stretching the angles changes which rays oppose. A stretch is judged by how far opposed rays then
differ, beside what the data itself sets: how far a view differs from the next, and from any other.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar

from ..checks import Array
from ..geometry import CircularBeam, DivergentBeam
from .alignment import AIR_FLOOR, Mismatch, covered_deg, reversed_rotation, unwrapped
from .selection import Window

_COLS = 40
_SPANS = np.geomspace(180, 720, 29)  # degrees, 5% apart, with 360 among them
_CLEARLY = 4.0  # times a mean square, so twice the difference
_UNSEEN = 3e-4  # of the data's variance: a difference too faint to show in an image


@dataclass(frozen=True)
class Span:
    """`stretch` is the factor by which the angles' steps fit clearly better, if there is one."""

    stretch: float | None
    fits: bool | None  # whether opposed rays agree as stated; None if the views cannot tell


@dataclass(frozen=True)
class _Trial:
    """Mean squares over the rays that oppose, at the best axis, as shares of the variance."""

    stretch: float
    opposed: float  # from the opposed ray
    moving: float  # the same, without what is alike in all views, such as an uneven beam
    adjacent: float  # from the next view: noise, and the motion of one step
    unrelated: float  # from a view at any angle
    mirrored: float  # from the view's own mirror image
    full_turn: bool


def stretched(geometry: CircularBeam, factor: float) -> CircularBeam:
    angles = unwrapped(geometry.angles_deg)
    return replace(geometry, angles_deg=tuple(angles[0] + factor * (angles - angles[0])))


def check_span(sinograms: np.ndarray, geometry: CircularBeam) -> Span:
    """`sinograms` are as `fit_axis` takes them."""
    covered = covered_deg(geometry.angles_deg)
    if not _has_enough(sinograms, covered):
        return Span(None, None)
    if _out_of_order(sinograms, geometry):
        return Span(None, False)
    trials = _Trials(sinograms, geometry)
    stated = trials(1.0)
    if stated and isinstance(geometry, DivergentBeam):
        steady = _Trials(_without_flicker(sinograms, geometry), geometry)
        if (other := steady(1.0)) and other.opposed < stated.opposed / 2:
            trials, stated = steady, other
    # Half a turn meets itself at one seam, which a round object fits with a wrong axis.
    if covered < 270 and (whole := trials(360 / covered)) and _proves_a_turn(whole):
        return Span(trials.refined(whole).stretch, False)
    # Of a round object on the axis, or from few views, one view is as good as another.
    if stated is None or stated.unrelated < max(_CLEARLY * stated.adjacent, 10 * _UNSEEN):
        return Span(None, None)
    error = stated.moving if stated.full_turn else stated.opposed
    if error < 2 * stated.adjacent + 0.02 * stated.unrelated:
        return Span(None, True)
    best = trials.best(covered)
    # Another axis brings other rays into play, so each is held against its own unrelated views.
    if best and 2 * _CLEARLY * best.opposed / best.unrelated < min(error / stated.unrelated, 1):
        within = abs(best.stretch - 1) < 0.015 + 1 / len(sinograms)
        return Span(None, True) if within else Span(best.stretch, False)
    clashes = stated.full_turn and error > max(stated.unrelated / 8, 10 * _UNSEEN)
    return Span(None, False if clashes else None)


def span_curve(sinograms: np.ndarray, geometry: CircularBeam) -> Array:
    """`[2, n]`: spans in degrees, and how far opposed rays would differ at each."""
    if not _has_enough(sinograms, covered := covered_deg(geometry.angles_deg)):
        return np.zeros((2, 0))
    trials = _Trials(sinograms, geometry)
    found = [trials(span / covered) for span in np.union1d(_SPANS, [covered])]
    return np.array([(t.stretch * covered, t.opposed) for t in found if t]).reshape(-1, 2).T


def _has_enough(sinograms: np.ndarray, covered: float) -> bool:
    return bool(sinograms.shape[1] >= 16 and len(sinograms) >= 8 and covered and np.ptp(sinograms))


def _out_of_order(sinograms: np.ndarray, geometry: CircularBeam) -> bool:
    """Whether most views differ from the next as from any other, though some other is much alike.

    On a dozen columns, no detail moves by as much as one in a step of a few degrees.
    """
    angles = unwrapped(geometry.angles_deg)
    order = np.argsort(angles)
    if np.median(np.diff(angles[order])) > 8:
        return False
    parts = np.array_split(sinograms.mean(2)[order], 12, axis=1)
    lines = np.stack([part.mean(1) for part in parts], 1)
    lines -= lines.mean(1, keepdims=True)
    some = np.arange(0, len(lines) - 1, 1 + len(lines) // 64)
    apart = np.square(lines[some, None] - lines).mean(2)
    following, nearest = np.median(apart[range(len(some)), some + 1]), np.sort(apart)[:, 1]
    least = max(np.median(apart) / 4, _CLEARLY**2 * np.median(nearest), _UNSEEN * lines.var())
    return bool(following > least)


def _without_flicker(sinograms: np.ndarray, geometry: CircularBeam) -> np.ndarray:
    """A fan's rays oppose those of many views, so a source that flickers leaves a ripple."""
    order = np.argsort(unwrapped(geometry.angles_deg))
    levels = sinograms.mean((1, 2))
    levels[order] -= gaussian_filter1d(levels[order], len(levels) / 16, mode="nearest")
    return sinograms - levels[:, None, None]


def _proves_a_turn(trial: _Trial) -> bool:
    """Views of a symmetric object repeat sooner, but each is then its own mirror image."""
    return _CLEARLY**2 * trial.opposed + _UNSEEN < min(trial.unrelated, trial.mirrored)


class _Trials:
    def __init__(self, sinograms: np.ndarray, geometry: CircularBeam) -> None:
        views, cols, bands = sinograms.shape
        rows, step = (1, *geometry.det_shape)[-2], math.ceil(cols / _COLS)
        window = Window((rows, cols), (range(rows), range(cols)), (1, step), (False, False))
        narrow = window.geometry(geometry)
        assert isinstance(narrow, CircularBeam)
        self._ways = [narrow, reversed_rotation(narrow)][: 1 + isinstance(narrow, DivergentBeam)]
        self._data = sinograms[:, : cols // step * step].reshape(views, -1, step, bands).mean(2)
        if isinstance(geometry, DivergentBeam):  # the bands are side by side, and much alike
            self._data = self._data.mean(2, keepdims=True)
        else:  # a leaning axis crosses each band elsewhere, so take the one that changes most
            self._data = self._data[..., [self._data.var(0).sum(0).argmax()]]
        order = np.argsort(unwrapped(geometry.angles_deg))
        self._next = np.empty(views, int)
        self._next[order] = np.append(order[1:], order[-2])
        # One blur for every stretch, or those with no exact opposites would be favoured.
        self._blur = max(0.5, math.pi / views * self._data.shape[1] / 4)

    def __call__(self, stretch: float) -> _Trial | None:
        """In the better direction, or `None` if no rays would oppose."""
        found = filter(None, (self._trial(way, stretch) for way in self._ways))
        return min(found, key=lambda trial: trial.opposed, default=None)

    def best(self, covered: float) -> _Trial | None:
        coarse = list(filter(None, (self(span / covered) for span in _SPANS)))
        errors = np.array([np.inf, *(trial.opposed for trial in coarse), np.inf])
        dips = np.flatnonzero((errors[1:-1] <= errors[:-2]) & (errors[1:-1] <= errors[2:]))
        fine = [self.refined(coarse[at]) for at in sorted(dips, key=lambda at: errors[at + 1])[:2]]
        least = min((trial.opposed for trial in fine), default=0.0)
        # Of two that fit alike, the wider has more opposed rays to show for it.
        alike = [trial for trial in fine if trial.opposed <= 2 * least]
        return max(alike, key=lambda trial: trial.stretch, default=None)

    def refined(self, trial: _Trial) -> _Trial:
        found = [trial]

        def error(factor: float) -> float:
            near = self(factor * trial.stretch)
            found.append(near or trial)
            return near.opposed if near else 2 - factor

        minimize_scalar(error, bounds=(0.96, 1.05), method="bounded", options={"xatol": 0.001})
        return min(found, key=lambda trial: trial.opposed)

    def _trial(self, geometry: CircularBeam, stretch: float) -> _Trial | None:
        rays = Mismatch(self._data, stretched(geometry, stretch), 1)
        if not rays.opposes or not rays.variance:
            return None
        rays.blur = self._blur
        columns, curve = rays.sweep()
        near = columns[curve.argmin()] + np.array([-1, 1])
        axis = minimize_scalar(
            rays, bounds=near, args=(AIR_FLOOR,), method="bounded", options={"xatol": 0.01}
        ).x
        at, mask = rays.overlap(axis)
        if np.count_nonzero(mask.any(0)) < 6:  # so few rays fit any level and ramp
            return None
        measured = rays.sample(rays.views[:, None], at)
        ramp = (at - axis)[:, None] - _mean((at - axis)[None, :, None], mask, 1)
        spread = _mean(ramp**2, mask, 1) + 1e-9

        def size(difference: np.ndarray) -> float:
            # The source may flicker, and the beam be brighter on one side.
            difference = difference - _mean(difference, mask, 1)
            difference -= ramp * _mean(difference * ramp, mask, 1) / spread
            smooth = gaussian_filter1d(difference * mask, rays.blur, axis=1, mode="constant")
            return float(np.square(smooth).sum() / (mask.sum() * smooth.shape[2] * rays.variance))

        error = measured - rays.predicted(at)
        others = np.linspace(0, len(self._data) - 1, 7).astype(int)
        return _Trial(
            stretch,
            size(error),
            size(error - _mean(error, mask, 0)),
            size(measured - rays.sample(self._next[rays.views, None], at)),
            float(np.mean([size(measured - rays.sample(view, at)) for view in others])) + 1e-12,
            size(measured - measured[:, ::-1]),
            rays.full_turn,
        )


def _mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    total = weights.sum(axis, keepdims=True)
    return (values * weights).sum(axis, keepdims=True) / np.maximum(total, 1e-9)
