"""The rays through metal: how far each is trusted, and what they say of the rest."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..geometry import Geometry, Grid
from ..geometry.rays import Rays
from ..preparation.dose import Dose
from ..preparation.readings import clipped
from ..preparation.selection import Window
from ..projectors.projector import Projector
from .data_term import blurred
from .problem import Problem

_STARVED = 0.2  # a variance: under five photons a logarithm is biased
_POOLS = 8, 3, 1  # deviations in pixels, each over what the wider ones left
_POOLED_NOISE = 0.08  # of a ray's variance, at which a pool counts half
_LIGHTEST = 0.05  # root weight; what was filled in still holds a voxel that no other ray sees


class Trace:
    """The rays that meet a grid's field of view. Its vectors are on the CPU, one entry a ray."""

    def __init__(self, geometry: Geometry, grid: Grid, device: torch.device) -> None:
        stored, self._device = (1, *geometry.det_shape)[-2:], device
        seen = Rays(geometry).pixels_seeing(grid, 2)
        spans = tuple(clipped(span, range(size)) for span, size in zip(seen, stored, strict=True))
        own = Window(stored, spans, (1, 1), (False, False)).geometry(geometry)
        self.index = slice(None), *(slice(s.start, s.stop) for s in spans[3 - geometry.ndim :])
        self.projector = Projector(own, grid)
        self.rays = self.project(grid.mask().float()) > 1e-3 * min(grid.spacing)

    def project(self, values: Tensor) -> Tensor:
        return self.projector(values.to(self._device)).cpu()

    def of(self, data: Tensor) -> Tensor:
        """From the whole detector."""
        return data[self.index].cpu()[self.rays].float()

    def put_(self, data: Tensor, vector: Tensor) -> Tensor:
        data[self.index][self.rays.to(data.device)] = vector.to(data)
        return data

    def beside(self, data: Tensor, mask: Tensor | None = None) -> Tensor:
        """The other rays of the whole detector, as far as they are in the `mask`."""
        others = self.put_(torch.ones_like(data, dtype=torch.bool), torch.zeros(()))
        return others if mask is None else others & mask

    def images(self, vector: Tensor) -> Tensor:
        """On the pixels of its `projector`, and 0 beside the rays."""
        return vector.new_zeros(self.rays.shape).masked_scatter_(self.rays, vector)

    def grazing(self, vector: Tensor) -> Tensor:
        """The square of its change across each pixel."""
        images = self.images(vector)
        total = torch.zeros_like(images)
        for axis in range(1, images.ndim):
            squares = images.diff(dim=axis).square_()
            for first in 0, 1:
                total.narrow(axis, first, squares.shape[axis]).add_(squares, alpha=0.5)
        return total[self.rays]

    def photon_noise(self, problem: Problem, dose: Dose | None) -> Tensor:
        """Each ray's variance, from its neighbours' light. It is infinite for one that does not
        count, has next to no photons, or was clipped."""
        y = problem.data[self.index].cpu().float()
        variance = torch.zeros_like(y)
        if dose:
            shared = blurred(blurred((-y).exp_(), 0.5), 0.5).log_().neg_()
            variance = dose.variance(shared.maximum(blurred(y, 0.5))).sub_(dose.steady)
        lost = variance > _STARVED
        if (top := y == y.max()).sum() > len(y):
            lost |= top
        if problem.mask is not None:
            lost |= ~problem.mask[self.index].cpu()
        return variance.masked_fill_(lost, math.inf)[self.rays]

    def pooled(self, residual: Tensor, trust: Tensor) -> Tensor:
        """What is kept of a `residual`: all where the `trust` is 1, and elsewhere the mean of as
        many neighbours as make up for that. Weights alone would leave broad errors unmended for
        hundreds of steps."""
        given, share = self.images(residual).numpy(), self.images(trust).numpy()
        kept, travel = np.zeros_like(given), _travel(self.projector.geometry)
        for width in _POOLS:
            sigmas = np.array([width / max(1, travel)] + [width] * (given.ndim - 1))
            count = np.minimum((2 * math.sqrt(math.pi) * sigmas).clip(1), given.shape).prod()
            total, weight = (
                gaussian_filter(x, sigmas, truncate=3) for x in (share * (given - kept), share)
            )
            kept += total / (weight + float(_POOLED_NOISE / count))
        return torch.from_numpy(kept + share * (given - kept))[self.rays]


@dataclass(frozen=True)
class Errors:
    """How far the rays through metal miss their model. Files store it."""

    steady: float  # the variance of a ray beside the metal
    factors: list[float]  # of the `terms`, which add to that
    edge: float = 0.0  # the factor on the rays' partial volume

    @staticmethod
    def terms(added: Tensor, grazing: Tensor) -> Tensor:
        """From what the metal adds to the readings."""
        return torch.stack([grazing, grazing.square(), added.square(), added.abs()])

    def variance(self, added: Tensor, grazing: Tensor) -> Tensor:
        return self.steady + added.new_tensor(self.factors) @ self.terms(added, grazing)


def with_trust(problem: Problem, trace: Trace, trust: Tensor) -> Problem:
    """A weight is the inverse of a ray's deviation, as in weights.py."""
    roots = trace.put_(torch.ones_like(problem.data), trust.pow(0.25).clamp_(min=_LIGHTEST))
    return replace(problem, root_weights=roots)


def _travel(geometry: Geometry) -> float:
    """About how many pixels the object's shadow moves from one view to the next."""
    steps = geometry.poses().col_step
    turns = np.linalg.norm(np.diff(steps, axis=0), axis=1) / np.linalg.norm(steps[1:], axis=1)
    return float(np.quantile(turns, 0.9)) * max(geometry.det_shape) / 4 if len(turns) else math.inf
