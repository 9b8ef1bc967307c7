"""What a preset comes to for one scan: an untrained field, and every number of its training."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import torch

from ..geometry import Geometry, Grid
from ..memory import format_size
from ..models.network import Network
from ..scan import Scan
from .budget import compacted_to_fit, estimate
from .descent import DescentRecipe, parting
from .field import Field
from .materials.recipe import materials_recipe
from .materials.segmenting import MaterialsRecipe
from .nodes import node_field
from .presets import Course, Preset
from .primal_dual import PrimalDualRecipe
from .rays import Weighting
from .settings import Settings
from .support import chosen_support
from .trial import Trial
from .units import Units

_LIFT = 4.0  # in cycles across the detector


@dataclass(frozen=True, kw_only=True)
class Recipe(Course):
    """Checkpoints store it, so a new field needs a default that keeps a stored run's course."""

    coarse_steps: int  # the first, on voxels twice as large
    subsets: int  # of the views, taken in turn
    knee: float  # of the ramp filter, in cycles per pixel
    gain: float  # on the mean over views of the data term
    weight: float  # on the prior's mean term per mm, in mm
    first_weight: float  # in the same units
    lift: float = 0.0  # added to the ramp filter, in cycles per pixel
    depth: float | None = None  # in a weighted run of 0.1, the line integral whose weight is 1
    weighting: Weighting | None = None  # with weighted least squares

    def weight_at(self, step: int) -> float:
        """A strong prior clears the streaks quickly, and a weak one then keeps them away."""
        remaining = max(0.0, 1 - step / (self.relaxing * self.steps))
        return self.first_weight**remaining * self.weight ** (1 - remaining)

    def rate_factor(self, step: int) -> float:
        """A short warm-up, then half a cosine."""
        warmth = min(1.0, (step + 1) / min(10, self.steps / 10))
        return warmth * (1 + math.cos(math.pi * step / self.steps)) / 2


AnyRecipe: TypeAlias = Recipe | DescentRecipe | PrimalDualRecipe | MaterialsRecipe

_KINDS: dict[str | None, type[AnyRecipe]] = {
    None: Recipe,  # released before there was another
    DescentRecipe.kind: DescentRecipe,
    PrimalDualRecipe.kind: PrimalDualRecipe,
    MaterialsRecipe.kind: MaterialsRecipe,
}


def recipe_for(
    scan: Scan, grid: Grid, settings: Settings, preset: Preset | None = None, lent: bool = False
) -> tuple[Field, AnyRecipe]:
    """`lent` is as for `estimate`."""
    preset, geometry = preset or Preset.of(settings, scan.geometry, grid), scan.geometry
    limit, device = settings.limit(), settings.torch_device()
    whole = chosen_support(scan, grid)
    if settings.materials:
        return materials_recipe(scan, grid, whole, settings)
    if preset.prior == "learned":
        preset = compacted_to_fit(geometry, whole, settings, preset)
        needed = estimate(geometry, whole, settings, preset, lent)
        if settings.prior:  # a default that cannot fit gives way
            needed.require_within(limit, device)
        if needed.fits(limit, device):
            return _on_nodes(scan, grid, whole, settings, preset)
        preset = Preset.of(replace(settings, prior="tv"), geometry, grid)
        estimate(geometry, whole, settings, preset).require_within(limit, device)
        warnings.warn(
            f"the learned prior would need {format_size(needed.total)} of memory, so this run "
            'uses the prior "tv", which blurs the fine detail of a large volume; '
            "allow more memory, or reconstruct fewer slices at a time",
            stacklevel=2,
        )
    else:
        estimate(geometry, whole, settings, preset).require_within(limit, device)
    support = preset.refined(whole, geometry)
    units = Units.of(scan, support)
    weighting = Weighting.suiting(scan, units) if settings.weighted else None
    knee, first, last = _filter_and_weights(preset, units, support, geometry)
    factor = 1.0 if settings.prior_weight is None else settings.prior_weight
    darkness = weighting.darkness if weighting else 0.0
    factor *= 1 - darkness / 2  # the prior need no longer cover for the noisiest rays
    recipe = Recipe(
        **{field.name: getattr(preset, field.name) for field in fields(Course)},
        coarse_steps=round(preset.coarse_share * preset.steps),
        subsets=preset.subsets(geometry),
        knee=knee,
        gain=1 / (units.stiffness * units.attenuation**2),
        weight=factor * last,
        first_weight=max(first, factor * last),
        # A ramp holds broad features loosely, and with weights the prior would drain their mass.
        lift=_LIFT * darkness**2 / max(geometry.det_shape),
        weighting=weighting,
    )
    return _new_field(preset, settings, grid, support, units), recipe


