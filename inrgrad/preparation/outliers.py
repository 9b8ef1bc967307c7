"""Finding bad pixels from the views alone: they stand out from their neighbours in all of them.

So does what the object holds still: a wire on the axis, a tube about it, or a thin level sheet. A
tube's shadow has a tail on its inner side. The others add to what lies behind them, and a dead
pixel does not follow that.
"""

from collections.abc import Callable

import numpy as np

_WIDEST = 8  # adjacent pixels
_THIN = 2  # pixels: no wire so thin stops the beam
_DEAD = np.log(100)  # in line integrals: under a hundredth of the light beside it


def outliers(
    sample: np.ndarray, measured: bool, near_axis: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The bad pixels of a `[view, row, col]` sample of line integrals.

    Args:
        measured: whether they come from intensities, and so have their true scale.
        near_axis: given the suspects, says where the object could stand still instead.
    """
    bad = np.zeros(sample.shape[1:], bool)
    if len(sample) < 6 or sample.shape[2] < 16:
        return bad
    mean = sample.mean(0)
    some = mean[:: 1 + len(mean) // 64]
    low, high = np.quantile(some, [0.05, 0.9])
    least = max(0.15 * (high - low), 12 * float(np.median(np.abs(np.diff(some)))))
    least = max(least, 0.1 if measured else 1e-3 * float(np.abs(some).max()))
    doubtful = []
    for width, row, col in _sharp_runs(mean, least):
        inside = col[:, None] + np.arange(width)
        own = sample[:, row[:, None], inside]
        beside = _mirrored(col[:, None] + [-1, width], sample.shape[2])
        sides = sample[:, row[:, None], beside]
        above, below = own.min(2) - sides.max(2), sides.min(2) - own.max(2)
        frozen = sides.std(0).min(1) > np.maximum(4 * own.std(0).max(1), least / 4)
        often = np.maximum((above > least / 2).mean(0), (below > least / 2).mean(0))
        steady = often >= np.where(frozen, 0.5, 0.8)
        # With one side only, a pixel may merely be the last of the air or the first of a mount.
        within = (col > 1) & (col + width + 1 < sample.shape[2])
        dead = (np.median(above, 0) > _DEAD) & measured
        sure = steady & (dead | frozen & within) & (width <= _THIN)
        bad[row[sure, None], inside[sure]] = True
        rest = steady & within & ~sure
        if rest.any():
            doubtful.append((row[rest, None], inside[rest]))
    bad[_dead_rows(sample, mean, least, measured)] = True
    suspects = bad.copy()
    for run in doubtful:
        suspects[run] = True
    if doubtful:
        still = near_axis(suspects)
        for row, inside in doubtful:
            away = ~still[row, inside].any(1)
            bad[row[away], inside[away]] = True
    if len(bad) >= 8:  # where the object's edges cross a bad column, they hide it
        bad[:, bad.mean(0) > 0.6] = True
    return bad


def _mirrored(index: np.ndarray, size: int) -> np.ndarray:
    return size - 1 - np.abs(size - 1 - np.abs(index))


def _sharp_runs(image: np.ndarray, least: float) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """For each width, the rows and first columns of runs that leave a smooth line at both ends."""
    cols, found = image.shape[1], []
    starts = np.abs(np.diff(image, prepend=image[:, 1:2])) > least
    rows, firsts = np.nonzero(starts)
    for width in range(1, _WIDEST + 1):
        fits = (firsts + width <= cols) & ((firsts > 0) | (width == 1))
        row, col = rows[fits], firsts[fits]
        line = image[row[:, None], _mirrored(col[:, None] + np.arange(-2, width + 2), cols)]
        own, sides = line[:, 2:-2], line[:, [1, -2]]
        step = np.maximum(own.min(1) - sides.max(1), sides.min(1) - own.max(1))
        # Of the two slopes the lesser counts, since the other may end on another bad pixel.
        slope = np.abs(line[:, [0, -1]] - sides).min(1)
        sharp = step > np.maximum(least, 5 * np.maximum(slope, np.ptp(sides, axis=1)))
        if sharp.any():
            found.append((width, row[sharp], col[sharp]))
    return found


def _dead_rows(sample: np.ndarray, mean: np.ndarray, least: float, measured: bool) -> list[int]:
    """Whole rows that stand out and show nothing of what the rows beside them do."""
    found: list[int] = []
    if len(mean) < 5:
        return found
    for width, _, firsts in _sharp_runs(
        np.median(mean[:, :: 1 + mean.shape[1] // 64], 1)[None], least
    ):
        for first in firsts:
            own = sample[:, first : first + width]
            sides = sample[:, _mirrored(np.array([first - 1, first + width]), len(mean))]
            above = np.quantile(own.min(1) - sides.max(1), 0.1)
            frozen = above > least / 2 and own.std() < sides.std((0, 2)).min() / 4
            # A gap between two parts that fill the view is level too, but not free of noise.
            stuck = np.ptp(own) == 0 and 0 < first < len(mean) - width and own.any()
            if frozen or stuck or (measured and width <= _THIN and above > _DEAD):
                found += range(first, first + width)
    return found
