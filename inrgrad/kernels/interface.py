"""What every set of kernels computes, and the arguments they share."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from ..geometry import Runs


@dataclass(frozen=True, eq=False)
class Detector:
    """Views as the kernels take them. In 2D, `rows` is 1."""

    table: Tensor  # [views, 25], built by projectors/view_table.py
    rows: int
    cols: int

    def __len__(self) -> int:
        return self.table.shape[0]

    def select(self, views: Tensor | slice | None) -> "Detector":
        if views is None:
            return self
        if isinstance(views, Tensor):
            views = views.to(self.table.device, non_blocking=True)
        return Detector(self.table[views], self.rows, self.cols)

    def shape(self, ndim: int) -> tuple[int, ...]:
        """The shape of the projections."""
        return (len(self), self.cols) if ndim == 2 else (len(self), self.rows, self.cols)


class Draw(NamedTuple):
    """A sample of `size` distinct voxels. `key` and `shift` are random, from 0 to 2^62."""

    size: int
    key: int
    shift: int
    stratified: bool


class Sample(NamedTuple):
    voxels: Tensor  # [size, 3] int32: (x, y, z) indices
    coordinates: Tensor  # [size, ndim]
    weights: Tensor  # [size], or [channels, size]


class Kernels(Protocol):
    """All tensors are contiguous and on one device.

    `values` are packed: one per voxel of `runs`, from ordinal `begin` on. `axes` holds the
    coordinate of every x index, then of every y index, then in 3D of every z index.
    """

    @property
    def name(self) -> str: ...

    def coordinates(self, runs: Runs, begin: int, size: int, axes: Tensor) -> Tensor:
        """The `[size, ndim]` coordinates of consecutive voxels."""

    def start_projection(self, detector: Detector, ndim: int) -> Tensor:
        """An empty accumulator, in a layout of the kernels' own."""

    def project_chunk(
        self, runs: Runs, begin: int, values: Tensor, detector: Detector, accumulator: Tensor
    ) -> None:
        """Add the projection of `values` to the accumulator."""

    def finish_projection(self, detector: Detector, ndim: int, accumulator: Tensor) -> Tensor:
        """Turn the accumulator into projections, in its own memory."""

    def backproject_chunk(
        self, runs: Runs, begin: int, detector: Detector, data: Tensor, values: Tensor
    ) -> None:
        """Add the adjoint of the projections `data` to `values`."""

    def backproject_voxels(
        self, shape: tuple[int, ...], voxels: Tensor, detector: Detector, data: Tensor
    ) -> Tensor:
        """The adjoint of `data` at the listed voxels of a grid of this shape."""

    def table_gradient(
        self,
        shape: tuple[int, ...],
        voxels: Tensor,
        weights: Tensor,
        detector: Detector,
        data: Tensor,
    ) -> Tensor:
        """The derivative of `weights @ backproject_voxels(...)` by the `[views, 25]` table."""

    def sample(
        self,
        runs: Runs,
        draw: Draw,
        begin: int,
        size: int,
        axes: Tensor,
        detector: Detector | None = None,
        data: Tensor | None = None,
    ) -> Sample:
        """Members `begin` to `begin + size - 1` of a sample.

        A weight is 1 / the voxel's probability of being drawn, times the adjoint of `data` at the
        voxel if there is a detector.
        """

    def pack(self, runs: Runs, volume: Tensor, out: Tensor | None = None) -> Tensor:
        """The values of a volume in the field of view."""

    def unpack(self, runs: Runs, values: Tensor, out: Tensor | None = None) -> Tensor:
        """The volume of packed values. Outside the field of view it is 0, or what `out` held."""

    def hash_encode(self, levels: Tensor, table: Tensor, points: Tensor) -> Tensor:
        """The `[points, levels * features]` encoding of `[points, ndim]` coordinates."""

    def hash_encode_backward(
        self, levels: Tensor, points: Tensor, grad_features: Tensor, grad_table: Tensor
    ) -> None:
        """Add the gradient of the encoding with respect to its table to `grad_table`."""
