"""The part of total variation that is due to smooth edges.

Blurring leaves the variation of a straight edge as it is, and lowers that of corners, ripples and
specks. So total variation less that of the blurred volume penalises those, and not a wall for
being there. That matters where no ray runs along the wall, and the data barely hold it up.
"""

import torch
from torch import Tensor
from torch.nn import functional

from .stage import resampled

_PASSES = 3  # of a mean of three voxels: a deviation of 1.4
_FAINT = 0.02  # a slope that is no edge, in typical values per voxel


def smooth_edge_gradient(x: Tensor, rates: list[float], shrink: int = 1) -> Tensor:
    """That of the total variation of `x` blurred. `rates` scale each axis's differences.

    The blur is `shrink` times as wide, which costs less, as the work is done on larger voxels.
    """
    if shrink > 1:
        shape = [-(-size // shrink) for size in x.shape]
        small = functional.interpolate(x[None, None], shape, mode="area")[0, 0]
        return resampled(smooth_edge_gradient(small, rates).div_(shrink), x.shape)
    blurred, length = _blur(x.clone()), torch.full_like(x, _FAINT**2)
    for axis, rate in enumerate(rates):
        steps = blurred.diff(dim=axis)
        length.narrow(axis, 0, steps.shape[axis]).addcmul_(steps, steps, value=rate**2)
    length.sqrt_()
    result = torch.zeros_like(x)
    for axis, rate in enumerate(rates):
        steps = blurred.diff(dim=axis)
        _spread(result, steps.div_(length.narrow(axis, 0, steps.shape[axis])), axis, -(rate**2))
    return _blur(result)


def _blur(x: Tensor) -> Tensor:
    """In place. It is its own adjoint."""
    for axis in range(x.ndim):
        for _ in range(_PASSES):
            _spread(x, x.diff(dim=axis), axis, 1 / 3)
    return x


def _spread(x: Tensor, flow: Tensor, axis: int, factor: float) -> None:
    """Move `factor` times `flow` to each voxel from the next."""
    x.narrow(axis, 0, flow.shape[axis]).add_(flow, alpha=factor)
    x.narrow(axis, 1, flow.shape[axis]).sub_(flow, alpha=factor)
