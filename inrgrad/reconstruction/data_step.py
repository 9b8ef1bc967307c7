"""A step down the filtered data term, which all but restores the measurements.

The ramp filter F makes AᵀFA nearly a projection, times a `gain`. Its response is level above a
knee, and a lower knee brings in less of the noise.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..layer.ranks import Ranks
from ..losses import LevelledLeastSquares
from ..projectors.base import BaseProjector

_POWER_STEPS = 3
_KNEE_SHARES = 1 / 256, 1 / 32, 1 / 6, 1  # at which the noise's gain is measured
_NOISE_VIEWS = 6


class DataStep:
    """Volumes are in units of `scale`. `depth` is for weights, as in the recipe.

    Several ranks divide the views.
    """

    def __init__(
        self,
        projector: BaseProjector,
        geometry: Geometry,
        data: Tensor,
        scale: float,
        knee: float,
        depth: float | None,
        ranks: Ranks,
    ) -> None:
        self._projector, self._geometry, self._data, self._scale = projector, geometry, data, scale
        self._knee, self._depth, self._ranks = knee, depth, ranks
        self.views = torch.arange(geometry.num_views, device="cpu")
        some = self.views[:: math.ceil(geometry.num_views / _NOISE_VIEWS)]
        noise = random_like(data, (len(some), *geometry.det_shape))
        norms = [norm(self._slope(noise, None, some, knee * share)[1]) for share in _KNEE_SHARES]
        # Of a voxel, for unit noise. That of different views adds in power.
        spread = math.sqrt(geometry.num_views / len(some) / projector.grid.runs.count)
        self._log_noise = np.log(np.maximum(norms, 1e-30) * spread)

    def __call__(self, x: Tensor, views: Tensor, knee: float) -> tuple[float, Tensor]:
        """The data term of these views, and its gradient."""
        return self._shared(x, views, knee, measured=True)

    def gain(self) -> float:
        """The largest eigenvalue of AᵀFA, from below."""
        x = random_like(self._data, self._projector.grid.shape).add_(2)
        for _ in range(_POWER_STEPS):
            x = self._shared(x.div_(norm(x)), self.views, self._knee, measured=False)[1]
        return norm(x)

    def knee_for(self, passed: float) -> float:
        """The highest at which unit noise in the data gives the gradient at most this deviation."""
        wanted = math.log(max(passed, 1e-30))
        below = min(0.0, wanted - self._log_noise[0])  # where the filter is level, it is linear
        return self._knee * math.exp(
            np.interp(wanted, self._log_noise, np.log(_KNEE_SHARES)) + below
        )

    def _shared(
        self, x: Tensor, views: Tensor, knee: float, measured: bool
    ) -> tuple[float, Tensor]:
        share = self._ranks.share(len(views))
        own = views[share.start : share.stop]
        if len(own):
            y = self._data[own].div_(self._scale) if measured else None
            misfit, slope = self._slope(self._projector(x, own), y, own, knee)
        else:
            misfit, slope = x.new_zeros(()), torch.zeros_like(x)
        return float(self._ranks.sum(misfit)), self._ranks.sum(slope)

    def _slope(
        self, z: Tensor, y: Tensor | None, views: Tensor, knee: float
    ) -> tuple[Tensor, Tensor]:
        weights = None
        if self._depth is not None:  # rays through air are capped, or they would rule the steps
            weights = (self._depth - self._data[views]).clamp_(max=0).exp_()
        y = z.new_zeros(()).expand_as(z) if y is None else y
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            misfit = LevelledLeastSquares(self._geometry, knee)(z, y, views, weights=weights)
        (residual,) = torch.autograd.grad(misfit, z)
        return misfit.detach(), self._projector.T(residual, views)


def random_like(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Unit noise, the same on every call and device."""
    source = torch.Generator().manual_seed(len(shape) + shape[0])
    return torch.randn(shape, generator=source, dtype=torch.float32, device="cpu").to(like)


def norm(x: Tensor) -> float:
    """By lines, since one long sum in float32 stalls."""
    return float(torch.linalg.vector_norm(torch.linalg.vector_norm(x, dim=-1).cpu().double()))
