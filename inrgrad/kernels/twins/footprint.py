"""The twin of footprint.h and footprint_gradient.h in csrc/common, which explain the names."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...geometry import Runs
from ..interface import Detector
from .voxels import voxel_blocks

_PAIRS = 1 << 18  # of a voxel and a view, at once
_SIDES = [(0, -0.5), (0, 0.5), (1, -0.5), (1, 0.5)]  # the middles of a 2D voxel's sides
_TIE = 1 - 2**-10  # kStripTie
BLUR = 2**-10  # kBlur

_Entries = Iterator[tuple[Tensor, Tensor]]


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
        """The index in its stored view, and the obliquity, of a pixel."""
        r, c, k = row - (self.rows - 1) / 2, col - (self.cols - 1) / 2, self.obliquity2
        obliquity = (k[0] + r * (k[3] + r * k[5]) + c * (k[1] + r * k[4] + c * k[2])).sqrt()
        row, col = torch.where(self.flipped, self.rows - 1 - row, row).long(), col.long()
        width = self.stored_cols
        return torch.where(self.swapped, col * width + row, row * width + col), obliquity


def _cells(low: Tensor, high: Tensor, size: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The unit cells that [low, high] meets within [0, size]: a valid one, and whether it does."""
    low, high = (end.detach().nan_to_num(0.0).clamp(min=0).minimum(size) for end in (low, high))
    first = low.floor()
    for step in range(int((high.ceil() - first).max())):
        yield (first + step).minimum((high.ceil() - 1).clamp(min=0)), first + step < high


def _cut(x: Tensor, blur: float, place: Tensor | None = None) -> Tensor:
    """`x` clamped to ±0.5, with a slope that fades as `place`, or `x`, passes those kinks."""
    if not blur:
        return x.clamp(-0.5, 0.5)
    fixed = x.detach()
    slope = (0.5 + (0.5 - (x if place is None else place).detach().abs()) / (2 * blur)).clamp(0, 1)
    return fixed.clamp(-0.5, 0.5) + slope * (x - fixed)


def _box(
    views: _Views, row: Tensor, middle: Tensor, half: Tensor, height: Tensor, blur: float
) -> _Entries:
    for col, meets in _cells(middle - half - blur, middle + half + blur, views.cols):
        offset = middle - (col + 0.5)
        overlap = _cut(offset + half, blur) - _cut(offset - half, blur)
        index, obliquity = views.pixel(row, col)
        yield index, obliquity * (height * overlap).where(meets, 0)


