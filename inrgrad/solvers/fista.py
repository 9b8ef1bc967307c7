"""FISTA with a multi-well potential, for an object of air and a few uniform materials.

    z ← x + β (x − x before)
    x ← prox of the wells at (prox of λ TV at (z − ∇D(z) / L + λ s ∇TV(blur x)))

D is the filtered data term, and L its Lipschitz constant. A blur leaves the variation of a straight
edge as it is and lowers that of corners and specks, so the last term spares a smooth wall. That
matters where no ray runs along the wall, and the data barely hold it up.

Nearly all is decided in a search on a pyramid's coarsest level, where thousands of iterations take
seconds. A linear solution gives the first attenuations, and the wells deepen slowly. The highest is
also an upper bound, and with air's 0 it fills in most of what the views leave open. Too high a
bound lets false cracks set, so a penalty holds it down at first. Finer levels then move the edges.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..geometry.extent import default_grid
from ..losses.ramp import angular_nyquist
from ..physics.hardening import Hardening, fixed_curve
from ..priors import TotalVariation
from ..problem.data_term import MARGIN, DataTerm, dot, ramp_filter
from ..problem.hardening import MOST_AIR, at_equal_contrast, bounded_minimum
from ..problem.levels import Level, coarser, resampled
from ..problem.problem import Problem
from ..problem.total_variation import TV, diffuse
from . import multiwell
from .base import Recipe, Solver


@dataclass(frozen=True, kw_only=True)
class FistaRecipe(Recipe):
    """Pairs are for the search and for the finer levels. Attenuation is over its typical value."""

    materials: int
    hardening: bool = False  # whether a curve is learned
    largest: float  # the largest measurement
    air: float  # the least that the curve's offset can be
    noise: float  # its standard deviation in one pixel
    shrinks: Sequence[float]  # each level's voxels, as multiples of the finest
    lengths: Sequence[int]  # each level's steps
    iterations: Sequence[int]  # in a step of each level
    weights: Sequence[float]  # λ over the noise in a gradient step
    blurs: Sequence[int]  # factors on the scale at which an edge counts as smooth
    last_penalty: float  # on the upper bound, which stretches the object along the rays if too low
    first_penalty: float = 4e-3
    spared: Sequence[float] = (0.97, 0.9)  # s, under 1 so that every edge costs something
    momenta: Sequence[float] = (0.99, 0.93)  # the most for β; the search has farther to go
    model_error: float = 0.1  # of a line integral, in voxels: the least that counts as noise
    linear: float = 0.05  # the share of the search that has no wells, since they need values
    depth: float = 0.045  # of the wells at the end of the search, over λ
    sharpness: float = 0.02  # their depth after it, over the root of λ
    threshold: float = 0.2  # see `multiwell.confine`; over λ
    prox_steps: Sequence[int] = (4, 12)  # few, since each prox goes on from the last
    most_weights: Sequence[float] = (0.04, 0.2)  # λ that those keep up with; more shortens the step
    renewed: int = 5  # iterations between two updates of what changes slowly, which saves time
    faint: float = 0.02  # a slope that is no edge, which keeps the blurred TV smooth
    ridge: float = 4.0  # on the curve's start, over the data term: few rays are short enough for it


class Fista(Solver):
    """Every rank does all the work. `x` is in units of the image's scale over the curve's contrast.

    `curve` is that contrast, more offset, and the three coefficients. `wells` are the attenuations
    from air's up, now and an iteration ago.
    """

    name, prior = "fista", "materials"
    STATE = "x", "before", "edge_dual", "wells", "curve", "level", "misfit", "loss"
    recipe: FistaRecipe
    before: Tensor

    @classmethod
    def suiting(cls, problem: Problem) -> FistaRecipe:
        settings, grid, first = problem.settings, problem.grid, 1.0
        most = 150**2 if grid.ndim == 2 else 48**3  # voxels, for an iteration of milliseconds
        while math.prod(coarser(grid, first * min(grid.spacing)).shape) > most:
            first *= 2**0.25
        later = max(1, round(math.log2(first)))
        shrinks = [round(first ** (1 - level / later), 6) for level in range(later + 1)]
        steps = settings.steps or {"fast": 30, "default": 100, "best": 300}[settings.preset]
        fine = [(steps // 2 + level) // later for level in range(later)]
        penalty = 8e-4  # a mask resists stretching, and so do views in proportion to their coverage
        if not isinstance(grid.fov, Tensor):
            lipschitz, mean = _term(on_level(problem, shrinks[0])).eigenvalues()
            penalty = min(3e-4, 0.013 * float(mean / lipschitz) ** 2)
        return FistaRecipe(
            steps=steps,
            materials=settings.materials or 1,
            largest=float(problem.data.max()),
            air=_air(problem.data, problem.units.noise),
            noise=problem.units.noise,
            shrinks=shrinks,
            lengths=[steps - sum(fine), *fine],
            iterations=[50, *(min(50, round(3 * shrink**1.5)) for shrink in shrinks[1:])],
            # A volume's parts are fewer voxels across than an image's.
            weights=[settings.prior_factor * w for w in (2.2, 7.0 if grid.ndim == 2 else 3.5)],
            blurs=(1, 2 if grid.ndim == 2 else 1),
            last_penalty=penalty,
        )

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        """Two iterates, two wells, the spared edges and the dual of TV; then a step's own."""
        return 4 * data, volume, (5 + problem.grid.ndim) * volume, 10 * volume

    def start(self, problem: Problem) -> None:
        self._problem, self._grid = problem, problem.grid
        self.wells, self.curve = np.zeros((2, self.recipe.materials + 1)), np.eye(5)[0]
        self.x = torch.zeros((), device=self._device).float().expand(problem.grid.shape)
        self._enter(0)
        self.misfit = float(self._term.filter_(self._data.clone()))
        self.loss = self._loss_of(self._data)

    def hardening(self) -> Hardening | None:
        """On the CPU."""
        if not self.recipe.hardening:
            return None
        return fixed_curve(self.recipe.largest, self.recipe.air + self.curve[1], self.curve[2:])

    def findings(self) -> dict[str, Any]:
        count = self.recipe.materials
        wells = self.wells[0] if self.wells.any() else multiwell.first(self.x, count)
        found = {"attenuations": tuple((wells[1:] * self.image.scale / self.curve[0]).tolist())}
        return found | ({"hardening": self.hardening()} if self.recipe.hardening else {})

    def prepare(self, step: int) -> Tensor:
        return self.x.sum()

    def commit(self, step: int) -> float:
        recipe, level, loss = self.recipe, 0, self.loss
        while step >= recipe.lengths[level]:
            step, level = step - recipe.lengths[level], level + 1
        if level != self.level:
            self._enter(level)
        count = recipe.iterations[level]
        for turn in range(count):
            done, renew = step * count + turn, turn % recipe.renewed == 0
            momentum = min(recipe.momenta[level > 0], done / (done + 3))
            ahead = self.before.lerp_(self.x, 1 + momentum)
            if level:
                x = self._refine(ahead, renew)
            else:
                x = self._search(ahead, renew, done / (recipe.lengths[0] * count), momentum)
            self.before, self.x = self.x, x
        return loss

    def show(self) -> None:
        """Only a voxel on an edge is between two wells."""
        x = resampled(self.x, self._grid, self.image.support)
        if self.wells.any():
            x.clamp_(*multiwell.nearby(x, self.wells[0]))
        self.image.values = x.div_(self.curve[0])

    def restore(self, state: Mapping[str, Tensor]) -> None:
        self.curve = state["solver.curve"].cpu().numpy()
        self._enter(int(state["solver.level"]))
        super().restore(state)

    def _enter(self, level: int) -> None:
        """Carry the volume over to a level of the pyramid. After the search the curve is fixed."""
        recipe, later, whole = self.recipe, level > 0, self._problem
        curve = self.hardening() if later else None
        shrink = None if level == len(recipe.shrinks) - 1 else recipe.shrinks[level]
        problem = on_level(whole, shrink, curve)
        if recipe.hardening:
            data = problem.data.mul_(self.curve[0]) if later else problem.data - recipe.air
            problem = replace(problem, data=data)
        self._term, self._data = _term(problem), problem.data.to(self.x)
        if recipe.hardening and not later:
            y, edges = self._data, self._data.clone()
            self._term.filter_(edges)
            terms = [-torch.ones_like(y), *Hardening(recipe.largest).shapes(y)]
            shapes, shares = at_equal_contrast(terms, y, y, edges)
            for shape in shapes:
                self._term.weigh_(shape)
            self._shapes, self._filtered = shapes.flatten(1), shapes.clone().flatten(1)
            for shape in self._filtered:
                self._term.filter_(shape.view_as(y))
            self._gram = (self._shapes.double() @ self._filtered.double().T).cpu().numpy()
            self._shares = shares.double().cpu().numpy()
        self._tv = TV(problem.grid, self.x)
        self.x = resampled(self.x, self._grid, problem.grid).mul_(self._tv.inside)
        self.level, self._grid, self.before = level, problem.grid, self.x.clone()
        self.edge_dual = self.x.new_zeros((self.x.ndim, *self.x.shape))
        lipschitz, _, noise_gain = self._term.spectrum().tolist()
        binned = math.prod(np.floor_divide(whole.geometry.det_shape, problem.geometry.det_shape))
        noise = recipe.noise / math.sqrt(binned) / self.image.scale
        noise = math.hypot(noise, recipe.model_error * max(problem.grid.spacing))
        weight = max(1e-6, recipe.weights[later] * noise_gain / (MARGIN * lipschitz) * noise)
        self._weight = min(weight, recipe.most_weights[later])
        self._step_size = self._weight / weight / (MARGIN * lipschitz)

    def _search(self, ahead: Tensor, renew: bool, done: float, momentum: float) -> Tensor:
        """The next iterate, once the share `done` of the first level is behind."""
        recipe = self.recipe
        # A curve fitted to a volume that is still far from the data would be a wild one.
        wanted = self._descend(ahead, renew, recipe.hardening and 2 * done > recipe.linear)
        if done < recipe.linear:
            return wanted
        if not self.wells.any():
            self.wells[:] = multiwell.first(self.x, recipe.materials)
        (now, before), several = self.wells, renew and recipe.materials > 1
        wells = multiwell.recentred(wanted, self.x, now) if several else now.copy()
        wells[-1] = now[-1] + momentum * (now[-1] - before[-1])
        progress = (done - recipe.linear) / (1 - recipe.linear)
        depth = progress * recipe.depth * self._weight
        penalty = recipe.first_penalty ** (1 - progress) * recipe.last_penalty**progress
        self.wells = np.stack([multiwell.moved_bound(wanted, ahead, wells, depth, penalty), now])
        return multiwell.prox(wanted, ahead, self.wells[0], depth)

    def _refine(self, ahead: Tensor, renew: bool) -> Tensor:
        """The next iterate of a finer level."""
        recipe, wanted = self.recipe, self._descend(ahead, renew, False)
        if renew:
            self.wells[:] = multiwell.recentred(wanted, self.x, self.wells[0])
            self._nearby = multiwell.nearby(self.x, self.wells[0])
        depth = recipe.sharpness * math.sqrt(self._weight)
        multiwell.confine(wanted, ahead, self._nearby, depth, recipe.threshold * self._weight)
        return wanted.clamp_(0, self.wells[0, -1]).mul_(self._tv.inside)

    def _descend(self, x: Tensor, renew: bool, fit_curve: bool) -> Tensor:
        """A step on all but the wells."""
        recipe, scale, later = self.recipe, self.image.scale, self.level > 0
        if renew:
            self._spared = blurred_tv_gradient(self.x, self._tv, recipe.faint, recipe.blurs[later])
        residual = self._term.residual_(self._term.project(x).mul_(scale))
        filtered = residual.clone()
        self._term.filter_(filtered)
        if fit_curve:
            self._fit_curve(residual.view(-1), filtered.view(-1))
        self.loss = self._loss_of(residual)
        del residual
        moved = self._term.backproject(filtered).mul_(-self._step_size / scale).add_(x)
        moved.add_(self._spared, alpha=recipe.spared[later] * self._weight)
        steps = recipe.prox_steps[later]
        return self._tv.prox(moved, self._weight, steps, self.edge_dual, torch.empty_like(moved))

    def _fit_curve(self, residual: Tensor, filtered: Tensor) -> None:
        """Find the curve that suits the volume best, and take its part from both residuals."""
        ridge = self.recipe.ridge * self.misfit * np.eye(4)[1] + 1e-7 * self._gram.trace()
        gradient, bounds = -(self._filtered @ residual).cpu().numpy(), np.array([[0], [np.inf]])
        terms = bounded_minimum(self._gram + np.diag(ridge), gradient, bounds)
        residual -= residual.new_tensor(terms) @ self._shapes
        filtered -= residual.new_tensor(terms) @ self._filtered
        contrast = 1 - float(terms @ self._shares)
        self.curve = np.array([contrast, *terms / contrast])
        self.misfit = float(dot(residual, filtered)) / 2

    def _loss_of(self, residual: Tensor) -> float:
        return float(dot(residual, residual)) / residual.numel() / 2 / self.image.scale**2


