"""What a reconstruction returns."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import checks
from ..calibration.findings import Calibration, measure, true_geometry
from ..calibration.storage import PREFIX, record_of, stored_calibration, with_calibration
from ..geometry import Geometry, Grid
from ..geometry.beams import require_geometry
from ..io.output.encoding import Encoding
from ..io.output.results import EXTRA_BYTES, Outputs, even_times, reported
from ..io.output.tensor_file import TensorFile
from ..io.output.volumes import Slabs
from ..physics.materials import nearest_material
from ..problem.settings import Settings
from ..projectors.projector import Projector
from ..representations.base import stored_grid
from ..representations.metal import PREFIX as METAL
from ..representations.metal import Metal, stored_metal, with_metal
from ..representations.moving import MovingVoxels
from ..representations.network import Field
from ..representations.slabs import StoredSlabs
from ..representations.voxels import Voxels
from ..scan import checked_times
from .migration import upgraded
from .plan import Plan
from .quality import Quality


class Reconstruction:
    """A `volume` in mm⁻¹ on `grid`, the `plan` that made it, and the `losses` of its steps.

    The volume is made when it is first asked for, and `slabs()` never holds it whole.
    """

    plan: Plan | None = None  # only a model or a pickle of an earlier release has none
    calibration: Calibration | None = None  # if `calibrate` or `materials` was given
    quality: Quality | None = None  # a model that was loaded has none
    facts: Mapping[str, Any] = {}  # for the record
    has_model = True  # whether `save` writes one
    _of_patient = False  # as its scan is
    _metal: Metal | None = None  # which is added to the `image`
    _origin: Path | None = None  # the file that a model was loaded from

    def __init__(self, image: Field | Voxels | StoredSlabs, losses: Sequence[float]) -> None:
        self.image, self.grid, self.losses = image, image.grid, list(losses)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(source := vars(self).pop("_source", None), Tensor):  # of an earlier release
            support, values = state.get("_solved", (self.grid, source))
            self.image, self.has_model = Voxels(self.grid, support, values=values), False
        elif source is not None:
            self.image = source

    @cached_property
    def volume(self) -> Tensor:
        """On the CPU, `[y, x]` or `[z, y, x]`."""
        image = self.image
        if isinstance(image, Voxels) and not self.has_model and image.support == self.grid:
            return image.values.cpu().masked_fill_(~self.grid.mask(), 0)  # with no copy
        return self.render(self.grid)

    @property
    def model(self) -> nn.Module | None:
        """The trained network, whose values times `scale` are in mm⁻¹. Voxels have none."""
        if not isinstance(self.image, Field):
            return None
        return self.image.network if self.image.model == "own" else self.image

    @property
    def scale(self) -> float:
        return self.image.scale

    @cached_property
    def labels(self) -> Tensor | None:
        """With `materials`, the number of each voxel's, from the lightest. Air is 0."""
        found = self.calibration
        return _labelled(self.volume, found) if found and found.attenuations else None

    def at(self, time: float, grid: Grid | None = None) -> Tensor:
        """The volume at that time, on its own grid or on any. A still object is alike at all."""
        return self._frozen(time).render(grid or self.grid)

    def displacement(self, time: float) -> Tensor:
        """How far what was in each voxel at the first view has moved by then, in mm.

        The last axis has the components, in array order: `(z, y, x)` or `(y, x)`.
        """
        time = checks.number("time", time)
        if not isinstance(self.image, MovingVoxels):
            return torch.zeros((*self.grid.shape, self.grid.ndim), device="cpu")
        return self.image.motion.displacement(self.image.share(time), 0.0, self.grid)

    def _frozen(self, time: float) -> "Reconstruction":
        time = checks.number("time", time)
        return (
            Reconstruction(self.image.at(time), ())
            if isinstance(self.image, MovingVoxels)
            else self
        )

    def project(
        self, geometry: Geometry, times: Sequence[float] | np.ndarray | None = None
    ) -> Tensor:
        """What the scanner would measure in these views, through all that was learned of it.

        Of an object that moves, they are at the `times`, or else evenly spread over the scan's.
        """
        require_geometry(geometry)
        given = checked_times(times, None, geometry.num_views)
        stated, found = geometry.detach(), self.calibration
        projector = Projector(stated, self.image.support)  # which checks that they suit each other
        if found:
            projector = Projector(true_geometry(stated, found), self.image.support)
        with torch.no_grad():
            image = self.image
            readings = (
                image.project(projector, given)
                if isinstance(image, MovingVoxels)
                else image.project(projector)
            )
            if self._metal:
                self._metal.measure(readings, projector.geometry)
            if found:
                measure(readings, stated, found)
        return readings

    def render(self, grid: Grid) -> Tensor:
        """The volume on any grid, on the CPU. It is 0 where nothing was solved for."""
        volume = None
        for first, slab in self.slabs(grid):
            volume = slab.new_empty(grid.shape) if volume is None else volume
            volume[first : first + len(slab)] = slab
        assert volume is not None
        return volume

    def slabs(self, grid: Grid | None = None) -> Iterator[tuple[int, Tensor]]:
        """The volume as (first slice, slices), in order. A 2D image is one slab."""
        if grid is not None and not isinstance(grid, Grid):
            raise TypeError(f"grid must be an inrgrad.Grid, got {grid!r}")
        held = isinstance(self.image, Voxels) or "volume" in vars(self)
        if grid is None and not self.has_model and held:  # with any change that the caller made
            return iter([(0, self.volume)])
        slabs = self.image.slabs(grid := grid or self.grid)
        return self._metal.added_to(slabs, self.grid, grid) if self._metal else slabs

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        grid: Grid | None = None,
        overwrite: bool = False,
        progress: Callable[[int, int], object] | None = None,
        dtype: str | None = None,
        window: Sequence[float] | None = None,
        water: float | None = None,
        time: float | Sequence[float] | None = None,
    ) -> list[Path]:
        """Write the volume, with its preview, record and model beside it. Returns their paths.

        Any labels and uncertainty are written too. On another `grid` the model and the
        uncertainty are left out.
        `progress` gets (slices done, slices in all). With the attenuation of `water`, values are in
        Hounsfield units. The `dtype` "uint16" spans the `window`, (low, high), in that unit.
        With a `time`, or several that are evenly spaced, it writes the object then, and no model.
        """
        times = None if time is None or np.ndim(time) == 0 else even_times(time)
        grid = grid or (None if time is None else self.grid)
        outputs = Outputs(
            Path(path), overwrite, self._of_patient, Encoding(dtype, window, water), times
        )
        again, found = partial(self._slabs_at, grid, time), self.calibration
        slabs = again()
        content: dict[str, Any] = {
            "image": self.image.description(),
            "plan": self.plan and asdict(self.plan),
        }
        content |= {"of_patient": True} if self._of_patient else {}
        model = TensorFile("model", content, self.image.stored_state())
        model = with_calibration(with_metal(model, self._metal), found)
        keep = outputs.model if grid and model.is_stored_at(outputs.model) else self._origin
        own, quality = model if self.has_model and not grid else None, self.quality
        extras: dict[str, Slabs] = {}
        if found and found.attenuations:
            extras["labels"] = ((first, _labelled(slab, found)) for first, slab in self.slabs(grid))
        if quality and quality.uncertainty is not None and not grid:
            extras["uncertainty"] = iter([(0, quality.uncertainty)])
        grid = grid or self.grid
        outputs.check_names(self._origin, model=own is not None, extras=extras)
        outputs.check_room(
            grid, extra=math.prod(grid.shape) * sum(map(EXTRA_BYTES.__getitem__, extras))
        )
        outputs = outputs.settled(grid, again)
        shown = reported(slabs, grid.shape[0] * len(times or [0]), progress) if progress else slabs
        facts = {"plan": content["plan"], **self.facts}
        facts |= {"calibration": record_of(found)} if found else {}
        facts |= {"quality": quality.record()} if quality else {}
        residual = None if not quality or quality.residual is None else quality.residual.numpy()
        facts |= {"time": time if times is None else list(times)} if time is not None else {}
        moved = self.image.most_moved(grid) if isinstance(self.image, MovingVoxels) else None
        return outputs.write(grid, shown, facts, self.losses, own, extras, keep, residual, moved)

    def _slabs_at(self, grid: Grid | None, time: float | Sequence[float] | None) -> Slabs:
        """Of several times, the slices follow one another. Wrong times are refused at once."""
        if time is None or grid is None:
            return self.slabs(grid)
        times, depth = np.atleast_1d(time).tolist(), math.prod(grid.shape[:-2])
        if isinstance(image := self.image, MovingVoxels):
            for each in times:
                image.share(checks.number("time", each))
        return (
            (index * depth + first, slab)
            for index, each in enumerate(times)
            for first, slab in self._frozen(each).slabs(grid)
        )


