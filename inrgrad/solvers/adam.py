"""Adam on a network's weights θ, with the layer's sampled gradient: the paper's Algorithm 1.

    v = Aᵀ √W F √W (A f(θ) − y) + λ ∂R/∂f,    θ ← Adam(θ, Σ over a sample of vᵢ ∇f(xᵢ) / pᵢ)

R is total variation or the user's prior, and pᵢ the probability of drawing voxel i.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace

import torch
from torch import Tensor

from ..geometry import Grid
from ..layer import INRProjection
from ..layer.plan import Job
from ..layer.sampling import Sampling
from ..losses.ramp import angular_nyquist
from ..priors import TotalVariation
from ..problem.data_term import DataTerm, ramp_filter
from ..problem.levels import coarser, resized
from ..problem.problem import Problem
from ..representations.network import weight_bytes
from .base import Recipe, Solver


@dataclass(frozen=True, kw_only=True)
class AdamRecipe(Recipe):
    """Attenuation is in units of its typical value. docs/figures.md has the ablation of these."""

    steps: int = 400
    relaxing: float = 0.7  # the share of the steps over which the prior's weight falls
    fraction: float = 1 / 2  # of the voxels, in a sample
    balance: int | None = 1 << 18  # see `sample_size`
    sampling: Sampling = "stratified"
    smoothing: float = 1e-3  # of total variation
    rate: float = 3e-2  # of hash tables
    mlp_rate: float = 1e-2
    momentum: float = 0.5  # more would carry a voxel to and fro across the prior's kink
    beta2: float = 0.99
    coarse_share: float = 0.2  # of the steps, taken first on voxels twice as large
    subset: int | None = 30  # the most views in a step
    knee_factor: float | None = 0.33  # None for the whole ramp
    strength: float = 3.2  # a factor on the prior's weight
    first_strength: float = 1.0  # the least to start from, as that for noise of so many voxels
    model_error: float = 0.05  # of a line integral, in voxels: the least that counts as noise
    # What those come to for a scan.
    coarse_steps: int = 0
    coarse_shape: Sequence[int] = ()
    subsets: int = 1  # of the views, taken in turn
    knee: float = 0.5  # of the ramp filter, in cycles per pixel
    lift: float = 0.0  # added to that filter
    data_weight: float = 1.0  # on the mean over views of the data term
    weight: float = 0.0  # on the prior's mean term per mm, in mm
    first_weight: float = 0.0  # in the same units
    depth: float | None = None  # in a weighted run of 0.1, the line integral whose weight is 1

    def sample_size(self, grid: Grid) -> int:
        """At most the geometric mean of the voxels' number and `balance`, since a sampled voxel
        costs several evaluated ones, and more again where the prior is streamed."""
        count = math.ceil(self.fraction * grid.runs.count)
        return min(count, math.isqrt(grid.runs.count * self.balance)) if self.balance else count

    def weight_at(self, step: int) -> float:
        """A strong prior clears the streaks quickly, and a weak one then keeps them away."""
        remaining = max(0.0, 1 - step / (self.relaxing * self.steps))
        return self.first_weight**remaining * self.weight ** (1 - remaining)

    def rate_factor(self, step: int) -> float:
        """A short warm-up, then half a cosine."""
        warmth = min(1.0, (step + 1) / min(10, self.steps / 10))
        return warmth * (1 + math.cos(math.pi * step / self.steps)) / 2


_BARE = AdamRecipe(coarse_share=0, subset=None, knee_factor=None, strength=0, balance=None)
_TORCH = replace(_BARE, rate=1e-3, mlp_rate=1e-3, momentum=0.9, beta2=0.999)  # Adam's defaults
PRESETS = {
    "fast": AdamRecipe(steps=120, coarse_share=0.3, balance=1 << 17),
    "default": AdamRecipe(),
    "best": AdamRecipe(steps=1200, balance=1 << 20),
    "paper": replace(_TORCH, steps=1000, fraction=1 / 16, sampling="uniform"),
}
_RATES = {"siren": 1e-4, "fourier": 1e-3, "tcnn": 1e-2}  # as is customary for each


class Adam(Solver):
    """Ranks divide the voxels. Both terms are means, so other voxels do not change their size."""

    name, prior = "adam", "tv"
    recipe: AdamRecipe

    @classmethod
    def suiting(cls, problem: Problem) -> AdamRecipe:
        """The more the noise stands out from the object's detail, the less the finest data is worth
        and the more the prior. The exponents, and the factor for noisy 3D scans, are fitted."""
        preset, units = _preset(problem), problem.units
        grid, geometry = problem.grid, problem.geometry
        voxel, views = max(grid.spacing) * units.attenuation, geometry.num_views  # a line integral
        noise = math.hypot(units.noise, preset.model_error * voxel)
        ratio = noise / max(units.detail, noise)
        knee = min(
            0.5, (preset.knee_factor or math.inf) * angular_nyquist(geometry.shape) / ratio**0.5
        )
        # What a backprojection through this filter makes of unit noise, times the size of a pixel.
        noise_gain = math.pi * knee * math.sqrt((1 - 4 * knee / 3) / views) / units.attenuation
        weight = preset.strength * noise_gain * noise * ratio**0.75
        weight *= min(2.5, max(1, 15 * ratio)) if grid.ndim == 3 else 1
        darkness = problem.weighting.darkness if problem.weighting else 0.0
        weight *= 1 - darkness / 2  # the prior need no longer cover for the noisiest rays
        return replace(
            preset,
            coarse_steps=round(preset.coarse_share * preset.steps),
            coarse_shape=coarser(grid, 2 * min(grid.spacing), fewest=16).shape,
            knee=knee,
            data_weight=1 / (units.curvature * units.attenuation**2),
            weight=weight,
            first_weight=max(preset.first_strength * noise_gain * voxel, weight),
            # A ramp holds broad features loosely, and with weights the prior would drain them.
            lift=4 * darkness**2 / max(geometry.det_shape),
        )

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        settings, preset, geometry = problem.settings, _preset(problem), problem.geometry
        job = Job.of(
            problem.grid,
            geometry.shape,
            weight_bytes(problem, regression=False),
            settings.torch_device(),
            views=math.ceil(geometry.num_views / preset.subsets),
            count=preset.sample_size(problem.grid),
            sampling=preset.sampling,
            prior=preset.strength > 0,
            streams=settings.projector == "native",
        )
        return astuple(job.plan(settings.limit()).estimate)[1:]

    def start(self, problem: Problem) -> None:
        recipe, settings = self.recipe, problem.settings
        if recipe.depth is not None:
            roots = ((recipe.depth - problem.data).clamp(max=2) / 2).exp()
            problem = replace(problem, root_weights=roots)
        ramp = ramp_filter(problem.geometry, recipe.knee)
        self._term = DataTerm(problem, lambda r, views: ramp(r, views).add(r, alpha=recipe.lift))
        self._seed, own = settings.seed, settings.prior_name == "own"
        self._prior = settings.prior if own else TotalVariation(recipe.smoothing)
        coarse = resized(problem.grid, recipe.coarse_shape) if recipe.coarse_steps else problem.grid
        self._layers = [
            INRProjection(
                self.image,
                replace(problem, grid=grid).projector(),
                sampling=recipe.sampling,
                count=recipe.sample_size(grid),
                seed=0,
                memory_limit=settings.memory_limit,
                group=problem.ranks.group,
            )
            for grid in (coarse, problem.grid)
        ]
        named = list(self.image.named_parameters())
        groups = [{"params": [p for n, p in named if ("table" in n) == t]} for t in (True, False)]
        # The gradients are means over millions of voxels, far below Adam's usual epsilon.
        betas = recipe.momentum, recipe.beta2
        self._optimizer = torch.optim.Adam(groups, betas=betas, eps=1e-18, fused=True)

    def prepare(self, step: int) -> Tensor:
        recipe, layer = self.recipe, self._layers[step >= self.recipe.coarse_steps]
        assert layer.generator is not None
        layer.generator.manual_seed((self._seed * 1_000_003 + step) % 2**63)
        views, grid = slice(step % recipe.subsets, None, recipe.subsets), layer.projector.grid
        z, penalty = layer(views, prior=self._prior) if recipe.weight else (layer(views), 0.0)
        penalty = torch.as_tensor(penalty).sum() * (
            recipe.weight_at(step) / (min(grid.spacing) * grid.runs.count)
        )
        residual = self._term.residual_(z.detach().mul_(self.image.scale), views)
        factor = recipe.data_weight / len(z)
        self._loss = (self._term.filter_(residual, views) * factor + penalty).detach()
        by_z = self._term.weigh_(residual, views).mul_(factor).mul_(self.image.scale)
        self._optimizer.zero_grad()
        torch.autograd.backward(*(([z, penalty], [by_z, None]) if recipe.weight else (z, by_z)))
        return self._loss + sum(p.grad.sum() for p in self.image.parameters() if p.grad is not None)

    def commit(self, step: int) -> Tensor:
        rates = self.recipe.rate, self.recipe.mlp_rate
        for group, rate in zip(self._optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * self.recipe.rate_factor(step)
        self._optimizer.step()
        return self._loss

    def state(self) -> dict[str, Tensor]:
        return super().state() | {
            f"adam.{moment}.{name}": value
            for name, parameter in self.image.named_parameters()
            for moment, value in self._optimizer.state.get(parameter, {}).items()
        }

    def restore(self, state: Mapping[str, Tensor]) -> None:
        super().restore(state)
        for _, moment, name in (key.split(".", 2) for key in state if key.startswith("adam.")):
            value = state[f"adam.{moment}.{name}"].to(self._device)
            self._optimizer.state[self.image.get_parameter(name)][moment] = value


def _preset(problem: Problem) -> AdamRecipe:
    settings, views = problem.settings, problem.geometry.num_views
    preset = PRESETS[settings.preset]
    if isinstance(settings.model, str) and settings.model in _RATES:
        preset = replace(preset, mlp_rate=_RATES[settings.model], momentum=0.9)
    return replace(
        preset,
        steps=settings.steps or preset.steps,
        strength=preset.strength * settings.prior_factor * (settings.prior != "none"),
        subsets=math.ceil(views / (preset.subset or views)),
        coarse_share=preset.coarse_share * (settings.projector == "native"),  # LEAP refuses them
    )
