"""Finds the metal, and fits in turn its curve, its shape, and the rest of the object."""

import math
import warnings
from dataclasses import replace
from typing import ClassVar

import numpy as np
import scipy.optimize
import torch
from scipy import ndimage
from torch import Tensor

from ..geometry import Grid
from ..geometry.extent import default_grid
from ..geometry.grid import voxel_count
from ..preparation.dose import Dose
from ..problem.data_term import blurred
from ..problem.hardening import bounded_minimum
from ..problem.levels import Level, box_blur, coarser, resampled
from ..problem.problem import Problem
from ..problem.trace import Errors, Trace, with_trust
from ..projectors.projector import Projector
from ..representations.metal import Metal, Paths, fixed_curve
from ..scan import interpolate_
from ..solvers.learned import Learned, LearnedRecipe
from ..solvers.pdhg import Pdhg, PdhgRecipe
from ..solvers.pyramid import Layers, has_levels, is_large, level_problem
from .dense import metal_in, typical_of
from .validation import measured_units


class MetalRules:
    rounds: ClassVar = {"fast": 3, "default": 8, "best": 16, "paper": 8}
    large_share = 0.6  # of those, for a large run
    uniform = 0.35  # of those, that begin from uniform pieces; clean data show where that is wrong
    beside = 0.05  # the least share of the object's rays that miss the metal, to begin the rest
    first_steps, rest_steps = 5, 9  # of the learned prior: for the first image, and in a round
    fits, shape_steps = 2, 15  # of the curve in a round, each followed by so many on the shape
    subvoxels: ClassVar = {2: 3, 3: 2}  # of the shape, along a pixel
    smoothing = 2.0  # on the usual weight of TV, for the shape
    shape_trust = 0.35  # the power of a ray's trust that is its root weight; edges show the shape
    faint = 0.35  # of the peak nearby: beyond a sub-voxel from that, the shape has taken in tissue
    # Of the curve's last term, and of each. Outside them the curve and the shape drive one another.
    least_slope, most_slope = 0.05, 1.5
    coupling = 1e-3  # a penalty on the two curves' difference, which few rays may decide
    rise = 1.02  # of the misfit, in a step on the shape
    alloy = 1.5  # a ratio to its part's median, from which a piece is of another metal
    outlier = 4.0  # deviations


def estimate(problem: Problem, reasons: list[str]) -> Metal | None:
    """`None` if there is none. The problem has its units, and the voxels of its run."""
    settings, device = problem.settings, problem.trial_device()
    grid = _pixel_grid(problem)
    own = problem.for_trial(grid, torch.device("cpu"))
    own = replace(own, settings=replace(own.settings, device=str(device), seed=settings.seed))
    first = _Rest(own, grid)
    image = first.solved(own, MetalRules.first_steps)
    typical = typical_of(image)
    if (found := metal_in(image, typical)) is None:
        reasons.append("No part is dense enough to be metal")
        return None
    trace = Trace(own.geometry, _around(found[0], own, voxel_count(problem.grid)), device)
    solid = own.data > typical * min(grid.extent[-2:]) / 40  # rays with some length in the object
    if (trace.beside(own.data, own.mask) & solid).sum() < MetalRules.beside * solid.sum():
        text = "nearly all the rays through the object meet metal, so its streaks are left"
        warnings.warn(f"{text}; try --calibrate hardening", stacklevel=2)
        reasons.append(text.capitalize())
        return None
    peak = float(image.max()) / typical
    reasons.append(f"It has metal, up to {peak:.0f} times as dense as the rest")
    rest, rounds = first, MetalRules.rounds[settings.preset]
    if is_large(own) or (has_levels(grid) and grid == problem.grid):  # or it outlasts the run
        rest = _Rest(own, coarser(grid, 2.05 * min(grid.spacing), fewest=1))
        rounds = math.ceil(MetalRules.large_share * rounds)
    del first
    fit = _Fit(own, trace, image, found[1], typical, rest)
    del image, found
    for index in range(rounds - 1):
        fit.metal_given_rest(uniform=index < MetalRules.uniform * rounds)
        fit.rest_given_metal()
    fit.metal_given_rest(uniform=False)
    return replace(fit.metal, rest=(rest.image, rest.grid))


