"""`reconstruct`, for every method."""

import os
import time
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .. import checks
from ..calibration.findings import Calibration, corrected, no_findings
from ..calibration.search import CORRECTIONS, calibrate
from ..calibration.storage import stored_calibration
from ..classical.cgls import cgls
from ..classical.fbp import fbp
from ..classical.tv import tv
from ..geometry import Grid
from ..geometry.extent import window_of
from ..layer.ranks import Ranks
from ..memory import peak_memory
from ..physics.alignment import Stage
from ..preparation.intensity import looks_raw
from ..priors import Prior
from ..scan import Scan
from .budget import estimate
from .checkpoint import Checkpoint, read_checkpoint
from .field import stored_grid
from .identity import Identity
from .recipe import recipe_for
from .result import Reconstruction
from .settings import GridChoice, Settings
from .support import chosen_support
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
    prior: str | Prior | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    calibrate: str | Collection[str] | None = None,
    materials: int | None = None,
    hann: float | None = None,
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
        prior: "learned", "tv", "none", or a `Prior`, which gets values in units of the object's
            typical attenuation. By default held-out views choose between the first two.
        checkpoint: a file to which the training is saved as it goes and however it ends. If it
            exists, the run continues from it.
        calibrate: "all", or some of "hardening", "geometry" and "detector": faults of the scanner
            to learn from the scan. `result.calibration` says what was found.
        materials: the object is air and this many uniform materials, whose attenuations are
            learned. `result.labels` says which is where.
        hann: for "fbp", the share of the highest frequency at which a smoothing window ends.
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
        method=method,
        steps=steps,
        seed=seed,
        preset=preset,
        model=model,
        projector=projector,
        device=place,
        memory_limit=memory_limit,
        prior_weight=prior_weight,
        weighted=weighted,
        prior=prior,
        calibrate=calibrate,
        materials=materials,
        hann=hann,
    )
    tensors = [source.tensor for source in scan.geometry.sources()]
    if checks.carries_gradient([scan.projections, tensors]):
        warnings.warn(
            "reconstruct gives the scan's projections and geometry no gradient, and takes them as "
            "they are now; pass scan.detach(), or train an INRProjection",
            stacklevel=2,
        )
    scan = scan.detach() if tensors or scan.projections.requires_grad else scan
    _warn_if_raw(scan)
    file = None
    if checkpoint is not None:
        if method != "inr":
            raise ValueError(f"the method {method!r} has no use for checkpoint; leave it out")
        path = Path(checkpoint)
        file = Checkpoint(path, Ranks(group).from_first(lambda: read_checkpoint(path)))
    run = Run(scan, GridChoice.of(grid, scan.geometry), settings, file)
    run.prepare(group, lent=True)
    return run.finish(progress)


