"""PDHG: Chambolle and Pock's primal-dual method, over-relaxed, on ½ ‖A x − y‖² + λ TV(x), x ≥ 0.

    x ← prox of τ λ TV at (z − τ Aᵀ p)
    p ← p + ρ S (τ + S)⁻¹ (A (2 x − z) − y − p)
    z ← z + ρ (x − z)

The preconditioner S is a ramp filter, scaled so that ‖AᵀSA‖ ≤ 1. It evens out the spectrum of AᵀA
and leaves the minimum as it is, which then takes about fifty steps.

What few views leave open is filled in at the pace of τ, so a sparse scan starts with long steps.
Short ones then remove the ripple that their rougher prox leaves. View subsets would save no
projections: after the ramp, sparse views are already nearly orthogonal.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..layer.ranks import Ranks
from ..losses.ramp import Ramp, views_per_chunk
from ..preparation.noise import measured, noise_level
from ..problem.data_term import MARGIN, DataTerm, dot
from ..problem.problem import Problem
from ..problem.total_variation import TV
from .base import Recipe, Solver

TOLERANCE = 1e-4  # leaves x some tens of times this far from the minimum


@dataclass(frozen=True, kw_only=True)
class PdhgRecipe(Recipe):
    weight: float = 1.0  # a factor on λ
    long_steps: int = 0  # at most
    tolerance: float = 0.0  # it ends once a step moves x by less than this share of its norm
    mean_loss: bool = True  # whether a loss is the mean before its step, or the sum after it
    strength: float = 2.0  # λ over a voxel's backprojected noise; real scans' best, by unseen views
    relaxation: float = 1.7  # ρ, which must be under 2
    smoothing: float = 0.03  # τ λ over the mean attenuation: what the prox's steps keep up with
    longest: float = 5.0  # a long step over a short one; more would outrun those steps
    prox_steps: int = 8  # even: each flips the finest pattern's error, and a net flip grows
    roughly: float = 4.0  # times the tolerance, where the long steps end; their ripple stays above
    fewest: int = 10  # steps of each length, since the first are small before x is right
    known: list[float] | None = None  # λ and τ λ, which the slabs of a job share


class Pdhg(Solver):
    """Every rank does all the work. `strength`, which is λ, may change between steps."""

    name, prior, options = "pdhg", "tv", ("steps", "prior_weight")
    STATE = "anchor", "residual", "ray_dual", "edge_dual", "ramp", "long", "since", "excess"
    recipe: PdhgRecipe
    spared: Tensor | None = None  # the part of TV's gradient that is taken back

    @classmethod
    def suiting(cls, problem: Problem) -> PdhgRecipe:
        settings, weight = problem.settings, problem.settings.prior_factor
        if settings.automatic:
            steps = settings.steps or {"fast": 40, "default": 100, "best": 300}[settings.preset]
            return PdhgRecipe(steps=steps, weight=weight, long_steps=steps // 2)
        steps = settings.steps or 1000
        return PdhgRecipe(
            steps=steps, weight=weight, long_steps=steps, tolerance=TOLERANCE, mean_loss=False
        )

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        return 4 * data, 0, (4 + problem.grid.ndim) * volume, 0

    def start(self, problem: Problem) -> None:
        grid, views, recipe = problem.grid, problem.geometry.num_views, self.recipe
        self._axis = axis = int(np.median(Ramp(problem.geometry, 1).along))
        alone = replace(problem, ranks=Ranks())
        term = DataTerm(alone, lambda r, _: _filter(r, ramp, axis), self.image.scale)
        size = term.data.shape[axis]
        ramp = torch.arange(size // 2 + 1).to(term.like).clamp_(0.5, max(1, views / math.pi))
        ramp = ramp if axis == -1 else ramp[:, None]
        self.ramp = ramp / (MARGIN * term.eigenvalues(4)[0].clamp(min=1e-30))
        self._term = term

        # z is the relaxed iterate. It may be negative; x is the feasible point that it gives.
        self.anchor, self.tv = term.like.new_zeros(grid.shape), TV(grid, term.like)
        self.residual = y = term.residual_(term.like.new_zeros(term.data.shape))
        sharp = term.weigh_(problem.data.to(y) / self.image.scale) if problem.blur else y
        self.strength = recipe.weight * self.usual_strength(sharp)
        del sharp
        lengths = term.project(torch.ones_like(self.anchor))
        self._smoothing = recipe.smoothing * math.sqrt(dot(y, y) / dot(lengths, lengths))
        del lengths
        self.strength, self._smoothing = recipe.known or (self.strength, self._smoothing)
        self.converged = not self.strength  # no signal, or no ray meets the grid
        gap = max(grid.shape[-2:]) / views  # roughly, in voxels between two views
        self.stride, self.long = min(gap, recipe.longest) if gap > 2 else 1, gap > 2
        self.since, self.excess = 0, 1e6  # the first step of this length; its change over enough
        self.image.values, self.ray_dual = torch.zeros_like(self.anchor), torch.zeros_like(y)
        self.edge_dual = y.new_zeros((grid.ndim, *grid.shape))  # in units of λ

    def commit(self, step: int) -> Tensor | float:
        recipe, x, rays = self.recipe, self.image.values, self.residual.numel()
        loss = dot(self.residual, self.residual) / (2 * rays) if recipe.mean_loss else 0.0
        long = self.long and step < recipe.long_steps
        smoothing = self._smoothing * (self.stride if long else 1)
        ahead = self._term.backproject(self.ray_dual)
        torch.add(self.anchor, ahead, alpha=-smoothing / self.strength, out=ahead)
        if self.spared is not None:
            ahead.add_(self.spared, alpha=smoothing)
        self.tv.prox(ahead, smoothing, recipe.prox_steps, self.edge_dual, x)
        torch.sub(x, self.anchor, out=ahead)
        change, size = (torch.linalg.vector_norm(part) for part in (ahead, x))
        self.anchor.add_(ahead, alpha=recipe.relaxation)
        reached = self._term.residual(ahead.add_(x))  # at 2 x − z
        del ahead
        moved = change > 100 * torch.finfo(x.dtype).eps * size  # by more than rounding
        self._keep_stable(reached, (2 * change).where(moved, math.inf))
        # By linearity the residual at x is halfway there, with no second projection.
        self.residual.lerp_(reached, 0.5)
        loss = loss if recipe.mean_loss else dot(self.residual, self.residual) / 2
        self.residual.lerp_(reached, recipe.relaxation - 1)
        response = self.ramp / (smoothing / self.strength + self.ramp)
        for dual, new in _in_chunks(self.ray_dual, reached):
            dual.add_(_filter(new - dual, response, self._axis), alpha=recipe.relaxation)
        if recipe.tolerance:
            enough = recipe.tolerance * (recipe.roughly if long else 1) * float(size)
            self.excess = float(change) / max(enough, 1e-30)
            if self.excess <= 1 and step + 1 - self.since >= recipe.fewest:
                self.converged, self.long, self.since = not long, False, step + 1
        return loss

    def expected_steps(self) -> int:
        done, recipe = len(self.losses), self.recipe
        if self.converged or not recipe.tolerance:
            return super().expected_steps()
        rest = 4 * math.log(max(self.excess, 1))  # the change falls by e in about four steps
        total = max(done + rest, self.since + recipe.fewest) + recipe.fewest * self.long
        return min(recipe.steps, max(done + 1, round(total)))

    def for_other_slabs(self) -> PdhgRecipe:
        return replace(self.recipe, known=[self.strength, self._smoothing])

    def fork(self) -> "Pdhg":
        """One that goes its own way from here."""
        other = copy.copy(self)
        other.image = copy.copy(self.image)
        other.restore({name: tensor.clone() for name, tensor in self.state().items()})
        return other

    def retarget(self, problem: Problem, x: Tensor | None = None) -> None:
        """Go on with slightly other data and views, and from `x` if that is given."""
        if x is not None:
            self.anchor.copy_(self.image.values.copy_(x))
        self._term = DataTerm(problem, scale=self.image.scale)
        self.residual = self._term.residual(self.anchor)

    def usual_strength(self, y: Tensor) -> float:
        """λ, from what Aᵀ makes of the noise in `y`. Second differences count sharp detail as noise
        too, which stands for the error of the voxels."""
        grid, source = self.image.support, torch.Generator().manual_seed(0)
        bits = torch.randint(2, grid.shape, generator=source, dtype=torch.int8, device="cpu")
        response = self._term.project(bits.to(y).mul_(2).sub_(1))
        gain = self.recipe.strength * math.sqrt(dot(response, response) / grid.runs.count)
        views, mask = slice(None, None, 1 + y.numel() // 2**21), self._term.mask
        some, mask = y[views].double(), None if mask is None else mask[views]
        noise = noise_level(measured(some, mask), some.abs() > some.abs().mean() / 2, order=2)
        return max(noise, 1e-4 * float(max(y.max(), -y.min()))) * gain

    def _keep_stable(self, reached: Tensor, distance: Tensor) -> None:
        """Shorten the dual step if this move shows an eigenvalue that the estimate missed."""
        moves = ((new - old) / distance for new, old in _in_chunks(reached, self.residual))
        eigenvalue = torch.stack([dot(d, _filter(d, self.ramp, self._axis)) for d in moves]).sum()
        self.ramp /= (MARGIN * eigenvalue).where(eigenvalue > 1, 1)


def _filter(data: Tensor, response: Tensor, axis: int) -> Tensor:
    """Circular, so that S (τ + S)⁻¹ is a filter too."""
    return torch.fft.irfft(torch.fft.rfft(data, dim=axis).mul_(response), data.shape[axis], axis)


def _in_chunks(first: Tensor, second: Tensor) -> "zip[tuple[Tensor, Tensor]]":
    views = views_per_chunk(first[0].numel(), first.device)
    return zip(first.split(views), second.split(views), strict=True)
