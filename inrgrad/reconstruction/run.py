"""`reconstruct`, for every method: calibrate, plan, then solve."""

import os
import time
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeAlias

import torch

from .. import checks
from ..calibration.findings import Calibration, corrected, no_findings
from ..calibration.search import CORRECTIONS, calibrate
from ..calibration.storage import stored_calibration
from ..geometry import Grid
from ..layer.ranks import Ranks
from ..memory import peak_memory
from ..physics.alignment import Turntable
from ..preparation.intensity import looks_raw
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..scan import Scan
from ..stages import stage
from .checkpoint import Checkpoint, read_checkpoint, stored_setup
from .identity import AnotherRun, GridChoice, Identity
from .plan import Plan, checked, first_that_fits, make_plan
from .quality import Quality, assess, some_views
from .result import Reconstruction
from .uncertainty import uncertainty_of

Progress: TypeAlias = Callable[[int, int, float], object]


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
        memory_limit: bytes, or text such as "2GB". A job that cannot fit is refused at once.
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
        if method == "fbp":
            raise ValueError("the method 'fbp' has no use for checkpoint; leave it out")
        file = Checkpoint(path := Path(checkpoint), ranks.from_first(lambda: read_checkpoint(path)))
    run = Run(scan, GridChoice.of(grid, scan.geometry), settings, file)
    run.prepare(ranks, lent=True)
    return run.finish(progress)


class Run:
    """A reconstruction in three stages, between which the command reports and its ranks agree.

    `assumed` is what the reader supplied where the scan's files are silent. A `given` calibration
    is applied in place of one that is learned.
    """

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
        self._scan, self._settings, self._checkpoint = _counted(scan), settings, checkpoint
        if settings.uncertainty and self._scan.geometry.num_views < 2:
            raise ValueError("uncertainty compares two halves of the views, and there is one view")
        self._started, self._shape = time.monotonic(), scan.geometry.shape
        self._of_patient, self._given = scan._of_patient, given
        self._resumed_from = checkpoint.step if checkpoint and checkpoint.stored else None
        if checkpoint:
            self._identity = Identity(scan, grid, settings, assumed)
        with torch.inference_mode(False):
            if checkpoint and checkpoint.stored:
                self.grid = self._identity.grid_of_same_run(checkpoint.path, checkpoint.stored)
                _require_same(given, checkpoint, settings)
            else:
                self.grid = grid.make()

    def prepare(self, ranks: Ranks, lent: bool = False) -> Plan:
        """Calibrate, plan and start the solver. The scan is `lent` if the caller keeps it."""
        self._ranks, stored = ranks, self._checkpoint and self._checkpoint.stored
        with torch.inference_mode(False), torch.enable_grad():
            with stage("calibrating"):
                learns_curve = self._calibrate()
                scan = corrected(self._scan, self._found) if self._found else self._scan
            problem = Problem.of(scan, self.grid, self._settings, ranks=ranks, lent=lent)
            self._checked = some_views(self._scan, 0.1 if self._settings.method == "fbp" else 1)
            self._problem = problem if self._settings.uncertainty else None
            del scan, self._scan  # a compact solver keeps a smaller form, and needs the room
            with stage("planning"):
                self._setup = (
                    stored_setup(stored, self._settings.model)
                    if stored
                    else make_plan(problem, learns_curve)
                )
            with nullcontext() if self._settings.method == "fbp" else stage("starting"):
                self._solver = self._setup.start(problem)
            del problem
            if self._checkpoint and stored:
                self._solver.restore(stored.tensors)
                self._checkpoint.stored = None
        return self._setup.plan

    def finish(self, progress: Progress | None) -> Reconstruction:
        solver, checkpoint = self._solver, self._checkpoint if self._ranks.leads else None
        with torch.inference_mode(False), torch.enable_grad():
            try:
                while not solver.finished:
                    loss = solver.step()
                    if checkpoint and checkpoint.is_due():
                        checkpoint.save(self._setup, solver, self._identity, self._findings())
                    if progress:
                        progress(len(solver.losses), solver.expected_steps(), loss)
            finally:
                if checkpoint and solver.whole:
                    checkpoint.save(self._setup, solver, self._identity, self._findings())
            solver.show()
        result = Reconstruction(solver.image, solver.losses)
        result.plan, result.calibration = self._setup.plan, self._findings()
        result._of_patient = self._of_patient
        result.has_model, weighting = self._settings.automatic, self._setup.weighting
        recipe = asdict(solver.recipe) | {"blur": self._setup.blur}
        del solver, self._solver
        with torch.inference_mode(False), stage("checking the result"):
            result.quality = self._quality(result)
        for text in result.quality.warnings if self._ranks.leads else ():
            warnings.warn(text, stacklevel=3)
        result.facts = {
            "command": "reconstruct",
            "scan": {"shape": self._shape},
            "settings": self._settings.plain(),
            "recipe": recipe | {"weighting": weighting and asdict(weighting)},
            "run": {
                "device": str(self._settings.torch_device()),
                "ranks": self._ranks.size,
                "resumed_from_step": self._resumed_from,
                "seconds": round(time.monotonic() - self._started, 1),
                "peak_memory_bytes": peak_memory(),
            },
        }
        return result

    def _quality(self, result: Reconstruction) -> Quality:
        setup, losses = self._setup, result.losses
        with torch.autocast("cpu", enabled=False):
            found = assess(
                self._checked, result.project, setup.blur, setup.findings, setup.plan.prior
            )
        if setup.plan.prior == "learned" and losses[-1] > max(10 * min(losses), 1e-4 * losses[0]):
            text = (
                "the learned prior led away from the data, so do not trust the result; "
                'lower prior_weight, or use the prior "tv"'
            )
            found = replace(found, warnings=(text,))
        if self._problem is None:
            return found
        return replace(found, uncertainty=uncertainty_of(result.volume, setup, self._problem))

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

    def _findings(self) -> Calibration | None:
        return self._found and replace(self._found, **self._solver.findings())


def _require_same(given: Calibration | None, checkpoint: Checkpoint, settings: Settings) -> None:
    """Raise unless the checkpoint began with this calibration, if it did not learn its own."""
    assert checkpoint.stored
    found = stored_calibration(checkpoint.stored)
    said = [str(x and replace(x, attenuations=())) for x in (found, given)]
    if (given or not (settings.calibrate or settings.materials)) and said[0] != said[1]:
        raise AnotherRun(checkpoint.path, ["it began with another calibration"], [])


def _counted(scan: Scan) -> Scan:
    """Without the views of which no reading counts."""
    if scan.mask is None or (some := scan.mask.flatten(1).any(1)).all():
        return scan
    return scan.select(some.nonzero()[:, 0].tolist())