class Run:
    """A reconstruction in three stages, between which the command reports and its ranks agree.

    `assumed` is what the reader supplied where the scan's files are silent.
    """

    def __init__(
        self,
        scan: Scan,
        grid: GridChoice,
        settings: Settings,
        checkpoint: Checkpoint | None = None,
        assumed: Sequence[str] = (),
    ) -> None:
        """Settle the `grid`, and refuse another run's checkpoint. This does not communicate."""
        self._scan, self._settings, self._checkpoint = scan, settings, checkpoint
        self._started, self._ranks, self._shape = time.monotonic(), Ranks(), scan.geometry.shape
        self._resumed_from = checkpoint.step if checkpoint and checkpoint.stored else None
        self._training: Training | None = None
        self._calibration: Calibration | None = None
        if checkpoint:
            self._identity = Identity(scan, grid, settings, assumed)
        if checkpoint and checkpoint.stored:
            with torch.inference_mode(False):
                self.grid = stored_grid(**checkpoint.stored.content["field"]["grid"])
            self._identity.require_same_run(checkpoint.path, checkpoint.stored, self.grid)
        else:
            self.grid = grid.make()

    def prepare(self, group: Any, lent: bool = False) -> None:
        """Calibrate, and build the training of an INR, on the ranks of `group`.

        The scan is `lent` if the caller goes on holding it.
        """
        checkpoint, inr = self._checkpoint, self._settings.method == "inr"
        self._ranks = Ranks(group if inr else None)
        with torch.inference_mode(False), torch.enable_grad():
            settings = self._calibrate()
            if not inr:
                return
            resumed, scan = checkpoint if checkpoint and checkpoint.stored else None, self._scan
            field, recipe = (
                resumed.plan() if resumed else recipe_for(scan, self.grid, settings, lent=lent)
            )
            self._training = Training(scan, self.grid, settings, group, field=field, recipe=recipe)
            del scan, self._scan  # a large training keeps a smaller form, and needs the room
            if resumed:
                resumed.restore(self._training)

    def _calibrate(self) -> Settings:
        """Correct the scan. Returns the settings of what is left to the training."""
        scan, settings, stored = self._scan, self._settings, self._checkpoint
        if stored and stored.stored:
            found = stored_calibration(stored.stored)
            later = stored.stored.content["recipe"].get("hardening", False)
        elif settings.calibrate:
            least = Settings("fbp", device=settings.device, calibrate=settings.calibrate)
            needed = estimate(scan.geometry, self.grid, least)
            needed.require_within(settings.limit(), settings.torch_device())
            found = self._ranks.from_first(lambda: calibrate(scan, self.grid, settings.groups()))
            # Over a narrow arc only uniform materials can show the curve.
            later = bool(settings.materials) and Stage(scan.geometry).is_narrow()
        else:
            found, later = no_findings(scan.geometry) if settings.materials else None, False
        if found:
            if later:
                tried = {
                    k: v for k, v in found.held_out.items() if k not in CORRECTIONS["hardening"]
                }
                found = replace(found, hardening=None, held_out=tried)
            self._calibration = found
            self._scan = corrected(scan, found)
        return settings if later or not settings.materials else replace(settings, calibrate=None)

    def _found(self) -> Calibration | None:
        if self._calibration is None or self._training is None:
            return self._calibration
        return replace(self._calibration, **self._training.learned())

    def finish(self, progress: Progress | None) -> Reconstruction:
        training, settings = self._training, self._settings
        if training is None:
            result = _on_voxels(self._scan, self.grid, settings, progress)
        else:
            with torch.inference_mode(False), torch.enable_grad():
                self._train(training, progress)
            result = training.result()
        result.calibration = self._found()
        result.facts = {
            "command": "reconstruct",
            "scan": {"shape": self._shape},
            "settings": settings.plain(),
            "recipe": asdict(training.recipe) if training else None,
            "run": {
                "device": str(settings.torch_device()),
                "ranks": self._ranks.size,
                "resumed_from_step": self._resumed_from,
                "seconds": round(time.monotonic() - self._started, 1),
                "peak_memory_bytes": peak_memory(),
            },
        }
        return result

    def _train(self, training: Training, progress: Progress | None) -> None:
        checkpoint = self._checkpoint if self._ranks.leads else None
        try:
            while training.steps_done < training.steps:
                loss = training.step()
                if checkpoint and checkpoint.is_due():
                    checkpoint.save(training, self._identity, self._found())
                if progress:
                    progress(training.steps_done, training.steps, loss)
        finally:
            if checkpoint and training.whole:
                checkpoint.save(training, self._identity, self._found())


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
    support = grid if settings.method == "fbp" else chosen_support(scan, grid)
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
        volume = fbp(data, projector, hann=settings.hann)
    elif settings.method == "cgls":
        volume = cgls(data, projector, steps, callback=note)
    else:
        volume = tv(data, projector, steps, weight=settings.prior_weight or 1.0, callback=note)
    whole = volume.cpu()
    if support == grid:
        return Reconstruction(grid, whole.masked_fill_(~grid.mask(), 0), losses)
    result = Reconstruction(grid, whole[window_of(grid, support)] * grid.mask(), losses)
    result._solved = support, whole  # rays pass through it all
    return result
