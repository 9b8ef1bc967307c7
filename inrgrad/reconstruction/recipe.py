"""What a preset comes to for one scan: an untrained field, and every number of its training."""

import math
from contextlib import nullcontext
from dataclasses import dataclass

import torch

from ..geometry import Grid
from ..geometry.coverage import support_grid
from ..layer.sampling import Sampling
from ..scan import Scan
from .calibration import Calibration
from .field import Field
from .presets import PRESETS, Preset
from .settings import Settings


@dataclass(frozen=True)
class Recipe:
    """Checkpoints store it. A new field needs a default that keeps a stored run's course."""

    steps: int
    coarse_steps: int  # the first, on voxels twice as large
    fraction: float
    most_samples: int
    sampling: Sampling
    subsets: int
    knee: float  # of the ramp filter, in cycles per pixel
    gain: float  # on the mean over views of the data term
    depth: float | None  # with weighted least squares, the line integral whose weight is 1
    weight: float  # on the mean total variation per mm, in mm
    smoothing: float
    edge: float | None
    rate: float  # of hash tables
    mlp_rate: float
    momentum: float
    decay: bool

    def rate_factor(self, step: int) -> float:
        """A short warm-up, then half a cosine."""
        if not self.decay:
            return 1.0
        warmth = min(1.0, (step + 1) / min(10, self.steps / 10))
        return warmth * (1 + math.cos(math.pi * step / self.steps)) / 2


def recipe_for(
    scan: Scan, grid: Grid, settings: Settings, preset: Preset | None = None
) -> tuple[Field, Recipe]:
    preset, geometry = preset or PRESETS[settings.preset], scan.geometry
    support = preset.refined(support_grid(scan, grid), geometry)
    units, views = Calibration.of(scan, support), geometry.num_views
    knee = 0.5
    if preset.knee:
        knee = min(0.5, preset.knee * views / (math.pi * max(geometry.det_shape)))
    error = math.hypot(units.noise / units.attenuation, preset.model_error * max(support.spacing))
    # What that error in each ray leaves in a backprojection through this filter, times a pixel.
    streaks = math.pi * error * knee * math.sqrt((1 - 4 * knee / 3) / views)
    factor = 1.0 if settings.prior_weight is None else settings.prior_weight
    steps = settings.steps or preset.steps
    recipe = Recipe(
        steps=steps,
        coarse_steps=round(preset.coarse_share * steps),
        fraction=preset.fraction,
        most_samples=preset.most_samples,
        sampling=preset.sampling,
        subsets=math.ceil(views / (preset.subset or views)),
        knee=knee,
        gain=1 / (units.stiffness * units.attenuation**2),
        depth=units.depth if settings.weighted else None,
        weight=factor * preset.weight * streaks,
        smoothing=preset.smoothing,
        edge=preset.edge,
        rate=preset.rate,
        mlp_rate=preset.mlp_rate,
        momentum=preset.momentum,
        decay=preset.decay,
    )
    arguments = preset.arguments(settings.model, support, settings.seed)
    device = settings.torch_device()
    # tiny-cuda-nn builds on the current GPU.
    with torch.random.fork_rng([]), torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        torch.default_generator.manual_seed(settings.seed)
        cells = arguments.get("max_resolution")
        field = Field(settings.model, arguments, grid, support, units.attenuation, preset.sharpness, cells)
    if settings.model == "hash":
        with torch.no_grad():
            for m in field.network.mlp[::2]:
                m.bias.zero_()
            field.network.mlp[-1].bias.fill_(units.mean / units.attenuation)
    return field, recipe