def working_bytes(problem: Problem) -> tuple[int, ...]:
    """Of `estimate`, at worst: where every ray meets metal, whose box fills the grid."""
    data, volume = 4 * problem.data.numel(), 4 * math.prod(problem.grid.shape)
    own = Learned.memory(problem, data, volume)
    return own[0] + 24 * data, own[1], own[2] + (4 + problem.grid.ndim) * volume, own[3]


def without(problem: Problem, metal: Metal, weighted: bool) -> Problem:
    """That of the rest. It is `weighted` only for the learned iteration, which has a start."""
    assert metal.rest
    trace = Trace(problem.geometry, metal.grid, problem.trial_device())
    problem, trust = metal.removed(problem, trace, _integrals(problem, trace, *metal.rest))
    return with_trust(problem, trace, trust) if weighted else problem


class _Rest:
    """Its `image` on `grid`, by the learned prior. Each solve goes on from the last."""

    image: Tensor

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.grid, self._level = grid, Level.suiting(problem.geometry, grid)
        self._spectrum: Tensor | None = None

    def solved(self, problem: Problem, steps: int, anew: bool = True) -> Tensor:
        own = level_problem(self._level, problem)
        solver = Learned.brief(own, steps, 0 if anew else LearnedRecipe.unfiltered_steps)
        start = None if anew else Layers([(self.image, self.grid)], self.grid)
        self.image = solver.begin_from(start, self._spectrum).solve().cpu()
        self._spectrum = solver.spectrum if self._spectrum is None else self._spectrum
        return self.image

    def smooth_beneath(self, grid: Grid, hole: Tensor) -> None:
        """Fill it in from the sides, where the `hole` on that grid covers it."""
        if not (covered := _covered(hole, grid, self.grid)).any():
            return
        box = tuple(slice(max(0, s.start - 3), s.stop + 3) for s in _box(covered))
        x, inside = self.image[box].numpy(), covered[box]
        x = x[tuple(ndimage.distance_transform_edt(inside, None, False, True))]
        for _ in range(12):
            x = np.where(inside, ndimage.uniform_filter(x, 3), x)
        self.image[box] = torch.from_numpy(x) * self.grid.mask()[box]


