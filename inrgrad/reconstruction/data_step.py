"""The gradient of the filtered data term, a step down which all but restores the measurements.

The ramp filter F, level above the knee where the views part, makes AᵀFA nearly a projection, times
a gain.
"""

import torch
from torch import Tensor

from ..geometry import Geometry
from ..layer.ranks import Ranks
from ..losses import LevelledLeastSquares
from ..projectors.base import BaseProjector
from .rays import Rays

_LANCZOS_STEPS = 6  # which come within a tenth; a gain a third too low lets streaks oscillate
_BROAD_STEPS = 3


class DataStep:
    """Volumes are in units of `scale`. Several ranks divide the views."""

    def __init__(
        self,
        projector: BaseProjector,
        geometry: Geometry,
        rays: Rays,
        scale: float,
        knee: float,
        ranks: Ranks,
    ) -> None:
        self._data, self._projector = rays.weigh(projector, geometry)
        self._roots = rays.roots
        self._loss, self._scale, self._ranks = LevelledLeastSquares(geometry, knee), scale, ranks
        share = ranks.share(geometry.num_views)
        self._own = slice(share.start, share.stop)
        self._views = torch.arange(share.start, share.stop, device="cpu")

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The data term and its gradient."""
        return self._slope(self._project(x).sub_(self._data[self._own], alpha=1 / self._scale))

    def response(self) -> Tensor:
        """The largest eigenvalue of AᵀFA, from below; the mean of them all; and the deviation that
        unit noise in the data gives the gradient."""
        grid = self._projector.grid
        noise = squares(self._slope(self._unit_noise()[self._own])[1])
        x = random_like(self._data, grid.shape).mul_(grid.mask().to(self._data.device))
        x, before = x.div_(squares(x).sqrt()), None
        matrix = torch.zeros(
            _LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1, dtype=torch.float64, device="cpu"
        )
        for i in range(_LANCZOS_STEPS):
            misfit, following = self._slope(self._project(x))
            following.addcmul_(x, -2 * misfit)
            if before is not None:
                following.sub_(before, alpha=float(matrix[i, i - 1]))
            matrix[i, i], matrix[i + 1, i] = 2 * float(misfit), float(squares(following).sqrt())
            if not matrix[i + 1, i] > 1e-4 * matrix[i, i]:  # no other direction is left
                break
            before, x = x, following.div_(float(matrix[i + 1, i]))
        gain = torch.linalg.eigvalsh(matrix[:-1, :-1].nan_to_num())[-1]
        return torch.stack(
            [gain.to(noise), matrix[0, 0].to(noise), (noise / grid.runs.count).sqrt()]
        )

    def mend_broadly(self, x: Tensor, noise: float) -> None:
        """Steps down the unfiltered term, whose gradient holds only broad features.

        Each is shortened by the share of the gradient that data of this `noise` would give anyway.
        """
        A = self._projector
        floor = squares(A.T(self._unit_noise())) * (noise / self._scale) ** 2
        residual = A(x).sub_(self._data, alpha=1 / self._scale)
        for _ in range(_BROAD_STEPS):
            slope = A.T(residual)
            change = A(slope)
            length = (squares(slope) - floor).clamp(min=0) / squares(change).clamp(min=1e-35)
            x.addcmul_(slope, -length)
            residual.addcmul_(change, -length)
            del slope, change

    def _unit_noise(self) -> Tensor:
        """In the weighted data, where a ray of weight w has the deviation 1 / w times √w."""
        noise = random_like(self._data, self._data.shape)
        return noise if self._roots is None else noise.div_(self._roots)

    def _project(self, x: Tensor) -> Tensor:
        return self._projector(x, self._views) if len(self._views) else self._data[:0].clone()

    def _slope(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        if not len(residual):
            misfit, slope = residual.new_zeros(()), residual.new_zeros(self._projector.grid.shape)
            return self._ranks.sum(misfit), self._ranks.sum(slope)
        zeros = residual.new_zeros(()).expand_as(residual)
        with torch.enable_grad():
            misfit = self._loss(residual.requires_grad_(), zeros, self._views)
        (residual,) = torch.autograd.grad(misfit, residual)
        slope = self._projector.T(residual, self._views)
        return self._ranks.sum(misfit.detach()), self._ranks.sum(slope)


def random_like(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Unit noise, the same on every call and device."""
    source = torch.Generator().manual_seed(len(shape) + shape[0])
    return torch.randn(shape, generator=source, dtype=torch.float32, device="cpu").to(
        like, non_blocking=True
    )


def squares(x: Tensor) -> Tensor:
    """Their sum. By lines, since one long sum in float32 stalls."""
    return torch.linalg.vector_norm(x, dim=-1).square().sum()
