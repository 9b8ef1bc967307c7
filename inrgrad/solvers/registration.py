"""Adam on a template, its displacement and its change together, a few frames at a time.

    minimise D(deformed template) + TV(template) + λ ‖second differences of u‖² + κ Σ log(ε + |Δ|)

The displacement is a network of lattices, from coarse to fine in space and in time, whose
sum is the knots of its spline. So a broad motion takes as few steps as a local one.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from ..geometry import Grid
from ..kernels.splines import along_axes
from ..physics.deformation import Deformation, resized_to
from ..problem.data_term import DataTerm, ramp_filter
from ..problem.problem import Problem
from ..problem.total_variation import TV
from .base import Recipe, Solver

AT_ONCE = 1 << 21  # voxels, of the frames that share a graph


@dataclass(frozen=True, kw_only=True)
class RegistrationRecipe(Recipe):
    """Lengths are shares of the box's side, and values are of the typical attenuation."""

    stiffness: float | None = 1.0  # λ; with `None` nothing moves
    steadiness: tuple[float, float] = (30.0, 0.3)  # a factor on it in time; over a period
    axial: float = 0.05  # a factor on that along the axis, where every view sees a move
    changes: bool = False
    frames: int = 48  # runs of views, in the order of their times
    batch: int = 6  # frames in a step, evenly spread
    rate: float = 0.05  # of the displacement, in voxels
    template_rate: float = 0.03
    smoothing: float = 2e-3  # the weight of TV
    sparsity: float = 4e-3  # κ
    edge: float = 0.1  # ε
    cells: int = 12  # of the spline, along the longest side


class Lattices(nn.Module):
    """From nothing to the knots `[times, axes, *sides]`, in shares of the box's side."""

    def __init__(self, shape: tuple[int, ...], periodic: bool) -> None:
        super().__init__()
        times, axes, *sides = shape
        counts = [times] if periodic else [2, min(5, times), times]
        levels = [(t, n) for t in counts for n in (2, 4, 8, max(sides))]
        self.tables = nn.ParameterList(
            torch.zeros(axes, t, *np.minimum(sides, n)) for t, n in levels
        )
        self.gains = [(2 / n) ** 0.5 * (counts[0] / t) ** 0.5 for t, n in levels]
        self._matrices = [
            [_linear(old, new) for old, new in zip(table.shape[1:], (times, *sides), strict=True)]
            for table in self.tables
        ]

    def forward(self) -> Tensor:
        parts = zip(self.tables, self._matrices, self.gains, strict=True)
        knots = sum(gain * along_axes(table, matrices) for table, matrices, gain in parts)
        assert isinstance(knots, Tensor)
        return (knots - knots.mean(1, keepdim=True)).transpose(
            0, 1
        )  # the template is the mean pose


