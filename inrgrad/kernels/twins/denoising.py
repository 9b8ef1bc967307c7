"""The twin of csrc/cpu/denoising.cpp and csrc/cuda/denoise.cu: TV denoising by gradient
projection on the dual.

∇ is the forward difference times its axis's rate, with none across the faces of the grid.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def denoise(
    noisy: Tensor,
    inside: Tensor,
    rates: Sequence[float],
    smoothing: float,
    ascent: float,
    steps: int,
    dual: Tensor,
    x: Tensor,
) -> None:
    """`steps` times, add `ascent` ∇x to `dual` and shorten its vectors to at most 1.

    Before each step and after the last, x is `inside` × max(0, `noisy` − `smoothing` ∇ᵀ `dual`).
    """
    for remaining in range(steps, -1, -1):
        x.copy_(noisy)
        for axis, rate in enumerate(rates):
            (behind, ahead), edges = _pairs(x, axis), _pairs(dual[axis], axis)[0]
            ahead.sub_(edges, alpha=smoothing * rate)
            behind.add_(edges, alpha=smoothing * rate)
        x.clamp_(min=0).mul_(inside)
        if not remaining:
            return
        for axis, rate in enumerate(rates):
            (behind, ahead), edges = _pairs(x, axis), _pairs(dual[axis], axis)[0]
            edges.add_(ahead, alpha=ascent * rate).sub_(behind, alpha=ascent * rate)
        length = torch.mul(dual[0], dual[0], out=x)
        for component in dual[1:]:
            length.addcmul_(component, component)
        dual *= length.clamp_(min=1).rsqrt_()


def _pairs(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    return x.narrow(axis, 0, x.shape[axis] - 1), x.narrow(axis, 1, x.shape[axis] - 1)
