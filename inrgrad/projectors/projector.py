"""The package's own projector."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor

from .. import checks
from ..checks import Views
from ..geometry import Geometry, Grid, Runs
from ..geometry.arrays import on_host
from ..kernels import ops
from ..kernels.dispatch import kernels_for
from ..kernels.interface import Detector
from ..kernels.pages import fresh_zeros
from .base import BaseProjector
from .view_table import ViewTable, fbp_table


class Projector(BaseProjector):
    """Line integrals `A(x)` through a grid, and their exact adjoint `A.T(y)`.

    Both run where their input is. Voxels outside the grid's field of view count as 0. If the
    geometry holds tensors that require a gradient, both follow their updates and give them one.
    """

    _learned: ViewTable | None = None
    _held: Tensor | None = None  # the table of a copy that `at` made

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
        views = on_host(lambda: ViewTable(geometry, grid))
        self._table = views.on(None)  # which also checks a learned geometry as it starts
        if geometry.sources():
            self._learned = views
        self._rows, self._cols = (1, *geometry.det_shape)[-2:]
        # Not buffers: they follow the input, and `.half()` must not round them.
        self._placed: dict[tuple[torch.device, torch.dtype], tuple[Runs, Detector]] = {}

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"

    def learned_table(self) -> Tensor | None:
        if self._learned is None or self._held is not None:
            return self._held
        devices = (source.tensor.device for source in self.geometry.sources())
        # Apple's GPUs have no float64.
        remote = (device for device in devices if device.type not in ("cpu", "mps"))
        return self._learned.on(next(remote, torch.device("cpu")))

    def at(self, table: Tensor | None) -> "Projector":
        if table is None:
            return self
        held = copy.copy(self)
        held._held = table.detach()
        return held

    def placed(self, like: Tensor, views: Tensor | None = None) -> tuple[Runs, Detector]:
        """The field of view and these views, for kernels that work on tensors like `like`."""
        key = like.device, like.dtype
        if key not in self._placed:
            with torch.inference_mode(False):
                table = torch.from_numpy(self._table).to(like.dtype).to(like.device)
                detector = Detector(table, self._rows, self._cols)
                self._placed[key] = self.grid.runs.to(like.device), detector
        runs, detector = self._placed[key]
        if (learned := self.learned_table()) is not None:
            table = learned.detach().to(like.dtype).to(like.device, non_blocking=learned.is_cpu)
            detector = Detector(table, self._rows, self._cols)
        return runs, detector.select(views)

    def among_all(self, rows: Tensor, views: Tensor | None) -> Tensor:
        """The gradient by the whole table, from that by the rows of these views."""
        if views is None:
            return rows
        whole = rows.new_zeros((self.projection_shape[0], rows.shape[1]))
        return whole.index_add_(0, views.to(rows.device, non_blocking=True), rows)

    def for_table(self, gradient: Tensor) -> Tensor:
        """`gradient` in the place and type of the table that this projector is held at."""
        assert self._held is not None
        return gradient.to(self._held.device).double()

    def backproject_filtered(self, chunks: Iterable[tuple[Views, Tensor]]) -> Tensor:
        """The backprojection of FBP, from chunks of `(views, filtered projections)`.

        Each view adds its mean over the voxel's footprint, times the magnification squared.
        """
        values = self.packed_for_fbp(chunks)
        return kernels_for(values).unpack(self.placed(values)[0], values)

    def packed_for_fbp(self, chunks: Iterable[tuple[Views, Tensor]]) -> Tensor:
        values = None
        for views, data in chunks:
            picked = checks.view_indices(views, self.projection_shape[0])
            checks.require_projection_shape(data.shape, self._shape_of(picked))
            runs, detector = self._placed_for_fbp(data, picked)
            values = fresh_zeros(data, [runs.count]) if values is None else values
            kernels_for(data).backproject_chunk(runs, 0, detector, data.contiguous(), values)
        if values is None:
            raise ValueError("there are no projections to backproject")
        return values

    def project_for_fbp(self, x: Tensor, views: Tensor) -> Tensor:
        """The adjoint of `backproject_filtered`, for one of its chunks."""
        return ops.project(x, *self._placed_for_fbp(x, views))

    def _placed_for_fbp(self, like: Tensor, views: Tensor) -> tuple[Runs, Detector]:
        runs, detector = self.placed(like, views)
        return runs, Detector(fbp_table(detector.table), self._rows, self._cols)

    def _project(self, x: Tensor, views: Tensor | None) -> Tensor:
        return ops.project(x, *self.placed(x, views))

    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor:
        return ops.backproject(y, *self.placed(y, views))

    def _table_gradient(self, x: Tensor, y: Tensor, views: Tensor | None) -> Tensor:
        rows = ops.table_gradient(x, y, *self.placed(x, views))
        return self.for_table(self.among_all(rows, views))
