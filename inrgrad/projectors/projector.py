"""The package's own projector."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .. import checks
from ..checks import Views
from ..geometry import Geometry, Grid, Runs
from ..kernels import ops
from ..kernels.dispatch import kernels_for
from ..kernels.interface import Detector
from .base import BaseProjector
from .view_table import fbp_table, view_table


class Projector(BaseProjector):
    """Line integrals `A(x)` through a grid, and their exact adjoint `A.T(y)`.

    Both run where their input is. Voxels outside the grid's field of view count as 0.
    """

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        if not isinstance(geometry, Geometry) or not isinstance(grid, Grid):
            raise TypeError(
                "Projector takes a geometry, such as a FanBeam, and then a Grid; "
                f"got {type(geometry).__name__} and {type(grid).__name__}"
            )
        if geometry.ndim != grid.ndim:
            raise ValueError(
                f"the geometry is {geometry.ndim}D (det_shape {geometry.det_shape}) but the grid "
                f"is {grid.ndim}D (shape {grid.shape})"
            )
        super().__init__(grid, geometry.shape)
        self.geometry = geometry
        self._table = view_table(geometry, grid)
        self._rows, self._cols = (1, *geometry.det_shape)[-2:]
        # Not buffers: they follow the input, and `.half()` must not round them.
        self._placed: dict[tuple[torch.device, torch.dtype], tuple[Runs, Detector]] = {}

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"

    def placed(self, like: Tensor, views: Tensor | None = None) -> tuple[Runs, Detector]:
        """The field of view and these views, for kernels that work on tensors like `like`."""
        key = like.device, like.dtype
        if key not in self._placed:
            with torch.inference_mode(False):
                table = torch.from_numpy(self._table).to(like.dtype).to(like.device)
                detector = Detector(table, self._rows, self._cols)
                self._placed[key] = self.grid.runs.to(like.device), detector
        runs, detector = self._placed[key]
        return runs, detector.select(views)

    def backproject_filtered(self, chunks: Iterable[tuple[Views, Tensor]]) -> Tensor:
        """The backprojection of FBP, from chunks of `(views, filtered projections)`.

        Each view adds its mean over the voxel's footprint, times the magnification squared.
        """
        table, values = torch.from_numpy(fbp_table(self._table)), None
        for views, data in chunks:
            picked = checks.view_indices(views, len(table))
            checks.require_projection_shape(data.shape, self._shape_of(picked))
            runs, _ = self.placed(data)
            values = data.new_zeros(runs.count) if values is None else values
            detector = Detector(table[picked].to(data), self._rows, self._cols)
            kernels_for(data).backproject_chunk(runs, 0, detector, data.contiguous(), values)
        if values is None:
            raise ValueError("there are no projections to backproject")
        return kernels_for(values).unpack(runs, values)

    def _project(self, x: Tensor, views: Tensor | None) -> Tensor:
        return ops.project(x, *self.placed(x, views))

    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor:
        return ops.backproject(y, *self.placed(y, views))
