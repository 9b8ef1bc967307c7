"""The multi-resolution hash encoding in plain torch: the twin of csrc/common/hash_grid.h.

`levels` is `[levels, 6]` int32: each level's cells to a unit of the coordinates, its first entry,
its number of entries, and the cells that it spans along x, y and z.
The nodes along the run axis (x in 2D, z in 3D) are consecutive entries, and only the start of each
such line is hashed.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

_LOW_32 = 0xFFFFFFFF


def hash_encode(levels: Tensor, table: Tensor, points: Tensor) -> Tensor:
    """`[N, levels * features]` from `table` `[entries, features]` at `points` `[N, 2 or 3]`.

    Differentiable in `table` and `points`. Coordinates outside a level are clamped.
    """
    terms = (weights[..., None] * table[entries] for entries, weights in _corners(levels, points))
    return sum(terms, next(terms)).flatten(1).to(table.dtype)


def hash_encode_backward(
    levels: Tensor, points: Tensor, grad_features: Tensor, grad_table: Tensor
) -> None:
    """Add the adjoint of `hash_encode`, applied to `grad_features`, to `grad_table`."""
    grad = grad_features.reshape(len(points), len(levels), grad_table.shape[1])
    for entries, weights in _corners(levels, points):
        shares = (weights[..., None] * grad).flatten(0, 1)
        grad_table.index_add_(0, entries.flatten(), shares.to(grad_table.dtype))


def _corners(levels: Tensor, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The entries and weights, both `[N, levels]`, of each corner of the cells around `points`."""
    cells, offsets, sizes, *all_spans = levels.long().unbind(1)
    order = (0, 1) if points.shape[1] == 2 else (2, 0, 1)  # the axis of the lines comes first
    spans = [all_spans[axis] for axis in order]
    axes = [_cell_nodes(points[:, axis], cells, all_spans[axis]) for axis in order]
    for (i, weight), *rest in itertools.product(*axes[1:]):
        j, weight = (rest[0][0], weight * rest[0][1]) if rest else (0, weight)
        start = offsets + _line_start(cells, sizes, spans, i, j)
        for node, share in axes[0]:
            yield start + node, weight * share


def _cell_nodes(coordinates: Tensor, cells: Tensor, span: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The index and the weight of the node below each coordinate, then of the node above."""
    position = coordinates.nan_to_num(0.0).clamp(0, 1)[:, None] * cells
    position = position.clamp(max=span)
    index = torch.minimum(position.long(), span - 1)
    fraction = position - index
    return [(index, 1 - fraction), (index + 1, fraction)]


def _line_start(
    cells: Tensor, sizes: Tensor, spans: list[Tensor], i: Tensor, j: Tensor | int
) -> Tensor:
    nodes = torch.stack(spans) + 1
    hashed = _mix((i * 0x9E3779B1 + j * 0x30025795 + cells) & _LOW_32) * (sizes - spans[0]) >> 32
    return torch.where(nodes.prod(0) <= sizes, (j * nodes[1] + i) * nodes[0], hashed)


def _mix(x: Tensor) -> Tensor:
    # The factors are written minus 2^32, so that the products fit int64.
    x = (x ^ (x >> 16)) * (0x85EBCA6B - 2**32) & _LOW_32
    x = (x ^ (x >> 13)) * (0xC2B2AE35 - 2**32) & _LOW_32
    return x ^ (x >> 16)
