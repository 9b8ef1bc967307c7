"""A user's loss on the projections, with the methods of the solvers' `DataTerm`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import checks
from ..layer import graphs
from ..losses import FilteredLeastSquares, LeastSquares
from ..preparation.noise import noise_level
from ..projectors.base import BaseProjector


class LossTerm:
    """By default the loss is filtered least squares, whose ramp is `levelled` for a denoiser."""

    def __init__(
        self, projector: BaseProjector, y: Any, loss: Callable[..., Tensor] | None, levelled: bool
    ) -> None:
        self.projector, self.data = projector, checks.float_tensor("y", y).detach()
        shape = projector.projection_shape
        checks.require_projection_shape(self.data.shape, shape)
        self._axis = self.data.ndim - len(shape)
        if loss is None:
            checks.require_finite("y", self.data)
            loss = FilteredLeastSquares(projector, levelled=levelled)
        elif isinstance(loss, type) or not callable(loss):
            raise TypeError(
                f"loss must be a function of (z, y), such as LeastSquares(), got {loss}"
            )
        self._loss, self.quadratic = loss, type(loss) in (FilteredLeastSquares, LeastSquares)
        try:
            names = inspect.signature(loss.forward if isinstance(loss, nn.Module) else loss)
            self._takes_views = "views" in names.parameters
        except ValueError:  # a built-in function
            self._takes_views = False

    def derivative(self, z: Tensor, views: Tensor | None) -> tuple[Tensor, Tensor]:
        """The loss, and its derivative by the projections `z` of these views."""
        y = self.data = self.data.to(z.device)
        named = {"views": views} if views is not None and self._takes_views else {}
        y = y if views is None else y.index_select(self._axis, views.to(y.device))
        with torch.enable_grad():
            value = self._loss(leaf := z.detach().requires_grad_(), y, **named)
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
            raise TypeError("loss must return one number, computed from z by torch operations")
        if any(other is not leaf for other in graphs.leaves(value)):
            warn_of_no_gradient("the loss")
        return value.detach().reshape(()), torch.autograd.grad(value, leaf)[0].contiguous()

    def noise(self) -> float:
        """The deviation of a reading, as `Units` finds it."""
        some = self.data[:: 1 + self.data.numel() // 2**22].nan_to_num(0, 0, 0)
        return noise_level(some, some > 0.1 * some.max(), order=4)


def warn_of_no_gradient(subject: str) -> None:
    warnings.warn(
        f"{subject} has tensors that require a gradient, and a Surrogate gives one only to the "
        "INR; train them in steps of the layer itself",
        stacklevel=3,
    )
