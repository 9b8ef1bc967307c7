"""What a reconstruction returns."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..geometry import Grid
from ..io.output.results import Outputs
from ..io.output.tensor_file import TensorFile
from ..io.output.volumes import Slabs
from .field import Field
from .settings import Settings

# Where each kind of file keeps the model's tensors.
_PREFIX = {"model": "", "checkpoint": "state.field."}


class Reconstruction:
    """A `volume` in mm⁻¹ on `grid`, and the `losses` of the steps that led to it.

    An INR's volume is made when it is first asked for, and `slabs()` never holds it whole.
    """

    facts: Mapping[str, Any] = {}  # for the record
    _origin: Path | None = None  # the file that a model was loaded from

    def __init__(self, grid: Grid, source: Field | Tensor, losses: Sequence[float]) -> None:
        self.grid = grid
        self.losses = list(losses)
        self._source = source

    @property
    def field(self) -> Field | None:
        """The trained network, or `None` for a method on voxels."""
        return self._source if isinstance(self._source, Field) else None

    @cached_property
    def volume(self) -> Tensor:
        """On the CPU, `[y, x]` or `[z, y, x]`."""
        return self._source if isinstance(self._source, Tensor) else self.render(self.grid)

    def render(self, grid: Grid) -> Tensor:
        """The volume on any grid, on the CPU. It is 0 where the model was not trained."""
        slabs = self.slabs(grid)
        volume = torch.empty(grid.shape, dtype=torch.float32, device="cpu")
        for first, slab in slabs:
            volume[first : first + len(slab)] = slab
        return volume

    def slabs(self, grid: Grid | None = None) -> Iterator[tuple[int, Tensor]]:
        """The volume as (first slice, slices), in order. A 2D image is one slab."""
        if grid is not None and not isinstance(grid, Grid):
            raise TypeError(f"grid must be an inrgrad.Grid, got {grid!r}")
        if isinstance(self._source, Field):
            return self._source.slabs(grid or self.grid)
        if grid is not None and grid != self.grid:
            raise ValueError(
                'this result is voxels, with no model to sample on another grid; use method="inr", '
                "or reconstruct on that grid"
            )
        return iter([(0, self._source)])

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        grid: Grid | None = None,
        overwrite: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> list[Path]:
        """Write the volume, with its preview, record and model beside it. Returns their paths.

        On another `grid` the model is left out. `progress` gets (slices done, slices in all).
        """
        outputs, slabs = Outputs(Path(path), overwrite), self.slabs(grid)
        model = model_file(self.field) if self.field and grid is None else None
        grid = grid or self.grid
        outputs.check_names(self._origin, model=model is not None)
        outputs.check_room(grid)
        if progress:
            slabs = _reported(slabs, grid.shape[0], progress)
        return outputs.write(grid, slabs, self.facts, losses=self.losses, model=model)


def load_model(
    path: str | os.PathLike[str], *, device: str | torch.device | None = None
) -> Reconstruction:
    """A stored model, or a checkpoint's as far as it is trained, as a result of `reconstruct`.

    It is evaluated on `device`, by default a GPU if there is one.
    """
    place = Settings(device=None if device is None else str(device)).torch_device()
    stored = TensorFile.read(Path(path), "model", "checkpoint")
    field = Field.from_description(stored.content["field"])
    field.load_state_dict(stored.under(_PREFIX[stored.kind]))
    losses = stored.tensors["state.losses"].tolist() if stored.kind == "checkpoint" else []
    result = Reconstruction(field.grid, field.to(place), losses)
    result.facts, result._origin = {"command": "render", "model": str(path)}, Path(path)
    return result


def model_file(field: Field) -> TensorFile:
    return TensorFile("model", {"field": field.description()}, field.state_dict())


def _reported(
    slabs: Slabs, depth: int, progress: Callable[[int, int], object]
) -> Iterator[tuple[int, Tensor]]:
    for first, slab in slabs:
        yield first, slab
        progress(first + len(slab), depth)