def _labelled(values: Tensor, found: Calibration) -> Tensor:
    return nearest_material(values, found.attenuations).to(torch.uint8)


def load_model(
    path: str | os.PathLike[str],
    *,
    device: str | torch.device | None = None,
    model: nn.Module | None = None,
) -> Reconstruction:
    """A stored model, or a checkpoint's as far as it is trained, as a result of `reconstruct`.

    It is evaluated on `device`, by default a GPU if there is one. The weights of a user's own
    network are loaded into `model`, since a file holds no code.
    """
    place = Settings(device=None if device is None else str(device)).torch_device()
    stored = upgraded(TensorFile.read(Path(path), "model", "checkpoint"))
    image, state, plan = stored_image(stored, model), stored.tensors, stored.content.get("plan")
    losses = state["solver.losses"].tolist() if stored.kind == "checkpoint" else []
    state = stored.under("image." if stored.kind == "checkpoint" else "")
    image.restore({n: x.to(place) for n, x in state.items() if not n.startswith((PREFIX, METAL))})
    result = Reconstruction(image.to(place), losses)
    result.plan, result.calibration = plan and Plan(**plan), stored_calibration(stored)
    result._of_patient = stored.content.get("of_patient", False)
    result._metal = stored_metal(stored)
    result.facts, result._origin = {"command": "render", "model": str(path)}, Path(path)
    return result


def stored_image(stored: TensorFile, network: nn.Module | None = None) -> Field | Voxels:
    """Before its tensors are loaded."""
    described = stored.content["image"]
    grids = {name: stored_grid(**described[name]) for name in ("grid", "support")}
    with torch.random.fork_rng([]):
        if "model" in described:
            return Field(**(described | grids), network=network).eval()
    if network is not None:
        raise ValueError("the file holds voxels, and no network's weights; leave model out")
    if "motion" in described:
        prefix = "image." * (stored.kind != "model")
        state = {f"motion.{name}": x for name, x in stored.under(f"{prefix}motion.").items()}
        return MovingVoxels.stored(grids["grid"], grids["support"], described, state)
    return Voxels(**(described | grids))
