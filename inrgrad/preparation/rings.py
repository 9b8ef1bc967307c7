"""Removing the offsets that single detector pixels add to every view, which make rings."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

_ARCS = 7
_WIDTH = (1, 9)  # of the medians: stripes of up to four columns are removed


def remove_stripes(projections: np.ndarray) -> None:
    """Change `[view, row, col]` line integrals in place.

    A stripe is what stands out from the neighbouring columns in most arcs of the scan. The object's
    details move from arc to arc and are kept, but for thin ones that are centred on the axis.
    """
    arcs = np.array_split(projections, min(_ARCS, len(projections)))
    projections -= np.median([_narrow(arc.mean(0)) for arc in arcs], axis=0)


def _narrow(image: np.ndarray) -> np.ndarray:
    # A median passes whatever is monotonic, so it would miss a faint stripe on a slope.
    level = image - gaussian_filter1d(median_filter(image, _WIDTH), 2.0, mode="nearest")
    return level - median_filter(level, _WIDTH)
