"""Telling raw intensities from line integrals, and the level of the open beam."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

OPAQUE = 20.0  # a line integral that no detector measures: two photons in a billion pass


def looks_raw(projections: np.ndarray) -> bool:
    """Whether air is the bright part of `[view, col]` or `[view, row, col]` values, at any scale.

    Air is at both sides, or else it is a level stretch that reaches one border.
    """
    images = _finite(projections)
    profile = images.mean((0, 1), dtype=np.float64)
    sides, middle = sides_and_middle(profile)
    if min(sides) > 0.6 * profile.max() > 0 and min(sides) > 1.005 * middle:
        return True
    lines = [images.mean(1), images.mean(1)[:, ::-1]]
    # An upright rod also gives a level stretch of rows, but not one that is even and opaque.
    for rows in images, images[:, ::-1]:
        if np.quantile(rows[:, 0], 0.1) > max(OPAQUE, 0.9 * np.quantile(rows[:, 0], 0.9)):
            lines.append(rows.mean(2))
    counted = bool(images.max() > OPAQUE and (images == images.round()).all())
    return any(np.mean([_starts_in_air(line, counted) for line in way]) >= 0.5 for way in lines)


def sides_and_middle(profile: np.ndarray) -> tuple[list[float], float]:
    """The levels of a `[col]` profile at its two ends, and in its middle half."""
    cols, edge = len(profile), max(1, len(profile) // 25)
    sides = [float(np.median(end)) for end in (profile[:edge], profile[-edge:])]
    return sides, float(profile[cols // 4 : cols - cols // 4].mean())


def _finite(projections: np.ndarray) -> np.ndarray:
    images = projections.reshape(len(projections), -1, projections.shape[-1])
    images = images[:, :: 1 + images.shape[1] // 128].astype(np.float32)
    return np.nan_to_num(images, copy=False, posinf=0, neginf=0)


def _starts_in_air(line: np.ndarray, counted: bool) -> bool:
    """Whether `line` starts at its highest level, keeps it, and then falls off an edge."""
    if len(line) < 8:
        return False
    noise = float(np.median(np.abs(np.diff(line))))
    line = median_filter(line, 5, mode="mirror")
    top = float(np.median(line[: max(3, len(line) // 25)]))
    drop = top - float(line.min())
    # Line integrals reach zero in air. Of intensities, only counts are trusted to come near it.
    if top <= 0 or (drop > 0.98 * top and not counted):
        return False
    if drop <= 10 * noise or line.max() - top > max(0.1 * drop, 3 * noise):
        return False
    level, fallen = (np.argmax(line < top - by) for by in (max(drop / 40, 2 * noise), drop / 4))
    # The top of a round object's line integrals is a parabola, which gives a ratio of about 3.
    return bool(level >= 3 and fallen < 2 * level)


def open_beam_level(images: np.ndarray) -> float:
    """The middle of the brightest plateau of `[view, row, col]` intensities."""
    lines = np.nan_to_num(images[:, :: 1 + images.shape[1] // 64].astype(np.float32), posinf=0)
    tops = np.quantile(lines, 0.9, axis=(1, 2))
    lines = lines[tops <= 1.2 * abs(np.median(tops))]  # without a view that is saturated
    smooth = uniform_filter1d(median_filter(lines, (1, 1, 3)), 3, axis=-1)
    level = float(np.quantile(smooth, 0.99))
    bright = (smooth > 0.9 * level)[..., 1:]
    if not bright.any():
        return 1.0
    noise = float(np.median(np.abs(np.diff(lines)[bright])))  # about one standard deviation
    for _ in range(8):  # the highest values are air plus noise: slide down to the peak of air
        level = float(np.median(smooth[smooth >= level - 1.5 * noise]))
    return level
