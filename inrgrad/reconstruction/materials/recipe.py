"""What a preset comes to for an object of uniform materials, and whether a curve is worth it."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ...geometry import Grid
from ...scan import Scan
from ..budget import estimate
from ..field import Field
from ..nodes import node_field
from ..presets import Preset
from ..settings import Settings
from ..units import Units
from .segmenting import MaterialsRecipe, Segmenting
from .stage import Stage, coarser

_STEPS = {"fast": 30, "default": 100, "best": 300}
_FIRST_VOXELS = {2: 150**2, 3: 48**3}  # at most, in the first stage's grid
_FIRST_ITERATIONS, _LAST_ITERATIONS = 50, 3  # in a step
_WEIGHTS = {2: (2.2, 7.0), 3: (2.2, 3.5)}
_BLURS = {2: (1, 2), 3: (1, 1)}  # a volume's parts are fewer voxels across than an image's
_PRESS, _MOST_PRESS, _PRESS_IN_MASK = 0.013, 3e-4, 8e-4
_MOST_AIR = 0.15  # of the largest measurement
_TRIAL_STEPS = 8
_WORTH = 0.98  # a curve must bring the held-out error down to this share


def materials_recipe(
    scan: Scan, grid: Grid, support: Grid, settings: Settings
) -> tuple[Field, MaterialsRecipe]:
    """If the settings ask for hardening, a trial says whether to learn a curve."""
    count, hardening = settings.materials or 1, "hardening" in settings.groups()
    steps = _STEPS[settings.preset]
    needed = estimate(scan.geometry, support, settings)
    needed.require_within(settings.limit(), settings.torch_device())
    support = Preset.of(settings, scan.geometry, grid).refined(support, scan.geometry)
    units, shrinks = Units.of(scan, support), _shrinks(support)
    steps, later = settings.steps or steps, len(shrinks) - 1
    fine = [(steps // 2 + stage) // later for stage in range(later)]
    iterations = [min(_FIRST_ITERATIONS, round(_LAST_ITERATIONS * s**1.5)) for s in shrinks[1:]]
    factor = 1.0 if settings.prior_weight is None else settings.prior_weight
    recipe = MaterialsRecipe(
        steps=steps,
        materials=count,
        hardening=hardening,
        largest=float(scan.projections.max()),
        air=_air(scan, units.noise),
        noise=units.noise,
        shrinks=shrinks,
        lengths=[steps - sum(fine), *fine],
        iterations=[_FIRST_ITERATIONS, *iterations],
        weights=[factor * weight for weight in _WEIGHTS[support.ndim]],
        blurs=_BLURS[support.ndim],
        last_press=_last_press(scan, support, shrinks[0], settings),
    )
    field = node_field(grid, support, units.attenuation)
    return field, replace(
        recipe, hardening=hardening and _curve_helps(scan, field, recipe, settings)
    )


def _air(scan: Scan, noise: float) -> float:
    """What the emptiest rays read, or 0 if even they seem to cross the object.

    A fit that could go lower would fill the air with haze, to make up for what it cannot explain.
    """
    some = scan.projections[:: 1 + scan.projections.numel() // 2**22].float().cpu().numpy()
    reading = float(np.median(some[some <= np.quantile(some, 0.01) + 5 * noise]))
    return reading if reading < _MOST_AIR * some.max() else 0.0


def _last_press(scan: Scan, support: Grid, shrink: float, settings: Settings) -> float:
    """A low ceiling stretches the object along the rays, unless the views or a mask resist that.

    The power of the coverage is empirical.
    """
    if isinstance(support.fov, Tensor):
        return _PRESS_IN_MASK
    return min(_MOST_PRESS, _PRESS * Stage(scan, support, shrink, settings, None).coverage ** 2)


def _shrinks(support: Grid) -> list[float]:
    """Of two or more stages, each with voxels at most about twice as large as the next."""
    first = 1.0
    while math.prod(coarser(support, first).shape) > _FIRST_VOXELS[support.ndim]:
        first *= 2**0.25
    later = max(1, round(math.log2(first)))
    return [round(first ** (1 - stage / later), 6) for stage in range(later + 1)]


def _curve_helps(scan: Scan, field: Field, recipe: MaterialsRecipe, settings: Settings) -> bool:
    """By a short search with and without one, on all but every tenth view."""
    total = scan.geometry.num_views
    if total < 4:
        return False
    held = np.arange(total) % 10 == 2
    kept, shrink = scan.select(~held), recipe.shrinks[0]
    unseen, errors = Stage(scan.select(held), field.support, shrink, settings, None), []
    for learned in False, True:
        short = replace(recipe, hardening=learned, lengths=[_TRIAL_STEPS])
        fit = Segmenting(kept, field, short, settings)
        for step in range(_TRIAL_STEPS):
            fit.commit(step)
        predicted = unseen.projector(fit.volume())
        predicted = curve.to(predicted.device)(predicted) if (curve := fit.hardening) else predicted
        errors.append(float((predicted - unseen.data).norm()))
    return errors[1] < _WORTH * errors[0]
