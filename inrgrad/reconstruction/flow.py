"""Whether a residual looks like motion: like patches of the views that are shifted, each view's in
its own way. A fault of the geometry or the values leaves the same shifts in all views, or none."""

import torch
from torch import Tensor
from torch.nn import functional

from ..problem.data_term import blurred

_PATCHES = 3  # along each side of a view
_EXPLAINED, _SHIFT = 0.25, 0.15  # of the residual's power; and in pixels, as a root mean square


def shows_motion(projected: Tensor, residual: Tensor) -> bool:
    """By least squares on the derivatives of the result's `projected` views, as in optical flow."""
    if len(projected) < 4 or projected.shape[-1] < 16:
        return False
    axes = [axis for axis in range(1, projected.ndim) if projected.shape[axis] >= 16]
    views = zip(projected.split(1), residual.split(1), strict=True)
    gram = torch.stack([_products(*view, axes) for view in views]).double()
    matrix, vector, count = gram[..., :-1, :-1], gram[..., :-1, -1:], len(axes)
    ridge = torch.diag(1e-3 * matrix.mean((0, 1)).diagonal() + 1e-30)
    shifts = torch.linalg.solve(matrix + ridge, vector)[..., :count, :]
    slopes = matrix[..., :count, :count]
    steady = torch.linalg.solve(slopes.sum(0) + ridge[:count, :count], (slopes @ shifts).sum(0))
    power = float(((shifts - steady).mT @ slopes @ (shifts - steady)).sum())
    steepness = float(slopes.diagonal(dim1=-2, dim2=-1).sum())
    return power > _EXPLAINED * float(gram[..., -1, -1].sum()) and power > _SHIFT**2 * steepness


def _products(projected: Tensor, residual: Tensor, axes: list[int]) -> Tensor:
    """Of one view: `[patches, columns, columns]`, for its derivatives, values and residual."""
    for _ in range(2):
        projected, residual = blurred(projected, 0.5), blurred(residual, 0.5)
    # The values themselves stand for hardening and drift, which get no credit.
    columns = [*torch.gradient(projected, dim=axes), projected, residual]
    planes = [column.reshape(1, -1, column.shape[-1]) for column in columns]
    size = min(_PATCHES, planes[0].shape[1]), _PATCHES
    means = [functional.adaptive_avg_pool2d(a * b, size).flatten() for a in planes for b in planes]
    return torch.stack(means, -1).unflatten(-1, (len(planes), -1))
