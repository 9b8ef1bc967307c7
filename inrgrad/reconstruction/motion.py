"""How an object moved, from coarse voxels to fine. Held-out views choose how much to allow."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.extent import default_grid
from ..physics.alignment import Turntable
from ..physics.deformation import Deformation
from ..physics.moving import MovingProjector
from ..problem.holdout import HoldOut
from ..problem.levels import Level, box_blur, coarser
from ..problem.problem import Problem
from ..solvers.base import Recipe
from ..solvers.cgls import Cgls
from ..solvers.learned import Learned
from ..solvers.pyramid import Layers
from ..solvers.registration import Registration, RegistrationRecipe, at_rest

FEWEST_VIEWS = 24


class MotionRules:
    # Of the levels, as cubes. The last ones may have voxels smaller than a pixel, for sharp faces.
    sides: ClassVar = {2: (64, 128, 256, 1024), 3: (24, 48, 80, 160)}
    steps, rates = (200, 120, 100, 100), (0.05, 0.05, 0.03, 0.03)
    # Each must lower the error to that share of the last one's. On coarse voxels a supple spline
    # gains a fifth just by following what they miss, which turns with the views.
    stiffnesses, supple = (5.0, 1.0, 0.1), 0.7
    held_share = 20  # one view in so many
    moves, changes = 0.9, 0.95  # the ratios of held-out errors that each needs
    plainly_moves = 0.5  # on the first level, which saves the second its comparison
    cells_per_turn, cells = 3, (6, 24)  # of the spline in time
    cells_per_period = 10
    # With a good template the data bear a suppler spline, and need next to no help along the axis.
    template_steps, loosened = 10, 0.2
    polish = RegistrationRecipe(steps=120, rate=0.06, template_rate=0.01, axial=0.002)


class Estimated(NamedTuple):
    motion: Deformation
    template: Tensor  # in mm⁻¹, on voxels that span the motion's box
    grid: Grid


def times_of(times: np.ndarray | None, views: int) -> np.ndarray:
    return np.linspace(0, 1, views) if times is None else times


def under(problem: Problem, motion: Deformation) -> Problem:
    """That of the template. What no displacement explains is taken from the data."""
    times = times_of(problem.times, len(problem.data))
    problem = replace(problem, times=times, motion=motion)
    if not motion.amount.numel():
        return problem
    projector = MovingProjector(problem.geometry, problem.grid, motion, times)
    like = torch.empty(0, dtype=torch.float32, device=problem.trial_device())
    return replace(problem, data=problem.data - projector.of_change(like).to(problem.data))


def estimate(problem: Problem, reasons: list[str]) -> Estimated | None:
    """`None` if the object seems still. The problem has its units."""
    rules, views = MotionRules, problem.geometry.num_views
    times = times_of(problem.times, views)
    if views < FEWEST_VIEWS or not np.ptp(times):
        cause = f"there are {views} views" if views < FEWEST_VIEWS else "all the times are alike"
        raise ValueError(
            f"motion needs {FEWEST_VIEWS} views or more, at different times, and {cause}"
        )
    seed, preset = problem.settings.seed, problem.settings.preset
    problem = replace(problem, times=times, root_weights=None).for_trial(problem.grid)
    problem = replace(problem, settings=replace(problem.settings, seed=seed))
    levels = [_Level(problem, index) for index in range(len(rules.steps))]
    first, second = levels[:2]
    rest = Estimated(_at_rest(problem, times), first.rough(), first.grid)
    stiffness: float | None = rules.stiffnesses[0]
    found = first.fitted(rest, stiffness)
    for lower in rules.stiffnesses[1:]:
        if first.error(other := first.fitted(rest, lower)) > rules.supple * first.error(found):
            break
        found, stiffness = other, lower
    still = first.fitted(rest, None)
    ratio, found = first.error(found) / first.error(still), second.fitted(found, stiffness)
    if ratio > rules.plainly_moves:
        ratio = second.error(found) / second.error(still := second.fitted(still, None))
    reasons.append(f"A displacement leaves {ratio:.0%} of the error on held-out views")
    found, stiffness = (found, stiffness) if ratio < rules.moves else (still, None)
    changes = False
    if not found.motion.periodic:
        changed, found = (second.fitted(found, stiffness, own) for own in (True, False))
        ratio = second.error(changed) / second.error(found)
        if changes := ratio < rules.changes and bool(changed.motion.amount.any()):
            found = changed
            reasons.append(f"A sparse change leaves {ratio:.0%} of that")
    if stiffness is None and not changes:
        reasons.append("The object is taken to be still")
        return None
    for level in levels[2:]:
        if level is levels[2] or math.prod(level.grid.shape) > 2 * math.prod(found.grid.shape):
            found, finest = level.fitted(found, stiffness, changes, all_views=True), level
    if stiffness is None or preset == "fast":
        return found
    return finest.polished(found, stiffness, changes)


class _Level:
    def __init__(self, problem: Problem, index: int) -> None:
        grid, pixel = problem.grid, min(default_grid(problem.geometry).spacing)
        size = math.prod(grid.extent) ** (1 / grid.ndim) / MotionRules.sides[grid.ndim][index]
        self.grid = coarser(grid, 1.001 * max(size, pixel * 2 ** (1 - index)))
        self._whole, self._steps, self._rate = (
            problem,
            MotionRules.steps[index],
            MotionRules.rates[index],
        )

    @cached_property
    def _problem(self) -> Problem:
        own = Level.suiting(self._whole.geometry, self.grid).problem(self._whole)
        return replace(own, blur=box_blur(own.geometry, own.grid))

    @cached_property
    def _split(self) -> HoldOut:
        return HoldOut(self._problem, max(3, len(self._problem.data) // MotionRules.held_share))

    def rough(self) -> Tensor:
        return Cgls(self._split.training, Recipe(steps=8)).solve().relu_()

    def fitted(
        self,
        start: Estimated,
        stiffness: float | None,
        changes: bool = False,
        all_views: bool = False,
    ) -> Estimated:
        recipe = RegistrationRecipe(
            steps=self._steps, stiffness=stiffness, changes=changes, rate=self._rate
        )
        return self._registered(start, recipe, all_views)

    def polished(self, start: Estimated, stiffness: float, changes: bool) -> Estimated:
        """Against a template by the learned prior. Total variation's is blurred, and what it lacks
        at a sharp face is taken for motion."""
        problem, rules = under(self._problem, start.motion), MotionRules
        solver = Learned.brief(problem, rules.template_steps)
        template = solver.begin_from(Layers([(start.template, start.grid)], self.grid)).solve()
        del problem, solver
        recipe = replace(rules.polish, stiffness=rules.loosened * stiffness, changes=changes)
        return self._registered(start._replace(template=template), recipe, all_views=True)

    def _registered(
        self, start: Estimated, recipe: RegistrationRecipe, all_views: bool
    ) -> Estimated:
        problem = replace(self._problem if all_views else self._split.training, motion=start.motion)
        solver = Registration(problem, recipe).begin_from(start.template)
        template = solver.solve()
        with torch.no_grad():
            motion = solver.motion()
        tensors = {name: x.detach().cpu() for name, x in motion.tensors().items()}
        return Estimated(motion.with_tensors(**tensors), template.cpu(), self.grid)

    def error(self, found: Estimated) -> float:
        split = copy.copy(self._split)
        split.validation = under(split.validation, found.motion)
        residual = split.residual(found.template.to(split.validation.data), self._problem.blur)
        return split.power(residual)


def _at_rest(problem: Problem, times: np.ndarray) -> Deformation:
    """Motion along the rays shows only once they have turned, so a turn gets few knots."""
    box = replace(problem.grid, fov=None)
    if problem.period:
        return at_rest(box, float(times[0]), problem.period, True, MotionRules.cells_per_period)
    x, y = Turntable(problem.geometry).frames[np.argsort(times), 1, :2].numpy().T
    turns = np.abs(np.diff(np.unwrap(np.arctan2(y, x)))).sum() / (2 * np.pi)
    cells = int(np.clip(round(MotionRules.cells_per_turn * turns), *MotionRules.cells))
    return at_rest(box, float(times.min()), float(np.ptp(times)), False, cells)
