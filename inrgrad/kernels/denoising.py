"""Non-negative TV denoising. The CPU has a kernel for it; elsewhere torch does it."""

from collections.abc import Sequence

from torch import Tensor

from .neighbours import on_cpu_kernels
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
    kernels = on_cpu_kernels(x)
    if kernels is None:
        twin.denoise(*arguments)
    else:
        kernels.table.denoise(kernels.context(x.device), x.shape, *arguments)
