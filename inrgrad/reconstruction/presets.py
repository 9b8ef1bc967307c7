"""The constants of each preset. docs/quality.md shows what each ingredient is worth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..geometry import Geometry, Grid
from ..geometry.coverage import default_grid
from ..layer.sampling import Sampling


@dataclass(frozen=True)
class Preset:
    """Attenuation is in units of the object's typical value."""

    steps: int = 600
    coarse_share: float = 0.4  # of the steps, taken on voxels twice as large
    most_subvoxels: int = 1 << 21
    fraction: float = 1 / 8
    most_samples: int = 1 << 18
    sampling: Sampling = "stratified"
    subset: int | None = 30  # views per step
    knee: float | None = 1.0  # times the frequency at which the views part; None for a full ramp
    rate: float = 1e-2
    mlp_rate: float = 1e-2
    decay: bool = True
    momentum: float = 0.9
    sharpness: float = 10.0  # of the softplus; 0 for none
    weight: float = 1.0
    model_error: float = 0.05
    smoothing: float = 1e-3
    edge: float | None = None
    levels: int = 8
    features: int = 2
    width: int = 16
    depth: int = 1
    table_size: int = 1 << 21

    def refined(self, grid: Grid, geometry: Geometry) -> Grid:
        """`grid` with its voxels halved, longest sides first, until the detector cannot tell."""
        pixel, spacing = np.array(default_grid(geometry).spacing), np.array(grid.spacing)
        parts = np.ones(grid.ndim, int)
        while (wide := spacing / parts > 0.7 * pixel).any():
            wide &= spacing / parts > 0.7 * (spacing / parts)[wide].max()
            if grid.runs.count * math.prod((parts << wide).tolist()) > self.most_subvoxels:
                break
            parts <<= wide
        fov = grid.fov
        if isinstance(fov, torch.Tensor):
            for axis, count in enumerate(parts.tolist()):
                fov = fov.repeat_interleave(count, axis)
        return Grid((grid.shape * parts).tolist(), spacing / parts, grid.center, fov)

    def arguments(self, model: str, grid: Grid, seed: int) -> dict[str, Any]:
        """Those of the network."""
        cells = max(2, max(grid.shape) - 1)
        if model == "tcnn":
            return {"dim": grid.ndim, "resolution": max(grid.shape), "seed": seed}
        if model != "hash":
            return {"dim": grid.ndim}
        sizes = {name: getattr(self, name) for name in ("levels", "features", "width", "depth")}
        resolutions = {"base_resolution": min(8, cells), "max_resolution": cells}
        return {"dim": grid.ndim, **sizes, **resolutions, "table_size": self.table_size}


PRESETS = {name: Preset() for name in ("fast", "default", "best", "paper")}
