"""The twin of csrc/common/footprint.h, which explains the model and the names."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...geometry import Runs
from ..interface import Detector
from .voxels import voxel_blocks

_PAIRS = 1 << 18  # of a voxel and a view, at once
_SIDES = [(0, -0.5), (0, 0.5), (1, -0.5), (1, 0.5)]  # the middles of a 2D voxel's sides
_TIE = 1 - 2**-10  # as in strip_axis


class _Views:
    """The fields of some rows of a view table, each `[views, 1]`."""

    def __init__(self, detector: Detector) -> None:
        fields = detector.table.T[..., None]
        self.u, self.v, self.w, self.obliquity2 = fields[:18].split([4, 4, 4, 6])
        self.line_axis, self.swapped, self.flipped = fields[18], fields[19] != 0, fields[20] != 0
        self.arc_scale, self.arc_col, self.arc_row, self.fbp = fields[21:]
        self.rows = torch.where(self.swapped, detector.cols, detector.rows).to(fields)
        self.cols = torch.where(self.swapped, detector.rows, detector.cols).to(fields)
        self.stored_cols = detector.cols

    def pixel(self, row: Tensor, col: Tensor) -> tuple[Tensor, Tensor]:
        """The index in its stored view, and the obliquity, of the nearest pixel."""
        row, col = row.minimum(self.rows - 1), col.minimum(self.cols - 1)
        r, c, k = row - (self.rows - 1) / 2, col - (self.cols - 1) / 2, self.obliquity2
        obliquity = (k[0] + r * (k[3] + r * k[5]) + c * (k[1] + r * k[4] + c * k[2])).sqrt()
        row, col = torch.where(self.flipped, self.rows - 1 - row, row).long(), col.long()
        width = self.stored_cols
        return torch.where(self.swapped, col * width + row, row * width + col), obliquity


def _cells(low: Tensor, high: Tensor, size: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The unit cells that [low, high] meets within [0, size], with its ends in each."""
    low, high = (end.nan_to_num(0.0).clamp(min=0).minimum(size) for end in (low, high))
    first = low.floor()
    for step in range(int((high.ceil() - first).max())):
        cell = first + step
        yield cell, cell.maximum(low).minimum(high), (cell + 1).minimum(high)


def _entries_2d(views: _Views, x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    u, w = (k[0] * x + k[1] * y + k[3] for k in (views.u, views.w))
    sides = torch.stack([(u + h * views.u[k]) / (w + h * views.w[k]) for k, h in _SIDES])
    for col, _, _ in _cells(sides.amin(0), sides.amax(0), views.cols):
        paces = [(views.u[k] - (col + 0.5) * views.w[k]).abs() for k in (0, 1)]
        along_y = paces[0] < _TIE * paces[1]
        du, dw = (k[1].where(along_y, k[0]) for k in (views.u, views.w))
        left, right, middle = du - col * dw, du - (col + 1) * dw, paces[1].where(along_y, paces[0])
        ends = ((col * w - u) / left).clamp(-0.5, 0.5), ((col * w + w - u) / right).clamp(-0.5, 0.5)
        share, zoom = (ends[1] - ends[0]).abs(), middle / (du * w - dw * u).abs()
        entry = share * (left / middle) * (right / middle) * zoom * zoom.where(views.fbp != 0, 1)
        index, obliquity = views.pixel(torch.zeros_like(views.rows), col)
        yield index, obliquity * entry.where((share > 0) & (col < views.cols), 0)


def _entries_3d(views: _Views, x: Tensor, y: Tensor, z: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    def by_axis(along_z: Tensor, along_x: Tensor, along_y: Tensor) -> Tensor:
        return along_z.where(views.line_axis == 2, along_x.where(views.line_axis == 0, along_y))

    a, b, position = by_axis(x, y, z), by_axis(y, z, x), by_axis(z, x, y)
    u, v, w = (k[0] * a + k[1] * b + k[3] for k in (views.u, views.v, views.w))
    du, dv, dw = views.u[2], views.v[2], views.w[2]
    if views.arc_scale.any():
        depth, w = w, torch.hypot(u, w)
        v, inverse = v + views.arc_row * w, 1 / (dv * w)
        col0, slope = views.arc_col + views.arc_scale * torch.atan2(u, depth), torch.zeros_like(u)
        sideways = [(views.u[k] * depth - views.w[k] * u) * views.arc_scale / w for k in (0, 1)]
    else:
        inverse = 1 / (dv * w - dw * v)
        col0, slope = (u * dv - v * du) * inverse, (du * w - dw * u) * inverse
        sideways = [views.u[k] - slope * views.v[k] - col0 * views.w[k] for k in (0, 1)]
    spread = torch.maximum(sideways[0].abs(), sideways[1].abs())

    first, last = ((v + end * dv) / (w + end * dw) for end in (position - 0.5, position + 0.5))
    for row, bottom, top in _cells(first, last, views.rows):
        share = (top * w - v) / (dv - top * dw) - (bottom * w - v) / (dv - bottom * dw)
        zoom = (dv - (row + 0.5) * dw) * inverse
        height = (share * zoom / spread).where(top > bottom, 0)
        middle, half = col0 + slope * (row + 0.5), (spread * zoom / 2).where(top > bottom, 0)
        for col, left, right in _cells(middle - half, middle + half, views.cols):
            index, obliquity = views.pixel(row, col)
            yield index, obliquity * height * (right - left)


def _entries(
    shape: tuple[int, ...], voxels: Tensor, detector: Detector
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """The matrix's entries, as some views and `[views, voxels]` pixel indices and values."""
    centred = [voxels[:, k].to(detector.table) - (n - 1) / 2 for k, n in enumerate(shape[::-1])]
    step = max(1, _PAIRS // max(1, len(voxels)))
    for first in range(0, len(detector) if len(voxels) else 0, step):
        some = slice(first, first + step)
        views = _Views(detector.select(some))
        pairs = _entries_2d(views, *centred) if len(shape) == 2 else _entries_3d(views, *centred)
        for index, entry in pairs:
            yield some, index, entry


def start_projection(detector: Detector, ndim: int) -> Tensor:
    return detector.table.new_zeros(detector.shape(ndim))


def project_chunk(
    runs: Runs, begin: int, values: Tensor, detector: Detector, accumulator: Tensor
) -> None:
    images = accumulator.view(len(detector), -1)
    for place, voxels in voxel_blocks(runs, begin, len(values)):
        for some, index, entry in _entries(runs.shape, voxels, detector):
            images[some].scatter_add_(1, index, entry * values[place])


def finish_projection(detector: Detector, ndim: int, accumulator: Tensor) -> Tensor:
    return accumulator


def backproject_voxels(
    shape: tuple[int, ...], voxels: Tensor, detector: Detector, data: Tensor
) -> Tensor:
    values, images = data.new_zeros(len(voxels)), data.view(len(detector), -1)
    for part, sums in zip(voxels.split(_PAIRS), values.split(_PAIRS), strict=True):
        for some, index, entry in _entries(shape, part, detector):
            sums += (entry * images[some].gather(1, index)).sum(0)
    return values


def backproject_chunk(
    runs: Runs, begin: int, detector: Detector, data: Tensor, values: Tensor
) -> None:
    for place, voxels in voxel_blocks(runs, begin, len(values)):
        values[place] += backproject_voxels(runs.shape, voxels, detector, data)
