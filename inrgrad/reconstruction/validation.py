"""The choices that held-out views make, on problems small enough to solve many times.

They run on the CPU, so that every rank and device makes the same.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.extent import default_grid
from ..preparation.coverage import goes_beyond, support_grid
from ..preparation.selection import Window
from ..problem.holdout import FEWEST_VIEWS, HoldOut
from ..problem.levels import Level, coarser, slab
from ..problem.problem import Problem
from ..solvers.cgls import cgls, rough_image
from ..solvers.fista import Fista, FistaRecipe, on_level
from ..solvers.learned import Learned, LearnedRecipe
from ..solvers.pdhg import TOLERANCE, Pdhg, PdhgRecipe

Error = Callable[[float], float]


class Rules:
    """The constants of the plan. A solver's own are the fields of its recipe."""

    most_floats = 1 << 25  # voxels; above it, the learned prior's eight copies pass 1 GB
    most_for_adam = 1 << 20  # voxels, of which Adam's default sample is half
    # The most sub-voxels, which bound a preset's time.
    subvoxels: ClassVar = {"fast": 1 << 19, "default": 1 << 21, "best": 1 << 25, "paper": 0}
    rough_voxels, rough_views = 32, 60  # along a side: enough to show where an object ends
    slab_slices = 8  # on which priors are compared: one period of the learned prior's network
    slab_views = 180  # which bounds its time
    learned_steps, tv_steps = (8, 20), 50  # the run's own, within these; about where TV converges
    strengths = 1.0, 4.0, 16.0  # of the learned prior: a real scan only errs more than its noise
    clear_gain = 0.95  # of the error, for a stronger prior on a network, which smooths by itself
    tv_weights = tuple(0.5 * 3.0**power for power in range(-6, 7))
    first_weight = 6  # the index of 0.5: the usual weight of 1 is for voxels twice as large
    # A scan with less noise than this share of its detail is simulated, often with edges sharper
    # than any view can show. The learned prior then needs this share of TV's error.
    noise_free, noise_free_bar = 0.05, 0.5
    curve_steps = 8  # of a search for materials: enough for the wells to set
    curve_gain = 0.98  # of the residual's norm, so that a tie goes to no curve


def chosen_support(problem: Problem) -> Grid:
    """The voxels to solve for: the problem's grid, or a larger one on its lattice.

    A cone beam's rays pass above and below a grid. Voxels added there smear the ends of an object
    that stops at them, and without them one that goes on piles up.
    """
    scan, grid, views = problem.scan, problem.grid, problem.geometry.num_views
    support = support_grid(scan, grid)
    if grid.ndim == 2 or support.shape[0] == grid.shape[0] or views < 2 * FEWEST_VIEWS:
        return support
    if goes_beyond(scan, short := slab(support, grid.shape[0], grid.center[0])):
        return support
    coarse = coarser(short, max(support.extent) / Rules.rough_voxels, fewest=4)
    added, step = support.extent[0] - grid.extent[0], coarse.spacing[0]
    rise = support.center[0] - grid.center[0]
    below, above = (math.ceil((added / 2 + sign * rise) / step - 1e-6) for sign in (-1, 1))
    slices, z = coarse.shape[0] + below + above, grid.center[0] + (above - below) / 2 * step
    binning = math.ceil(max(problem.geometry.det_shape) / (3 * Rules.rough_voxels))
    rough = Level.of(problem.geometry, binning, coarse).problem(problem.thinned(Rules.rough_views))

    def error(voxels: Grid) -> float:
        split = HoldOut(rough.on_cpu(voxels))
        return split.error(cgls(split.training.data, split.training.projector()))

    return short if error(coarse) <= error(slab(coarse, slices, z)) else support


def weighted(problem: Problem) -> Problem:
    """With unbiased data, and each view's weights from a rough image of other views.

    A weight that knew its own view's noise, even blurred, would favour the rays that read too low,
    and the ramp filter magnifies that bias.
    """
    if (weighting := problem.weighting) is None:
        return problem
    problem = replace(problem, data=weighting.unbiased(problem.data.cpu().float()))
    expected, odd = torch.zeros_like(problem.data), np.arange(len(problem.data)) % 2 == 1
    for half in (odd, ~odd) if odd.any() else ():
        rough, image = rough_image(problem, np.flatnonzero(~half))
        expected[half] = replace(rough, geometry=problem.geometry.select(half)).projector()(image)
    return replace(problem, root_weights=weighting.roots_(expected))


def central_slab(problem: Problem) -> Problem | None:
    """The image, or a few slices of a volume. `None` if they could not tell priors apart."""
    grid, geometry, data = problem.grid, problem.geometry, problem.data
    if len(data) < FEWEST_VIEWS or (grid.ndim == 3 and isinstance(grid.fov, Tensor)):
        return None
    if grid.ndim == 3:
        (rows, cols), pixel = geometry.det_shape, default_grid(geometry).spacing[0]
        height = min(rows, math.ceil(Rules.slab_slices * grid.spacing[0] / pixel))
        span = slice((rows - height) // 2, (rows + height) // 2)
        geometry = Window.of((rows, cols), span, None, 1, (False, False)).geometry(geometry)
        data, grid = data[:, span], slab(grid, Rules.slab_slices, default_grid(geometry).center[0])
    thin = replace(problem, geometry=geometry, data=data).thinned(Rules.slab_views).on_cpu(grid)
    if grid.ndim == 3:
        thin = replace(thin, grid=support_grid(thin.scan, grid))
    helical = grid.ndim == 3 and thin.grid.shape[0] > 3 * Rules.slab_slices
    return None if helical or not thin.data.max() > 0 else thin


def errors(problem: Problem, recipe: LearnedRecipe | None) -> tuple[Error, Error]:
    """Of the learned prior as a function of its strength, and of total variation by its weight.

    The learned prior is told the noise, but a real scan also errs in ways that look like no noise.
    And where uniform parts meet in perfectly sharp edges, total variation can be several dB better.
    """
    split = HoldOut(weighted(problem))
    spectrum = cache(lambda: Learned(split.training, recipe).term.spectrum())

    def learned(strength: float) -> float:
        assert recipe is not None
        steps = int(np.clip(recipe.steps, *Rules.learned_steps))
        short = replace(recipe, steps=steps, averaged=steps // 4, strength=strength)
        solver = Learned(split.training, short)
        solver.spectrum = spectrum()
        return split.error(solver.solve())

    def tv(weight: float) -> float:
        steps = Rules.tv_steps
        short = PdhgRecipe(steps=steps, weight=weight, long_steps=steps, tolerance=TOLERANCE)
        return split.error(Pdhg(split.training, short).solve())

    return cache(learned), cache(tv)


def curve_helps(problem: Problem, recipe: FistaRecipe) -> bool:
    """By a short search for the materials with and without a hardening curve."""
    if problem.geometry.num_views < FEWEST_VIEWS:
        return False
    split, norms, steps = HoldOut(problem), [], Rules.curve_steps
    unseen = on_level(split.validation, recipe.shrinks[0])
    for learned in False, True:
        short = replace(recipe, hardening=learned, steps=steps, lengths=[steps])
        solver = Fista(split.training, short)
        solver.image.support = unseen.grid
        predicted = unseen.projector()(solver.solve()).cpu()
        predicted = curve(predicted) if (curve := solver.hardening()) else predicted
        norms.append(float((predicted - unseen.data.cpu()).norm()))
    return norms[1] < Rules.curve_gain * norms[0]
