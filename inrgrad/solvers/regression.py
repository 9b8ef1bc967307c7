"""Majorisation and sampled regression: a network's weights θ follow a `Surrogate`.

    t ← f(θ) − ∇D(f(θ)) / L, with momentum, or corrected by a denoiser
    θ ← many optimiser steps on samples of L/2 ‖f(θ) − t‖² + λ R(f(θ))

D is the filtered data term, L its Lipschitz constant, and R any penalty. A step of this solver is
one pass over the grid, with all of its *fits*, which are the optimiser's steps.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..layer import INRProjection
from ..priors import LearnedPrior, TotalVariation
from ..priors.learned import LearnedIteration
from ..problem.data_term import DataTerm, ramp_filter
from ..problem.holdout import least
from ..problem.problem import Problem
from ..representations.network import weight_bytes
from ..surrogate import Surrogate, lines
from .adam import AdamRecipe
from .learned import (
    MOST_STEPS,
    PRESETS,
    CompactLearned,
    Learned,
    LearnedRecipe,
    spectrum_of,
    start_of,
)
from .optimizer import Optimizer, tables_of
from .settling import SAMPLE, Settling, SettlingRecipe, SettlingSolver

_EFFORT = {"fast": 0.5, "default": 1, "best": 1}  # on the fits; the passes are the voxel solver's
_RATES = tuple(1e-5 * 10 ** (k / 2) for k in range(10))


@dataclass(frozen=True, kw_only=True)
class RegressionRecipe(SettlingRecipe):
    """Attenuation is in units of its typical value."""

    fits: int  # in a pass
    count: int  # of the voxels in a sample
    noise: float  # the deviation of a line integral
    strength: float  # a factor on that, for any prior
    weight: float = 1.0  # λ, over the noise that a voxel's gradient gets from the data; 0 for none
    warm: bool = False  # whether the learned prior starts from total variation on coarse voxels
    pyramid: bool = False  # or from the voxel solver's result on fewer voxels
    version: int = 1  # of the learned prior's weights
    last_fits: int = 4  # times as many in the last pass, whose errors no other repairs
    rates: Sequence[float] = ()  # of dense weights and of tables; if empty, trial fits choose them
    rotates: Sequence[bool] = (False, True)  # whether to use SOAP; trial fits choose among these
    betas: Sequence[float] = (0.95, 0.99)
    last_rate: float = 0.3  # over the first, at the start of a pass; within one it falls to 0
    trial_fits: int = 100  # at most, for each rate that is tried
    caution: float = 0.5  # on the dense rate that they find: a long run can diverge at it
    smoothing: float = 0.02  # of total variation
    momentum: float = 0.7  # of the passes, with a penalty or no prior


class Regression(SettlingSolver):
    """With a penalty, it holds no volume. Ranks divide the voxels and the samples."""

    name, prior, compact = "regression", "tv", False
    STATE: ClassVar[tuple[str, ...]] = "rates", "rotates", "surrogate._velocity", "surrogate._terms"
    recipe: RegressionRecipe

    @classmethod
    def suiting(cls, problem: Problem) -> RegressionRecipe:
        """A table learns from each voxel alone, and needs about a pass's worth of samples. A
        perceptron learns from all at once, and needs many small steps."""
        settings, grid, voxels = problem.settings, problem.grid, problem.grid.runs.count
        hashed, model = settings.model in (None, "hash"), settings.model
        count, fits = 2048, int(np.clip(voxels / 2048, 160, 640))
        if hashed or model == "tcnn" or (isinstance(model, torch.nn.Module) and tables_of(model)):
            fewest = (
                (lines.FEWEST + 1) * grid.shape[0] * (1 if cls.prior == "learned" else lines.PATCH)
                if hashed and grid.ndim == 3
                else 4096
            )
            count, fits = max(fewest, min(voxels // 128, 1 << 20)), 160
        count, voxel = min(count, -(-voxels // 4)), Learned.suiting(problem)
        steps = settings.steps or PRESETS[settings.preset][0]
        fits = round(_EFFORT[settings.preset] * fits)
        recipe = RegressionRecipe(
            steps=steps, fits=fits, count=count, noise=voxel.noise, strength=voxel.strength
        )
        if not isinstance(model, torch.nn.Module):  # SOAP is worth 3 dB to the one, and no other
            recipe = replace(recipe, rates=(3e-3, 3e-2) * hashed, rotates=[model == "fourier"])
        if cls.prior == "learned":
            recipe = replace(recipe, pyramid=voxel.pyramid)
            # The fits scatter too, and would hide the drift of a shorter move.
            settles = hashed and settings.preset == "default" and not settings.steps
            return replace(recipe, version=voxel.version, most_steps=MOST_STEPS * settles, move=6)
        error = AdamRecipe.model_error * max(grid.spacing) * problem.units.attenuation
        recipe = replace(recipe, noise=math.hypot(recipe.noise, error))
        weight = recipe.weight * bool(recipe.strength and settings.prior != "none")
        return replace(recipe, weight=weight, momentum=recipe.momentum * (not settings.denoiser))

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        """Lanczos steps on the projections set the peak."""
        held = problem.settings.denoiser is not None or problem.settings.projector != "native"
        return 5 * data, 4 * weight_bytes(problem, True), 4 * volume * held, _sample_bytes(volume)

    def start(self, problem: Problem) -> None:
        recipe, settings = self.recipe, problem.settings
        ramp = ramp_filter(problem.geometry, problem.knee)
        self._term = DataTerm(problem, ramp, self.image.scale, self.compact)
        self._layer = INRProjection(
            self.image.eval(),
            self._term.projector,
            sampling="stratified",
            count=recipe.count,
            seed=0,
            group=problem.ranks.group,
        )
        self._seed, self.rates, self.rotates = settings.seed, list(recipe.rates), recipe.rotates[0]
        self.settling = Settling(recipe, problem.ranks)
        self._moments: dict[str, dict[str, Tensor]] = {}
        self.surrogate = self._surrogate(problem)
        self._factor = self.surrogate._weight  # that the user put on a prior

    def _surrogate(self, problem: Problem) -> Surrogate:
        recipe, prior = self.recipe, problem.settings.prior
        if problem.settings.prior_name != "own":
            prior = TotalVariation(recipe.smoothing) if recipe.weight else None
        return Surrogate(self._layer, None, loss=self._term, prior=prior, momentum=recipe.momentum)

    def commit(self, step: int) -> Tensor:
        recipe, last = self.recipe, step + 1 == self.settling.end
        value = self._pass(step, last) / self.image.support.runs.count
        if not value.isfinite():
            return value
        if not self.rates:
            _, self.rotates, self.rates = min(map(self._tried_rates, recipe.rotates))
        factor = recipe.last_rate ** min(1, step / recipe.steps)
        fits = recipe.fits * (recipe.last_fits if last else 1)
        optimizer = Optimizer(self.image, recipe.betas, self.rotates)
        optimizer.states = self._moments
        error = self._fit(optimizer, [rate * factor for rate in self.rates], fits, step)
        optimizer.rest()
        if last and self.image.model == "hash":  # its file then takes two bytes a number
            self.image.network.table.data.copy_(self.image.network.table.half())
        return value / self.surrogate.curvature + 0 * error

    def _pass(self, step: int, last: bool) -> Tensor:
        recipe, value = self.recipe, self.surrogate.update()
        noise = self.surrogate._noise_gain * recipe.strength * recipe.noise / self.image.scale
        self.surrogate._weight = self._factor * recipe.weight * noise
        return value

    def _fit(self, optimizer: Optimizer, rates: Sequence[float], fits: int, step: int) -> Tensor:
        """Returns the mean error of the last quarter of the fits."""
        assert self._layer.generator is not None and self.surrogate.curvature is not None
        self._layer.generator.manual_seed((self._seed * 1_000_003 + step) % 2**63)
        errors = []
        self.image.zero_grad()
        with self.image.regression():
            for fit in range(fits):
                errors.append(self.surrogate() / self.surrogate.curvature)
                errors[-1].backward()
                errors[-1] = errors[-1].detach()
                factor = (1 if step > 0 else min(1, (fit + 1) / 10)) * (1 - fit / fits)
                optimizer.step(*(rate * factor for rate in rates))
        return torch.stack(errors[3 * fits // 4 :]).mean()

    def _tried_rates(self, rotates: bool) -> tuple[float, bool, list[float]]:
        """The least error on the first target, with its rates. Networks' differ a thousandfold."""
        start, recipe = copy.deepcopy(self.image.state_dict()), self.recipe
        tables, fits = len(tables_of(self.image)), min(recipe.trial_fits, 2 * recipe.fits)

        @cache
        def error(dense: float, table: float) -> float:
            optimizer = Optimizer(self.image, recipe.betas, rotates)
            found = float(self._fit(optimizer, (dense, table), fits, -1))
            self.image.load_state_dict(start)
            return found if math.isfinite(found) else math.inf

        dense, table = _RATES[4], _RATES[6]
        if tables:
            table = least(lambda rate: error(dense, rate), _RATES, 6)
        if tables < len(list(self.image.parameters())):
            dense = least(lambda rate: error(rate, table), _RATES, 4)
        return error(dense, table), rotates, [dense * recipe.caution, table]

    def state(self) -> dict[str, Tensor]:
        moments = {f"optimizer.{k}.{n}": x for n, s in self._moments.items() for k, x in s.items()}
        real = {n: torch.view_as_real(x) if x.is_complex() else x for n, x in moments.items()}
        return super().state() | real

    def restore(self, state: Mapping[str, Tensor]) -> None:
        super().restore(state)
        for _, moment, name in (key.split(".", 2) for key in state if key.startswith("optimizer.")):
            x = state[f"optimizer.{moment}.{name}"].to(self._device)
            paired = x.ndim > 0 and self.image.get_parameter(name).is_complex()
            self._moments.setdefault(name, {})[moment] = torch.view_as_complex(x) if paired else x


