"""What a reconstruction returns."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..calibration.findings import Calibration, measure, true_geometry
from ..calibration.storage import PREFIX, record_of, stored_calibration, with_calibration
from ..geometry import Geometry, Grid
from ..geometry.beams import require_geometry
from ..io.output.results import Outputs
from ..io.output.tensor_file import TensorFile
from ..io.output.volumes import Slabs
from ..layer import INRProjection
from ..physics.materials import nearest_material
from ..projectors.projector import Projector
from .descent import stored_table
from .field import Field
from .settings import Settings

# Where each kind of file keeps the model's tensors.
_PREFIX = {"model": "", "checkpoint": "state.field."}


class Reconstruction:
    """A `volume` in mm⁻¹ on `grid`, and the `losses` of the steps that led to it.

    An INR's volume is made when it is first asked for, and `slabs()` never holds it whole.
    """

    facts: Mapping[str, Any] = {}  # for the record
    calibration: Calibration | None = None  # if `calibrate` or `materials` was given
    _solved: tuple[Grid, Tensor] | None = None  # all the voxels of a method, if more than `grid`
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

    @cached_property
    def labels(self) -> Tensor | None:
        """With `materials`, the number of each voxel's, from the lightest. Air is 0."""
        return self._labelled(self.volume) if self._has_materials() else None

    def project(self, geometry: Geometry) -> Tensor:
        """What the scanner would measure in these views, through all that was learned of it."""
        require_geometry(geometry)
        stated, field, found = geometry.detach(), self.field, self.calibration
        grid, voxels = (field.support, None) if field else self._solved or (self.grid, self.volume)
        projector = Projector(stated, grid)  # which checks that they suit each other
        if found:
            projector = Projector(true_geometry(stated, found), grid)
        with torch.no_grad():
            if field:
                layer = INRProjection(field, projector).to(field.affine.device)
                readings = layer().mul_(field.scale).cpu()
            else:
                readings = projector(voxels)
            if found:
                measure(readings, stated, found)
        return readings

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

        With `materials` the labels are written too. On another `grid` the model is left out.
        `progress` gets (slices done, slices in all).
        """
        outputs, slabs = Outputs(Path(path), overwrite), self.slabs(grid)
        found, labels = self.calibration, None
        model = model_file(self.field, found) if self.field and grid is None else None
        if self._has_materials():
            labels = ((first, self._labelled(slab)) for first, slab in self.slabs(grid))
        grid = grid or self.grid
        outputs.check_names(self._origin, model=model is not None, labels=labels is not None)
        outputs.check_room(grid, extra=math.prod(grid.shape) if labels else 0)
        if progress:
            slabs = _reported(slabs, grid.shape[0], progress)
        facts = {**self.facts, "calibration": record_of(found)} if found else self.facts
        return outputs.write(grid, slabs, facts, losses=self.losses, model=model, labels=labels)

    def _has_materials(self) -> bool:
        return bool(self.calibration and self.calibration.attenuations)

    def _labelled(self, values: Tensor) -> Tensor:
        assert self.calibration is not None
        return nearest_material(values, self.calibration.attenuations).to(torch.uint8)


def load_model(
    path: str | os.PathLike[str], *, device: str | torch.device | None = None
) -> Reconstruction:
    """A stored model, or a checkpoint's as far as it is trained, as a result of `reconstruct`.

    It is evaluated on `device`, by default a GPU if there is one.
    """
    place = Settings(device=None if device is None else str(device)).torch_device()
    stored = TensorFile.read(Path(path), "model", "checkpoint")
    field = Field.from_description(stored.content["field"])
    state = stored.under(_PREFIX[stored.kind]) | stored_table(field, stored.tensors)
    field.load_state_dict({name: state[name] for name in state if not name.startswith(PREFIX)})
    losses = stored.tensors["state.losses"].tolist() if stored.kind == "checkpoint" else []
    result = Reconstruction(field.grid, field.to(place), losses)
    result.facts, result._origin = {"command": "render", "model": str(path)}, Path(path)
    result.calibration = stored_calibration(stored)
    return result


def model_file(field: Field, calibration: Calibration | None = None) -> TensorFile:
    """Version 2 added the calibration."""
    file = TensorFile("model", {"field": field.description()}, field.state_dict())
    return with_calibration(file, calibration)


def _reported(
    slabs: Slabs, depth: int, progress: Callable[[int, int], object]
) -> Iterator[tuple[int, Tensor]]:
    for first, slab in slabs:
        yield first, slab
        progress(first + len(slab), depth)
