"""Fitting a field of air and a few uniform materials, with their attenuations.

Accelerated proximal gradient steps minimise the filtered data term, plus total variation that
spares smooth edges, plus a well at each material's level. Nearly all is decided on a coarse grid,
where thousands of iterations take seconds. There a linear solution gives the first levels, and the
wells deepen slowly. Finer grids then only move the edges.

The highest level is also a ceiling, and with air's floor it fills in most of what the views leave
open. Too high a ceiling lets false cracks set, so it is pressed down at first and let up gradually.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..classical.problem import dot
from ..kernels.denoising import denoise
from ..physics import Hardening
from ..scan import Scan
from .curve_fit import CurveFit
from .field import Field
from .levels import attract, first_levels, moved_levels, recentred, snapped
from .nodes import nodes_of
from .settings import Settings
from .smooth_edges import smooth_edge_gradient
from .stage import Stage, resampled

_INNER_STEPS = 4  # of TV denoising, which go on from where the last ended
_RENEWED = 5  # iterations between two updates of what changes slowly


@dataclass(frozen=True, kw_only=True)
class MaterialsRecipe:
    """Checkpoints store it, so a new field needs a default that keeps a stored run's course.

    Pairs are for the first stage and for the later ones.
    """

    steps: int
    prior: str = "materials"
    materials: int
    hardening: bool  # whether a curve is learned
    largest: float  # about the largest measurement
    air: float  # the least that the curve's offset can be
    noise: float  # its standard deviation in one pixel
    shrinks: Sequence[float]  # each stage's voxels, as multiples of the field's
    lengths: Sequence[int]  # each stage's steps
    iterations: Sequence[int]  # in a step of each stage
    strength: float = 1.0  # a factor on the prior
    weights: Sequence[float] = (0.5, 0.5)  # of total variation, over the noise in a gradient step
    spared: Sequence[float] = (0.9, 0.5)  # the share of it that smooth edges are spared
    depths: Sequence[float] = (0.5, 0.5)  # of the wells in the end, over that weight
    momenta: Sequence[float] = (0.98, 0.9)
    model_error: float = 0.1  # of a line integral, in voxels: the least that counts as noise
    linear: float = 0.05  # the share of the first stage that has no levels
    press: Sequence[float] = (0.02, 1e-4)  # on the ceiling, at that stage's start and end


class Segmenting:
    """Values are in units of `field.scale` over the curve's contrast. Every rank does all the work.

    A step is several iterations, and more of them on a coarser grid.
    """

    def __init__(
        self, scan: Scan, field: Field, recipe: MaterialsRecipe, settings: Settings
    ) -> None:
        self._scan, self._field, self._recipe, self._settings = scan, field, recipe, settings
        self._levels = np.zeros((2, recipe.materials + 1))  # now, and an iteration ago
        self._curve = np.array([1.0, 0, 0, 0, 0])  # the contrast, more offset, and the bends
        self._x = torch.zeros([1] * field.support.ndim, device=settings.torch_device()).float()
        self._enter(0)
        self._misfit = dot(self._stage.data, self._stage.filtered(self._stage.data)) / 2
        self._loss = float(self._stage.data.square().mean()) / 2 / field.scale**2

    @property
    def attenuations(self) -> tuple[float, ...]:
        """In mm⁻¹, ascending."""
        levels = self._levels[0] if self._levels.any() else self._first_levels()
        return tuple((levels[1:] * self._field.scale / self._curve[0]).tolist())

    @property
    def hardening(self) -> Hardening | None:
        if not self._recipe.hardening:
            return None
        curve = Hardening(self._recipe.largest).requires_grad_(False)
        curve.offset.fill_(self._recipe.air + self._curve[1])
        curve.bends.copy_(torch.from_numpy(self._curve[2:]))
        return curve

    def volume(self) -> Tensor:
        """On the present stage's grid, in units of `field.scale`."""
        return self._x / self._curve[0]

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
            self._iterate(step * count + turn, recipe.lengths[index] * count, turn)

    def settle(self) -> None:
        """Make the field show the run so far."""
        x = resampled(self._x, self._field.support.shape)
        if self._levels.any():
            x = snapped(x, self._levels[0])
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
        """Carry the volume over to a stage. From the second on, the curve is fixed."""
        recipe, scale, self._index = self._recipe, self._field.scale, index
        curve = self.hardening if index else None
        curve = curve and curve.to(self._x.device)
        self._stage = stage = Stage(
            self._scan, self._field.support, recipe.shrinks[index], self._settings, curve
        )
        self._curve_fit = None
        if curve:
            stage.data *= self._curve[0]
        elif recipe.hardening:
            stage.data -= recipe.air
            self._curve_fit = CurveFit(stage, recipe.largest)
        self._x = resampled(self._x, stage.grid.shape).mul_(stage.inside)
        self._before, self._levels[1] = self._x.clone(), self._levels[0]
        self._edge_dual = self._x.new_zeros((self._x.ndim, *self._x.shape))
        noise = recipe.noise / math.sqrt(stage.binned) / scale
        noise = math.hypot(noise, recipe.model_error * max(stage.grid.spacing))
        self._weight = max(1e-6, recipe.strength * recipe.weights[index > 0] * stage.haze * noise)

    def _iterate(self, done: int, total: int, turn: int) -> None:
        """`done` of the stage's `total` iterations are behind, and `turn` of this step's."""
        recipe, stage, later = self._recipe, self._stage, self._index > 0
        linear = 0 if later else math.ceil(recipe.linear * total)
        progress = 1.0 if later else max(0, done - linear) / total / (1 - recipe.linear)
        if done >= linear and not self._levels.any():
            self._levels[:] = self._first_levels()
        momentum = min(recipe.momenta[later], done / (done + 3))
        ahead = self._before.lerp_(self._x, 1 + momentum)
        # A curve fitted to a volume that is still far from the data would be a wild one.
        moved = self._descend(ahead, self._curve_fit if 2 * done >= linear else None)
        if turn % _RENEWED == 0:
            self._spared = smooth_edge_gradient(self._x, stage.rates)
        moved.add_(self._spared, alpha=recipe.spared[later] * self._weight)
        wanted = torch.empty_like(moved)
        denoise(moved, stage.inside, stage.rates, self._weight, _INNER_STEPS, self._edge_dual, wanted)
        del moved
        if self._levels.any():
            depth = progress * recipe.depths[later] * self._weight
            press = recipe.press[0] ** (1 - progress) * recipe.press[1] ** progress
            now, before = self._levels
            levels = np.array([*now[:-1], now[-1] + momentum * (now[-1] - before[-1])])
            if turn % _RENEWED == 0 and recipe.materials > 1:
                levels = recentred(wanted, self._x, levels)
            levels = moved_levels(wanted, ahead, levels, depth, press)
            wanted, self._levels = attract(wanted, ahead, levels, depth), np.stack([levels, now])
        self._before, self._x = self._x, wanted

    def _descend(self, x: Tensor, fit: CurveFit | None) -> Tensor:
        """A step down the data term, with the curve that suits `x` best."""
        stage, scale = self._stage, self._field.scale
        residual = stage.projector(x).mul_(scale).sub_(stage.data)
        filtered = stage.filtered(residual)
        if fit:
            terms = fit.remove(residual, filtered, self._misfit)
            contrast = fit.contrast(terms)
            self._curve = np.array([contrast, *terms / contrast])
            self._misfit = dot(residual, filtered) / 2
        self._loss = dot(residual, residual) / residual.numel() / 2 / scale**2
        return stage.projector.T(filtered).mul_(-1 / (scale * stage.gain)).add_(x)

    def _first_levels(self) -> np.ndarray:
        return first_levels(self._x, self._recipe.materials)
