"""Where the views do not decide an image: how far those from two halves of them are from it."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..problem.problem import Problem
from ..problem.settings import Settings
from ..representations.voxels import Voxels
from .plan import Setup, first_that_fits
from .validation import measured_units


def uncertainty_of(volume: Tensor, setup: Setup, problem: Problem) -> Tensor:
    """A local root mean square, in mm⁻¹."""
    total = torch.zeros_like(volume, dtype=torch.float32)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the views leave")  # of FBP, which has said so
        for half in _halves(setup, problem):
            total.add_(half.sub_(volume).square_(), alpha=0.5)
    gaussian_filter(total.numpy(), 1.0, output=total.numpy())
    return total.clamp_(min=0).sqrt_().mul_(setup.image.grid.mask())


def _halves(setup: Setup, problem: Problem) -> Iterator[Tensor]:
    """The even views get the learned prior with no warm start, and the odd ones the run's own
    solver if that is of voxels. So they also differ in what a prior or a start filled in."""
    image, given = setup.image, problem.settings
    problem = replace(problem, overview=()) if problem.is_part else problem  # it saw every view
    options = Settings(
        seed=given.seed, projector=given.projector, device=given.device, prior="learned"
    )
    fine = measured_units(replace(problem, grid=image.support, settings=options))
    solver = first_that_fits(fine)[0]
    plan, recipe = replace(setup.plan, solver=solver.name), solver.suiting(fine)
    if setup.plan.prior == "learned":
        shared = {name: getattr(setup.recipe, name) for name in ("noise", "strength", "version")}
        recipe = replace(recipe, **shared)
    learned = setup._replace(plan=plan, recipe=recipe), fine.units.attenuation, options
    own = (setup, image.scale, given) if isinstance(image, Voxels) else learned
    for first, (each, scale, settings) in enumerate([learned, own]):
        voxels = Voxels(image.grid, image.support, scale, floor=getattr(image, "floor", 0))
        half = replace(problem, settings=settings).select(np.arange(first, len(fine.data), 2))
        each._replace(image=voxels, head_start=None).start(half).solve()
        yield torch.cat([slab for _, slab in voxels.slabs(image.grid)]).float()
