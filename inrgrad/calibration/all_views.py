"""From the views that were fitted to all of a scan's, against the fit's object."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..checks import Array
from ..physics.alignment import Stage
from ..scan import Scan
from .fit import Fit
from .levels import Level
from .rings import narrow, without_edges, without_patches
from .views import Views, joined, normals_in_halves

_BATCH = 1 << 21  # readings
_MOST_STEPS, _SETTLED = 10, 1e-2  # the share of the error below which a gain ends them


def own_values(fit: Fit, scan: Scan, stage: Stage, fitted: np.ndarray) -> Array:
    """`Unknowns.own` of every view. `fitted` are the views that `fit` has."""
    own = np.zeros((scan.geometry.num_views, fit.unknowns.own.shape[1]))
    own[fitted] = fit.unknowns.own
    if not len(fit.unknowns.free_own):
        return own
    level, x, names = fit.level, fit.volume, fit.unknowns.own_names()
    for batch in _batches(np.setdiff1d(np.arange(len(own)), fitted), scan):
        part, y = stage.select(batch), level.binned(_on_cpu(scan, batch))
        unknowns, error = fit.unknowns.for_views(part, own[batch]), np.inf
        for _ in range(_MOST_STEPS):
            views = Views(y, part, level, unknowns.table(), fit.pixels, fit.largest)
            residual = views.residual(x)
            slopes = views.pose_derivatives(x, names) | views.reading_derivatives(residual, names)
            normals, noise = joined(normals_in_halves(residual, slopes, level), level)
            unknowns = replace(unknowns, own=unknowns.own + unknowns.own_step(normals, noise))
            if noise > (1 - _SETTLED) * error:
                break
            error = noise
        own[batch] = unknowns.own
    return own


def pixel_offsets(fit: Fit, scan: Scan, stage: Stage, own: Array) -> Tensor:
    """What each pixel of the whole detector adds to its readings."""
    level, x = Level.of(scan, 1, fit.level.grid), fit.volume
    pixels = fit.level.unbinned(fit.pixels[None])[0]
    pulls, weights = torch.zeros_like(pixels), torch.zeros_like(pixels)
    for batch in _batches(np.arange(len(own)), scan):
        part = stage.select(batch)
        table = fit.unknowns.for_views(part, own[batch]).table()
        views = Views(_on_cpu(scan, batch), part, level, table, pixels, fit.largest)
        predicted = fit.level.unbinned(fit.level.projector(views.geometry)(x))
        pulls += ((predicted - views.integrals) * views.slope).sum(0)
        weights += views.slope.square().sum(0)
    pixels = without_patches(narrow(pixels - pulls / weights, 1))
    return pixels if fit.level.binning == 1 else without_edges(pixels)


def _batches(views: np.ndarray, scan: Scan) -> list[np.ndarray]:
    count = max(2, _BATCH // scan.projections[0].numel())
    return [views[first : first + count] for first in range(0, len(views), count)]


def _on_cpu(scan: Scan, views: np.ndarray) -> Tensor:
    return scan.projections[views].to("cpu", torch.float32)
