"""One solver's run on one problem: its plan, its steps, its checkpoints and its report."""

import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeAlias

import torch

from ..calibration.findings import Calibration
from ..calibration.storage import stored_calibration
from ..geometry import Grid
from ..kernels.pages import release_freed
from ..layer.ranks import Ranks
from ..memory import peak_memory
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..scan import Scan
from ..stages import stage
from .checkpoint import Checkpoint, stored_setup
from .dense import lies_on_metal
from .identity import AnotherRun, GridChoice, Identity
from .plan import Plan, Setup
from .quality import Quality, assess
from .result import Reconstruction
from .uncertainty import uncertainty_of

Progress: TypeAlias = Callable[[int, int, float], object]

_FAINT = 1e-6  # a loss that no image shows, as in a slab of air


class Fitting(ABC):
    """In three stages, between which the command reports and its ranks agree."""

    _found: Calibration | None = None

    def __init__(
        self,
        grid: Grid,
        settings: Settings,
        checkpoint: Checkpoint | None,
        identity: Identity | None,
        shape: tuple[int, ...],
        of_patient: bool,
    ) -> None:
        self.grid, self._settings, self._checkpoint = grid, settings, checkpoint
        self._identity, self._shape, self._of_patient = identity, shape, of_patient
        self._resumed_from = checkpoint.step if checkpoint and checkpoint.stored else None
        self._started = time.monotonic()

    @abstractmethod
    def _posed(self, lent: bool) -> tuple[Problem, Scan]:
        """With the views that the result is checked on. Only the problem holds the data."""

    @abstractmethod
    def _planned(self, problem: Problem) -> Setup: ...

    def _assessed(self, result: Reconstruction) -> Quality:
        setup, project = self._setup, partial(result.project, times=self._checked.times)
        dense = None if self._settings.metal else partial(lies_on_metal, result.image)
        checked = setup.metal.beside(self._checked) if setup.metal else self._checked
        facts = setup.blur, setup.findings, setup.plan.prior
        return assess(checked, project, *facts, not self._settings.motion, dense)

    def prepare(self, ranks: Ranks, lent: bool = False) -> Plan:
        """Plan, and start the solver. The scan is `lent` if the caller keeps it."""
        self._ranks, stored = ranks, self._checkpoint and self._checkpoint.stored
        with torch.inference_mode(False), torch.enable_grad():
            problem, self._checked = self._posed(lent)
            self._problem = problem if self._settings.uncertainty else None
            with stage("planning"):
                model = self._settings.model
                self._setup = stored_setup(stored, model) if stored else self._planned(problem)
            with nullcontext() if self._settings.method == "fbp" else stage("starting"):
                self._solver = self._setup.start(problem)
            del problem
            if self._checkpoint and stored:
                self._solver.restore(stored.tensors)
                self._checkpoint.stored = None
        return self._setup.plan

    def finish(self, progress: Progress | None) -> Reconstruction:
        solver = self._solver
        with torch.inference_mode(False), torch.enable_grad():
            try:
                while not solver.finished:
                    loss = solver.step()
                    if self._checkpoint and self._checkpoint.is_due():
                        self._save()
                    if progress:
                        progress(len(solver.losses), solver.expected_steps(), loss)
            finally:
                if solver.whole:
                    self._save()
            solver.show()
        result = Reconstruction(solver.image, solver.losses)
        result.plan, result.calibration = self._setup.plan, self._findings()
        result._of_patient, result.has_model = self._of_patient, self._settings.automatic
        result._metal = self._setup.metal and replace(self._setup.metal, rest=None)
        setup = self._setup._replace(recipe=solver.recipe)
        del solver, self._solver
        release_freed(4 * math.prod(result.image.support.shape))
        with torch.inference_mode(False), stage("checking the result"):
            result.quality = self._quality(result)
        for text in result.quality.warnings if self._ranks.leads else ():
            warnings.warn(text, stacklevel=3)
        run = {"ranks": self._ranks.size, "resumed_from_step": self._resumed_from}
        result.facts = facts_of(self._shape, self._settings, setup, self._started, run)
        return result

    def _save(self) -> None:
        if self._checkpoint and self._identity and self._ranks.leads:
            self._checkpoint.save(self._setup, self._solver, self._identity, self._findings())

    def _quality(self, result: Reconstruction) -> Quality:
        setup, losses = self._setup, result.losses
        with torch.autocast("cpu", enabled=False):
            found = self._assessed(result)
        if setup.plan.prior == "learned" and losses[-1] > max(
            10 * min(losses), 1e-4 * losses[0], _FAINT
        ):
            text = (
                "the learned prior led away from the data, so do not trust the result; "
                'lower prior_weight, or use the prior "tv"'
            )
            found = replace(found, warnings=(text,))
        if self._problem is None:
            return found
        volume = Reconstruction(result.image, ()).volume if setup.metal else result.volume
        return replace(found, uncertainty=uncertainty_of(volume, setup, self._problem))

    def _findings(self) -> Calibration | None:
        return self._found and replace(self._found, **self._solver.findings())


def facts_of(
    shape: tuple[int, ...], settings: Settings, setup: Setup, started: float, run: dict[str, Any]
) -> dict[str, Any]:
    """For the record."""
    weighting = setup.weighting and asdict(setup.weighting)
    costs = {"seconds": round(time.monotonic() - started, 1), "peak_memory_bytes": peak_memory()}
    return {
        "command": "reconstruct",
        "scan": {"shape": shape},
        "settings": settings.plain(),
        "recipe": asdict(setup.recipe) | {"blur": setup.blur, "weighting": weighting},
        "run": {"device": str(settings.torch_device())} | run | costs,
    }


def grid_of_run(
    choice: GridChoice,
    identity: Identity | None,
    checkpoint: Checkpoint | None,
    settings: Settings,
    given: Calibration | None,
) -> Grid:
    """Raises unless a stored run began with this scan, these options and this calibration."""
    with torch.inference_mode(False):
        if not (identity and checkpoint and checkpoint.stored):
            return choice.make()
        grid = identity.grid_of_same_run(checkpoint.path, checkpoint.stored)
    found = stored_calibration(checkpoint.stored)
    said = [str(x and replace(x, attenuations=())) for x in (found, given)]
    if (given or not (settings.calibrate or settings.materials)) and said[0] != said[1]:
        raise AnotherRun(checkpoint.path, ["it began with another calibration"], [])
    return grid