def on_level(whole: Problem, shrink: float | None, curve: Hardening | None = None) -> Problem:
    """On voxels `shrink` times as large, with pixels binned to match and the `curve` undone."""
    grid, binning = whole.grid, 1
    if shrink:
        grid = coarser(grid, shrink * min(grid.spacing))
        binning = int(np.divide(grid.spacing, default_grid(whole.geometry).spacing).min() + 0.25)
        # More views would only average the noise, and LEAP takes only voxels of about a pixel.
        whole = whole.thinned(math.ceil(1.5 * max(grid.shape)))
        whole = replace(whole, settings=replace(whole.settings, projector="native"))
    correct = curve and curve.to(whole.data.device).linearised
    return Level.of(whole.geometry, max(1, binning), grid).problem(whole, correct)


def _term(problem: Problem) -> DataTerm:
    """A narrow arc is densely sampled, so its knee lies higher; above 0.25 there is only noise."""
    knee = min(0.25, 2 * angular_nyquist(problem.geometry.shape))
    return DataTerm(problem, ramp_filter(problem.geometry, knee))


def blurred_tv_gradient(x: Tensor, tv: TV, faint: float, shrink: int = 1) -> Tensor:
    """A blur `shrink` times as wide costs less, as the work is done on larger voxels."""
    if shrink == 1:
        return _blur(tv.gradient(_blur(x.clone()), TotalVariation(faint)._stiffness))
    small = functional.interpolate(x[None, None], [-(-n // shrink) for n in x.shape], mode="area")
    small[0, 0] = blurred_tv_gradient(small[0, 0], tv, faint).div_(shrink)
    return functional.interpolate(small, x.shape, mode=("bilinear", "trilinear")[x.ndim - 2])[0, 0]


def _blur(x: Tensor) -> Tensor:
    """In place, by three means of three voxels: a deviation of 1.4. It is its own adjoint."""
    for axis in sorted(3 * [*range(x.ndim)]):
        diffuse(x, x.diff(dim=axis), axis, 1 / 3)
    return x


def _air(data: Tensor, noise: float) -> float:
    """What the emptiest rays read, or 0 if even they seem to cross the object.

    A fit that could go lower would fill the air with a background, for what it cannot explain.
    """
    some = data[:: 1 + data.numel() // 2**22].float().cpu().numpy()
    reading = float(np.median(some[some <= np.quantile(some, 0.01) + 5 * noise]))
    return reading if reading < MOST_AIR * some.max() else 0.0