def stored_recipe(fields: dict[str, Any]) -> AnyRecipe:
    if (kind := fields.get("kind")) not in _KINDS:
        raise ValueError(
            f"the checkpoint's recipe is of the unknown kind {kind!r}; upgrade inrgrad"
        )
    if fields.get("weighting"):
        fields = fields | {"weighting": Weighting(**fields["weighting"])}
    return _KINDS[kind](**fields)


def _on_nodes(
    scan: Scan, grid: Grid, whole: Grid, settings: Settings, preset: Preset
) -> tuple[Field, AnyRecipe]:
    """By the learned prior, or if none was asked for by the better in a trial."""
    support = preset.refined(whole, scan.geometry)
    units = Units.of(scan, support)
    weighting = Weighting.suiting(scan, units) if settings.weighted else None
    recipe = DescentRecipe(
        steps=preset.steps,
        averaged=math.ceil(preset.averaged * preset.steps),
        noise=max(units.noise, weighting.noise if weighting else 0.0),
        weighting=weighting,
        compact=preset.compact,
    )
    factor = settings.prior_weight or 1.0
    trial = Trial.of(scan, support, units.attenuation, weighting)
    strength, error = trial.best_strength(recipe, preset.searches) if trial else (1.0, 0.0)
    # A scan with no noise is simulated, often with edges sharper than any view can show.
    margin = 2 if units.noise < 0.05 * units.detail else 1
    chosen: AnyRecipe
    settled = settings.prior or preset.compact  # TV's solver has no compact form
    if trial is None or settled or not (tv_error := trial.tv_error()) < margin * error:
        if weighting and preset.searches and (plain := Trial.of(scan, support, units.attenuation)):
            # With weights the held-out views favour the bright rays along edges, and so too weak a
            # prior. Their verdict counts as far as the noise is the photons'.
            other = plain.best_strength(recipe, search=True)[0]
            strength *= (other / strength) ** (1 - weighting.darkness)
        chosen = replace(recipe, strength=factor * strength)
    else:
        steps = settings.steps or preset.solver_steps
        weight = factor * trial.best_tv_weight(tv_error)
        chosen = PrimalDualRecipe(
            steps=steps, long_steps=steps // 2, weight=weight, weighting=weighting
        )
    return node_field(grid, support, units.attenuation), chosen


def _filter_and_weights(
    preset: Preset, units: Units, grid: Grid, geometry: Geometry
) -> tuple[float, float, float]:
    """The ramp's knee, and the prior's first and last weight.

    The more the noise stands out from the object's detail, the less the finest data is worth and
    the more the prior. The exponents, and the factor for noisy 3D scans, are empirical.
    """
    voxel, views = max(grid.spacing) * units.attenuation, geometry.num_views  # a line integral
    noise = math.hypot(units.noise, preset.model_error * voxel)
    haze = noise / max(units.detail, noise)
    knee = min(0.5, preset.knee * parting(geometry) / math.sqrt(haze)) if preset.knee else 0.5
    # What a backprojection through this filter makes of unit noise, times the size of a pixel.
    streaks = math.pi * knee * math.sqrt((1 - 4 * knee / 3) / views) / units.attenuation
    last = preset.weight * streaks * noise * haze**0.75
    if grid.ndim == 3:
        last *= min(2.5, max(1, 15 * haze))
    return knee, preset.first_weight * streaks * voxel, last


def _new_field(
    preset: Preset, settings: Settings, grid: Grid, support: Grid, units: Units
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
