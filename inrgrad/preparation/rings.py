"""Removing the offsets that single detector pixels add to every view, which make rings."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

_ARCS = 7
_WIDTH = (1, 9)  # of the medians: stripes of up to four columns are removed


def remove_stripes(projections: Any) -> None:
    """Change `[view, row, col]` line integrals in place, a view at a time.

    A stripe is what stands out from the neighbouring columns in most arcs of the scan. The object's
    details move from arc to arc and are kept, but for thin ones that are centred on the axis.
    """
    arcs = np.array_split(np.arange(len(projections)), min(_ARCS, len(projections)))
    means: Any = (sum(projections[view] for view in arc) / len(arc) for arc in arcs)
    stripes = np.median([_narrow(mean) for mean in means], axis=0)
    for view in range(len(projections)):
        projections[view] -= stripes


def _narrow(image: np.ndarray) -> np.ndarray:
    # A median passes whatever is monotonic, so it would miss a faint stripe on a slope.
    level = image - gaussian_filter1d(median_filter(image, _WIDTH), 2.0, mode="nearest")
    return level - median_filter(level, _WIDTH)
