"""The two data terms: least squares and filtered least squares."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Views
from ..geometry import Geometry
from ..projectors.operator import as_projector
from .ramp import Ramp, angular_nyquist, views_per_chunk

Weights: TypeAlias = Tensor | np.ndarray | Callable[[Tensor], Tensor]

# Any direction gives a valid loss, so a tilt under half a degree is not worth a 2D transform.
SLOPE_RESOLUTION = 1 / 64


class _QuadraticLoss(nn.Module):
    """½ rᵀ F r for r = √w (z − y), with the gradient made in the same pass, chunk by chunk."""

    def forward(
        self,
        z: Tensor,
        y: Tensor | np.ndarray,
        views: Views | None = None,
        *,
        weights: Weights | None = None,
    ) -> Tensor:
        """The loss of the projections `z` against the data `y`, summed over any batch dimensions.

        For a subset, `z` and `y` hold the same views and `views` says which. `weights` are the
        inverse variances of `y`: an array that broadcasts to it, or an elementwise function such
        as `lambda y: torch.exp(-y)`, which takes no memory. A weight of 0 hides its pixel, even
        if that is not finite.
        """
        # Tracing would unroll the chunks and hold them all, so a compiled caller steps out here.
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        return run(z, y, views, weights)

    def _run(
        self, z: Tensor, y: Tensor | np.ndarray, views: Views | None, weights: Weights | None
    ) -> Tensor:
        z, y = checks.float_tensor("z", z), checks.float_tensor("y", y)
        picked = self._checked_views(z, views)
        if not _same_but_for_batch(y.shape, z.shape):
            raise ValueError(
                f"z has shape {tuple(z.shape)} but y has shape {tuple(y.shape)}; "
                "for a subset of the views, pass y[views]"
            )
        if weights is not None and not callable(weights):
            weights = _checked_weights(weights, z.shape)
        if z.ndim == 0:
            z = z[None]
        y = y.expand(z.shape)
        plain = not torch.is_grad_enabled() or torch._C._are_functorch_transforms_active()
        if plain or self._learns(z, y, weights) or not (z.requires_grad or y.requires_grad):
            return self._evaluate(z, y, picked, weights, None)
        return _Loss.apply(z, y, self, picked, weights)

    def _learns(self, z: Tensor, y: Tensor, weights: Any) -> bool:
        """Whether the weights want a gradient. A function shows that only by its result."""
        if callable(weights):
            weights = weights(y[next(self._parts(z), ())].to(z))
        return weights is not None and weights.requires_grad

    def _parts(self, z: Tensor) -> Iterator[tuple[slice, ...]]:
        axis = self._chunk_axis(z)
        step = views_per_chunk(z.numel() // max(1, z.shape[axis]), z.device)
        for begin in range(0, z.shape[axis], step):
            yield (*[slice(None)] * axis, slice(begin, begin + step))

    def _evaluate(
        self, z: Tensor, y: Tensor, views: Tensor | None, weights: Any, gradient: Tensor | None
    ) -> Tensor:
        """The loss. Its derivative by `z` is written to `gradient`."""
        terms = [z.new_zeros(())]
        for part in self._parts(z):
            data = y[part].to(z)
            residual, weight = z[part] - data, None
            if weights is not None:
                weight = weights(data) if callable(weights) else weights[part].to(z)
                hidden = weight == 0
                if weight.requires_grad:  # its derivative needs every residual that is finite
                    hidden = hidden & ~residual.isfinite()
                    if callable(weights):
                        weight = weights(data.masked_fill(hidden, 0)).where(~hidden, 0)
                residual = residual.masked_fill(hidden, 0)
            slope = self._weigh(residual, weight, None if views is None else views[part[-1]])
            terms.append((residual * slope).sum())
            if gradient is not None:
                gradient[part] = slope
        return torch.stack(terms).sum() / 2

    def _checked_views(self, z: Tensor, views: Views | None) -> Tensor | None:
        return None

    def _chunk_axis(self, z: Tensor) -> int:
        return int(np.argmax(z.shape))

    def _weigh(self, residual: Tensor, weight: Tensor | None, views: Tensor | None) -> Tensor:
        """√w F √w, applied to the residual."""
        return residual if weight is None else residual * weight.where(weight >= 0, torch.nan)


class LeastSquares(_QuadraticLoss):
    """`loss(z, y)` is ½ ‖z − y‖²."""


class FilteredLeastSquares(_QuadraticLoss):
    """`loss(z, y)` is ½ (z − y)ᵀ F (z − y), where F is the ramp filter of FBP.

    F has the response |f|, for f in cycles per pixel, along the direction in which the source
    travels. In place of a geometry it takes a projector or a LEAP model; if that has no geometry,
    F runs along the last axis. If `levelled`, the response stops rising where the views become too
    few for the frequency, which lets a sparse scan take longer steps.
    """

    def __init__(self, geometry: Any, *, levelled: bool = False) -> None:
        super().__init__()
        if isinstance(geometry, Geometry):
            self._shape = geometry.shape
        else:
            projector = as_projector(geometry)
            self._shape = projector.projection_shape
            geometry = getattr(projector, "geometry", None)
        if len(self._shape) < 2:
            raise ValueError(
                f"the ramp filter needs projections of shape (views, ..., cols), got {self._shape}"
            )
        knee = min(0.5, angular_nyquist(self._shape)) if levelled else 0.5
        self._ramp = Ramp(geometry, SLOPE_RESOLUTION, knee)

    def _checked_views(self, z: Tensor, views: Views | None) -> Tensor | None:
        total, *detector = self._shape
        picked = None if views is None else checks.view_indices(views, total)
        count = total if picked is None else len(picked)
        if picked is None and z.ndim >= len(self._shape) and z.shape[self._chunk_axis(z)] < total:
            count = z.shape[self._chunk_axis(z)]
            if not self._ramp.uniform:
                raise ValueError(
                    f"z holds {count} of the {total} views, and this geometry's filter differs "
                    "from view to view; say which they are, with loss(z, y[views], views)"
                )
        checks.require_projection_shape(z.shape, (count, *detector))
        return torch.arange(count, device="cpu") if picked is None else picked

    def _chunk_axis(self, z: Tensor) -> int:
        return z.ndim - len(self._shape)

    def _weigh(self, residual: Tensor, weight: Tensor | None, views: Tensor | None) -> Tensor:
        if weight is None:
            return self._ramp(residual, views)
        if weight.requires_grad:  # the root has no slope at 0, where a mask would make it NaN
            root = weight.where(weight != 0, 1).sqrt().where(weight != 0, 0)
        else:
            root = weight.sqrt()
        return self._ramp(residual * root, views) * root


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, z: Tensor, y: Tensor, loss: _QuadraticLoss, views: Tensor | None, weights: Any
    ) -> Tensor:
        ctx.save_for_backward(z, y)
        ctx.loss, ctx.options = loss, (views, weights)
        ctx.gradient = torch.empty_like(z, memory_format=torch.contiguous_format)
        return loss._evaluate(z, y, views, weights, ctx.gradient)

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        # The stored gradient is scaled in place and given away. A second backward pass, or one
        # that builds a graph, makes its own.
        gradient, ctx.gradient = ctx.gradient, None
        if gradient is None or torch.is_grad_enabled():
            z, y = ctx.saved_tensors
            gradient = torch.empty_like(z)
            ctx.loss._evaluate(z, y, *ctx.options, gradient)
        gradient *= scale
        by_y = -gradient.to(ctx.saved_tensors[1]) if ctx.needs_input_grad[1] else None
        return gradient, by_y, None, None, None


def _same_but_for_batch(data: torch.Size, projections: torch.Size) -> bool:
    """Whether `data` is `projections` with leading dimensions left out or set to 1."""
    while len(data) > 2 and data[0] == 1 and len(data) <= len(projections):
        data = data[1:]
    return data == projections or (len(data) >= 2 and data == projections[-len(data) :])


def _checked_weights(weights: Tensor | np.ndarray, shape: torch.Size) -> Tensor:
    weights = checks.float_tensor("weights", weights)
    least, most = torch.stack(torch.aminmax(weights.detach())).tolist()  # one read from a GPU
    if not math.isfinite(least + most):
        checks.require_finite("weights", weights)
    if least < 0:
        raise ValueError(f"weights must not be negative, got {least:g}")
    try:
        return torch.atleast_1d(weights.expand(shape))
    except RuntimeError:
        raise ValueError(
            f"weights have shape {tuple(weights.shape)}, which does not broadcast to the "
            f"projections' {tuple(shape)}; for a subset of the views, pass weights[views]"
        ) from None
