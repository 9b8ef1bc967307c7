"""The test that a projector from another library has the adjoint it claims."""

import math
import warnings

import torch
from torch import Tensor

from .base import BaseProjector

# Well above float32 rounding, and below the gap between two different discretisations.
TOLERANCE = 1e-3


def warn_unless_adjoint(
    projector: BaseProjector,
    name: str,
    fix: str,
    views: Tensor | None = None,
    tolerance: float = TOLERANCE,
    device: torch.device | str = "cpu",
) -> None:
    """Compare ⟨Ax, Ax⟩ with ⟨x, AᵀAx⟩ on white noise, leaving torch's random state alone.

    Two independent vectors would hide a mismatch: both of their products are close to 0.
    """
    x = torch.randn(
        projector.grid.shape,
        generator=torch.Generator().manual_seed(0),
        dtype=torch.float32,
        device="cpu",
    ).to(device)
    y = projector(x, views)
    back = projector.T(y, views).mul_(x)
    direct, through_adjoint = float(y.square_().sum()), float(back.sum())
    if not math.isfinite(direct + through_adjoint):
        raise ValueError(f"{name} turned a finite volume into NaN or infinity; check its set-up")
    if direct == 0:
        raise ValueError(
            f"{name} projects the volume to all zeros; check that its rays pass through the grid"
        )
    gap = abs(through_adjoint / direct - 1)
    if gap > tolerance:
        warnings.warn(
            f"the backprojection of {name} is not the adjoint of its projection (relative gap "
            f"{gap:.1e} on noise), so gradients through it are biased; {fix}",
            stacklevel=3,
        )
