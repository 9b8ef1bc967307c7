"""A field whose parameters are its voxels."""

import math

import torch
from torch import Tensor

from ..geometry import Grid
from .field import Field


def node_field(grid: Grid, support: Grid, scale: float) -> Field:
    """A hash grid of one dense level, read linearly: its table holds the voxels."""
    cells = max(2, max(support.shape) - 1)
    arguments = {
        "dim": support.ndim,
        "levels": 1,
        "features": 1,
        "depth": 0,
        "base_resolution": cells,
        "max_resolution": cells,
        "extent": [(size - 1) / cells for size in support.shape[::-1]],
        "table_size": max(2 * cells + 2, math.prod(max(2, size) for size in support.shape)),
    }
    with torch.random.fork_rng([]), torch.no_grad():
        field = Field("hash", arguments, grid, support, scale, 0.0, cells)
        for name, parameter in field.named_parameters():
            parameter.fill_(name.endswith("weight"))
    return field


def nodes_of(field: Field) -> Tensor:
    """Its table, as a volume. A table that was released is made anew, and holds zeros."""
    *depth, rows, cols = field.support.shape
    table = field.network.get_parameter("table")
    if not len(table):
        table.data = table.new_zeros(math.prod(max(2, size) for size in field.support.shape), 1)
    if not depth:
        return table.detach().view(max(2, rows), -1)[:rows, :cols]
    lines = table.detach().view(max(2, rows), max(2, cols), -1)
    return lines.permute(2, 0, 1)[: depth[0], :rows, :cols]


def replace_table(field: Field, table: Tensor | None) -> None:
    """Without a copy. `None` releases the memory."""
    own = field.network.get_parameter("table")
    own.data = own.new_empty(0, 1) if table is None else table.to(own)
