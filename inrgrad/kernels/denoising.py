"""Non-negative TV denoising."""

from collections.abc import Sequence

from torch import Tensor

from .dispatch import kernels_for
from .native import NativeKernels
from .twins import denoising as twin


def denoise(
    noisy: Tensor,  # [*shape]
    inside: Tensor,  # [*shape] or [1, *shape[1:]]: 1 in the field of view, and 0 outside
    rates: Sequence[float],  # [ndim]: the factor on each axis's forward differences
    smoothing: float,
    steps: int,
    dual: Tensor,  # [ndim, *shape]: zeros, or what an earlier call left
    x: Tensor,  # [*shape]
) -> None:
    """Set `x` near to the x ≥ 0 that minimises ½ ‖x − noisy‖² + smoothing Σ |∇x|."""
    ascent = 1.9 / (smoothing * 4 * sum(rate**2 for rate in rates))  # stable below 2 / ‖∇‖²
    arguments = noisy, inside, rates, smoothing, ascent, steps, dual, x
    kernels = kernels_for(x)
    if not isinstance(kernels, NativeKernels):
        twin.denoise(*arguments)
    else:
        kernels.denoise(*arguments)
