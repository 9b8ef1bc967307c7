"""Finding the views that were not exposed as the others were, or that repeat the one before.

An object changes its shadow by degrees, so only what sets in from one view to the next counts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import find_objects, label

from ..checks import Array
from ..geometry import Geometry

_THUMBNAIL = 16, 96
_EXPOSURE = 0.2  # in line integrals: a fifth more or less light


@dataclass(frozen=True, eq=False)
class Views:
    levels: Array  # [view, 2]: the line integrals of the brightest and of the darkest part
    faults: dict[str, list[int]]  # by what is wrong with them
    closes: bool  # whether the last view repeats the first, though its pose is a step short

    @property
    def faulty(self) -> list[int]:
        return sorted(view for views in self.faults.values() for view in views)


def check_views(data: np.ndarray, geometry: Geometry) -> Views:
    """`data` is `[view, row, col]` line integrals."""
    rows, cols = (1 + size // most for size, most in zip(data.shape[1:], _THUMBNAIL, strict=True))
    small = data[:, rows // 2 :: rows, cols // 2 :: cols].reshape(len(data), -1)
    levels = np.quantile(small, [0.02, 0.98], axis=1).T
    if len(data) < 6:
        return Views(levels, {}, False)
    flicker = float(np.median(np.abs(np.diff(levels[:, 0]))))
    margin = max(_EXPOSURE, 8 * flicker, 0.05 * np.median(np.diff(levels)))

    def dark(level: Array, usual: Array) -> bool:
        # With no air in view, the object alone can darken all of it, though not tenfold at once.
        least = margin if usual[0] < 0.25 * usual[1] else max(margin, 2.3, usual[1])
        return bool(level[0] - usual[0] > least and level[1] - usual[1] > margin / 2)

    def saturated(level: Array, usual: Array) -> bool:
        return bool(level[0] < min(usual[0], 0) - margin)

    def empty(level: Array, usual: Array) -> bool:
        return bool(level[1] - max(level[0], 0) / 2 < 0.1 * usual[1] > 0)

    sources = geometry.poses().source
    climbs = np.median(np.abs(np.diff(sources[:, 2]))) > 1e-4 * np.ptp(sources[:, 0])

    def vanished(view: int, other: int) -> bool:
        return not climbs and _vanished(data[view], data[other])  # a helix passes the object by

    faults = {
        "blank or much too dark": _sudden(levels, dark, lambda view, other: True),
        "saturated or much too bright": _sudden(levels, saturated, lambda view, other: True),
        "without the object": _sudden(levels, empty, vanished),
    }
    repeats, closes = _repeats(small, sources)
    faults["the same as the view before"] = [v for v in repeats if levels[v, 1] > levels[v, 0]]
    named: set[int] = set()
    for kind, views in faults.items():
        faults[kind] = [view for view in views if view not in named]
        named.update(views)
    return Views(levels, {kind: views for kind, views in faults.items() if views}, closes)


def _runs(flags: np.ndarray) -> list[range]:
    return [range(run.start, run.stop) for (run,) in find_objects(label(flags)[0])]


def _sudden(
    levels: Array, differs: Callable[[Array, Array], bool], confirmed: Callable[[int, int], bool]
) -> list[int]:
    """The runs of views that differ from the usual one, and as much from each view beside them."""
    usual, found = np.median(levels, axis=0), list[int]()
    for run in _runs(np.array([differs(level, usual) for level in levels])):
        ends = [(run[0], run[0] - 1), (run[-1], run[-1] + 1)]
        ends = [(view, other) for view, other in ends if 0 <= other < len(levels)]
        if ends and all(differs(levels[a], levels[b]) and confirmed(a, b) for a, b in ends):
            found += run
    return found


def _vanished(image: np.ndarray, other: np.ndarray) -> bool:
    """Whether the object in `other` is gone from all of `image`, and did not leave by a border."""
    for axis in (0, 1):
        here, there = image.mean(axis), other.mean(axis)
        weights = np.maximum(there - there.max() / 4, 0)
        if np.quantile(here, 0.99) > there.max() / 4 or not weights.any():
            return False
        middle = np.average(np.arange(len(there)) + 0.5, weights=weights) / len(there)
        if len(there) > 8 and not 0.2 < middle < 0.8:
            return False
    return True


def _repeats(small: np.ndarray, sources: Array) -> tuple[list[int], bool]:
    count = len(small)

    def change(one: int, other: int) -> float:
        return float(np.linalg.norm(small[one % count] - small[other % count]))

    changes = np.array([change(view, view + 1) for view in range(count)])
    steps = np.linalg.norm(np.roll(sources, -1, 0) - sources, axis=1)
    usual, step = np.median(changes[:-1]), np.median(steps[:-1])
    even = np.abs(steps - step) < step / 4
    # Fresh noise hides a stage that stuck, unless the other views follow one another closely.
    close = usual < np.median([change(view, view + count // 5) for view in range(count)]) / 2
    still = (changes == 0) & (steps > step / 4)
    still |= (changes < usual / 4) & even & np.roll(even, 1) & np.roll(even, -1) & close
    still[-1] &= even[-1] and np.ptp(sources[:, 2]) < step / 10
    found = []
    for run in _runs(still) if count >= 12 else ():
        # Views either side of a plane of symmetry are alike too, but then so are the next two.
        around = *changes[[run[0] - 1, (run[-1] + 1) % count]], change(run[0] - 1, run[-1] + 2)
        if min(around) > max(usual / 2, 4 * changes[run].max()) and len(run) <= count / 4:
            found += [view + 1 for view in run]
    return [view for view in found if view < count], count in found
