"""`reconstruct`, for every method: calibrate, plan, then solve."""

import os
import warnings
from collections.abc import Collection, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch

from .. import checks
from ..calibration.findings import Calibration, corrected, no_findings
from ..calibration.search import CORRECTIONS, calibrate
from ..calibration.storage import stored_calibration
from ..geometry import Grid
from ..layer.ranks import Ranks
from ..physics.alignment import Turntable
from ..preparation.intensity import looks_raw
from ..preparation.readings import Readings
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..scan import Scan, timed
from ..stages import stage
from .checkpoint import Checkpoint, read_checkpoint
from .divided import divided_if_better, divided_run, is_divided
from .fitting import Fitting, Progress, grid_of_run
from .identity import GridChoice, Identity
from .motion import times_of
from .plan import Setup, checked, first_that_fits, make_plan
from .quality import some_views
from .result import Reconstruction
from .slab_run import SlabRun


def reconstruct(
    scan: Scan,
    grid: Grid | None = None,
    method: str = "auto",
    steps: int | None = None,
    seed: int = 0,
    *,
    preset: str = "default",
    model: str | torch.nn.Module | None = None,
    projector: str = "native",
    device: str | torch.device | None = None,
    memory_limit: float | str | None = None,
    prior_weight: float | None = None,
    weighted: bool = False,
    progress: Progress | None = None,
    group: Any = None,
    prior: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    calibrate: str | Collection[str] | None = None,
    materials: int | None = None,
    hann: float | None = None,
    uncertainty: bool = False,
    motion: bool = False,
    metal: bool = False,
) -> Reconstruction:
    """Reconstruct a scan. The result's `volume` is in mm⁻¹, and its `plan` says what made it.

    Args:
        grid: by default what the detector sees, in voxels the size of its pixels at the axis.
        method: "auto" for the best image in the time; "inr" for a network; or on voxels
            "fbp", "cgls" or "tv".
        steps: by default the preset's or the method's own number.
        preset: "fast", "default" or "best"; or "paper" for a network with no prior.
        model: a network: "hash", "siren", "fourier" or "tcnn" (tiny-cuda-nn); or any module on
            unit coordinates, which is trained in place.
        projector: "native" or "leap".
        device: by default a GPU if there is one.
        memory_limit: bytes, or text such as "2GB". A job that does not fit is divided into slabs,
            or else refused at once.
        prior_weight: a factor on the weight of the prior, which is chosen from the data.
        weighted: trust each ray by the photons it received, for low-dose scans.
        progress: called after each step with (steps done, steps expected in all, loss).
        group: a `torch.distributed` process group, whose ranks divide "auto" and "inr".
        prior: "learned", "tv", "none", or whatever a `Surrogate` takes, which gets values in units
            of the object's typical attenuation. By default it is "learned" for a network, and on
            voxels held-out views choose between the first two.
        checkpoint: a file to which the run is saved as it goes and however it ends. If it
            exists, the run continues from it.
        calibrate: "all", or some of "hardening", "geometry" and "detector": faults of the scanner
            to learn from the scan. `result.calibration` says what was found.
        materials: the object is air and this many uniform materials, whose attenuations are
            learned. `result.labels` says which is where.
        hann: for "fbp", the share of the highest frequency at which a smoothing window ends.
        uncertainty: also reconstruct each half of the views, for `result.quality.uncertainty`.
        motion: the object may deform during the scan. `result.at(time)` then shows it.
        metal: find any metal, and remove its streaks. With none, the result is as without this.
    """
    given: dict[str, Any] = locals() | {"device": None if device is None else str(device)}
    if not isinstance(given.pop("scan"), Scan):
        raise TypeError(
            f"scan must be a Scan, got {type(scan).__name__}; "
            "use inrgrad.load_scan(path) or inrgrad.Scan(projections, geometry)"
        )
    if grid is not None and not isinstance(grid, Grid):
        raise TypeError(f"grid must be an inrgrad.Grid or None, got {grid!r}")
    settings = checked(Settings(**{option.name: given[option.name] for option in fields(Settings)}))
    tensors = [source.tensor for source in scan.geometry.sources()]
    if checks.carries_gradient([scan.projections, tensors]):
        warnings.warn(
            "reconstruct gives the scan's projections and geometry no gradient, and takes them as "
            "they are now; pass scan.detach(), or train an INRProjection",
            stacklevel=2,
        )
    scan = scan.detach() if tensors or scan.projections.requires_grad else scan
    if looks_raw(scan.projections[:: 1 + scan.geometry.num_views // 6].cpu().numpy()):
        warnings.warn(
            "the projections are higher at their sides than in the middle, as raw intensities are; "
            "line integrals are -log((image - dark) / (flat - dark)), which load_scan computes",
            stacklevel=2,
        )
    file, ranks = None, Ranks(group if settings.automatic else None)
    if checkpoint is not None:
        file = Checkpoint(path := Path(checkpoint), ranks.from_first(lambda: read_checkpoint(path)))
    choice = GridChoice.of(grid, scan.geometry)
    run: Fitting | SlabRun | None = None
    with torch.inference_mode(False):
        if file and file.stored and is_divided(file.stored):
            run = divided_run(Readings.of(counted(scan)), choice, settings, file)
        elif not (file and file.stored) and group is None:
            run = divided_if_better(counted(scan), choice, settings, file)
    if not run and file and method == "fbp":
        raise ValueError("the method 'fbp' has no use for checkpoint; leave it out")
    run = run or Run(scan, choice, settings, file)
    run.prepare(ranks, lent=True)
    return run.finish(progress)


class Run(Fitting):
    """Of a scan that is held whole. A `given` calibration is applied in place of a learned one."""

    def __init__(
        self,
        scan: Scan,
        grid: GridChoice,
        settings: Settings,
        checkpoint: Checkpoint | None = None,
        assumed: Sequence[str] = (),
        given: Calibration | None = None,
    ) -> None:
        """Settle the `grid`, and refuse another run's checkpoint. This does not communicate."""
        if settings.motion:  # before any view is dropped
            scan = timed(scan, times_of(scan.times, scan.geometry.num_views), scan.period)
        self._scan, self._given = counted(scan), given
        if settings.uncertainty and self._scan.geometry.num_views < 2:
            raise ValueError("uncertainty compares two halves of the views, and there is one view")
        identity = Identity(scan, grid, settings, assumed) if checkpoint else None
        own = grid_of_run(grid, identity, checkpoint, settings, given)
        super().__init__(own, settings, checkpoint, identity, scan.geometry.shape, scan._of_patient)

    def _posed(self, lent: bool) -> tuple[Problem, Scan]:
        with stage("calibrating"):
            self._learns_curve = self._calibrate()
            scan = corrected(self._scan, self._found) if self._found else self._scan
        checked = some_views(self._scan, 0.1 if self._settings.method == "fbp" else 1)
        del self._scan  # a compact solver keeps a smaller form, and needs the room
        return Problem.of(scan, self.grid, self._settings, ranks=self._ranks, lent=lent), checked

    def _planned(self, problem: Problem) -> Setup:
        return make_plan(problem, self._learns_curve)

    def _calibrate(self) -> bool:
        """Returns whether the curve is left to the materials, as it must be on a narrow arc."""
        scan, settings = self._scan, self._settings
        if self._checkpoint and self._checkpoint.stored:
            found = stored_calibration(self._checkpoint.stored)
        elif settings.calibrate:
            least = Settings("fbp", device=settings.device, calibrate=settings.calibrate)
            needed = first_that_fits(Problem.of(scan, self.grid, least))[1]
            needed.require_within(settings.limit(), settings.torch_device())
            given = scan, self.grid, settings.groups(), settings.torch_device()
            found = self._ranks.from_first(lambda: calibrate(*given))
        elif self._given:
            found = replace(self._given, _sources=no_findings(scan.geometry)._sources)
        else:
            found = no_findings(scan.geometry) if settings.materials else None
        asked = bool(settings.materials) and "hardening" in settings.groups()
        if (later := asked and Turntable(scan.geometry).is_narrow()) and found:
            tried = {k: v for k, v in found.held_out.items() if k not in CORRECTIONS["hardening"]}
            found = replace(found, hardening=None, held_out=tried)
        self._found = found
        return later


def counted(scan: Scan) -> Scan:
    """Without the views of which no reading counts."""
    if scan.mask is None or (some := scan.mask.flatten(1).any(1)).all():
        return scan
    return scan.select(some.nonzero()[:, 0].tolist())
