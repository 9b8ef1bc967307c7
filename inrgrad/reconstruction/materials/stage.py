"""A scan and its grid at a lower resolution, with the gradient of the filtered data term there."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...geometry import Grid
from ...geometry.extent import default_grid
from ...geometry.grid import compact_mask
from ...layer.ranks import Ranks
from ...losses.least_squares import SLOPE_RESOLUTION
from ...losses.ramp import Ramp, views_per_chunk
from ...physics import Hardening
from ...preparation.selection import Window, spread
from ...scan import Scan
from ..data_step import DataStep
from ..descent import parting
from ..rays import Rays
from ..settings import Settings

_VIEWS = 1.5  # for each voxel along the side of a coarse grid; more only average the noise
_KNEE = 0.25  # at most, in cycles per pixel
_MARGIN = 1.1  # on an estimate of the largest eigenvalue, which is always too low


class Stage:
    """Voxels are `shrink` times as large as those of `support`, and pixels are binned to match.

    With no `shrink` it is the last stage, which has `support` and the whole scan.
    `data` is the scan after the `curve` has been undone. `gain` is the largest eigenvalue of AᵀFA,
    and `haze` the deviation that unit noise in the binned data gives a step of 1 / `gain`.
    `coverage` is the mean eigenvalue over the largest: about the share of patterns that are seen.
    """

    def __init__(
        self,
        scan: Scan,
        support: Grid,
        shrink: float | None,
        settings: Settings,
        curve: Hardening | None,
    ) -> None:
        self.grid, whole = coarser(support, shrink or 1), scan.geometry
        total, side = whole.num_views, max(self.grid.shape)
        views = spread(min(total, math.ceil(_VIEWS * side)) if shrink else total, total)
        pixels = np.divide(self.grid.spacing, default_grid(whole).spacing).min()  # in a voxel
        rows, cols = (1, *whole.det_shape)[-2:]
        binning = min(cols, max(1, math.floor(pixels + 0.25))) if shrink else 1
        window = Window.of((rows, cols), None, None, binning, (False, False))
        geometry = window.geometry(whole.select(views))
        self.binned = math.prod(window.bins)  # pixels in one

        device = settings.torch_device()
        self.data = torch.empty(geometry.shape, dtype=torch.float32, device=device)
        chunk, curve = views_per_chunk(rows * cols, device), curve and curve.to(device)
        for part, picked in zip(
            self.data.split(chunk), torch.from_numpy(views).split(chunk), strict=True
        ):
            images = scan.projections[picked].to(part).reshape(-1, rows, cols)
            images = curve.linearised(images) if curve else images
            part.copy_(functional.avg_pool2d(images, window.bins).view_as(part))

        # LEAP takes only voxels of about a pixel.
        maker = replace(settings, projector="native") if shrink else settings
        self.projector = maker.build_projector(geometry, self.grid)
        knee = min(_KNEE, 2 * parting(geometry))
        self._ramp = Ramp(geometry, SLOPE_RESOLUTION, knee)
        step = DataStep(self.projector, geometry, Rays(self.data), 1.0, knee, Ranks())
        gain, mean, haze = step.response().tolist()
        self.gain, self.haze = _MARGIN * gain, haze / (_MARGIN * gain)
        self.coverage = mean / gain
        self.inside = compact_mask(self.grid).to(self.data).contiguous()
        self.rates = [min(self.grid.spacing) / side for side in self.grid.spacing]

    def filtered(self, data: Tensor) -> Tensor:
        """F times `data`."""
        chunk = views_per_chunk(data[0].numel(), data.device)
        result, views = torch.empty_like(data), torch.arange(len(data), device="cpu")
        for part, source, picked in zip(
            *(a.split(chunk) for a in (result, data, views)), strict=True
        ):
            part.copy_(self._ramp(source, picked))
        return result


def coarser(grid: Grid, shrink: float) -> Grid:
    """Over the same region. Short sides of a voxel grow first, and no part of a mask is lost."""
    if shrink == 1:
        return grid
    counts = np.ceil(np.divide(grid.extent, shrink * min(grid.spacing)) - 1e-6).astype(int)
    shape = np.clip(counts, np.minimum(grid.shape, 3), grid.shape).tolist()
    fov = grid.fov
    if isinstance(fov, Tensor):
        pool = functional.adaptive_max_pool2d if grid.ndim == 2 else functional.adaptive_max_pool3d
        fov = pool(fov[None].float(), shape)[0] > 0
    return Grid(shape, np.divide(grid.extent, shape), grid.center, fov)


def resampled(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """On another grid over the same region."""
    mode = "bilinear" if x.ndim == 2 else "trilinear"
    return functional.interpolate(x[None, None], shape, mode=mode)[0, 0]
