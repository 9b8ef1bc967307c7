"""The constants of each preset. docs/figures.md shows what each ingredient is worth."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..layer.sampling import Sampling
from .settings import Settings


@dataclass(frozen=True, kw_only=True)
class Course:
    """What a preset hands to the recipe as it is. Checkpoints store every field."""

    steps: int = 400
    prior: str = "tv"  # "none", "learned", or "own" for the user's
    relaxing: float = 0.7  # the share of the steps over which the prior's weight falls
    fraction: float = 1 / 2
    balance: int | None = 1 << 18  # see `sample_size`
    sampling: Sampling = "stratified"
    smoothing: float = 1e-3
    rate: float = 3e-2  # of hash tables
    mlp_rate: float = 1e-2
    momentum: float = 0.5  # more would carry a voxel to and fro across the prior's kink
    beta2: float = 0.99  # Adam's; `momentum` is its first


@dataclass(frozen=True, kw_only=True)
class Preset(Course):
    """Attenuation is in units of the object's typical value."""

    coarse_share: float = 0.2  # of the steps, taken on voxels twice as large
    most_subvoxels: int = 1 << 21
    subset: int | None = 30  # the most views in a step
    knee: float | None = 0.33  # a factor on the ramp's knee; None for the whole ramp
    weight: float = 3.2  # a factor on the prior's weight
    first_weight: float = 1.0  # the least to start from, as that for noise of so many voxels
    model_error: float = 0.05  # of a line integral, in voxels: the least that counts as noise
    sharpness: float = 10.0  # of the softplus; 0 for none
    descent_steps: int = 28  # in place of `steps`, with the learned prior
    averaged: float = 0.4  # the share of those whose mean is the result
    searches: bool = True  # whether a trial chooses its strength
    solver_steps: int = 100  # in place of `steps`, with total variation chosen by a trial
    compact: bool = False  # see `DescentRecipe`
    levels: int | None = 6  # None for `HashGrid`'s own sizes
    features: int = 2
    width: int = 16
    depth: int = 1
    table_size: int = 1 << 23

    @staticmethod
    def of(settings: Settings, geometry: Geometry, grid: Grid) -> "Preset":
        preset = _PRESETS[settings.preset]
        if settings.model != "hash":
            preset = replace(preset, mlp_rate=_RATES[settings.model], momentum=0.9)
        if settings.projector == "leap":  # on the CPU it takes voxels of only 0.5 to 2 pixels
            preset = replace(preset, coarse_share=0, most_subvoxels=0)
        large = math.prod(grid.shape) > _MOST_NODES
        preset = replace(preset, compact=large and can_compact(settings, grid))
        fits = settings.model == "hash" and (preset.compact or not large)
        if preset.prior == "tv" and fits and _is_resolved(geometry, grid):
            preset = replace(preset, prior="learned")
        if settings.prior is not None:
            preset = replace(
                preset, prior=settings.prior if isinstance(settings.prior, str) else "own"
            )
        if settings.prior_weight == 0 or preset.prior == "none":
            preset = replace(preset, prior="none", weight=0)
        steps = preset.descent_steps if preset.prior == "learned" else preset.steps
        return replace(preset, steps=settings.steps or steps)

    def subsets(self, geometry: Geometry) -> int:
        return math.ceil(geometry.num_views / (self.subset or geometry.num_views))

    def refined(self, grid: Grid, geometry: Geometry) -> Grid:
        """`grid` with its voxels halved, longest sides first, until they are well under a pixel."""
        pixel, spacing = np.array(default_grid(geometry).spacing), np.array(grid.spacing)
        parts = np.ones(grid.ndim, int)
        while (wide := (spacing / parts > 0.7 * pixel) & (parts < _MOST_PARTS)).any():
            wide &= spacing / parts > 0.7 * (spacing / parts)[wide].max()
            if grid.runs.count * math.prod((parts << wide).tolist()) > self.most_subvoxels:
                break
            parts <<= wide
        if parts.max() == 1:
            return grid
        fov = grid.fov
        if isinstance(fov, torch.Tensor):
            for axis, count in enumerate(parts.tolist()):
                fov = fov.repeat_interleave(count, axis)
        return Grid((parts * grid.shape).tolist(), spacing / parts, grid.center, fov)

    def arguments(self, model: str, grid: Grid, seed: int) -> dict[str, Any]:
        """Those of the network. A hash grid's finest level has a node on each voxel."""
        cells = max(2, max(grid.shape) - 1)
        if model == "tcnn":
            return {"dim": grid.ndim, "resolution": max(grid.shape), "seed": seed}
        if model == "fourier" and grid.ndim == 3:
            # So few waves in a volume leave out its broad features, unless most of them are slow.
            return {"dim": 3, "sigma": max(2.0, max(grid.shape) / 50)}
        if model != "hash":
            return {"dim": grid.ndim}
        extent = [(size - 1) / cells for size in grid.shape[::-1]]
        arguments = {"dim": grid.ndim, "max_resolution": cells, "extent": extent}
        if self.levels is None:
            return arguments | {"base_resolution": min(16, cells)}
        names = "levels", "features", "width", "depth", "table_size"
        sizes = {name: getattr(self, name) for name in names}
        return arguments | sizes | {"base_resolution": min(8, cells)}


def can_compact(settings: Settings, grid: Grid) -> bool:
    """An image gains little, beside the network's layers. LEAP takes only a whole volume."""
    return grid.ndim == 3 and settings.projector == "native"


def _is_resolved(geometry: Geometry, grid: Grid) -> bool:
    """The learned prior was not trained to fill in voxels that the pixels cannot resolve."""
    return max(default_grid(geometry).spacing[-2:]) <= _WIDEST_PIXEL * min(grid.spacing[-2:])


def sample_size(voxels: int, fraction: float, balance: int | None) -> int:
    """That fraction of the voxels, but at most the geometric mean of their number and `balance`.

    A sampled voxel costs several evaluated ones, and more again where the prior is streamed.
    """
    count = math.ceil(fraction * voxels)
    return count if balance is None else min(count, math.isqrt(voxels * balance))


_MOST_NODES = 1 << 25  # as floats, of which the learned prior holds about eight copies
_WIDEST_PIXEL = 1.2  # in voxels
_MOST_PARTS = 4  # of a voxel along an axis
_RATES = {"siren": 1e-4, "fourier": 1e-3, "tcnn": 1e-2}
_PRESETS = {
    "fast": Preset(
        steps=120,
        descent_steps=8,
        solver_steps=40,
        searches=False,
        coarse_share=0.3,
        most_subvoxels=1 << 19,
        balance=1 << 17,
    ),
    "default": Preset(),
    "best": Preset(
        steps=1200,
        descent_steps=90,
        solver_steps=300,
        averaged=0.75,
        most_subvoxels=1 << 25,
        balance=1 << 20,
    ),
    "paper": Preset(
        steps=1000,
        coarse_share=0,
        most_subvoxels=0,
        fraction=1 / 16,
        balance=None,
        sampling="uniform",
        subset=None,
        knee=None,
        prior="none",
        sharpness=0,
        rate=1e-3,
        mlp_rate=1e-3,
        momentum=0.9,
        beta2=0.999,
        levels=None,
    ),
}
