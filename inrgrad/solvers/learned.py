"""A learned iterative solver: gradient steps with momentum, each corrected by a small U-Net.

    x ← max(0, x − a ∇D(x) / L + momentum + network(…))

priors/learned.py has the whole rule. The result is the mean of the last iterates.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels.compact import parts
from ..priors.learned import LearnedIteration
from ..priors.refinement import bytes_by_torch
from ..priors.refiner import NEWEST
from ..problem.data_term import GROUPS, DataTerm, ramp_filter
from ..problem.problem import Problem
from ..stages import stage
from .pyramid import Layers, LevelSolver, Pyramid, Start, is_dense, is_large
from .settling import SAMPLE, Settling, SettlingRecipe, SettlingSolver
from .warm_start import WarmStart

# The steps, and the share of them that is averaged. docs/figures.md has what each preset scores.
PRESETS = {"fast": (8, 0.4), "default": (28, 0.4), "best": (90, 0.75)}
MOST_STEPS = 58  # of the default, which ends once it has settled
_FROM_PYRAMID = {"fast": 5, "default": 12, "best": 48}
_OF_TEMPLATE = {"fast": 8, "default": 24, "best": 60}  # which the search for its motion starts
_DENSE = 8, 0.5  # in place of the default, from a pyramid
_SHORT: dict[str, Any] = {"earliest": 8, "move": 2, "shrunk": 0.5, "tail": 4}
LEVEL_STEPS = 8, 18  # of a level; of the coarsest and the thick one, unless the views are dense


@dataclass(frozen=True, kw_only=True)
class LearnedRecipe(SettlingRecipe):
    averaged: int  # the last steps, whose mean is the result
    noise: float  # the deviation of a line integral
    strength: float = 1.0  # a factor on the noise, where that sets the size of what is removed
    warm: bool = False  # whether it starts from total variation on coarse voxels
    pyramid: bool = False  # whether it starts from its own result on fewer voxels
    version: int = 1  # of the weights
    unfiltered_steps: int = 3  # at the end: the network leaves a region's mean some 0.1% off


class Learned(SettlingSolver, LearnedIteration):
    """Ranks divide the views."""

    name, prior, compact = "learned-iterative", "learned", False
    STATE = "spectrum", "momentum", "update", "offset", *SettlingSolver.STATE
    recipe: LearnedRecipe

    @classmethod
    def suiting(cls, problem: Problem) -> LearnedRecipe:
        settings, weighting = problem.settings, problem.weighting
        (steps, share), pyramid = PRESETS[settings.preset], is_large(problem) and not problem.motion
        steps = _OF_TEMPLATE[settings.preset] if problem.motion else steps
        steps = settings.steps or (_FROM_PYRAMID[settings.preset] if pyramid else steps)
        settles = settings.preset == "default" and not settings.steps and not problem.motion
        if settles and pyramid and is_dense(problem):
            steps, share, settles = *_DENSE, False
        recipe = LearnedRecipe(
            steps=steps,
            most_steps=MOST_STEPS * settles,
            averaged=math.ceil(share * steps),
            noise=max(problem.units.noise, weighting.noise if weighting else 0.0),
            strength=settings.prior_factor,
            pyramid=pyramid,
            unfiltered_steps=1 if pyramid or problem.motion else LearnedRecipe.unfiltered_steps,
            version=NEWEST,
        )
        recipe = replace(recipe, **_SHORT) if pyramid else recipe
        return replace(recipe, averaged=recipe.tail) if settles else recipe

    @classmethod
    def brief(cls, problem: Problem, steps: int, unfiltered_steps: int = 0) -> "Learned":
        """For an image that another fit goes on from."""
        recipe = replace(cls.suiting(problem), steps=steps, most_steps=0, averaged=2, pyramid=False)
        return cls(problem, replace(recipe, unfiltered_steps=unfiltered_steps))

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        """Four volumes of state; the gradient, and the projector's packed copy of it; and for the
        network as much as 240 slices, or 60 images."""
        if (device := problem.settings.torch_device()).type != "cpu":
            refining = data, 4 * volume, volume, bytes_by_torch(problem.grid.shape, device)
            return max(refining, (2 * data, 4 * volume, 2 * volume, 0), key=sum)
        planes = 240 * volume // problem.grid.shape[0] if problem.grid.ndim == 3 else 60 * volume
        return 4 * data, 4 * volume, 2 * volume, 2 * volume + planes

    def start(self, problem: Problem) -> None:
        ramp = ramp_filter(problem.geometry, problem.knee)
        self.term = DataTerm(problem, ramp, self.image.scale, self.compact)
        self.settling = Settling(self.recipe, problem.ranks)
        self.begin = start_of(problem, self.recipe, self.compact)
        self._seed, noise = problem.settings.seed, self.recipe.noise / self.image.scale
        prior = noise, self.recipe.strength, self.recipe.version
        LearnedIteration.__init__(self, problem.grid, self._device, *prior)

    def begin_from(self, start: Start | None, spectrum: Tensor | None = None) -> "Learned":
        """In place of the recipe's start, and of finding the data term's `spectrum`."""
        self.begin, self.spectrum = start, None if spectrum is None else spectrum.to(self._device)
        return self

    def prepare(self, step: int) -> Tensor:
        if self.spectrum is None:
            self.spectrum = spectrum_of(self.term, self.begin)
        if self.momentum is None:  # only now, since finding the spectrum takes as much memory
            volume = self.term.zeros(torch.int16)
            if self.begin:
                with stage("starting"):
                    self.begin.write(volume, self.image.scale)
            self.image.values = volume
            self.momentum, self.update, self.offset = (self.term.zeros() for _ in range(3))
        self.begin = None  # it holds copies of the data
        value, gradient = self.term(self.image.values)
        lipschitz = self.lipschitz(value, gradient)
        self._next = gradient, lipschitz
        self._loss = value / (lipschitz * self.image.support.runs.count)
        return self._loss + lipschitz

    def commit(self, step: int) -> Tensor:
        left = self.settling.end - step - 1
        seed = self._seed * 1_000_003 + step if left else None
        self.advance(self.image.values, *self._next, self.recipe.averaged - left, seed)
        del self._next
        self.settling.observe(step + 1, self._some_lines)
        if not left:
            volume, offset = self.image.values, self.offset
            self.momentum = self.update = self.offset = None
            x = self.term.like.new_empty(volume.shape) if self.compact else volume
            for part in parts(volume):
                x[part] = volume[part] + offset[part]
            self.image.values = x
            del volume, offset
            if steps := self.recipe.unfiltered_steps:
                self.term.descend_unfiltered(x, self.recipe.noise, steps)
            x.relu_()
        return self._loss

    def _some_lines(self) -> Tensor:
        shape = self.image.values.shape
        stride = round((math.prod(shape) / SAMPLE) ** (1 / (len(shape) - 1))) | 1
        return self.image.values[tuple(slice(n // 2 % stride, None, stride) for n in shape[:-1])]


def start_of(problem: Problem, recipe: LearnedRecipe, compact: bool = False) -> Start | None:
    if recipe.pyramid:
        first = partial(WarmStart, below=True) if recipe.warm else lambda _: None
        return Pyramid(problem, level_solver(problem, recipe, compact), first)
    if problem.overview:
        return Layers(list(problem.overview), problem.grid)
    return WarmStart(problem) if recipe.warm else None


def level_solver(problem: Problem, recipe: LearnedRecipe, compact: bool) -> LevelSolver:
    plain = replace(recipe, most_steps=0, averaged=2, warm=False, pyramid=False, unfiltered_steps=0)
    kind, dense = CompactLearned if compact else Learned, is_dense(problem)

    def solver(level: Problem, start: Start | None, thick: bool) -> Learned:
        fills_in = (thick or not isinstance(start, Layers)) and not dense
        steps = min(LEVEL_STEPS[fills_in], 2 * recipe.steps)
        return kind(level, replace(plain, steps=steps)).begin_from(start)

    return solver


def spectrum_of(term: DataTerm, start: Start | None) -> Tensor:
    """It also solves a pyramid, before the run's volumes take their room."""
    with stage("starting"):
        if isinstance(start, Pyramid):
            start.solve()
            if start.spectrum is not None:
                return start.spectrum
        return term.spectrum()


class CompactLearned(Learned):
    """The same on whole numbers, for a 3D `Projector`: 6 bytes a voxel in all, and not 20."""

    name, compact = "learned-iterative-compact", True

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        """The highest of packing the data, a step, and the last step with its floats."""
        kept = data // 2 + data * (problem.lent and problem.on_device)
        planes = 150 * volume // problem.grid.shape[0]
        if (device := problem.settings.torch_device()).type != "cpu":
            planes = bytes_by_torch(problem.grid.shape, device)
        step = kept, 5 * volume // 4, volume // 4, max(planes, data // GROUPS + planes // 2)
        return max((3 * data // 2, 0, 0, 0), step, (*step[:2], volume // 2, 0), key=sum)
