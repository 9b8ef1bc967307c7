"""Fitting a field of air and a few uniform materials, with their attenuations.

Accelerated proximal gradient steps minimise the filtered data term, plus total variation that
spares smooth edges, plus a well at each material's level. Nearly all is decided in a search on a
coarse grid, where thousands of iterations take seconds. There a linear solution gives the first
levels, and the wells deepen slowly. Finer grids then move the edges and add small parts.

The highest level is also a ceiling, and with air's floor it fills in most of what the views leave
open. Too high a ceiling lets false cracks set, so it is pressed down at first and let up gradually.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...classical.problem import dot
from ...kernels.denoising import denoise
from ...physics.hardening import Hardening, fixed_curve
from ...scan import Scan
from ..field import Field
from ..nodes import nodes_of
from ..settings import Settings
from .curve_fit import CurveFit
from .levels import attract, confine, first_levels, moved_ceiling, nearby, recentred
from .smooth_edges import smooth_edge_gradient
from .stage import Stage, resampled

_INNER_STEPS = 4, 12  # of TV denoising, which go on from where the last ended
_MOST_WEIGHT = 0.04, 0.2  # that those can keep up with; a noisier scan takes shorter steps
_RENEWED = 5  # iterations between two updates of what changes slowly


@dataclass(frozen=True, kw_only=True)
class MaterialsRecipe:
    """Checkpoints store it, so a new field needs a default that keeps a stored run's course.

    Pairs are for the search, which is the first stage, and for the later stages.
    """

    steps: int
    kind: str = "materials"
    prior: str = "materials"
    materials: int
    hardening: bool  # whether a curve is learned
    largest: float  # the largest measurement
    air: float  # the least that the curve's offset can be
    noise: float  # its standard deviation in one pixel
    shrinks: Sequence[float]  # each stage's voxels, as multiples of the field's
    lengths: Sequence[int]  # each stage's steps
    iterations: Sequence[int]  # in a step of each stage
    weights: Sequence[float]  # of total variation, over the noise in a gradient step
    blurs: Sequence[int]  # factors on the scale at which an edge counts as smooth
    spared: Sequence[float] = (0.97, 0.9)  # the share of their variation that is not counted
    momenta: Sequence[float] = (0.99, 0.93)
    model_error: float = 0.1  # of a line integral, in voxels: the least that counts as noise
    linear: float = 0.05  # the share of the search that has no levels
    first_press: float = 4e-3  # on the ceiling
    last_press: float
    depth: float = 0.045  # of the wells at the end of the search, over the weight
    sharpness: float = 0.02  # their depth after it, over the weight's root
    hold: float = 0.2  # see `confine`; over the weight


class Segmenting:
    """Values are in units of `field.scale` over the curve's contrast. Every rank does all the work.

    A step is several iterations, and more of them on a coarser grid.
    """

    _before: Tensor

    def __init__(
        self, scan: Scan, field: Field, recipe: MaterialsRecipe, settings: Settings
    ) -> None:
        self._scan, self._field, self._recipe, self._settings = scan, field, recipe, settings
        self._levels = np.zeros((2, recipe.materials + 1))  # now, and an iteration ago
        self._curve = np.array([1.0, 0, 0, 0, 0])  # the contrast, more offset, and the bends
        self._x = torch.zeros([1] * field.support.ndim, device=settings.torch_device()).float()
        self._enter(0)
        data = self._stage.data
        self._misfit = dot(data, self._stage.filtered(data)) / 2
        self._loss = self._loss_of(data)

    @property
    def attenuations(self) -> tuple[float, ...]:
        """In mm⁻¹, ascending."""
        levels = self._levels[0]
        if not levels.any():
            levels = first_levels(self._x, self._recipe.materials)
        return tuple((levels[1:] * self._field.scale / self._curve[0]).tolist())

    @property
    def hardening(self) -> Hardening | None:
        """On the CPU."""
        if not self._recipe.hardening:
            return None
        return fixed_curve(self._recipe.largest, self._recipe.air + self._curve[1], self._curve[2:])

    def volume(self) -> Tensor:
        """On the present stage's grid, in mm⁻¹."""
        return self._x * (self._field.scale / self._curve[0])

    def prepare(self, step: int) -> tuple[float, float]:
        """The step's loss, and a number that is finite if its gradient is. Changes no state."""
        return self._loss, float(self._x.sum())

    def commit(self, step: int) -> None:
        recipe, index = self._recipe, 0
        while step >= recipe.lengths[index]:
            step, index = step - recipe.lengths[index], index + 1
        if index != self._index:
            self._enter(index)
        count = recipe.iterations[index]
        for turn in range(count):
            done, renew = step * count + turn, turn % _RENEWED == 0
            momentum = min(recipe.momenta[index > 0], done / (done + 3))
            ahead = self._before.lerp_(self._x, 1 + momentum)
            if index:
                x = self._refine(ahead, renew)
            else:
                x = self._search(ahead, renew, done / (recipe.lengths[0] * count), momentum)
            self._before, self._x = self._x, x

    def settle(self) -> None:
        """Make the field show the run so far. Only a voxel on an edge is between two levels."""
        x = resampled(self._x, self._field.support.shape)
        if self._levels.any():
            x.clamp_(*nearby(x, self._levels[0]))
        nodes_of(self._field).copy_(x.div_(self._curve[0]))

    def state(self) -> dict[str, Tensor]:
        state = {"x": self._x, "before": self._before, "edge_dual": self._edge_dual}
        state |= {"levels": torch.from_numpy(self._levels), "curve": torch.from_numpy(self._curve)}
        state["place"] = torch.tensor([self._index, self._misfit, self._loss], dtype=torch.float64)
        return {f"materials.{name}": value for name, value in state.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        index, self._misfit, self._loss = state["materials.place"].tolist()
        self._curve = state["materials.curve"].cpu().numpy().copy()
        self._enter(int(index))
        for name, value in self.state().items():
            value.copy_(state[name])

    def _enter(self, index: int) -> None:
        """Carry the volume over to a stage. After the search the curve is fixed."""
        recipe, later = self._recipe, index > 0
        curve, last = self.hardening if later else None, index == len(recipe.shrinks) - 1
        shrink = None if last else recipe.shrinks[index]
        stage = Stage(self._scan, self._field.support, shrink, self._settings, curve)
        self._index, self._stage, self._curve_fit = index, stage, None
        if curve:
            stage.data *= self._curve[0]
        elif recipe.hardening:
            stage.data -= recipe.air
            self._curve_fit = CurveFit(stage, recipe.largest)
        self._x = resampled(self._x, stage.grid.shape).mul_(stage.inside)
        self._before = self._x.clone()
        self._edge_dual = self._x.new_zeros((self._x.ndim, *self._x.shape))
        noise = recipe.noise / math.sqrt(stage.binned) / self._field.scale
        noise = math.hypot(noise, recipe.model_error * max(stage.grid.spacing))
        weight = max(1e-6, recipe.weights[later] * stage.haze * noise)
        self._weight = min(weight, _MOST_WEIGHT[later])
        self._step = self._weight / weight / stage.gain

    def _search(self, ahead: Tensor, renew: bool, done: float, momentum: float) -> Tensor:
        """The next iterate, once the share `done` of the first stage is behind."""
        recipe = self._recipe
        # A curve fitted to a volume that is still far from the data would be a wild one.
        wanted = self._descend(ahead, renew, self._curve_fit if 2 * done > recipe.linear else None)
        if done < recipe.linear:
            return wanted
        if not self._levels.any():
            self._levels[:] = first_levels(self._x, recipe.materials)
        now, before = self._levels
        levels = recentred(wanted, self._x, now) if renew and recipe.materials > 1 else now.copy()
        levels[-1] = now[-1] + momentum * (now[-1] - before[-1])
        progress = (done - recipe.linear) / (1 - recipe.linear)
        depth = progress * recipe.depth * self._weight
        press = recipe.first_press ** (1 - progress) * recipe.last_press**progress
        self._levels = np.stack([moved_ceiling(wanted, ahead, levels, depth, press), now])
        return attract(wanted, ahead, self._levels[0], depth)

    def _refine(self, ahead: Tensor, renew: bool) -> Tensor:
        """The next iterate of a later stage."""
        recipe, wanted = self._recipe, self._descend(ahead, renew, None)
        if renew:
            self._levels[:] = recentred(wanted, self._x, self._levels[0])
            self._nearby = nearby(self._x, self._levels[0])
        depth = recipe.sharpness * math.sqrt(self._weight)
        confine(wanted, ahead, self._nearby, depth, recipe.hold * self._weight)
        return wanted.clamp_(0, self._levels[0, -1]).mul_(self._stage.inside)

    def _descend(self, x: Tensor, renew: bool, fit: CurveFit | None) -> Tensor:
        """A step on all but the wells, with the curve that suits `x` best."""
        stage, scale, later = self._stage, self._field.scale, self._index > 0
        if renew:
            self._spared = smooth_edge_gradient(self._x, stage.rates, self._recipe.blurs[later])
        residual = stage.projector(x).mul_(scale).sub_(stage.data)
        filtered = stage.filtered(residual)
        if fit:
            terms = fit.remove(residual, filtered, self._misfit)
            contrast = fit.contrast(terms)
            self._curve = np.array([contrast, *terms / contrast])
            self._misfit = dot(residual, filtered) / 2
        self._loss = self._loss_of(residual)
        del residual
        moved = stage.projector.T(filtered).mul_(-self._step / scale).add_(x)
        moved.add_(self._spared, alpha=self._recipe.spared[later] * self._weight)
        result, steps = torch.empty_like(moved), _INNER_STEPS[later]
        denoise(moved, stage.inside, stage.rates, self._weight, steps, self._edge_dual, result)
        return result

    def _loss_of(self, residual: Tensor) -> float:
        return dot(residual, residual) / residual.numel() / 2 / self._field.scale**2
