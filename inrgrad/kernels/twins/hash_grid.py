"""The multi-resolution hash encoding in plain torch: the twin of csrc/common/hash_grid.h.

`levels` is `[levels, 7]` int32: each level's cells to a unit of the coordinates, its first entry,
its number of entries, and the cells that it spans along x, y, z and time.
The nodes along the run axis (x in 2D, otherwise z) are consecutive entries, and only the start of
each such line is hashed.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

_LOW_32 = 0xFFFFFFFF
_ORDERS = {2: (0, 1), 3: (2, 0, 1), 4: (2, 0, 1, 3)}  # of the axes, with the lines' first
_FACTORS = 0x9E3779B1, 0x30025795, 0x27D4EB2F


def hash_encode(levels: Tensor, table: Tensor, points: Tensor) -> Tensor:
    """`[N, levels * features]` from `table` `[entries, features]` at `points` `[N, 2 to 4]`.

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


def hash_network(levels: Tensor, table: Tensor, mlp: Sequence[Tensor], points: Tensor) -> Tensor:
    """A ReLU perceptron (weight, bias, weight, ...) on the encoding. Autograd goes back."""
    return perceptron(hash_encode(levels, table, points), mlp)


def perceptron(values: Tensor, mlp: Sequence[Tensor]) -> Tensor:
    values = functional.linear(values, mlp[0], mlp[1])
    for weight, bias in zip(mlp[2::2], mlp[3::2], strict=True):
        values = functional.linear(values.relu(), weight, bias)
    return values


def _corners(levels: Tensor, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The entries and weights, both `[N, levels]`, of each corner of the cells around `points`."""
    cells, offsets, sizes, *all_spans = levels.long().unbind(1)
    order = _ORDERS[points.shape[1]]
    spans = [all_spans[axis] for axis in order]
    axes = [_cell_nodes(points[:, axis], cells, all_spans[axis]) for axis in order]
    for line in itertools.product(*axes[1:]):
        nodes, (first, *others) = zip(*line, strict=True)
        start = offsets + _line_start(cells, sizes, spans, nodes)
        weight = math.prod(others, start=first)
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
    cells: Tensor, sizes: Tensor, spans: list[Tensor], nodes: tuple[Tensor, ...]
) -> Tensor:
    key, dense, stride = cells, torch.zeros_like(cells), spans[0] + 1
    for node, span, factor in zip(nodes, spans[1:], _FACTORS, strict=False):
        key, dense = key + node * factor, dense + node * stride
        stride = (stride * (span + 1)).clamp(max=2**31)  # more than any level has
    return torch.where(stride <= sizes, dense, _mix(key & _LOW_32) * (sizes - spans[0]) >> 32)


def _mix(x: Tensor) -> Tensor:
    # The factors are written minus 2^32, so that the products fit int64.
    x = (x ^ (x >> 16)) * (0x85EBCA6B - 2**32) & _LOW_32
    x = (x ^ (x >> 13)) * (0xC2B2AE35 - 2**32) & _LOW_32
    return x ^ (x >> 16)
