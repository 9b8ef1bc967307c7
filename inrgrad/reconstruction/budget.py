"""The memory that a reconstruction will take, from shapes alone."""

import math
from dataclasses import replace

import torch

from ..calibration.search import working_bytes
from ..geometry import Geometry, Grid
from ..layer.plan import Job
from ..memory import Estimate, runtime_bytes
from ..models import HashGrid
from .presets import Preset, sample_size
from .settings import Settings

# Of the models that are not sized by the grid, at most; tiny-cuda-nn's cannot be built to ask.
_PARAMETER_BYTES = {"siren": 1_100_000, "fourier": 800_000, "tcnn": 50_000_000}


def predict_memory(geometry: Geometry, grid: Grid, settings: Settings) -> int:
    """The peak in bytes."""
    return estimate(geometry, grid, settings).total


def estimate(
    geometry: Geometry, grid: Grid, settings: Settings, preset: Preset | None = None
) -> Estimate:
    needed = _of_the_method(geometry, grid, settings, preset)
    # The weights, and the data with them and without its bias; the calibrated data.
    copies = 3 * settings.weighted + bool(settings.calibrate)
    data = 4 * math.prod(geometry.shape)
    needed = replace(needed, projections=needed.projections + copies * data)
    if not settings.calibrate or settings.torch_device().type != "cpu":
        return needed
    projections, volumes = working_bytes(geometry, grid)
    search = Estimate(needed.runtime, data + projections, 0, volumes, 0)
    return max(needed, search, key=lambda each: each.total)


def _of_the_method(
    geometry: Geometry, grid: Grid, settings: Settings, preset: Preset | None
) -> Estimate:
    device = settings.torch_device()
    if settings.method != "inr":
        copies = {"fbp": (1, 2), "cgls": (3, 4), "tv": (4, 4 + grid.ndim)}[settings.method]
        data, volume = 4 * math.prod(geometry.shape), 4 * math.prod(grid.shape)
        return Estimate(runtime_bytes(device), copies[0] * data, 0, copies[1] * volume, 0)
    preset = preset or Preset.of(settings, geometry, grid)
    voxels, subsets = preset.refined(grid, geometry), preset.subsets(geometry)
    data, volume = 4 * math.prod(geometry.shape), 4 * math.prod(voxels.shape)
    if settings.materials:
        # Two iterates, two wells, the smooth edges and the dual of TV; then a step's own.
        state = (5 + voxels.ndim) * volume
        return Estimate(runtime_bytes(device), 4 * data, volume, state, 10 * volume)
    if preset.prior == "learned":
        # The field and three of the state; the pull, and the projector's packed copy of it.
        planes = 120 * volume // voxels.shape[0] if voxels.ndim == 3 else 60 * volume
        return Estimate(
            runtime_bytes(device), 4 * data, 4 * volume, 2 * volume, 2 * volume + planes
        )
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


def _parameter_bytes(preset: Preset, settings: Settings, grid: Grid) -> int:
    if settings.model != "hash":
        return _PARAMETER_BYTES[settings.model]
    with torch.device("meta"):
        network = HashGrid(**preset.arguments("hash", grid, settings.seed))
    return sum(parameter.nbytes for parameter in network.parameters())
