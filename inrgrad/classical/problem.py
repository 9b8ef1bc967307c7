"""What the classical methods share: checked data, taken one scan of a batch at a time."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..projectors.base import BaseProjector


def solve_each(
    solve: Callable[[Tensor], Tensor],
    y: Tensor | np.ndarray,
    projector: BaseProjector,
    *,
    graph: bool = False,
) -> Tensor:
    """`solve` on each set of projections in `[*batch, views, *det_shape]`."""
    y = checks.float_tensor("projections", y)
    y = y if graph else y.detach()
    checks.require_projection_shape(y.shape, projector.projection_shape)
    checks.require_finite("projections", y)
    batch = y.shape[: -len(projector.projection_shape)]
    with (
        torch.set_grad_enabled(graph and torch.is_grad_enabled()),
        torch.autocast(y.device.type, enabled=False),
    ):
        if not batch:
            return solve(y)
        volumes = y.new_empty((*batch, *projector.grid.shape))
        for index in np.ndindex(*batch):
            volumes[index] = solve(y[index])
        return volumes


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product, summed in pieces so that it is accurate and takes no memory."""
    size = 1 << 18 if a.device.type == "cpu" else 1 << 23
    pieces = zip(a.flatten().split(size), b.flatten().split(size), strict=True)
    return float(torch.stack([(p.double() @ q.double()) for p, q in pieces]).sum())
