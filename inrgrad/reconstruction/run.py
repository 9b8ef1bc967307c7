"""`reconstruct`, for every method."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..classical.cgls import cgls
from ..classical.fbp import fbp
from ..geometry import Geometry, Grid
from ..geometry.coverage import default_grid, support_grid, window_of
from ..memory import RUNTIME_BYTES, Estimate
from ..scan import Scan
from .result import Reconstruction
from .settings import Settings
from .training import Training

Progress: TypeAlias = Callable[[int, int, float], object]

# How many copies of the projections and of the volume each method on voxels holds at its peak.
_COPIES = {"fbp": (1, 2), "cgls": (3, 4), "tv": (4, 10)}


def reconstruct(
    scan: Scan,
    grid: Grid | None = None,
    method: str = "inr",
    steps: int | None = None,
    seed: int = 0,
    *,
    preset: str = "default",
    model: str = "hash",
    projector: str = "native",
    device: str | torch.device | None = None,
    memory_limit: float | str | None = None,
    prior_weight: float | None = None,
    weighted: bool = False,
    progress: Progress | None = None,
    group: Any = None,
) -> Reconstruction:
    """Reconstruct a scan. The result's `volume` is in mm⁻¹.

    Args:
        grid: by default what the detector sees, in voxels the size of its pixels at the axis.
        method: "inr", or on voxels "fbp", "cgls" or "tv".
        steps: by default the preset's or the method's own number.
        preset: "fast", "default" or "best"; or "paper" for the bare method, with no prior.
        model: "hash", "siren", "fourier" or "tcnn" (tiny-cuda-nn).
        projector: "native" or "leap".
        device: by default a GPU if there is one.
        memory_limit: bytes, or text such as "2GB". A job that cannot fit is refused at once.
        prior_weight: a factor on the weight of the prior, which is chosen from the data.
        weighted: trust each ray by the photons it received, for low-dose scans.
        progress: called after each step with (steps done, steps in all, loss).
        group: a `torch.distributed` process group, whose ranks divide the training of an INR.
    """
    if not isinstance(scan, Scan):
        raise TypeError(
            f"scan must be a Scan, got {type(scan).__name__}; "
            "use inrgrad.load_scan(path) or inrgrad.Scan(projections, geometry)"
        )
    if grid is not None and not isinstance(grid, Grid):
        raise TypeError(f"grid must be an inrgrad.Grid or None, got {grid!r}")
    place = None if device is None else str(device)
    settings = Settings(
        method, steps, seed, preset, model, projector, place, memory_limit, prior_weight, weighted
    )
    grid = grid or default_grid(scan.geometry)
    if method != "inr":
        return _on_voxels(scan, grid, settings, progress)
    training = Training(scan, grid, settings, group)
    while training.steps_done < training.steps:
        loss = training.step()
        if progress:
            progress(training.steps_done, training.steps, loss)
    return training.result()


def predict_memory(geometry: Geometry, grid: Grid, settings: Settings) -> int:
    """The peak in bytes, from shapes alone."""
    return _estimate(geometry, grid, settings).total


def _estimate(geometry: Geometry, grid: Grid, settings: Settings) -> Estimate:
    data, volumes = _COPIES.get(settings.method, (3, 0))
    runtime = RUNTIME_BYTES if settings.torch_device().type == "cpu" else 0
    sizes = 4 * math.prod(geometry.shape), 4 * math.prod(grid.shape)
    return Estimate(runtime, data * sizes[0], 0, volumes * sizes[1], 0)


def _on_voxels(
    scan: Scan, grid: Grid, settings: Settings, progress: Progress | None
) -> Reconstruction:
    support = grid if settings.method == "fbp" else support_grid(scan, grid)
    device = settings.torch_device()
    _estimate(scan.geometry, support, settings).require_within(settings.limit(), device)
    projector = settings.build_projector(scan.geometry, support)
    data, losses = scan.projections.to(device), []
    steps = settings.steps or 20

    def note(_: Tensor, loss: float) -> None:
        losses.append(loss)
        if progress:
            progress(len(losses), steps, loss)

    if settings.method == "fbp":
        volume = fbp(data, projector)
    else:
        volume = cgls(data, projector, steps, callback=note)
    volume = volume[window_of(grid, support)].cpu().masked_fill_(~grid.mask(), 0)
    return Reconstruction(grid, volume.contiguous(), losses)
