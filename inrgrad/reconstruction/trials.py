"""Trial reconstructions of an image or a slab, which choose a prior and say how well it does."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.extent import default_grid
from ..problem.holdout import HoldOut, least
from ..problem.levels import box_blur, coarser
from ..problem.problem import Problem
from ..solvers.fbp import fbp
from ..solvers.learned import Learned, LearnedRecipe, start_of
from ..solvers.pdhg import TOLERANCE, Pdhg, PdhgRecipe
from ..solvers.pyramid import Layers, Pyramid, Start
from .validation import Rules, weighted


@dataclass(frozen=True)
class Findings:
    """What `Quality` takes from the trials. Checkpoints store it."""

    held_out: dict[str, float] = field(default_factory=dict)
    resolution: float | None = None
    undecided: float = 0.0  # the difference of the images from two halves, over their sum


class Trials:
    """Each is run once. `blur` is the data term's, and `choose_blur` sets it."""

    def __init__(self, slab: Problem, recipe: LearnedRecipe, kind: type[Learned] = Learned) -> None:
        self._kind = kind
        self.brief = recipe.pyramid  # as for a large run: in few steps, and TV with no sub-voxels
        self._slab, self.blur = weighted(slab), slab.blur
        self._split = HoldOut(self._slab)
        steps = int(np.clip(recipe.steps, *Rules.learned_steps))
        if self.brief:  # a slab chooses no strength, and needs no start
            steps = int(np.clip(3 * recipe.steps // 4, *Rules.brief_steps[slab.grid.ndim]))
            recipe = replace(recipe, unfiltered_steps=0)
            recipe = replace(recipe, warm=False, pyramid=False) if slab.grid.ndim == 3 else recipe
        self._recipe = replace(recipe, steps=steps, most_steps=0, averaged=max(2, steps // 4))
        self._start = start_of(self._split.training, self._recipe)  # for all of them
        self._recipe = replace(self._recipe, warm=False, pyramid=False)
        self._spectra: dict[tuple[Grid, int], Tensor] = {}  # by the number of views too
        self._tried: dict[tuple[str, float, float, Grid], tuple[Tensor, float]] = {}
        self._quick = _whole_voxels(slab) if self.brief else slab.grid
        self._quick_images: dict[float, Tensor] = {}  # by the learned prior's strength
        if isinstance(self._start, Pyramid):
            # That of all the views serves a trial too. The reverse would overshoot, by 0.15 dB.
            self._spectra[slab.grid, self._split.training.geometry.num_views] = Learned(
                self._slab, self._recipe
            ).term.spectrum()

    def error(self, prior: str, weight: float, sharp: bool = True) -> float:
        return self._split.power(self._run(prior, weight, self.blur)[0], sharp)

    def ratio(self, sharp: bool) -> float:
        """Of the learned prior's error to TV's, both of the usual strength."""
        usual = Rules.tv_weights[Rules.first_weight]
        return self.error("learned", 1.0, sharp) / self.error("tv", usual, sharp)

    def choose_blur(self) -> float:
        """`box_blur`, unless the data was projected from such voxels, or the detector has blurred
        it. Both are judged on blurred views. A brief trial has not reached the finest detail."""
        blur = box_blur(self._slab.geometry, self._slab.grid)
        errors = [
            self._split.power(self._run("learned", 1.0, own)[0], not self.brief, blur - own)
            for own in (0.0, blur)
        ]
        self.blur = blur * (errors[1] < errors[0])
        return self.blur

    def understatement(self) -> float:
        """A factor on the noise. Differences of pixels miss what a scintillator has blurred, but
        what a solver cannot fit of the training views is a bound from below."""
        return max(1.0, self._run("learned", 1.0, self.blur)[1])

    def strength(self) -> float:
        """Of the learned prior. Each factor counts by how clearly it lowers the error, so that
        other noise moves the result a little, and never by a jump."""
        strength = 1.0
        for lower, higher in zip(Rules.strengths, Rules.strengths[1:], strict=False):
            ratio = self._quick_error(higher) / self._quick_error(lower)
            share = min(1.0, max(0.0, math.log(ratio) / math.log(Rules.clear_gain)))
            strength *= (higher / lower) ** share
            if share < 1:
                break
        return strength

    def _quick_error(self, strength: float) -> float:
        grid = self._quick
        blur = self.blur if grid == self._slab.grid else box_blur(self._slab.geometry, grid)
        return self._split.power(self._run("learned", strength, blur, grid)[0], sharp=False)

    def tv_weight(self) -> float:
        weights = Rules.tv_weights
        return least(lambda w: self.error("tv", w, sharp=False), weights, Rules.first_weight)

    def findings(self, prior: str, weight: float, others: dict[str, float]) -> Findings:
        """`others` are the priors that were also tried, with their weights."""
        split, unit = self._split, self._split.power(self._split.residual(None, self.blur))
        errors = {name: self.error(name, w) for name, w in ({prior: weight} | others).items()}
        with warnings.catch_warnings(), suppress(ValueError):  # FBP has no formula for some paths
            warnings.simplefilter("ignore")
            volume = fbp(split.training.data, split.training.projector())
            errors["fbp"] = split.power(split.residual(volume, self.blur))
        shares = {name: math.sqrt(error / unit) for name, error in errors.items()}
        return Findings(shares, *self._compare_halves(prior, weight))

    def head_start(self, strength: float) -> tuple[Start, Tensor] | None:
        """For a run on the same image: the quick trial nearest in `strength`, and the spectrum."""
        if not self._quick_images:
            return None
        nearest = min(self._quick_images, key=lambda weight: abs(math.log(weight / strength)))
        start = Layers.of_coarse(self._quick_images[nearest], self._quick, self._slab.grid)
        return start, self._spectra[self._slab.grid, self._split.training.geometry.num_views]

    def _run(
        self, prior: str, weight: float, blur: float, grid: Grid | None = None
    ) -> tuple[Tensor, float]:
        """The residual of the held-out views, and the usual learned prior's misfit on its own."""
        grid = grid or (self._quick if prior == "tv" else self._slab.grid)
        if (key := (prior, weight, blur, grid)) not in self._tried:
            start = self._start.on(grid) if isinstance(self._start, Pyramid) else self._start
            training = replace(self._split.training, grid=grid, blur=blur)
            solver = self._solver(training, prior, weight, start)
            residual = self._split.residual(image := solver.solve(), blur, grid)
            if prior == "learned" and grid != self._slab.grid:
                self._quick_images[weight] = image
            noise, usual = self._recipe.noise / solver.image.scale, key[:2] == ("learned", 1)
            misfit = solver.term.misfit(solver.image.values, noise, blur) if usual else 0.0
            self._tried[key] = residual, misfit
        return self._tried[key]

    def _solver(
        self,
        problem: Problem,
        prior: str,
        weight: float,
        start: Start | None = None,
        **changes: Any,
    ) -> Any:
        if prior == "learned":
            solver = self._kind(problem, replace(self._recipe, strength=weight, **changes))
            if (key := (problem.grid, problem.geometry.num_views)) not in self._spectra:
                self._spectra[key] = solver.term.spectrum()
            return solver.begin_from(start, self._spectra[key])
        steps = Rules.tv_steps[not self.brief]
        recipe = PdhgRecipe(steps=steps, weight=weight, long_steps=steps, tolerance=TOLERANCE)
        return Pdhg(problem, recipe)

    def _compare_halves(self, prior: str, weight: float) -> tuple[float, float]:
        """The resolution and the difference of the images from the even and from the odd views."""
        slab, odd = self._slab, np.arange(self._slab.geometry.num_views) % 2 == 1
        slab = replace(slab, grid=_whole_voxels(slab))
        short = {"steps": Rules.learned_steps[0], "averaged": 2, "unfiltered_steps": 0}
        halves = (replace(slab.select(half), blur=self.blur) for half in (odd, ~odd))
        first, second = (
            self._solver(half, prior, weight, None, **short).solve() for half in halves
        )
        if first.ndim == 3:  # the rays leave a slab's faces open
            first, second = (x[len(x) // 4 : len(x) - len(x) // 4] for x in (first, second))
        difference = float((first - second).norm() / (first + second).norm().clamp(min=1e-30))
        return ring_resolution(first, second, slab.grid.spacing[-2:]), difference


def _whole_voxels(slab: Problem) -> Grid:
    pixel = default_grid(slab.geometry).spacing[-1]
    return coarser(slab.grid, min(1.001 * pixel, 2 * slab.grid.spacing[-1]))


def ring_resolution(first: Tensor, second: Tensor, spacing: tuple[float, ...]) -> float:
    """The period, in mm, at which the slices' ring correlation first falls under 1/2."""
    shape, finest, first, second = first.shape[-2:], 2 * max(spacing), first.cpu(), second.cpu()
    window = torch.outer(*(torch.hann_window(n + 2, False)[1:-1].sqrt() for n in shape))
    a, b = (torch.fft.rfft2(x.view(-1, *shape) * window) for x in (first, second))
    rows, cols = torch.fft.fftfreq(shape[0], spacing[0]), torch.fft.rfftfreq(shape[1], spacing[1])
    count = max(2, min(shape) // 4)  # of the rings, which are two samples wide
    rings = (rows[:, None].hypot(cols) * finest * count).round().long().flatten()
    shared, *powers = (
        torch.bincount(rings, (x * y.conj()).real.sum(0).flatten().double(), count + 1)[: count + 1]
        for x, y in ((a, b), (a, a), (b, b))
    )
    below = (2 * shared < (powers[0] * powers[1]).sqrt())[1:].nonzero()
    return finest * count / (int(below[0]) + 1) if len(below) else finest
