"""Total variation on voxels, Σ |∇x|: its proximal map, and the gradient of its smooth relatives."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.grid import compact_mask
from ..kernels.denoising import denoise


class TV:
    """∇ takes forward differences per step of the finest spacing, as `TotalVariation` does."""

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self._rates = [min(grid.spacing) / side for side in grid.spacing]
        self.inside = compact_mask(grid).to(like).contiguous()

    def prox(self, noisy: Tensor, weight: float, steps: int, dual: Tensor, out: Tensor) -> Tensor:
        """Nearly the x ≥ 0 that minimises ½ ‖x − noisy‖² + weight Σ |∇x|.

        It takes `steps` of dual gradient projection, from where `dual`, `[ndim, *shape]`, was left.
        """
        denoise(noisy, self.inside, self._rates, weight, steps, dual, out)
        return out

    def gradient(self, x: Tensor, diffusivity: Callable[[Tensor], Tensor]) -> Tensor:
        """∇ᵀ(g ∇x), where g is the `diffusivity` of |∇x|². It may overwrite its argument."""
        squares, result = torch.zeros_like(x), torch.zeros_like(x)
        for axis, rate in enumerate(self._rates):
            steps = x.diff(dim=axis)
            squares.narrow(axis, 0, steps.shape[axis]).addcmul_(steps, steps, value=rate**2)
        g = diffusivity(squares)
        for axis, rate in enumerate(self._rates):
            steps = x.diff(dim=axis)
            diffuse(result, steps.mul_(g.narrow(axis, 0, steps.shape[axis])), axis, -(rate**2))
        return result


def diffuse(x: Tensor, flow: Tensor, axis: int, factor: float) -> None:
    """Move `factor` times `flow` to each voxel from the next."""
    x.narrow(axis, 0, flow.shape[axis]).add_(flow, alpha=factor)
    x.narrow(axis, 1, flow.shape[axis]).sub_(flow, alpha=factor)
