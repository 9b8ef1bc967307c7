"""How much each view and ray of a circular orbit counts in FBP.

The line of the ray at fan angle γ from the source at angle β is met again at (β + π + 2γ, −γ).
A smooth window c is positive where there are data, and a ray gets the share c / (c + c′) of its
line (Noo, Defrise, Clackdoyle and Kudo, Phys. Med. Biol. 47 (2002) 2525). That one rule covers
full turns, short scans, gaps and displaced detectors. Angles are in radians.
"""

import numpy as np

from ..checks import Array

_TURN = 2 * np.pi
_FADE = np.radians(30)  # of the window, at each end of an arc
_SMALLEST_GAP = np.radians(10)  # anything less is bridged by the views beside it
_FEWEST_BUNCHES = 4  # of views, whose usual gap is then the step of a sparse scan, and is bridged


class Redundancy:
    """For views at `angles` on a detector that spans the fan angles `fan`, in `pixels` steps.

    For `parallel` rays `fan` is the span of their distances from the axis, in any unit.
    """

    def __init__(
        self, angles: Array, fan: tuple[float, float], pixels: int, parallel: bool
    ) -> None:
        self._angles, self._fan, self._bend = angles, fan, 0 if parallel else 2
        low, high = fan
        excess, self._overlap = abs(low + high), max(0.0, 2 * min(-low, high))
        self._displaced = excess > 2 * (high - low) / pixels
        self._far_off_center = excess > 0.25 * (high - low)
        self._rise = max(min(self._overlap, max(excess, 0.1 * (high - low))), 1e-12)
        self._find_arcs(_SMALLEST_GAP)
        if len(self._arcs) >= _FEWEST_BUNCHES and self.missing() > 0.01:
            starts, lengths = np.array(sorted(self._arcs)).T
            gaps = np.diff(starts, append=starts[0] + self._period) - lengths
            self._find_arcs(2.5 * float(np.median(gaps)))

    def _find_arcs(self, smallest_gap: float) -> None:
        self._period = _TURN
        self._spans, self._arcs = _spans_and_arcs(self._angles, _TURN, smallest_gap)
        if not self._bend and self._spans.sum() < 1.1 * np.pi and not self._far_off_center:
            self._period = np.pi  # opposite views are the same view
            self._spans, self._arcs = _spans_and_arcs(self._angles, np.pi, smallest_gap)

    def weights(self, view: int, gamma: Array) -> Array | float:
        """The angle that this view stands for, times each ray's share of its line."""
        if self._period == np.pi:
            return self._spans[view]
        beta = self._angles[view]
        own = self._along_orbit(beta) * self._across_fan(gamma)
        other = self._along_orbit(beta + np.pi + self._bend * gamma) * self._across_fan(-gamma)
        return self._spans[view] * own / (own + other)

    def missing(self) -> float:
        """The share of the lines through the field of view that no ray measures."""
        low, high = self._fan
        reach = max(-low, high) if self._far_off_center else self._overlap / 2
        beta = np.linspace(0, _TURN, 1440, endpoint=False)[:, None]
        gamma = np.linspace(-reach, reach, 130)[1:-1]
        own = (self._along_orbit(beta) > 0) & (low <= gamma) & (gamma <= high)
        other = self._along_orbit(beta + np.pi + self._bend * gamma) > 0
        return float(1 - (own | (other & (low <= -gamma) & (-gamma <= high))).mean())

    def _along_orbit(self, beta: Array) -> Array:
        window = np.full(np.shape(beta), 0.0 if self._arcs else 1.0)
        for start, length in self._arcs:
            along = (beta - start) % self._period
            window += _smooth_step(np.minimum(along, length - along) / min(_FADE, length / 2))
        return window

    def _across_fan(self, gamma: Array) -> Array | float:
        if not self._displaced:
            return 1.0
        low, high = self._fan
        inward = gamma - low if -low < high else high - gamma
        return 1e-4 + _smooth_step(inward / self._rise)  # never 0: the other ray may be absent


def _spans_and_arcs(
    angles: Array, period: float, smallest_gap: float
) -> tuple[Array, list[tuple[float, float]]]:
    """The angle nearest to each view, and the (start, length) of each arc; none for a full turn."""
    ticks = np.round(angles / period * 2**22).astype(np.int64) % 2**22
    distinct, place, repeats = np.unique(ticks, return_inverse=True, return_counts=True)
    at = distinct * period / 2**22
    step = np.diff(at, append=at[0] + period)
    # Views are missing, and not just unevenly spaced, where a step dwarfs the steps around it.
    reach = range(1, min(3, len(at) - 1) + 1)
    around = np.max([np.roll(step, side * by) for by in reach for side in (-1, 1)] or [step], 0)
    gap = step > np.maximum(4 * around, smallest_gap)
    after = np.where(gap, np.roll(step, 1), step) / 2
    before = np.where(np.roll(gap, 1), step, np.roll(step, 1)) / 2
    last = np.flatnonzero(gap)
    first = (np.roll(last, 1) + 1) % len(at)
    starts = at[first] - before[first]
    lengths = (at[last] + after[last] - starts) % period
    return ((before + after) / repeats)[place], list(zip(starts, lengths, strict=True))


def _smooth_step(t: Array) -> Array:
    t = np.clip(t, 0, 1)
    return t * t * (3 - 2 * t)