class Registration(Solver):
    """`motion` goes on from the problem's, and `image.values` from what `begin_from` is given."""

    name, prior = "registration", "tv"
    recipe: RegistrationRecipe

    def start(self, problem: Problem) -> None:
        assert problem.motion and problem.times is not None
        recipe, grid, self._given = self.recipe, problem.grid, problem.motion
        order = np.argsort(shares := self._given.shares(problem.times), kind="stable")
        still, self._shares = replace(problem, motion=None).select(order), shares[order]
        self._term = DataTerm(still, ramp_filter(still.geometry, still.knee), self.image.scale)
        self._unit = float(self._term.eigenvalues(3)[0]) * grid.runs.count
        ends = np.linspace(0, len(order), min(recipe.frames, len(order)) + 1).round().astype(int)
        self._frames = [
            slice(*pair) for pair in zip(ends.tolist(), ends[1:].tolist(), strict=False)
        ]
        like, self._side = self._term.like, max(self._given.box.extent)
        self._tv, self._random = TV(grid, like), np.random.default_rng(problem.settings.seed)
        self.image.values = like.new_zeros(grid.shape).requires_grad_()
        self._lattices = Lattices(tuple(self._given.knots.shape), self._given.periodic).to(like)
        self._own = {"power": self._given.power.to(like, copy=True)}
        rates = {"power": 0.01, "amount": recipe.template_rate, "onset": 0.01, "width": 0.03}
        if recipe.changes:
            known = self._given.amount.numel()
            amount = (
                resized_to(self._given.amount, grid.shape) if known else torch.zeros(grid.shape)
            )
            onset = self._given.onset if known else torch.full((3,) * grid.ndim, 0.5)
            width = self._given.width if known else torch.tensor(0.1)
            own = {"amount": amount / self.image.scale, "onset": onset, "width": width.log()}
            self._own |= {name: x.to(like, copy=True) for name, x in own.items()}
        groups = [{"params": [self.image.values], "lr": recipe.template_rate}]
        if recipe.stiffness is not None:
            rate = recipe.rate * max(grid.spacing) / self._side
            groups += [{"params": list(self._lattices.parameters()), "lr": rate}]
        groups += [
            {"params": [x.requires_grad_()], "lr": rates[name]} for name, x in self._own.items()
        ]
        self._adam = torch.optim.Adam(groups, betas=(0.85, 0.99), eps=1e-15)
        self._rates = [group["lr"] for group in self._adam.param_groups]

    def begin_from(self, template: Tensor) -> "Registration":
        """In mm⁻¹, on any voxels that span the grid."""
        values = resized_to(template, self.image.support.shape).to(self._term.like)
        self.image.values.data = values * self._tv.inside / self.image.scale
        return self

    def motion(self) -> Deformation:
        own, like = dict(self._own), self._term.like
        if self.recipe.changes:
            own |= {"amount": own["amount"] * self.image.scale, "width": own["width"].exp()}
        knots = self._given.knots.to(like) + self._side * self._lattices()
        return self._given.with_tensors(knots=knots, **own)

    def show(self) -> None:
        self.image.values = self.image.values.detach()

    def commit(self, step: int) -> Tensor:
        recipe, x, grid = self.recipe, self.image.values, self.image.support
        strata = np.array_split(np.arange(len(self._frames)), min(recipe.batch, len(self._frames)))
        frames = [self._frames[self._random.choice(stratum)] for stratum in strata]
        weight = len(self._shares) / sum(views.stop - views.start for views in frames) / self._unit
        self._adam.zero_grad()
        size, loss = max(1, AT_ONCE // math.prod(grid.shape)), self._term.like.new_zeros(())
        for first in range(0, len(frames), size):
            loss += self._backward(frames[first : first + size], weight, penalised=not first)
        with torch.no_grad():
            tv = self._tv.gradient(x.detach(), lambda squares: squares.add_(1e-3).rsqrt_())
            x.grad.add_(tv, alpha=recipe.smoothing / grid.runs.count)
            fade = min(1, (step + 1) / 10, 0.05 + 2 * (1 - step / recipe.steps))
            for group, rate in zip(self._adam.param_groups, self._rates, strict=True):
                group["lr"] = rate * fade
            self._adam.step()
            x.relu_().mul_(self._tv.inside)
            self._own["power"].clamp_(0, 1)
            if recipe.changes:
                self._shrink(fade)
        return loss

    def _backward(self, frames: list[slice], weight: float, penalised: bool) -> Tensor:
        """Add the gradient of these frames' data term, and return its value."""
        x, grid, term = self.image.values, self.image.support, self._term
        shares = np.array([self._shares[views].mean() for views in frames])
        with torch.enable_grad():
            motion = self.motion()
            change = motion.change(shares, grid)
            templates = x if change is None else x + change / self.image.scale
            volumes = motion.warped(templates, shares, grid)
            penalties = [self._penalty(motion.knots / self._side)] if penalised else []
        loss, slopes = term.like.new_zeros(()), torch.empty_like(volumes)
        for volume, slope, views in zip(volumes.detach(), slopes, frames, strict=True):
            loss += term.filter_(residual := term.residual(volume, views), views) * weight
            torch.mul(term.projector.T(term.weigh_(residual, views), views), weight, out=slope)
        torch.autograd.backward([volumes, *penalties], [slopes, *[None] * penalised])
        return loss

    def _penalty(self, knots: Tensor) -> Tensor:
        axes = range(2, knots.ndim)
        bends = sum(knots.diff(dim=a).diff(dim=b).square().mean() for a in axes for b in axes)
        times = torch.cat([knots, knots[:2]]) if self._given.periodic else knots
        cells = len(knots) if self._given.periodic else len(knots) - 3
        jerks = times.diff(2, 0).square().transpose(0, 1).flatten(1).mean(1) * (cells / 8) ** 4
        jerks = jerks[-2:].mean() + self.recipe.axial * jerks[:-2].sum()
        steadiness = self.recipe.steadiness[self._given.periodic]
        return (self.recipe.stiffness or 0) * (bends + steadiness * jerks)

    def _shrink(self, fade: float) -> None:
        """The proximal step of the change's penalty, in Adam's metric."""
        amount, recipe = self._own["amount"], self.recipe
        state = self._adam.state[amount]
        size = (
            state["exp_avg_sq"] / (1 - 0.99 ** float(state["step"]))
        ).sqrt() * self.image.support.runs.count
        cut = (
            recipe.template_rate
            * fade
            * recipe.sparsity
            / (recipe.edge + amount.abs())
            / (size + 1e-12)
        )
        amount.copy_(amount.sign() * (amount.abs() - cut).relu_() * self._tv.inside)
        self._own["onset"].clamp_(0.05, 0.95)
        self._own["width"].clamp_(math.log(0.008), math.log(0.25))


def at_rest(box: Grid, start: float, duration: float, periodic: bool, cells: int) -> Deformation:
    """With so many `cells` in time."""
    sides = np.ceil(np.divide(box.extent, max(box.extent)) * RegistrationRecipe.cells - 1e-6)
    knots = torch.zeros(cells + 3 * (not periodic), box.ndim, *(sides.astype(int) + 3))
    return Deformation(box, start, duration, periodic).with_tensors(knots=knots)


def _linear(old: int, new: int) -> Tensor:
    at = torch.linspace(0, old - 1, new)[:, None]
    return (1 - (at - torch.arange(old)).abs()).relu_()
