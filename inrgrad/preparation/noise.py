"""How noisy projections are."""

import math

from torch import Tensor

_MEDIAN_SIZE = 0.6745  # of a normal variable of deviation 1


def noise_level(y: Tensor, rays: Tensor, order: int) -> float:
    """The standard deviation of what is not smooth in `[views, ...]` data, where `rays` is set.

    It is read from the median size of differences of an even `order` along each axis of the
    detector. The higher the order, the less of the object's own detail counts as noise.
    """
    variance = 1
    for axis in range(1, y.ndim):
        if y.shape[axis] > order:
            y, rays = y.diff(order, axis), rays.narrow(axis, order // 2, y.shape[axis] - order)
            variance *= math.comb(2 * order, order)  # the sum of the squared coefficients
    if variance == 1 or not rays.any():
        return 0.0
    return float(y[rays].abs().median()) / (_MEDIAN_SIZE * math.sqrt(variance))
