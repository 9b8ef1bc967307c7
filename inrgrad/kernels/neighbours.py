"""Scattered voxels among packed values. Where there is no kernel for this, torch does it."""

from collections.abc import Sequence

from torch import Tensor

from ..geometry.run_index import RunIndex
from .dispatch import cpu_kernels, kernels_for
from .native import NativeKernels
from .twins.differences import Differences, differences_of, neighbours_of


def on_cpu_kernels(like: Tensor) -> NativeKernels | None:
    """The compiled CPU kernels, if they are the ones for such a tensor."""
    chosen = kernels_for(like)
    return next((k for k in cpu_kernels().values() if k is chosen), None) if like.is_cpu else None


def locate(index: RunIndex, voxels: Tensor, like: Tensor) -> Tensor:
    """The ordinals of `[..., 3]` int32 voxels, and -1 for any outside the field of view."""
    kernels = kernels_for(like)
    if isinstance(kernels, NativeKernels):
        return kernels.locate(index, voxels)
    return index.locate(voxels)


def differences(
    index: RunIndex, values: Tensor, voxels: Tensor, rates: Sequence[float]
) -> Differences:
    """Those of `[channels, count]` packed values, at `[size, 3]` voxels of the field of view."""
    kernels = on_cpu_kernels(values)
    if kernels is None:
        ordinals = index.locate(neighbours_of(voxels, len(rates)))
        return differences_of(values[:, ordinals], ordinals >= 0, rates)
    context = kernels.context(values.device)
    out = values.new_empty((len(values), 2, len(rates) + 1, len(voxels)))
    for channel, (squares, slopes) in zip(values, out, strict=True):
        kernels.table.differences(context, index.tables(), channel, voxels, rates, squares, slopes)
    return Differences(*out.permute(1, 2, 0, 3))
