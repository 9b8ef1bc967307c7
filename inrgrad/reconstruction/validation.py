"""The choices that held-out views make, on problems small enough to solve many times."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..geometry.rays import Rays
from ..physics.alignment import Turntable
from ..preparation.coverage import coverage, goes_beyond, support_grid
from ..preparation.selection import Window
from ..problem.data_term import DataTerm, blurred
from ..problem.holdout import FEWEST_VIEWS, HoldOut
from ..problem.levels import Level, coarser, slab
from ..problem.problem import Problem
from ..problem.units import Units
from ..solvers.base import Recipe
from ..solvers.cgls import Cgls, rough_image
from ..solvers.fista import Fista, FistaRecipe, on_level
from ..solvers.warm_start import open_share


class Rules:
    """The constants of the plan. A solver's own are the fields of its recipe."""

    most_floats = 1 << 25  # voxels; above it, the learned prior's eight copies pass 1 GB
    most_for_adam = 1 << 20  # voxels, of which Adam's default sample is half
    # The most sub-voxels, which bound a preset's time.
    subvoxels: ClassVar = {"fast": 1 << 19, "default": 1 << 21, "best": 1 << 25, "paper": 0}
    # Those of "best" gain where voxels miss the data by so many times its noise, and are cheap if
    # a side has so many voxels for each view.
    sharp_misfit, sparse = 2.0, 2
    rough_voxels, rough_views = 32, 60  # along a side: enough to show where an object ends
    slab_slices = 8  # on which priors are compared: one period of the learned prior's network
    slab_views = 180  # which bounds its time
    learned_steps = 8, 20  # the run's own, within these
    brief_steps: ClassVar = {2: (6, 6), 3: (6, 8)}  # by the axes; an image's start from a pyramid
    tv_steps = 30, 50  # of a brief trial, and about where TV converges
    strengths = 1.0, 4.0, 16.0  # of the learned prior: a real scan only errs more than its noise
    clear_gain = 0.97  # a ratio of held-out errors, which are mostly those views' own noise
    network_power = 0.5  # on the strength, since a network smooths by itself
    # The ratio that TV needs on a noisy scan. Held-out views hide its losses in fine detail.
    tv_bar = 1.25
    open_share = 0.06  # of the broad features; a full turn of 25 views leaves under 0.05
    earliest_oblique = 30  # step; what oblique rays leave open fills in too slowly to be seen
    signed = 0.15  # the lesser extreme of the line integrals, over the greater
    floor_margin = 1.3  # on the lowest of coarse voxels, which blur the true one
    # The factors on the prior of materials, a trial's steps, and the ratio that the weak one needs.
    materials_weights, materials_steps, materials_gain = (1.0, 0.1), 12, 0.9
    tv_weights = tuple(0.5 * 3.0**power for power in range(-6, 7))
    first_weight = 6  # the index of 0.5: the usual weight of 1 is for voxels twice as large
    # A scan with less noise than this share of its detail is simulated, often with edges sharper
    # than any view can show. The learned prior then needs this share of TV's error.
    noise_free, noise_free_bar = 0.05, 0.67
    curve_steps = 8  # of a search for materials: enough for the wells to set
    curve_gain = 0.98  # of the residual's norm, so that a tie goes to no curve


def measured_units(problem: Problem) -> Problem:
    rough, image = rough_image(problem, np.arange(len(problem.data)))
    return replace(problem, units=Units.of(rough.data, rough.projector(), image, rough.mask))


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
        split = HoldOut(rough.for_trial(voxels, problem.trial_device()))
        return split.error(Cgls(split.training, Recipe(steps=Cgls.default_steps)).solve())

    return short if error(coarse) <= error(slab(coarse, slices, z)) else support


def weighted(problem: Problem) -> Problem:
    """With unbiased data, and each view's weights from a rough image of other views.

    A weight that knew its own view's noise, even blurred, would favour the rays that read too low,
    and the ramp filter magnifies that bias.
    """
    if (weighting := problem.weighting) is None:
        return problem
    data = problem.data.to(problem.trial_device()).float()
    outside = data.new_zeros(()) if problem.outside is None else problem.outside.to(data)
    problem = replace(problem, data=weighting.unbiased(data + outside).sub_(outside), outside=None)
    expected, odd = torch.zeros_like(problem.data), np.arange(len(problem.data)) % 2 == 1
    for half in (odd, ~odd) if odd.any() else ():
        rough, image = rough_image(problem, np.flatnonzero(~half))
        expected[half] = replace(rough, geometry=problem.geometry.select(half)).projector()(image)
    roots, given = weighting.roots_(expected.add_(outside)), problem.root_weights
    return replace(problem, root_weights=roots if given is None else roots.mul_(given.to(roots)))


