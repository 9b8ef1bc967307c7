"""A ReLU network on a multi-resolution hash encoding (Müller et al., 2022)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import checks
from ..kernels.hash_ops import MOST_CELLS, hash_encode, require_levels_fit
from .evaluation import GridChunk
from .fused import FusedMlp
from .hash_network import HashLines, HashNetwork
from .network import Network, relu


class HashGrid(Network):
    """`levels` grids of `features` learned numbers a node, interpolated, then a ReLU perceptron.

    The grids have `base_resolution` to `max_resolution` cells to a unit of the coordinates, in
    geometric steps. They cover [0, 1], or [0, `extent`] along each of x, y, z and time, rounded up
    to whole cells; coordinates outside are clamped. A grid of more than `table_size` nodes is
    hashed into that many entries.
    """

    _ARGUMENTS = ("levels", "features", "base_resolution", "max_resolution", "table_size", "extent")
    _BOUNDED = _CLOSED = _LINES = True
    layout: Tensor  # [levels, 7] int32, as in kernels/twins/hash_grid.py

    def __init__(
        self,
        dim: int,
        *,
        levels: int = 16,
        features: int = 2,
        base_resolution: int = 16,
        max_resolution: int = 512,
        table_size: int = 2**19,
        extent: float | Sequence[float] = 1.0,
        width: int = 64,
        depth: int = 2,
        channels: int = 1,
    ) -> None:
        super().__init__(dim, width, depth, channels)
        if self.dim not in (2, 3, 4):
            raise ValueError(f"a HashGrid's dim must be 2, 3 or 4, got {dim}")
        self.levels = checks.integer("levels", levels)
        self.features = checks.integer("features", features)
        self.base_resolution = checks.integer("base_resolution", base_resolution)
        self.max_resolution = checks.integer("max_resolution", max_resolution)
        self.table_size = checks.integer("table_size", table_size)
        sides = checks.finite_array("extent", extent)
        if sides.shape not in ((), (self.dim,)) or sides.min() < 0 or sides.max() > 1:
            raise ValueError(
                f"extent must be from 0 to 1, as one number or {self.dim} in the order x, y, z, "
                f"time; got {sides.tolist()}"
            )
        self.extent = tuple(sides.tolist()) if sides.ndim else (float(sides),) * self.dim
        layout = self._layout()
        self._entries = sum(level[2] for level in layout)
        require_levels_fit(torch.tensor(layout, device="cpu"), (self._entries, self.features))
        # It follows from the arguments, and the kernels index memory by it, so it is never loaded.
        self.register_buffer("layout", torch.tensor(layout, dtype=torch.int32), persistent=False)
        self.table = nn.Parameter(torch.empty(self._entries, self.features).uniform_(-1e-4, 1e-4))
        self.mlp = self._perceptron(self.levels * self.features, relu)

    def forward(self, points: Tensor) -> Tensor:
        self._require_points(points)
        table = self._checked_table()
        mlp = None if points.requires_grad else FusedMlp.of(self.mlp, points, table, hashed=True)
        if mlp is None or mlp.omega:
            return self.mlp(hash_encode(self.layout, table, points))
        return HashNetwork.apply(
            mlp.kernels, self.layout, points.contiguous(), table.contiguous(), *mlp.parameters
        )

    def evaluate_grid(self, chunk: GridChunk) -> Tensor | None:
        """`forward` on consecutive voxels in one kernel, or None if there is none for this case."""
        table = self._checked_table()
        mlp = FusedMlp.of(self.mlp, chunk.axes, table, hashed=True)
        # The kernel goes along the grid's lines, which a time after two axes would replace.
        if (
            mlp is None
            or mlp.omega
            or chunk.dim != self.dim
            or len(chunk.runs.shape) < min(self.dim, 3)
        ):
            return None
        require_levels_fit(self.layout, table.shape)
        if chunk.gradients:
            weights = table.contiguous(), *mlp.parameters
            return HashLines.apply(mlp.kernels, chunk, self.layout, *weights)
        axes = chunk.axes if chunk.time is None else torch.cat([chunk.axes, chunk.time[None]])
        place = chunk.runs, chunk.begin, chunk.size, axes
        values = mlp.kernels.evaluate_hash_grid(
            *place, self.layout, table.contiguous(), mlp.parameters
        )
        return values[:, None]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.layout.shape[1] < 7:  # pickled by 0.1, which had no span in time
            self.layout = nn.functional.pad(self.layout, (0, 1), value=1)

    def _layout(self) -> list[tuple[int, ...]]:
        low, high = self.base_resolution, self.max_resolution
        if not low <= high <= MOST_CELLS:
            raise ValueError(
                f"max_resolution must be from base_resolution ({low}) to {MOST_CELLS}, got {high}"
            )
        if self.table_size < 2 * (high + 1):
            raise ValueError(
                f"table_size must hold two lines of nodes, {2 * (high + 1)} entries at "
                f"max_resolution={high}, got {self.table_size}; it counts entries, not their log2"
            )
        layout, offset = [], 0
        for finer in reversed(range(self.levels)):
            cells = round(high * (low / high) ** (finer / max(self.levels - 1, 1)))
            # The margin keeps an extent of k / cells at k cells, however that was rounded.
            spans = [max(1, math.ceil(side * cells - 1e-6)) for side in self.extent]
            size = min(math.prod(span + 1 for span in spans), self.table_size)
            layout.append((cells, offset, size, *spans, *[1] * (4 - self.dim)))
            offset += size
        return layout

    def _checked_table(self) -> Tensor:
        table = self.table
        if table.shape != (self._entries, self.features):
            raise ValueError(
                f"the table has shape {tuple(table.shape)} but this HashGrid needs "
                f"{(self._entries, self.features)}; build a new HashGrid to change its size"
            )
        return table
