"""The presets. docs/quality.md shows what each ingredient is worth."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..geometry import Grid
from ..layer.sampling import Sampling
from .settings import Settings


@dataclass(frozen=True)
class Recipe:
    """Attenuation is in units of the object's typical value."""

    steps: int = 1000
    fraction: float = 1 / 8
    most_samples: int = 1 << 18
    sampling: Sampling = "stratified"
    subset: int | None = 30  # views per step
    filtered: bool = True
    rate: float = 1e-2
    mlp_rate: float = 1e-2
    betas: tuple[float, float] = (0.9, 0.99)
    decay: bool = True
    sharpness: float = 10.0  # of the softplus; 0 for none
    weight: float = 0.01  # of the prior, without noise
    noise_weight: float = 0.0
    smoothing: float = 1e-3
    edge: float | None = None
    levels: int = 8
    features: int = 2
    width: int = 16
    depth: int = 1
    table_size: int = 1 << 21
    aligned: bool = True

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

    def rate_factor(self, step: int) -> float:
        if not self.decay:
            return 1.0
        return min(1, (step + 1) / 20) * (1 + math.cos(math.pi * step / self.steps)) / 2


def recipe_for(settings: Settings, grid: Grid) -> Recipe:
    recipe = Recipe()
    return replace(recipe, steps=settings.steps or recipe.steps)
