"""A learned iterative solver: gradient steps with momentum, each corrected by a small U-Net.

    s ← −∇D(x) / L,    m ← 0.7 m + s
    u ← max(0, x + a s + b m + c u + network(…)) − x,    x ← x + u

D is the filtered data term, L its Lipschitz constant, and u the last update. priors/refiner.py has
the network, which also sets a, b and c. The result is the mean of the last iterates.
"""

import math
import random
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry.grid import compact_mask
from ..kernels.compact import parts, squares
from ..kernels.pages import release_freed
from ..priors.refinement import refine
from ..priors.refiner import MOMENTUM, PERIOD, State, trained
from ..problem.data_term import GROUPS, DataTerm, angular_nyquist, ramp_filter
from ..problem.problem import Problem
from .base import Recipe, Solver

# The steps, and the share of them that is averaged. docs/figures.md has what each preset scores.
_PRESETS = {"fast": (8, 0.4), "default": (28, 0.4), "best": (90, 0.75)}


@dataclass(frozen=True, kw_only=True)
class LearnedRecipe(Recipe):
    averaged: int  # the last steps, whose mean is the result
    noise: float  # the deviation of a line integral
    strength: float = 1.0  # a factor on the noise, where that sets the size of what is removed
    unfiltered_steps: int = 3  # at the end: the network leaves a region's mean some 0.1% off


class Learned(Solver):
    """Ranks divide the views. The mean of the last iterates is kept as its `offset` from the
    volume, which is small enough for one byte a voxel."""

    name, prior, compact = "learned-iterative", "learned", False
    STATE = "spectrum", "momentum", "update", "offset"
    recipe: LearnedRecipe
    spectrum: Any = None  # of the data term, as the steps so far have corrected it
    momentum = update = offset = spectrum  # volumes, from the first step to the last

    @classmethod
    def suiting(cls, problem: Problem) -> LearnedRecipe:
        steps, share = _PRESETS[problem.settings.preset]
        steps, weighting = problem.settings.steps or steps, problem.weighting
        return LearnedRecipe(
            steps=steps,
            averaged=math.ceil(share * steps),
            noise=max(problem.units.noise, weighting.noise if weighting else 0.0),
            strength=problem.settings.prior_factor,
        )

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        """Four volumes of state; the gradient, and the projector's packed copy of it; and for the
        network as much as 240 slices, or 60 images."""
        planes = 240 * volume // problem.grid.shape[0] if problem.grid.ndim == 3 else 60 * volume
        return 4 * data, 4 * volume, 2 * volume, 2 * volume + planes

    def start(self, problem: Problem) -> None:
        ramp = ramp_filter(problem.geometry, angular_nyquist(problem.geometry))
        self.term = DataTerm(problem, ramp, self.image.scale, self.compact)
        self._seed, self._refiner = problem.settings.seed, trained(problem.grid.ndim, self._device)
        self._outside = (~compact_mask(problem.grid)).to(self._device).contiguous()

    def prepare(self, step: int) -> Tensor:
        self.spectrum = self.term.spectrum() if self.spectrum is None else self.spectrum
        if self.momentum is None:  # only now, since finding the spectrum takes as much memory
            self.momentum, self.update, self.offset = (self.term.zeros() for _ in range(3))
            self.image.values = self.term.zeros(torch.int16)
        value, gradient = self.term(self.image.values)
        power = squares(gradient)
        # A bound from below, which becomes tight before the steps could diverge.
        lipschitz = self.spectrum[0].maximum(power / (2 * value).clamp(min=1e-30))
        self._next = gradient.mul_(-1 / lipschitz), torch.cat([lipschitz[None], self.spectrum[1:]])
        self._loss = value / (lipschitz * self.image.support.runs.count)
        return self._loss + power

    def commit(self, step: int) -> Tensor:
        self._advance(step)
        if step + 1 == self.recipe.steps:
            volume, offset = self.image.values, self.offset
            self.momentum = self.update = self.offset = None
            x = self.term.like.new_empty(volume.shape) if self.compact else volume
            for part in parts(volume):
                x[part] = volume[part] + offset[part]
            self.image.values = x
            del volume, offset
            self.term.descend_unfiltered(x, self.recipe.noise, self.recipe.unfiltered_steps)
            x.relu_()
        return self._loss

    def _advance(self, step: int) -> None:
        (descent, self.spectrum), recipe, volume = self._next, self.recipe, self.image.values
        del self._next
        for part in parts(descent):
            self.momentum[part] = torch.add(descent[part], self.momentum[part], alpha=MOMENTUM)
        state = volume, descent, self.momentum, self.update
        lipschitz, mean, noise_gain = self.spectrum[:, None]
        powers = State(*(squares(x)[None] / self.image.support.runs.count for x in state))
        noise = noise_gain * (recipe.noise / self.image.scale) / lipschitz
        coverage = (mean / lipschitz).clamp(1e-3, 1)
        tuning = self._refiner.tuning(powers, noise, coverage, recipe.strength)
        count = step + 1 - (recipe.steps - recipe.averaged)
        for part in parts(volume) if count > 0 else ():
            now = State(*(x[part][None] for x in state))
            estimate = tuning.estimate(now).sub_(now.volume)
            self.offset[part] = (self.offset[part] - now.update).lerp_(estimate, 1 / count)[0]
        if step + 1 < recipe.steps:
            chance = random.Random(self._seed * 1_000_003 + step)
            shifts = [chance.randrange(PERIOD) for _ in volume.shape]
            mirrored = [axis for axis in range(len(shifts)) if chance.random() < 0.5]
            refiner = self._refiner.turned(mirrored, swap=chance.random() < 0.5)
            if self.compact:
                release_freed(math.prod(volume.shape))
            refine(refiner, tuning, state, shifts, self._outside)


class CompactLearned(Learned):
    """The same on whole numbers, for a 3D `Projector`: 6 bytes a voxel in all, and not 20."""

    name, compact = "learned-iterative-compact", True

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        """The highest of packing the data, a step, and the last step with its floats."""
        kept, planes = data // 2 + problem.lent * data, 150 * volume // problem.grid.shape[0]
        step = kept, 5 * volume // 4, volume // 4, max(planes, data // GROUPS + planes // 2)
        return max((3 * data // 2, 0, 0, 0), step, (*step[:2], volume // 2, 0), key=sum)
