"""The twin of csrc/cpu/experts.cpp: one scale of the learned prior."""

import torch
from torch import Tensor
from torch.nn import functional


def energies(x: Tensor, filters: Tensor, mixing: Tensor, weights: Tensor) -> Tensor:
    """Of the windows at every second voxel of `[count, 1, *sides]`, as `[count, *windows]`."""
    convolve = functional.conv2d if x.ndim == 4 else functional.conv3d
    responses = convolve(x, filters[:, None], stride=2).movedim(1, -1)
    return (responses.square() @ mixing.T).log1p() @ weights / 2


def experts_gradient(
    filters: Tensor, mixing: Tensor, weights: Tensor, x: Tensor, counted: Tensor, gradient: Tensor
) -> Tensor:
    """Add the gradient of the `counted` windows' energy, a few planes at a time, and return it."""
    most = 1 << 17 if x.is_cpu else 1 << 20  # windows
    planes, total = max(1, most // counted[0].numel()), x.new_zeros(())
    for first in range(0, len(counted), planes):
        some = counted[first : first + planes]
        span = slice(2 * first, 2 * (first + len(some) - 1) + filters.shape[-1])
        with torch.enable_grad():
            part = x[span].detach().requires_grad_()
            energy = energies(part[None, None], filters, mixing, weights)[0].where(some, 0).sum()
        gradient[span] += torch.autograd.grad(energy, part)[0]
        total += energy.detach()
    return total
