"""From the views that were fitted to all of a scan's, against the fit's object."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..problem.levels import Level
from ..scan import Scan, copied_views
from .fit import Fit
from .rings import narrow, unmirrored, without_edges
from .thresholds import Thresholds as T
from .unknowns import COLUMNS, Unknowns
from .views import Views

_BATCH = 1 << 21  # readings


def own_values(fit: Fit, scan: Scan, whole: Unknowns, fitted: np.ndarray) -> None:
    """Fill in `whole.own`, which is for every view. `fitted` are the views that `fit` has."""
    whole.own[fitted], names = fit.unknowns.own, [COLUMNS[index] for index in whole.free_own]
    others = np.setdiff1d(np.arange(len(whole.own)), fitted)
    for batch, some, unknowns in _batches(fit, scan, whole, others) if names else ():
        x, y, error = fit.volume, fit.level.binned(some.projections), np.inf
        for _ in range(T.own_steps):
            views = Views(y, unknowns, fit.level, fit.pixels, fit.level.counted(some.mask))
            residual = views.residual(x)
            slopes = views.pose_derivatives(x, names) | views.reading_derivatives(residual, names)
            normals, noise = views.normals(residual, slopes)
            whole.own[batch] = unknowns.own = unknowns.own + unknowns.own_step(normals[-1], noise)
            if noise > (1 - T.own_settled) * error:
                break
            error = noise


def pixel_offsets(fit: Fit, scan: Scan, whole: Unknowns) -> Tensor:
    """What each pixel of the whole detector adds to its readings."""
    level, pixels = fit.level, fit.level.unbinned(fit.pixels[None])[0]
    gradient, weights = pixels.new_zeros(2, *pixels.shape)
    for _, some, unknowns in _batches(fit, scan, whole, np.arange(len(whole.own))):
        views = Views(
            some.projections, unknowns, Level.of(scan.geometry, 1, level.grid), pixels, some.mask
        )
        predicted = level.unbinned(level.projector(views.geometry)(fit.volume))
        gradient += (views.masked(predicted - views.integrals) * views.slope).sum(0)
        weights += views.masked(views.slope.square()).sum(0)
    pixels = unmirrored(narrow(pixels - gradient / weights.clamp(min=1e-30), 1), views.geometry)
    return (pixels if fit.level.binning == 1 else without_edges(pixels)).cpu()


def _batches(fit: Fit, scan: Scan, whole: Unknowns, views: np.ndarray) -> Iterator[tuple]:
    """Some of the views at a time, with their readings and their unknowns."""
    count = max(2, _BATCH // scan.projections[0].numel())
    for batch in (views[first : first + count] for first in range(0, len(views), count)):
        unknowns = whole.for_views(whole.turntable.select(batch), whole.own[batch])
        yield batch, copied_views(scan, batch, fit.pixels.device), unknowns
