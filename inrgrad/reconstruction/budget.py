"""The memory that a reconstruction will take, from shapes alone."""

import math
from dataclasses import replace

import torch

from ..calibration.search import working_bytes
from ..geometry import Geometry, Grid
from ..layer.plan import Job
from ..memory import Estimate, runtime_bytes
from ..models import HashGrid
from .data_step import GROUPS
from .presets import Preset, can_compact, sample_size
from .settings import Settings

# Of the models that are not sized by the grid, at most; tiny-cuda-nn's cannot be built to ask.
_PARAMETER_BYTES = {"siren": 1_100_000, "fourier": 800_000, "tcnn": 50_000_000}


def predict_memory(geometry: Geometry, grid: Grid, settings: Settings) -> int:
    """The peak in bytes."""
    return estimate(geometry, grid, settings).total


def estimate(
    geometry: Geometry,
    grid: Grid,
    settings: Settings,
    preset: Preset | None = None,
    lent: bool = False,
) -> Estimate:
    """A `lent` scan stays in memory, even where the run has no more use for it."""
    preset = preset or compacted_to_fit(
        geometry, grid, settings, Preset.of(settings, geometry, grid)
    )
    needed = _of_the_method(geometry, grid, settings, preset, lent)
    # The weights, and the data with them and without its bias; the calibrated data.
    copies = 3 * settings.weighted + bool(settings.calibrate)
    data = 4 * math.prod(geometry.shape)
    needed = replace(needed, projections=needed.projections + copies * data)
    if not settings.calibrate or settings.torch_device().type != "cpu":
        return needed
    projections, volumes = working_bytes(geometry, grid)
    search = Estimate(needed.runtime, data + projections, 0, volumes, 0)
    return max(needed, search, key=lambda each: each.total)


def compacted_to_fit(geometry: Geometry, grid: Grid, settings: Settings, preset: Preset) -> Preset:
    """`preset`, made compact if the learned prior would otherwise exceed the memory."""
    if preset.prior != "learned" or not can_compact(settings, grid):
        return preset
    fits = estimate(geometry, grid, settings, preset).fits(
        settings.limit(), settings.torch_device()
    )
    return preset if fits else replace(preset, compact=True)


def _of_the_method(
    geometry: Geometry, grid: Grid, settings: Settings, preset: Preset, lent: bool
) -> Estimate:
    device = settings.torch_device()
    if settings.method != "inr":
        copies = {"fbp": (1, 2), "cgls": (3, 4), "tv": (4, 4 + grid.ndim)}[settings.method]
        data, volume = 4 * math.prod(geometry.shape), 4 * math.prod(grid.shape)
        return Estimate(runtime_bytes(device), copies[0] * data, 0, copies[1] * volume, 0)
    voxels, subsets = preset.refined(grid, geometry), preset.subsets(geometry)
    data, volume = 4 * math.prod(geometry.shape), 4 * math.prod(voxels.shape)
    if settings.materials:
        # Two iterates, two wells, the smooth edges and the dual of TV; then a step's own.
        state = (5 + voxels.ndim) * volume
        return Estimate(runtime_bytes(device), 4 * data, volume, state, 10 * volume)
    if preset.prior == "learned":
        return _of_a_descent(voxels, data, preset.compact, lent, device)
    job = Job.of(
        voxels,
        geometry.shape,
        _parameter_bytes(preset, settings, voxels),
        device,
        views=math.ceil(geometry.num_views / subsets),
        count=sample_size(voxels.runs.count, preset.fraction, preset.balance),
        sampling=preset.sampling,
        prior=preset.prior != "none",
        streams=settings.projector == "native",
    )
    return job.plan(settings.limit()).estimate


def _of_a_descent(
    grid: Grid, data: int, compact: bool, lent: bool, device: torch.device
) -> Estimate:
    volume, runtime = 4 * math.prod(grid.shape), runtime_bytes(device)
    slices = 150 if compact else 240  # the network holds as much as so many
    planes = slices * volume // grid.shape[0] if grid.ndim == 3 else 60 * volume
    if not compact:
        # Four volumes of state; the pull, and the projector's packed copy of it.
        return Estimate(runtime, 4 * data, 4 * volume, 2 * volume, 2 * volume + planes)
    # The field is built beside the scan. The steps then hold six bytes a voxel, and the last seven.
    kept, state = data // 2 + lent * data, 5 * volume // 4
    stages = (
        Estimate(runtime, data, volume, 0, planes),
        Estimate(runtime, data // 2 + data, 0, 0, 0),
        Estimate(runtime, kept, state, volume // 4, max(planes, data // GROUPS + planes // 2)),
        Estimate(runtime, kept, state, volume // 2, 0),
    )
    return max(stages, key=lambda stage: stage.total)


def _parameter_bytes(preset: Preset, settings: Settings, grid: Grid) -> int:
    if settings.model != "hash":
        return _PARAMETER_BYTES[settings.model]
    with torch.device("meta"):
        network = HashGrid(**preset.arguments("hash", grid, settings.seed))
    return sum(parameter.nbytes for parameter in network.parameters())