def _arc(views: _Views, u: Tensor, depth: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
    """On a curved detector: the distance, the column, and how fast that moves with a and b."""
    distance = torch.hypot(u, depth)
    sideways = [(views.u[k] * depth - views.w[k] * u) * views.arc_scale / distance for k in (0, 1)]
    return distance, views.arc_col + views.arc_scale * torch.atan2(u, depth), sideways


def _spread(sideways: list[Tensor], blur: float) -> Tensor:
    a, b = (pace.abs() for pace in sideways)
    larger = torch.maximum(a, b).detach()
    if not blur:
        return larger
    blend = torch.lerp(a, b, (0.5 + (b - a) / ((a + b) * blur)).clamp(0, 1).detach())
    return larger + (blend - blend.detach())


def _entries_2d(views: _Views, x: Tensor, y: Tensor, *, blur: float) -> _Entries:
    u, w = (k[0] * x + k[1] * y + k[3] for k in (views.u, views.w))
    row = torch.zeros_like(views.rows)
    curved = bool(views.arc_scale.any())

    def col_at(u: Tensor, w: Tensor) -> Tensor:
        return views.arc_col + views.arc_scale * torch.atan2(u, w) if curved else u / w

    def slope_at(col: Tensor) -> Tensor:
        return ((col - views.arc_col) / views.arc_scale).clamp(-1.56, 1.56).tan() if curved else col

    sides = torch.stack([col_at(u + h * views.u[k], w + h * views.w[k]) for k, h in _SIDES])
    for col, meets in _cells(sides.amin(0) - 2 * blur, sides.amax(0) + 2 * blur, views.cols):
        left, right = slope_at(col), slope_at(col + 1)
        middle, width = (left + right) / 2, (right - left).clamp(min=1e-9)
        paces = [views.u[k] - middle * views.w[k] for k in (0, 1)]
        along_y = paces[0].abs() < _TIE * paces[1].abs()
        du, dw, pace = (k[1].where(along_y, k[0]) for k in (views.u, views.w, paces))
        distance = du * w - dw * u
        meets &= distance * pace > 0
        distance = distance.where(meets, 1)
        # How far through the strip each end of the voxel is, measured along the line.
        parts = []
        for h in (-0.5, 0.5):
            across, depth = u + h * du, w + h * dw
            part = (across - left * depth) * (du - right * dw) / (distance * width)
            place = col_at(across, depth) - col if curved else (across - col * depth) / depth
            parts.append(_cut(part - 0.5, blur, place - 0.5))
        entry = (parts[1] - parts[0]) / pace
        if curved:
            entry = entry * (1 + middle.square()).sqrt().where(views.fbp == 0, 1) / views.arc_scale
        index, obliquity = views.pixel(row, col)
        yield (
            index,
            obliquity * (entry * (pace / distance).where(views.fbp != 0, 1)).where(meets, 0),
        )


def _entries_3d(views: _Views, x: Tensor, y: Tensor, z: Tensor, *, blur: float) -> _Entries:
    def by_axis(along_z: Tensor, along_x: Tensor, along_y: Tensor) -> Tensor:
        return along_z.where(views.line_axis == 2, along_x.where(views.line_axis == 0, along_y))

    a, b, position = by_axis(x, y, z), by_axis(y, z, x), by_axis(z, x, y)
    u, v, w = (k[0] * a + k[1] * b + k[3] for k in (views.u, views.v, views.w))
    du, dv, dw = views.u[2], views.v[2], views.w[2]
    if views.arc_scale.any():
        w, col0, sideways = _arc(views, u, w)
        v, inverse, slope = v + views.arc_row * w, 1 / (dv * w), torch.zeros_like(u)
    else:
        inverse = 1 / (dv * w - dw * v)
        col0, slope = (u * dv - v * du) * inverse, (du * w - dw * u) * inverse
        sideways = [views.u[k] - slope * views.v[k] - col0 * views.w[k] for k in (0, 1)]
    spread = _spread(sideways, blur)

    ends = position - (0.5 + blur), position + (0.5 + blur)
    first, last = ((v + end * dv) / (w + end * dw) for end in ends)
    for row, meets in _cells(first, last, views.rows):
        bottom, top = ((edge * w - v) / (dv - edge * dw) - position for edge in (row, row + 1))
        zoom = (dv - (row + 0.5) * dw) * inverse
        height = ((_cut(top, blur) - _cut(bottom, blur)) * zoom / spread).where(meets, 0)
        middle, half = col0 + slope * (row + 0.5), (spread * zoom / 2).where(meets, 0)
        yield from _box(views, row, middle, half, height, blur)


def _entries(
    shape: tuple[int, ...], voxels: Tensor, detector: Detector, blur: float = 0.0
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """The matrix's entries, as some views and `[views, voxels]` pixel indices and values."""
    centred = [voxels[:, k].to(detector.table) - (n - 1) / 2 for k, n in enumerate(shape[::-1])]
    step = max(1, _PAIRS // max(1, len(voxels)))
    for first in range(0, len(detector) if len(voxels) else 0, step):
        some = slice(first, first + step)
        views = _Views(detector.select(some))
        entries: Any = _entries_2d if len(shape) == 2 else _entries_3d
        for index, entry in entries(views, *centred, blur=blur):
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


def table_gradient(
    shape: tuple[int, ...],
    voxels: Tensor,
    weights: Tensor,
    detector: Detector,
    data: Tensor,
    blur: float | None = None,
) -> Tensor:
    """By autograd. In float64 the kinks need hardly any blur to be told from rounding."""
    blur = blur or (2**-30 if data.dtype == torch.float64 else BLUR)
    gradient, images = torch.zeros_like(detector.table), data.view(len(detector), -1)
    most = _PAIRS // 16  # each pair keeps a graph
    step = max(1, most // max(1, len(voxels)))
    for first in range(0, len(detector), step):
        some = slice(first, first + step)
        for part, scales in zip(voxels.split(most), weights.split(most), strict=True):
            with torch.inference_mode(False), torch.enable_grad():
                table = detector.table[some].detach().clone().requires_grad_()
                own = Detector(table, detector.rows, detector.cols)
                total = 0 * table.sum()
                for _, index, entry in _entries(shape, part, own, blur):
                    total = total + (entry * (images[some].gather(1, index) * scales)).sum()
                found = torch.autograd.grad(total, table)[0]
            gradient[some] += found
    return gradient


def backproject_chunk(
    runs: Runs, begin: int, detector: Detector, data: Tensor, values: Tensor
) -> None:
    for place, voxels in voxel_blocks(runs, begin, len(values)):
        values[place] += backproject_voxels(runs.shape, voxels, detector, data)
