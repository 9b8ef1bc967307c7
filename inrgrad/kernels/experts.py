"""The learned prior's gradient. The CPU has a kernel for it; elsewhere torch does it."""

import torch
from torch import Tensor

from .neighbours import on_cpu_kernels
from .twins import experts as twin


def experts_gradient(
    filters: Tensor, mixing: Tensor, weights: Tensor, x: Tensor, counted: Tensor, gradient: Tensor
) -> Tensor:
    """Add one scale's gradient by the volume `x`, whose sides are even, and return its energy."""
    kernels = on_cpu_kernels(x)
    if kernels is None:
        return twin.experts_gradient(filters, mixing, weights, x, counted, gradient)
    energies = x.new_empty(len(counted), dtype=torch.float64)
    buffers = x, counted, gradient, energies
    kernels.table.experts_gradient(
        kernels.context(x.device), filters, mixing, weights, x.shape, *buffers
    )
    return energies.sum().to(x)
