"""Telling raw intensities from line integrals, and the level of the open beam."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d


def looks_raw(projections: np.ndarray) -> bool:
    """Whether `[..., col]` values are high at both sides and lower between, at any scale."""
    cols = projections.shape[-1]
    lines = np.nan_to_num(projections.reshape(-1, cols).astype(np.float32), posinf=0, neginf=0)
    profile, edge = lines.mean(0, dtype=np.float64), max(1, cols // 25)
    side = min(np.median(profile[:edge]), np.median(profile[-edge:]))
    middle = profile[cols // 4 : cols - cols // 4].mean()
    return bool(side > 0.6 * profile.max() > 0 and side > 1.005 * middle)


def open_beam_level(images: np.ndarray) -> float:
    """The middle of the brightest plateau of `[view, row, col]` intensities."""
    lines = np.nan_to_num(images[:, :: 1 + images.shape[1] // 64].astype(np.float32), posinf=0)
    smooth = uniform_filter1d(median_filter(lines, (1, 1, 3)), 3, axis=-1)
    level = float(np.quantile(smooth, 0.99))
    bright = (smooth > 0.9 * level)[..., 1:]
    if not bright.any():
        return 1.0
    noise = float(np.median(np.abs(np.diff(lines)[bright])))  # about one standard deviation
    for _ in range(8):  # the highest values are air plus noise: slide down to the peak of air
        level = float(np.median(smooth[smooth >= level - 1.5 * noise]))
    return level