class LearnedRegression(Regression):
    """Ranks also divide the views."""

    name, prior = "regression-learned", "learned"
    STATE = (
        "rates",
        "rotates",
        "held.values",
        "held.unit",
        "iteration.spectrum",
        "iteration.momentum",
        "iteration.update",
        *SettlingSolver.STATE,
    )

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        """The voxel solver's, with what the network missed in place of the mean of the iterates."""
        projections, *others = (CompactLearned if cls.compact else Learned).memory(
            problem, data, volume
        )
        weights, state = weight_bytes(problem, True), volume if cls.compact else 3 * volume
        saved = volume // 8 * cls.compact  # it takes half a byte a voxel
        fit = projections, state + 4 * weights, 0, _sample_bytes(volume)
        return max(fit, (projections, others[0] + 2 * weights - saved, *others[1:]), key=sum)

    def _surrogate(self, problem: Problem) -> Surrogate:
        surrogate = Surrogate(self._layer, None, loss=self._term, prior=LearnedPrior())
        noise, self.held = self.recipe.noise / self.image.scale, surrogate._held
        prior = noise, self.recipe.strength, self.recipe.version
        self.iteration = LearnedIteration(problem.grid, self._device, *prior)
        surrogate._iteration = self.iteration
        names = "steps", "noise", "strength", "warm", "pyramid", "version"
        shared = {name: getattr(self.recipe, name) for name in names}
        self._start = start_of(problem, LearnedRecipe(averaged=1, **shared), self.compact)
        return surrogate

    def _pass(self, step: int, last: bool) -> Tensor:
        self.surrogate._passes = self._seed * 1_000_003 + step
        start, self._start = None if step else self._start, None
        if self.iteration.spectrum is None:
            self.iteration.spectrum = spectrum_of(self._term, start)
        write = partial(start.write, scale=self.image.scale) if start else None
        value = self.surrogate._refine(self.surrogate._begin(None)[0], last, write)
        self.settling.observe(step + 1, partial(self.held.sample, SAMPLE))
        return value


class CompactRegression(LearnedRegression):
    """The same with its volumes as whole numbers, for a 3D `Projector`."""

    name, compact = "regression-learned-compact", True


def _sample_bytes(volume: int) -> int:
    return 40_000_000 + min(volume // 4, 120_000_000)
