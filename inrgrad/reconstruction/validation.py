"""How wrong a volume is, judged by views that it was not fitted to.

By the Fourier slice theorem, a ramp-filtered residual holds the error's power on one plane of
frequencies. A blur keeps to those that the voxels resolve, and the noise's share is taken away.
"""

import math

from torch import Tensor

from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..losses import FilteredLeastSquares
from ..projectors.projector import Projector
from .data_step import random_like

_LEAST_SHARE = 0.02  # of the residual's power that counts as error, however noisy the data


class Validation:
    def __init__(self, geometry: Geometry, grid: Grid, data: Tensor) -> None:
        self._projector, self._data = Projector(geometry, grid), data
        self._loss = FilteredLeastSquares(geometry)
        pixels = max(grid.spacing) / default_grid(geometry).spacing[-1]  # in a voxel
        self._passes = min(16, max(2, round(2 * pixels**2)))
        noise, error = random_like(data, data.shape), random_like(data, grid.shape)
        error = _blurred(error, range(grid.ndim), 4)
        self._of_noise = self._power(noise)
        self._of_error = self._power(self._projector(error)) / float(error.square().mean())

    def __call__(self, volume: Tensor) -> tuple[float, float]:
        """The root mean square of the volume's error, and of the data's noise."""
        residual = bends = self._projector(volume).sub_(self._data)
        for axis in range(1, residual.ndim):
            if residual.shape[axis] > 4:  # the squares of 1, -4, 6, -4, 1 sum to 70
                bends = bends.diff(4, axis) / math.sqrt(70)
        variance = 0.0 if bends is residual else float(bends.square().mean())
        power = self._power(residual)
        excess = max(power - variance * self._of_noise, _LEAST_SHARE * power)
        return math.sqrt(excess / self._of_error), math.sqrt(variance)

    def _power(self, residual: Tensor) -> float:
        smooth = _blurred(residual, range(1, residual.ndim), self._passes)
        return float(self._loss(smooth, smooth.new_zeros(()).expand_as(smooth)))


def _blurred(x: Tensor, axes: range, passes: int) -> Tensor:
    """By means of two neighbours, with the one ahead and the one behind in turn."""
    x = x.clone()
    for axis in axes:
        for turn in range(passes):
            here, there = (x.narrow(axis, (turn + k) % 2, x.shape[axis] - 1) for k in (0, 1))
            here.lerp_(there.clone(), 0.5)
    return x