def central_slab(problem: Problem) -> Problem | None:
    """The image, or a few slices of a volume. `None` if they could not tell priors apart."""
    grid, geometry = problem.grid, problem.geometry
    if geometry.num_views < FEWEST_VIEWS or (grid.ndim == 3 and isinstance(grid.fov, Tensor)):
        return None
    if grid.ndim == 3:
        (rows, cols), pixel = geometry.det_shape, default_grid(geometry).spacing[0]
        side = max(pixel, grid.spacing[0])  # a cone's thinner slab is left open along the axis
        height = min(rows, math.ceil(Rules.slab_slices * side / pixel))
        span = telling_rows(problem.data, height, level_row(geometry) if problem.is_part else None)
        slices = round(Rules.slab_slices * side / grid.spacing[0])
        geometry = Window.of((rows, cols), span, None, 1, (False, False)).geometry(geometry)
        problem = problem.part((slice(None), span), geometry)
        problem = replace(problem, data=problem.data.clone())  # a view would keep all the scan
        grid = slab(grid, slices, default_grid(geometry).center[0])
    views = Rules.slab_views if grid.ndim == 2 else min(Rules.slab_views, max(geometry.det_shape))
    thin = problem.thinned(views).for_trial(grid)
    thin = replace(thin, overview=()) if problem.is_part else thin  # which has seen every view
    if grid.ndim == 3:
        support = support_grid(thin.scan, grid)
        own = slab(grid, support.shape[0], support.center[0])
        thin = replace(thin, grid=own if problem.is_part else support, share=1.0)
        poses = thin.geometry.poses()
        rises = not poses.parallel and np.ptp(poses.source[:, 2]) > grid.extent[0] / 2
        if rises or thin.grid.shape[0] > 3 * slices:  # its rays cross far more than a slab
            return None
    return None if not thin.data.max() > 0 else thin


def level_row(geometry: Geometry) -> float:
    """That whose rays stay in one slice."""
    rays = Rays(geometry)
    if rays.poses.parallel:
        return (rays.rows - 1) / 2
    return float(rays.shadow(0, rays.poses.source[0] * [0, 0, 1])[0])


def telling_rows(data: Tensor, height: int, near: float | None = None) -> slice:
    """The nearest to that row, or to the middle, that show half as much of the object as any."""
    some = data[:: 1 + len(data) // 8].float()
    contrast = (some - some.mean(2, keepdim=True)).square().mean((0, 2)).cpu()
    sums = contrast.unfold(0, height, 1).sum(1)
    firsts = (sums >= sums.max() / 2).nonzero()[:, 0].tolist()
    best = (len(contrast) - height) // 2 if near is None else near - (height - 1) / 2
    first = min(firsts, key=lambda at: abs(at - best))
    return slice(first, first + height)


def floor_of(problem: Problem) -> float:
    """The lowest attenuation to allow: 0, unless line integrals are clearly of both signs."""
    some = problem.data[:: 1 + len(problem.data) // 16].float()
    ends = blurred(blurred(some, 0.5), 0.5).flatten(1).aminmax(dim=1)
    low, high = (float(end.median()) for end in ends)  # a bad reading is in few views
    signed = min(-low, high) > Rules.signed * max(-low, high)
    if not signed or -low < 5 * problem.units.noise:
        return 0.0
    rough = rough_image(problem, np.arange(len(problem.data)))[0]
    lowest = float(Cgls(replace(rough, units=Units()), Recipe(steps=8)).solve().min())
    return Rules.floor_margin * min(0.0, lowest)


def raised(problem: Problem, floor: float) -> Problem:
    """That of the object less the `floor`, which is then nowhere negative."""
    if not floor:
        return problem
    ones = problem.data.new_ones(problem.grid.shape, device=problem.trial_device())
    lengths = problem.projector()(ones).to(problem.data.device)
    return replace(problem, data=lengths.mul_(-floor).add_(problem.data))


def is_interior(problem: Problem) -> bool:
    return coverage(problem.scan, problem.grid).overfills_width


def needs_warm_start(problem: Problem) -> bool:
    """Beside an interior scan, which always does."""
    masked = problem.mask is not None  # a voxel that no ray sees would stay a pore
    return masked or open_share(problem) > Rules.open_share


def materials_weight(problem: Problem) -> float:
    """A factor on the prior's. It is strong enough to fill what a narrow arc leaves open, and
    where the views decide, that erases pores and cracks."""
    if Turntable(problem.geometry).is_narrow() or (thin := central_slab(problem)) is None:
        return 1.0
    split, errors, weight = HoldOut(thin), {}, problem.settings.prior_factor
    for factor in Rules.materials_weights:
        short = replace(
            thin.settings, materials=problem.settings.materials, prior_weight=factor * weight
        )
        trial = replace(split.training, settings=replace(short, steps=Rules.materials_steps))
        errors[factor] = split.power(split.residual(Fista(trial, Fista.suiting(trial)).solve()))
    strong, weak = Rules.materials_weights
    return weak if errors[weak] < Rules.materials_gain * errors[strong] else strong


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
        term = DataTerm(unseen.for_trial(unseen.grid, predicted.device))
        norms.append(float(term.residual_(predicted).norm()))
    return norms[1] < Rules.curve_gain * norms[0]