class _Fit:
    _shape: Pdhg | None = None  # which goes on from one fit to the next

    def __init__(
        self,
        problem: Problem,
        trace: Trace,
        image: Tensor,
        level: float,
        typical: float,
        rest: _Rest,
    ) -> None:
        """From a first `image`, in which the metal passes that `level`."""
        grid, self._trace = trace.projector.grid, trace
        some = slice(None, None, 1 + problem.data.numel() // 2**21)
        dose = Dose.of(problem.data[some], None if problem.mask is None else problem.mask[some])
        self._readings, self._photons = trace.of(problem.data), trace.photon_noise(problem, dose)
        self._rest, self._level, self._typical = rest, level, typical

        # The rest begins with no ray through metal: first interpolated, and then left out.
        beside = trace.beside(problem.data, problem.mask)
        interpolate_(data := problem.data.clone(), beside)
        masked = measured_units(replace(problem, data=data, mask=beside))
        self._problem = replace(problem, units=masked.units)  # the metal's edges seemed noise
        rest.solved(replace(masked, mask=problem.mask), MetalRules.first_steps)
        rest.solved(masked, MetalRules.rest_steps, anew=False)
        rest.smooth_beneath(grid, grid.mask())
        self._integrals = _integrals(problem, trace, rest.image, rest.grid)

        excess = resampled(image, problem.grid, grid) - resampled(rest.image, rest.grid, grid)
        values = excess.relu_().mul_(grid.mask())
        largest = [max(float(x.max()), 1e-30) for x in (self._integrals, trace.project(values))]
        errors = Errors(_steady(masked, rest), [0.01, 0, 0.02**2, 0])
        self.metal = Metal(grid, values, fixed_curve(largest), errors, dose)

    def metal_given_rest(self, uniform: bool) -> None:
        for _ in range(MetalRules.fits + (self._shape is None)):
            if uniform:
                self.metal = replace(self.metal, values=_uniform(self.metal.values, self._level))
            self._fit_curve()
            self._fit_shape()
        x = self.metal.values.numpy()
        reach = 4 * MetalRules.subvoxels[x.ndim] + 1
        peaks = ndimage.maximum_filter(x, reach).clip(2 / 3 * self._level)
        kept = ndimage.binary_dilation(x > MetalRules.faint * peaks)
        self.metal = replace(self.metal, values=torch.from_numpy(x * kept))

    def rest_given_metal(self) -> None:
        metal, trace, rest = self.metal, self._trace, self._rest
        problem, trust = metal.removed(self._problem, trace, self._integrals)
        rest.solved(with_trust(problem, trace, trust), MetalRules.rest_steps, anew=False)
        rest.smooth_beneath(metal.grid, metal.values > self._typical)
        self._integrals = _integrals(problem, trace, rest.image, rest.grid)

    def _fit_curve(self) -> None:
        """The readings are linear in its slopes, and in the factor on the partial volume."""
        metal, rest, rules = self.metal, self._integrals, MetalRules
        paths, some = metal.paths(self._trace, rest), self._some_rays()
        if not len(some):
            return
        variance = metal.errors.variance(paths.added, paths.grazing) + self._photons
        roots, share = variance[some].rsqrt(), rest[some] / metal.curve.largest_rest
        shapes = torch.stack(metal.curve.shapes(paths.metal[some])).double() * roots
        edges = paths.partial_volume()[some] * roots
        columns = torch.cat([shapes * (1 - share), shapes * share, edges[None]]).double().numpy()
        matrix, gram = columns @ columns.T, (shapes @ shapes.T).numpy()
        matrix[:-1, :-1] += rules.coupling * np.kron([[1, -1], [-1, 1]], gram)
        vector = columns @ ((self._readings - rest)[some] * roots).numpy()
        lowest = 2 * ([0.0] * (len(shapes) - 1) + [rules.least_slope]) + [0.0]
        *slopes, edge = bounded_minimum(
            matrix, -vector, np.array([lowest, [rules.most_slope] * len(lowest)])
        )
        metal.curve.slopes.copy_(torch.tensor(slopes, device="cpu").view(2, -1))
        self.metal = replace(metal, errors=replace(metal.errors, edge=float(edge)))
        self._fit_errors(some, variance[some])

    def _fit_errors(self, some: Tensor, variance: Tensor) -> None:
        """By least squares on the squared residuals, each over its own expectation."""
        metal, paths = self.metal, self.metal.paths(self._trace, self._integrals)
        residual = self._residual(metal, paths)
        terms = Errors.terms(paths.added[some], paths.grazing[some]).double()
        squares, known = residual[some].square(), metal.errors.steady + self._photons[some]
        for _ in range(3):
            excess = squares.minimum(MetalRules.outlier**2 * variance) - known
            factors = scipy.optimize.nnls((terms / variance).T, (excess / variance).double())[0]
            variance = known + torch.from_numpy(factors) @ terms
        self.metal = replace(metal, errors=replace(metal.errors, factors=factors.tolist()))

    def _fit_shape(self) -> None:
        """A Gauss-Newton step: total variation, on the line integrals that would fit."""
        metal, trace, rest = self.metal, self._trace, self._integrals
        paths = metal.paths(trace, rest)
        residual = self._residual(metal, paths)
        slope = metal.curve.slope(rest, paths.metal).clamp_(min=MetalRules.least_slope)
        variance = metal.errors.variance(paths.added, paths.grazing) + self._photons
        roots = (metal.errors.steady / variance) ** MetalRules.shape_trust
        problem = Problem(
            trace.projector.geometry,
            trace.images(paths.metal + residual / slope),
            metal.grid,
            self._problem.settings,
            root_weights=trace.images(roots * slope.clamp(max=1)).clamp_(min=1e-6),
        )
        if self._shape is None:
            self._shape = Pdhg(problem, PdhgRecipe(steps=0, weight=MetalRules.smoothing))
        self._shape.retarget(problem, metal.values)
        for _ in range(MetalRules.shape_steps * (not self._shape.converged)):
            self._shape.step()
        # The prior may raise the misfit a little, but a step too long for the curve is shortened.
        enough = MetalRules.rise * float((roots * residual).norm())
        for share in 1, 0.3, 0.1:
            moved = replace(metal, values=metal.values.lerp(self._shape.image.values.cpu(), share))
            if (roots * self._residual(moved, moved.paths(trace, rest))).norm() < enough:
                self.metal = moved
                break

    def _residual(self, metal: Metal, paths: Paths) -> Tensor:
        return self._readings - self._integrals - paths.added - metal.edges(paths)

    def _some_rays(self) -> Tensor:
        alive = self._photons.isfinite().nonzero()[:, 0]
        return alive[:: 1 + len(alive) // 2**17 | 1]


def _around(found: np.ndarray, problem: Problem, most_voxels: int) -> Grid:
    """The box of what was `found` in the problem's grid, on finer voxels, with a voxel to spare.

    Its field of view takes in any cavity that no ray may have reached."""
    grid, cube = problem.grid, np.ones((3,) * found.ndim)
    region = ndimage.binary_dilation(ndimage.binary_fill_holes(found), cube) & grid.mask().numpy()
    region, box = region[_box(region)], _box(region)
    pixels = np.divide(grid.spacing, default_grid(problem.geometry).spacing)
    for count in range(MetalRules.subvoxels[grid.ndim], 0, -1):
        parts = (count * pixels).round().clip(1, 2 * count if count > 1 else 1).astype(int)
        if region.size * math.prod(parts.tolist()) <= max(most_voxels, 1 << 20):
            break
    for axis, size in enumerate(parts):
        region = region.repeat(size, axis)
    center = [at[span].mean() for at, span in zip(grid.positions(), box, strict=True)]
    return Grid(region.shape, grid.spacing / parts, center, region)


def _uniform(values: Tensor, level: float) -> Tensor:
    """Each piece at its median, but for its edges. A cupped shape would stand in for the curve."""
    x = values.numpy()
    found = x > np.maximum(ndimage.maximum_filter(x, 7), level) / 2
    if not found.any():
        return values
    ratios = np.where(found, x / _medians(x, ndimage.label(found)[0]), 1)
    other = ndimage.binary_opening(np.maximum(ratios, 1 / ratios) > MetalRules.alloy, iterations=2)
    labels, count = ndimage.label(found & ~ndimage.binary_dilation(other, iterations=2))
    plateau = _medians(x, np.where(other, ndimage.label(other)[0] + count, labels))
    inside = ndimage.binary_erosion(np.isfinite(plateau))
    around = ndimage.maximum_filter(np.nan_to_num(plateau, posinf=0), 3)
    edges = np.where(around > 0, np.minimum(x, around), x)
    return torch.from_numpy(np.where(inside, plateau, edges))


def _medians(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """That of each voxel's label, or infinity where it has none."""
    medians = ndimage.median(x[labels > 0], labels[labels > 0], range(1, labels.max() + 1))
    return np.append(np.inf, medians).astype(x.dtype)[labels]


def _box(mask: np.ndarray) -> tuple[slice, ...]:
    return ndimage.find_objects(mask.view(np.uint8))[0]


def _covered(hole: Tensor, grid: Grid, other: Grid) -> np.ndarray:
    """The voxels of the `other` grid that hold a centre of the `hole`."""
    covered, places = np.zeros(other.shape, bool), []
    for axis, index in enumerate(hole.numpy().nonzero()):
        at = (grid.positions()[axis][index] - other.positions()[axis][0]) / other.spacing[axis]
        places.append(at.round().astype(int).clip(0, other.shape[axis] - 1))
    covered[tuple(places)] = True
    return covered


def _pixel_grid(problem: Problem) -> Grid:
    return coarser(problem.grid, 1.001 * min(default_grid(problem.geometry).spacing), fewest=1)


def _on_pixels(problem: Problem, image: Tensor, grid: Grid) -> tuple[Tensor, Grid]:
    """The boxes of voxels larger than a pixel would show in their projections."""
    fine = _pixel_grid(problem)
    if fine.shape != grid.shape:
        Layers.of_coarse(image, grid, fine).write(image := image.new_empty(fine.shape), 1.0)
    return image.to(problem.trial_device()), fine


def _integrals(problem: Problem, trace: Trace, image: Tensor, grid: Grid) -> Tensor:
    image, grid = _on_pixels(problem, image, grid)
    return Projector(trace.projector.geometry, grid)(image).cpu()[trace.rays]


def _steady(problem: Problem, rest: _Rest) -> float:
    """The variance of the object's rays that count, about the first image of the rest."""
    some = problem.thinned(max(8, (1 << 21) // problem.data[0].numel()))
    image, grid = _on_pixels(problem, rest.image, rest.grid)
    residual = Projector(some.geometry, grid)(image).cpu() - blurred(
        some.data, box_blur(some.geometry, grid)
    )
    assert some.mask is not None
    solid = some.mask & (some.data > 0.1 * some.data.max())
    least = max(problem.units.noise, 1e-4 * problem.units.depth) ** 2
    return max(float(residual[solid].square().mean().nan_to_num()), least)
