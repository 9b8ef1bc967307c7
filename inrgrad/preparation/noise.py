"""How noisy projections are."""

import math

from torch import Tensor

_MEDIAN_SIZE = 0.6745  # of a normal variable of deviation 1
_FEWEST = 200  # differences, for a median


def measured(y: Tensor, mask: Tensor | None) -> Tensor:
    """With NaN for the readings that do not count. Interpolated ones would seem free of noise."""
    return y if mask is None else y.where(mask.to(y.device), math.nan)


def noise_level(y: Tensor, rays: Tensor, order: int) -> float:
    """The standard deviation of what is not smooth in `[views, ...]` data, where `rays` is set.

    It is read from the median size of differences of an even `order` along each axis of the
    detector. The higher the order, the less of the object's own detail counts as noise. Where
    NaNs leave too few of those, it is read from shorter ones.
    """
    variance, differences, inside = 1, y, rays
    for axis in range(1, y.ndim):
        if y.shape[axis] > order:
            differences = differences.diff(order, axis)
            inside = inside.narrow(axis, order // 2, y.shape[axis] - order)
            variance *= math.comb(2 * order, order)  # the sum of the squared coefficients
    if variance == 1 or not inside.any():
        return 0.0
    sizes = differences[inside].abs()
    if (known := int((~sizes.isnan()).sum())) < min(_FEWEST, len(sizes)):
        if y.ndim > 2:
            return noise_level(y.flatten(0, -2), rays.flatten(0, -2), order)
        if order > 2 or not known:
            return noise_level(y, rays, 2) if order > 2 else 0.0
    return float(sizes.nanmedian()) / (_MEDIAN_SIZE * math.sqrt(variance))
