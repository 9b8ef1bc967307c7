"""What a preset comes to for one scan: an untrained field, and every number of its training."""

import math
from contextlib import nullcontext
from dataclasses import dataclass

import torch

from ..geometry import Grid
from ..geometry.coverage import support_grid
from ..layer.sampling import Sampling
from ..models.network import Network
from ..scan import Scan
from .budget import estimate
from .calibration import Calibration
from .field import Field
from .presets import Preset
from .settings import Settings


@dataclass(frozen=True)
class Recipe:
    """Checkpoints store it, so a new field needs a default that keeps a stored run's course.

    Fields without a comment are the `Preset`'s.
    """

    steps: int
    coarse_steps: int  # the first, on voxels twice as large
    subsets: int  # of the views, taken in turn
    knee: float  # of the ramp filter, in cycles per pixel
    gain: float  # on the mean over views of the data term
    weight: float  # on the mean total variation per mm, in mm
    depth: float | None  # with weighted least squares, the line integral whose weight is 1
    fraction: float
    balance: int | None
    sampling: Sampling
    smoothing: float
    rate: float
    mlp_rate: float
    momentum: float
    memory: float

    def rate_factor(self, step: int) -> float:
        """A short warm-up, then half a cosine."""
        warmth = min(1.0, (step + 1) / min(10, self.steps / 10))
        return warmth * (1 + math.cos(math.pi * step / self.steps)) / 2


def recipe_for(
    scan: Scan, grid: Grid, settings: Settings, preset: Preset | None = None
) -> tuple[Field, Recipe]:
    preset, geometry = preset or Preset.of(settings), scan.geometry
    support = support_grid(scan, grid)
    estimate(geometry, support, settings).require_within(settings.limit(), settings.torch_device())
    support = preset.refined(support, geometry)
    units, views = Calibration.of(scan, support), geometry.num_views
    knee = 0.5
    if preset.knee:
        knee = min(knee, preset.knee * views / (math.pi * max(geometry.det_shape)))
    factor = 1.0 if settings.prior_weight is None else settings.prior_weight
    shared = (
        "fraction",
        "balance",
        "sampling",
        "smoothing",
        "rate",
        "mlp_rate",
        "momentum",
        "memory",
    )
    recipe = Recipe(
        steps=preset.steps,
        coarse_steps=round(preset.coarse_share * preset.steps),
        subsets=preset.subsets(geometry),
        knee=knee,
        gain=1 / (units.stiffness * units.attenuation**2),
        weight=factor * preset.weight * _prior_weight(preset, units, support, knee, views),
        depth=units.depth if settings.weighted else None,
        **{name: getattr(preset, name) for name in shared},
    )
    return _new_field(preset, settings, grid, support, units), recipe


def _prior_weight(preset: Preset, units: Calibration, grid: Grid, knee: float, views: int) -> float:
    """The variance of the noise over the deviation of the signal, as in Bayesian shrinkage."""
    noise = math.hypot(units.noise, preset.model_error * max(grid.spacing) * units.attenuation)
    # What a backprojection through this filter makes of that noise, times the size of a pixel.
    streaks = math.pi * noise / units.attenuation * knee * math.sqrt((1 - 4 * knee / 3) / views)
    return streaks * noise / max(units.detail, noise)


def _new_field(
    preset: Preset, settings: Settings, grid: Grid, support: Grid, units: Calibration
) -> Field:
    arguments = preset.arguments(settings.model, support, settings.seed)
    shape = units.attenuation, preset.sharpness, arguments.get("max_resolution")
    device = settings.torch_device()
    # tiny-cuda-nn builds on the current GPU.
    place = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    with torch.random.fork_rng([]), place:
        torch.default_generator.manual_seed(settings.seed)
        field = Field(settings.model, arguments, grid, support, *shape)
    if isinstance(field.network, Network):
        biases = [p for name, p in field.network.named_parameters() if name.endswith("bias")]
        with torch.no_grad():  # start from a uniform volume of the right mass
            if settings.model == "hash":
                for bias in biases:
                    bias.zero_()
            biases[-1].fill_(units.mean / units.attenuation)
    return field
