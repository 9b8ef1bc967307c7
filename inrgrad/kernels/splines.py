"""A volume between its voxels, by the quadratic B-spline that passes through them.

Linear interpolation blurs by an amount that depends on the place. What moves would then be sharper
at some times than at others, and a fit would be drawn to the displacements that blur as it likes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from .neighbours import on_cpu_kernels
from .twins import splines as twin


def along_axes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Each `[new, old]` matrix applied to one of the last axes of `x`."""
    for index, matrix in enumerate(matrices):
        axis, matrix = x.ndim - len(matrices) + index, matrix.to(x)
        if axis == x.ndim - 1:
            return x @ matrix.T
        shape = *x.shape[:axis], len(matrix), *x.shape[axis + 1 :]
        x = (matrix @ x.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)).view(shape)
    return x


class Spline:
    """Of volumes of one `shape`. Places are `[axes, ...]` in voxels, in array order. Beyond its
    outermost voxels a volume goes on as it ends."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self._matrices = [_prefilter(n, axis == len(shape)) for axis, n in enumerate(shape, 1)]

    def coefficients(self, volume: Tensor) -> Tensor:
        return along_axes(volume, self._matrices)

    def read(self, coefficients: Tensor, places: Tensor) -> Tensor:
        """With the gradients of both."""
        return _Read.apply(self, coefficients.contiguous(), places.contiguous())

    def zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros([len(matrix) for matrix in self._matrices])

    def spread_(self, total: Tensor, places: Tensor, values: Tensor) -> Tensor:
        """Add the adjoint of `read` to coefficients."""
        _kernel("spread_spline", total)(self.shape, places.contiguous(), values.contiguous(), total)
        return total

    def gathered(self, total: Tensor) -> Tensor:
        """The adjoint of `coefficients`."""
        return along_axes(total, [matrix.T for matrix in self._matrices])


class _Read(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, spline: Spline, coefficients: Tensor, places: Tensor) -> Tensor:
        values = places.new_empty(places.shape[1:])
        slopes = torch.empty_like(places) if ctx.needs_input_grad[2] else None
        _kernel("read_spline", values)(spline.shape, coefficients, places, values, slopes)
        ctx.spline = spline
        ctx.save_for_backward(places, slopes)
        return values

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor | None]:
        (places, slopes), spline = ctx.saved_tensors, ctx.spline
        total = spline.spread_(spline.zeros(gradient), places, gradient)
        return None, total, None if slopes is None else slopes * gradient


def _kernel(name: str, like: Tensor) -> Callable[..., None]:
    if (kernels := on_cpu_kernels(like)) is None:
        return getattr(twin, name)
    return partial(getattr(kernels.table, name), kernels.context(like.device))


@lru_cache(32)
def _prefilter(size: int, last: bool) -> Tensor:
    """From values to coefficients, of which the outermost repeat; twice at the end of the `last`
    axis, where the kernel loads four."""
    with torch.inference_mode(False), torch.device("cpu"):
        picks = (torch.arange(size + 2 + last) - 1).clamp(0, size - 1)
        padding = torch.eye(size, dtype=torch.float64)[picks]
        values = (padding[:size] + 6 * padding[1 : size + 1] + padding[2 : size + 2]) / 8
        matrix = values.inverse()[picks]
        return matrix.masked_fill_(matrix.abs() < 1e-12, 0)  # subnormal numbers would be slow
