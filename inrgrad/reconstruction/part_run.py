"""The run of a region, or of one slab."""

from dataclasses import replace

from ..geometry import Grid
from ..geometry.extent import bounds_of
from ..geometry.rays import Rays
from ..preparation.readings import clipped
from ..preparation.selection import Window
from ..problem.levels import resized
from ..problem.problem import Problem
from ..representations.voxels import Voxels
from ..scan import Scan
from ..solvers.pyramid import Layers
from .checkpoint import Checkpoint
from .fitting import Fitting, Progress
from .identity import Identity
from .parts import Parts
from .plan import Setup, make_plan
from .quality import Quality, assess, some_views
from .result import Reconstruction


class _PartRun(Fitting):
    def __init__(
        self, parts: Parts, core: Grid, checkpoint: Checkpoint | None, identity: Identity | None
    ) -> None:
        readings, self.parts = parts.readings, parts
        shape, of_patient = readings.geometry.shape, readings.sketch._of_patient
        super().__init__(core, parts.settings, checkpoint, identity, shape, of_patient)

    def _posed(self, lent: bool) -> tuple[Problem, Scan]:
        """The rows that see only the overlap are not checked."""
        problem = self.parts.problem(self.grid, self._ranks)
        if problem.grid.ndim == 2:
            return problem, some_views(problem.scan)
        geometry, (low, high) = problem.geometry, bounds_of(self.grid)[:, 0]
        axis = Grid((1, 1, 1), (high - low, 1e-6, 1e-6), self.grid.center, None)
        rows = clipped(Rays(geometry).pixels_seeing(axis)[0], range(geometry.det_shape[0]))
        window = Window(
            geometry.det_shape, (rows, range(geometry.det_shape[1])), (1, 1), (False,) * 2
        )
        own = problem.part((slice(None), slice(rows.start, rows.stop)), window.geometry(geometry))
        return problem, some_views(own.scan, problem.share)

    def _assessed(self, result: Reconstruction) -> Quality:
        """Its data are calibrated already. Beside a narrow region they hold detail that no voxel
        is meant to fit, so its misfit is no fault."""
        setup, plain = self._setup, Reconstruction(result.image, ())
        prior = "none" if self.parts.layout.narrow else setup.plan.prior
        return assess(self._checked, plain.project, setup.blur, setup.findings, prior)


class RegionRun(_PartRun):
    """A single part. Its checkpoint is an ordinary one, with the overview in it."""

    def __init__(
        self, parts: Parts, checkpoint: Checkpoint | None, identity: Identity | None
    ) -> None:
        super().__init__(parts, parts.layout.grid, checkpoint, identity)

    def _posed(self, lent: bool) -> tuple[Problem, Scan]:
        self.parts.prepare(self._checkpoint.stored if self._checkpoint else None, self._ranks)
        self._found = self.parts.found
        if self._identity:
            self._identity.content |= self.parts.content()
            self._identity.tensors |= self.parts.tensors()
        return super()._posed(lent)

    def _planned(self, problem: Problem) -> Setup:
        setup = make_plan(problem, grid=self.grid)
        if not self.parts.layout.coarse:
            return setup
        reason = f"{setup.plan.reason.removeprefix('.')} The rest is solved on coarse voxels."
        return setup._replace(plan=replace(setup.plan, reason=reason.strip()))

    def finish(self, progress: Progress | None) -> Reconstruction:
        result = super().finish(progress)
        result.facts = {**result.facts, "settings": self.parts.asked.plain()}
        return result


class OneSlab(_PartRun):
    """By the `shared` setup of a job's slabs."""

    def __init__(
        self,
        parts: Parts,
        index: int,
        shared: Setup,
        checkpoint: Checkpoint | None,
        identity: Identity | None,
    ) -> None:
        super().__init__(parts, parts.layout.core(index), checkpoint, identity)
        self._shared = shared

    def _planned(self, problem: Problem) -> Setup:
        image, parts = self._shared.image, self.parts
        sides = zip(problem.grid.shape, problem.grid.spacing, image.support.spacing, strict=True)
        fine = resized(problem.grid, [size * round(own / finer) for size, own, finer in sides])
        setup = self._shared._replace(image=Voxels(self.grid, fine, image.scale))
        if parts.spectrum is None:
            return setup
        return setup._replace(head_start=(Layers(list(parts.start()), fine), parts.spectrum))
