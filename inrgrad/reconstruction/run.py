"""`reconstruct`, for every method."""

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..classical.cgls import cgls
from ..classical.fbp import fbp
from ..classical.tv import tv
from ..geometry import Grid
from ..geometry.extent import default_grid, window_of
from ..preparation.coverage import support_grid
from ..preparation.intensity import looks_raw
from ..scan import Scan
from .budget import estimate
from .result import Reconstruction
from .settings import Settings
from .training import Training

Progress: TypeAlias = Callable[[int, int, float], object]

_STEPS = {"cgls": 20, "tv": 1000}  # TV stops sooner once it has converged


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
    _warn_if_raw(scan)
    if method != "inr":
        return _on_voxels(scan, grid, settings, progress)
    with torch.inference_mode(False), torch.enable_grad():
        training = Training(scan, grid, settings, group)
        while training.steps_done < training.steps:
            loss = training.step()
            if progress:
                progress(training.steps_done, training.steps, loss)
    return training.result()


def _warn_if_raw(scan: Scan) -> None:
    some = scan.projections[:: 1 + scan.geometry.num_views // 6]
    if looks_raw(some.detach().cpu().numpy()):
        warnings.warn(
            "the projections are higher at their sides than in the middle, as raw intensities are; "
            "line integrals are -log((image - dark) / (flat - dark)), which load_scan computes",
            stacklevel=3,
        )


def _on_voxels(
    scan: Scan, grid: Grid, settings: Settings, progress: Progress | None
) -> Reconstruction:
    support = grid if settings.method == "fbp" else support_grid(scan, grid)
    device = settings.torch_device()
    estimate(scan.geometry, support, settings).require_within(settings.limit(), device)
    projector = settings.build_projector(scan.geometry, support)
    data, steps = scan.projections.to(device), settings.steps or _STEPS.get(settings.method, 0)
    losses: list[float] = []

    def note(_: Tensor, loss: float) -> None:
        losses.append(loss)
        if progress:
            progress(len(losses), steps, loss)

    if settings.method == "fbp":
        volume = fbp(data, projector)
    elif settings.method == "cgls":
        volume = cgls(data, projector, steps, callback=note)
    else:
        volume = tv(data, projector, steps, weight=settings.prior_weight or 1.0, callback=note)
    volume = volume[window_of(grid, support)].cpu().masked_fill_(~grid.mask(), 0)
    return Reconstruction(grid, volume.contiguous(), losses)
