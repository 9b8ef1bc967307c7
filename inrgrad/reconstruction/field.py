"""A trained network as attenuation in space."""

import base64
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..geometry import Grid, Runs
from ..geometry.coordinates import axis_coordinates
from ..kernels.dispatch import kernels_for
from ..models import FourierMLP, HashGrid, Siren
from ..models.evaluation import GridChunk
from ..models.tcnn import tcnn_hash_grid

NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "hash": HashGrid,
    "siren": Siren,
    "fourier": FourierMLP,
    "tcnn": tcnn_hash_grid,
}
_SLAB_VOXELS = 1 << 22


class Field(nn.Module):
    """Maps the unit coordinates of `support`, where it is trained, to attenuation over `scale`.

    The value is the network's output, after a softplus of this `sharpness` unless that is 0. With
    `cells`, the network's coordinates are voxel indices over that number, so a hash level of that
    many cells has a node on each voxel. `grid` is what was asked for; the voxels of `support` are
    the same or a whole number of times smaller.
    """

    _CLOSED = True  # see models/fusion.py

    def __init__(
        self,
        model: str,
        arguments: dict[str, Any],
        grid: Grid,
        support: Grid,
        scale: float,
        sharpness: float,
        cells: int | None,
    ) -> None:
        super().__init__()
        self.model, self.arguments = model, arguments
        self.grid, self.support = grid, support
        self.scale, self.sharpness, self.cells = scale, sharpness, cells
        self.network = NETWORKS[model](**arguments)
        zoom, shift = np.ones(support.ndim), np.zeros(support.ndim)
        if cells:
            zoom = max(support.extent) / np.array(support.spacing[::-1]) / cells
            shift = (np.array(support.shape[::-1]) - 1) / 2 / cells - zoom / 2
        self.affine: Tensor
        self.register_buffer("affine", torch.tensor(np.stack([zoom, shift])).float(), False)

    def forward(self, points: Tensor) -> Tensor:
        return self._non_negative(self.network(points * self.affine[0] + self.affine[1]))

    def evaluate_grid(self, chunk: GridChunk) -> Tensor:
        parts = zip(chunk.positions(), *self.affine, strict=True)
        axes = torch.cat([axis * zoom + shift for axis, zoom, shift in parts])
        moved = GridChunk(chunk.runs, chunk.begin, chunk.size, axes, chunk.batch)
        return self._non_negative(moved.evaluate(self.network))

    def _non_negative(self, output: Tensor) -> Tensor:
        if not self.sharpness:
            return output
        # Further below 0, the squares of the gradients would be denormal numbers, which are slow.
        return nn.functional.softplus(output.clamp_min(-20 / self.sharpness), self.sharpness)

    def slabs(self, grid: Grid) -> Iterator[tuple[int, Tensor]]:
        """Attenuation in mm⁻¹ on any grid, on the CPU, as (first slice, slices); 0 if not trained.

        A voxel is the mean of as many sub-voxels as in training, or fewer on a finer grid.
        """
        if grid.ndim != self.support.ndim:
            raise ValueError(f"the model is {self.support.ndim}D but the grid is {grid.ndim}D")
        ratios = np.minimum(grid.spacing, self.grid.spacing) / self.support.spacing
        parts = np.maximum(1, ratios.round()).astype(int)
        shifts = [
            ((np.arange(n) + 0.5) / n - 0.5) * d for n, d in zip(parts, grid.spacing, strict=True)
        ]
        places = [
            axis_coordinates(
                Grid(grid.shape, grid.spacing, np.add(grid.center, shift), None),
                "unit",
                self.support,
            ).to(self.affine)
            for shift in itertools.product(*shifts)
        ]
        for slices, runs, wanted in _slabs_of(grid):
            values = sum(self._on(runs, axes[wanted]) for axes in places)
            yield slices.start, self._trained(grid, slices) * values * (self.scale / len(places))

    def _on(self, runs: Runs, axes: Tensor) -> Tensor:
        if runs.count == 0:
            return torch.zeros(runs.shape)
        runs = runs.to(axes.device)
        values = GridChunk(runs, 0, runs.count, axes, 1 << 14 if axes.is_cpu else 1 << 19).evaluate(
            self
        )[:, 0]
        return kernels_for(values).unpack(runs, values.contiguous()).cpu()

    def _trained(self, grid: Grid, slices: slice) -> Tensor:
        """Whether each voxel of these slices lies in a voxel that the field was trained on."""
        support, mask = self.support, self.support.mask()
        axes = zip(grid.positions(), support.positions(), support.spacing, strict=True)
        for axis, (wanted, known, step) in enumerate(axes):
            index = torch.from_numpy(np.floor((wanted - known[0]) / step + 0.5)).long()
            index = index[slices] if axis == 0 else index
            inside = ((index >= 0) & (index < len(known))).view(-1, *[1] * (grid.ndim - 1 - axis))
            mask = mask.index_select(axis, index.clamp(0, len(known) - 1)) & inside
        return mask

    def description(self) -> dict[str, Any]:
        """Plain values that, with the `state_dict`, are the whole field. Model files store them."""
        names = "model", "arguments", "scale", "sharpness", "cells"
        grids = {"grid": _describe(self.grid), "support": _describe(self.support)}
        return {name: getattr(self, name) for name in names} | grids

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Field":
        grids: dict[str, Any] = {
            name: stored_grid(**description[name]) for name in ("grid", "support")
        }
        with torch.random.fork_rng([]):
            return cls(**(description | grids))


def _slabs_of(grid: Grid) -> Iterator[tuple[slice, Runs, Tensor]]:
    """Each slab's slices and voxels, and the places of its axes among the grid's coordinates."""
    plane = sum(grid.shape[-2:])
    if grid.ndim == 2:
        yield slice(0, None), grid.runs, torch.arange(plane)
        return
    depth = max(1, _SLAB_VOXELS // (grid.shape[1] * grid.shape[2]))
    for first in range(0, grid.shape[0], depth):
        end = min(first + depth, grid.shape[0])
        wanted = torch.cat([torch.arange(plane), plane + torch.arange(first, end)])
        yield slice(first, end), grid.runs.slab(first, end), wanted


def _describe(grid: Grid) -> dict[str, Any]:
    fov: Any = grid.fov
    if isinstance(fov, Tensor):
        fov = {"bits": base64.b64encode(zlib.compress(np.packbits(fov.numpy()).data)).decode()}
    sizes = {name: list(getattr(grid, name)) for name in ("shape", "spacing", "center")}
    return sizes | {"fov": fov}


def stored_grid(shape: list[int], spacing: list[float], center: list[float], fov: Any) -> Grid:
    if isinstance(fov, dict):
        count = int(np.prod(shape))
        bits = zlib.decompressobj().decompress(base64.b64decode(fov["bits"]), count // 8 + 1)
        fov = np.unpackbits(np.frombuffer(bits, np.uint8))[:count].reshape(shape).astype(bool)
    return Grid(shape, spacing, center, fov)
