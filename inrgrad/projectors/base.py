"""What all projectors share: checks, batch dimensions, view subsets and autograd."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Views
from ..geometry import Grid
from ..geometry.grid import compact_mask
from .autograd import apply_linear

_Self = TypeVar("_Self", bound="BaseProjector")


class BaseProjector(nn.Module, ABC):
    """A linear map `A(x)` and its adjoint `A.T(y)`, each the other's backward.

    A subclass maps one contiguous, checked float32 or float64 tensor to a new one of the same
    dtype and device, with no graph. It treats voxels outside the field of view as 0. Its `views`
    are valid int64 indices on the CPU, in any order and with repeats, or `None` for all.
    """

    def __init__(self, grid: Grid, projection_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.grid = grid
        self.projection_shape = projection_shape

    @abstractmethod
    def _project(self, x: Tensor, views: Tensor | None) -> Tensor: ...

    @abstractmethod
    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor: ...

    def learned_table(self) -> Tensor | None:
        """If the geometry follows tensors, its present table of views, with a graph to them."""
        return None

    def at(self: _Self, table: Tensor | None) -> _Self:
        """This projector, held at what `learned_table` returned."""
        return self

    def _table_gradient(self, x: Tensor, y: Tensor, views: Tensor | None) -> Tensor:
        """The derivative of ⟨y, A x⟩ by the learned table, for one volume."""
        raise NotImplementedError

    def forward(self, x: Tensor | np.ndarray, views: Views | None = None) -> Tensor:
        """Project `x` of shape `[*batch, *grid.shape]` to `[*batch, views, *det_shape]`."""
        x = checks.float_tensor("the volume", x)
        if x.shape[-self.grid.ndim :] != self.grid.shape:
            order = "[z, y, x]" if self.grid.ndim == 3 else "[y, x]"
            raise ValueError(
                f"the volume has shape {tuple(x.shape)} but the grid has shape {self.grid.shape}; "
                f"volumes are {order}"
            )
        return apply_linear(self, x, self._pick(views), False)

    def T(self, y: Tensor | np.ndarray, views: Views | None = None) -> Tensor:
        """Backproject `y` of shape `[*batch, views, *det_shape]` to `[*batch, *grid.shape]`."""
        y = checks.float_tensor("projections", y)
        picked = self._pick(views)
        checks.require_projection_shape(y.shape, self._shape_of(picked))
        return apply_linear(self, y, picked, True)

    def _outside(self, device: torch.device) -> Tensor:
        """Where the field of view is not, in a shape that broadcasts to the grid's."""
        if device not in self._masks:
            mask = compact_mask(self.grid)
            with torch.inference_mode(False):
                self._masks[device] = ~mask.to(device)
        return self._masks[device]

    @cached_property
    def _masks(self) -> dict[torch.device, Tensor]:
        return {}

    def _pick(self, views: Views | None) -> Tensor | None:
        return None if views is None else checks.view_indices(views, self.projection_shape[0])

    def _shape_of(self, views: Tensor | None) -> tuple[int, ...]:
        return self.projection_shape if views is None else (len(views), *self.projection_shape[1:])

    def _apply_each(self, data: Tensor, views: Tensor | None, adjoint: bool) -> Tensor:
        source, target = self.grid.shape, self._shape_of(views)
        apply = self._backproject if adjoint else self._project
        if adjoint:
            source, target = target, source
        batch = data.shape[: -len(source)]
        if not batch:
            return apply(data.contiguous(), views)
        result = data.new_empty((*batch, *target))
        for index in np.ndindex(*batch):
            result[index] = apply(data[index].contiguous(), views)
        return result
