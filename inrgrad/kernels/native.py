"""The compiled kernels, for float32. Outputs come from torch's allocator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry import Runs
from ..geometry.run_index import RunIndex
from .interface import Detector, Draw, Sample
from .pages import fresh_zeros


@dataclass(frozen=True, eq=False)
class NativeKernels:
    """`Kernels` on one `table` of csrc/common/bindings.h, which checks every buffer it is given."""

    name: str
    table: Any

    def context(self, device: torch.device) -> tuple[int, int, int, bool]:
        deterministic = torch.are_deterministic_algorithms_enabled()
        if device.type == "cuda":
            return 1, device.index, _current_stream(device.index), deterministic
        return torch.get_num_threads(), -1, 0, deterministic

    def coordinates(self, runs: Runs, begin: int, size: int, axes: Tensor) -> Tensor:
        out = axes.new_empty((size, len(runs.shape)))
        self.table.coordinates(self.context(axes.device), _fov(runs), begin, axes, out)
        return out

    def start_projection(self, detector: Detector, ndim: int) -> Tensor:
        rows, cols = detector.rows, detector.cols
        stride = cols if ndim == 2 else max(cols * (rows + -rows % 16), rows * (cols + -cols % 16))
        return fresh_zeros(detector.table, [len(detector) * stride])

    def project_chunk(
        self, runs: Runs, begin: int, values: Tensor, detector: Detector, accumulator: Tensor
    ) -> None:
        context = self.context(values.device)
        self.table.project_chunk(context, _fov(runs), begin, values, _views(detector), accumulator)

    def finish_projection(self, detector: Detector, ndim: int, accumulator: Tensor) -> Tensor:
        context = self.context(accumulator.device)
        self.table.finish_projection(context, _views(detector), ndim, accumulator)
        return accumulator.resize_(detector.shape(ndim))

    def backproject_chunk(
        self, runs: Runs, begin: int, detector: Detector, data: Tensor, values: Tensor
    ) -> None:
        context = self.context(data.device)
        self.table.backproject_chunk(context, _fov(runs), begin, _views(detector), data, values)

    def backproject_voxels(
        self, shape: tuple[int, ...], voxels: Tensor, detector: Detector, data: Tensor
    ) -> Tensor:
        values = data.new_empty(len(voxels))
        context = self.context(data.device)
        self.table.backproject_voxels(context, shape, voxels, _views(detector), data, values)
        return values

    def table_gradient(
        self,
        shape: tuple[int, ...],
        voxels: Tensor,
        weights: Tensor,
        detector: Detector,
        data: Tensor,
    ) -> Tensor:
        parts = min(len(weights) // 8192 + 1, 256)  # short sums round less, and share out the work
        sums = data.new_empty((parts, *detector.table.shape))
        context = self.context(data.device)
        self.table.table_gradient(context, shape, voxels, weights, _views(detector), data, sums)
        return sums.sum(0)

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
        if detector is None:
            detector, data = Detector(axes.new_empty((0, 25)), 1, 1), axes.new_empty(0)
        out = Sample(
            axes.new_empty((size, 3), dtype=torch.int32),
            axes.new_empty((size, len(runs.shape))),
            axes.new_empty(size),
        )
        context = self.context(axes.device)
        self.table.sample(context, _fov(runs), draw, begin, axes, _views(detector), data, *out)
        return out

    def pack(self, runs: Runs, volume: Tensor, out: Tensor | None = None) -> Tensor:
        values = fresh_zeros(volume, [runs.count]) if out is None else out
        self.table.move(self.context(volume.device), _fov(runs), volume, values, True)
        return values

    def unpack(self, runs: Runs, values: Tensor, out: Tensor | None = None) -> Tensor:
        volume = fresh_zeros(values, runs.shape) if out is None else out
        self.table.move(self.context(values.device), _fov(runs), volume, values, False)
        return volume

    def locate(self, index: RunIndex, voxels: Tensor) -> Tensor:
        ordinals = voxels.new_empty(voxels.shape[:-1], dtype=torch.int64)
        self.table.locate(self.context(voxels.device), index.tables(), voxels, ordinals)
        return ordinals

    def denoise(self, noisy: Tensor, *others: Any) -> None:
        """With the arguments of twins/denoising.py."""
        self.table.denoise(self.context(noisy.device), noisy.shape, noisy, *others)

    def hash_encode(self, levels: Tensor, table: Tensor, points: Tensor) -> Tensor:
        features = table.new_empty((len(points), len(levels) * table.shape[1]))
        self.table.hash_encode(self.context(table.device), levels, table, points, features)
        return features

    def hash_encode_backward(
        self, levels: Tensor, points: Tensor, grad_features: Tensor, grad_table: Tensor
    ) -> None:
        context = self.context(points.device)
        self.table.hash_encode_backward(context, levels, points, grad_features, grad_table)

    def fuses(self, mlp: Sequence[Tensor], hashed: bool) -> bool:
        """Whether the kernels below take `mlp`, on a hash encoding or else on plane waves."""
        return mlp[0].is_cpu

    def hash_network(
        self, levels: Tensor, table: Tensor, mlp: Sequence[Tensor], points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A hash grid and its ReLU `mlp` at `points`, and the tensor that backward needs."""
        padded = len(points) + -len(points) % self.table.point_batch
        features = table.new_empty(padded * len(levels) * table.shape[1])
        values = table.new_empty((len(points), 1))
        context = self.context(table.device)
        self.table.hash_network(context, levels, table, mlp, points, features, values)
        return values, features

    def hash_network_backward(
        self,
        levels: Tensor,
        mlp: Sequence[Tensor],
        points: Tensor,
        kept: Tensor,
        grad_values: Tensor,
        grad_table: Tensor,
    ) -> list[Tensor]:
        """Add to `grad_table`, and return the gradients of `mlp`."""
        flat = kept.new_empty(sum(tensor.numel() for tensor in mlp))
        grads = grad_values, torch.empty_like(kept), grad_table, flat
        context = self.context(points.device)
        self.table.hash_network_backward(context, levels, mlp, points, kept, *grads)
        return shaped_like(mlp, flat)

    def evaluate_hash_grid(
        self,
        runs: Runs,
        begin: int,
        size: int,
        axes: Tensor,
        levels: Tensor,
        table: Tensor,
        mlp: Sequence[Tensor],
    ) -> Tensor:
        """A hash grid and its ReLU `mlp` (weight, bias, weight, ...) on consecutive voxels."""
        values = axes.new_empty(size)
        context = self.context(axes.device)
        self.table.evaluate_hash_grid(context, _fov(runs), begin, axes, levels, table, mlp, values)
        return values

    def hash_lines_backward(
        self,
        runs: Runs,
        begin: int,
        axes: Tensor,
        levels: Tensor,
        table: Tensor,
        mlp: Sequence[Tensor],
        grad_values: Tensor,
        grad_table: Tensor,
    ) -> list[Tensor]:
        """The adjoint of `evaluate_hash_grid`: add to `grad_table`, and return those of `mlp`."""
        flat = table.new_empty(sum(tensor.numel() for tensor in mlp))
        place = self.context(axes.device), _fov(runs), begin, axes
        self.table.hash_lines_backward(*place, levels, table, mlp, grad_values, grad_table, flat)
        return shaped_like(mlp, flat)

    def evaluate_waves(
        self,
        runs: Runs,
        begin: int,
        size: int,
        factors: Tensor,
        coefficients: Tensor,
        basis: Tensor,
        cosines: bool,
        mlp: Sequence[Tensor],
        omega: float,
    ) -> Tensor:
        """An `mlp` of plane waves on consecutive voxels; see csrc/common/kernels.h."""
        values = factors.new_empty(size)
        context = self.context(factors.device)
        waves = factors, cosines, coefficients, basis
        self.table.evaluate_waves(context, _fov(runs), begin, *waves, mlp, omega, values)
        return values


def _current_stream(index: int) -> int:
    """The public way takes 40 µs, which is longer than a launch."""
    raw = getattr(torch._C, "_cuda_getCurrentRawStream", None)
    return raw(index) if raw else torch.cuda.current_stream(index).cuda_stream


def shaped_like(tensors: Sequence[Tensor], flat: Tensor) -> list[Tensor]:
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]


def _fov(runs: Runs) -> tuple[Any, ...]:
    return runs.shape, runs.starts, runs.offsets, runs.count


def _views(detector: Detector) -> tuple[Any, ...]:
    return detector.table, detector.rows, detector.cols
