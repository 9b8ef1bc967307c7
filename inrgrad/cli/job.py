"""A reconstruction as the command runs it: with messages, a progress bar and signals."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import typer

from ..geometry import Grid
from ..geometry.extent import default_grid
from ..io import Report
from ..io.output.atomic import check_destination
from ..io.output.results import Outputs
from ..layer.ranks import Ranks as Group
from ..memory import format_size
from ..preparation.coverage import coverage
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..reconstruction.checkpoint import Checkpoint, read_checkpoint
from ..reconstruction.identity import AnotherRun, GridChoice
from ..reconstruction.plan import first_that_fits
from ..reconstruction.result import Reconstruction
from ..reconstruction.run import Run
from ..reconstruction.shared_calibration import SharedCalibration
from ..scan import Scan
from . import signals
from .console import by, progress, say
from .grid_options import GridFlags, voxels
from .ranks import Ranks
from .render import save
from .scan_options import ScanFlags

_MOST_VOXELS_A_READING = 1000  # two views of 2048 columns have about so many


class Job:
    def __init__(
        self,
        path: Path,
        outputs: Outputs,
        settings: Settings,
        ranks: Ranks,
        shared: SharedCalibration | None,
    ) -> None:
        self._path, self._outputs = path, outputs
        self._settings, self._ranks, self._shared = settings, ranks, shared

    def is_finished(self) -> bool:
        """Whether an earlier command wrote the volume, and left nothing to resume."""
        done = (
            self._ranks.leads and self._outputs.exists() and not self._outputs.checkpoint.exists()
        )
        if done:
            say(f"{self._outputs.volume} is finished already")
        return bool(self._ranks.largest(int(done)))

    def checkpoint(self, resume: bool, seconds: float) -> Checkpoint | None:
        """Refuse what can be refused before the scan is read. FBP has none."""
        ranks, method, path = self._ranks, self._settings.method, self._outputs.checkpoint
        with ranks.together():
            if ranks.size > 1 and not self._settings.automatic:
                raise ValueError(f"--method {method} runs on one process")
            if resume and method == "fbp":
                raise ValueError("--method fbp has no checkpoints; drop --resume")
            stored = read_checkpoint(path) if ranks.leads and resume else None
            if stored and self._outputs.were_begun_by(stored.tensors["solver.losses"].tolist()):
                self._outputs = replace(self._outputs, overwrite=True)
            if ranks.leads:
                self._check_names()
            if ranks.leads and resume and not stored:
                warnings.warn(f"there is no checkpoint {path}; starting at step 0", stacklevel=2)
            if ranks.leads and method != "fbp" and not resume:
                check_destination(path, overwrite=True)
                if path.exists() and not self._outputs.overwrite:
                    raise FileExistsError(
                        f"{path} holds an unfinished run; pass --resume to continue it, "
                        "or --overwrite to start again"
                    )
        if method == "fbp":
            return None
        return Checkpoint(path, Group(ranks.group).from_first(lambda: stored), seconds)

    def _check_names(self) -> None:
        asked = {"labels": self._settings.materials, "uncertainty": self._settings.uncertainty}
        extras = [name for name in asked if asked[name]]
        self._outputs.check_names(self._path, model=self._settings.automatic, extras=extras)

    def run(self, reading: ScanFlags, flags: GridFlags, checkpoint: Checkpoint | None) -> None:
        with self._ranks.together():
            run, report = self._load(reading, flags, checkpoint)
        plan = run.prepare(Group(self._ranks.group))
        if self._ranks.leads:
            say(f"plan: {plan}")
        result = self._solve(run, checkpoint) if checkpoint else run.finish(None)
        if self._ranks.leads:
            for line in str(result.calibration).splitlines() if result.calibration else ():
                say(f"found: {line}")
            for line in str(result.quality).splitlines():
                say(f"quality: {line}")
            read = {**asdict(report), **result.facts["scan"], "options": vars(reading)}
            read |= {"calibration_from": str(self._shared.path)} if self._shared else {}
            result.facts = {**result.facts, "scan": read}
            self._export(result, checkpoint)

    def _load(
        self, reading: ScanFlags, flags: GridFlags, checkpoint: Checkpoint | None
    ) -> tuple[Run, Report]:
        """Only the run holds the projections, so that it can let go of them."""
        opened = reading.start(self._path)
        if self._ranks.leads:
            self._check_names()  # again, now that the scan's files are known
        scan, report = opened.load()
        given = self._shared.suiting(scan, opened.axis_found) if self._shared else None
        del opened  # it may hold a file's whole array
        if self._ranks.leads:
            _introduce(scan, report)
        geometry = scan.geometry
        grid = GridChoice(flags.numbers(), lambda: flags.apply(default_grid(geometry)))
        try:
            run = Run(scan, grid, self._settings, checkpoint, report.assumed, given)
        except AnotherRun as error:
            advice = "start again with --overwrite instead of --resume"
            raise ValueError(error.worded(_flag, advice)) from None
        if self._ranks.leads:
            self._announce(scan, run, checkpoint)
        return run, report

    def _announce(self, scan: Scan, run: Run, checkpoint: Checkpoint | None) -> None:
        say(f"grid: {voxels(run.grid)}")
        with _blaming_the_grid(scan, run.grid):
            self._outputs.check_room(run.grid)
        needed = first_that_fits(Problem.of(scan, run.grid, self._settings))[1]
        # A checkpoint is at most the model in memory, and two exist while the newer is written.
        self._outputs.check_room(run.grid, extra=2 * needed.model)
        say(f"memory: about {format_size(needed.total)} on {self._settings.torch_device()}")
        for note in coverage(scan, run.grid).warnings():
            warnings.warn(note, stacklevel=2)
        if checkpoint and checkpoint.stored:
            steps = checkpoint.stored.content["recipe"]["steps"]
            most = "" if self._settings.automatic else "at most "
            say(f"resuming from step {checkpoint.step} of {most}{steps}")
        elif self._settings.calibrate:
            say(f"calibrating: {', '.join(self._settings.groups())}")

    def _solve(self, run: Run, checkpoint: Checkpoint) -> Reconstruction:
        """A signal waits for the step's end, where all ranks stop together."""
        ranks, failure = self._ranks, None
        with (
            signals.holding(announce=ranks.leads) as held,
            progress("step", checkpoint.step, shown=ranks.leads) as update,
        ):

            def after_step(done: int, total: int, loss: float) -> None:
                update(done, total, loss)
                if ranks.largest(held.number):
                    raise _Halt

            try:
                result = run.finish(after_step)
            except _Halt:
                pass
            except FloatingPointError as error:  # the ranks share the loss, so all come here
                failure = error
            # torchrun ends the others when one rank exits, so none leaves before the file is whole.
            stop = ranks.largest(held.number)
        if (stop or failure) and not ranks.leads:
            raise typer.Exit(1 if failure else 128 + stop)
        if failure:
            kept = _kept(checkpoint, "inrgrad render can sample it")
            raise FloatingPointError(f"{failure}. {kept}")
        if stop:
            kept = _kept(checkpoint, "repeat the command with --resume to continue")
            raise signals.Stopped(stop, f". {kept}")
        return result

    def _export(self, result: Reconstruction, checkpoint: Checkpoint | None) -> None:
        try:
            save(result, self._outputs)
        except BaseException:
            if checkpoint and checkpoint.path.exists():
                say(f"the run is kept in {checkpoint.path}; --resume writes the volume")
            raise
        if checkpoint:
            checkpoint.path.unlink(missing_ok=True)


@contextmanager
def _blaming_the_grid(scan: Scan, grid: Grid) -> Iterator[None]:
    """A grid far larger than its data comes from a mistyped number, and not from a small disk."""
    try:
        yield
    except (OSError, ValueError) as error:
        count, readings = math.prod(grid.shape), scan.projections.numel()
        if count < _MOST_VOXELS_A_READING * readings:
            raise
        raise ValueError(
            f"the grid has {count:,} voxels for {readings:,} readings, so a number is likely "
            "mistyped; check the distances, the pixel size, the centre and any helix's pitch, and "
            f"--shape and --voxel-size. As it is: {error}"
        ) from None


class _Halt(Exception):
    """Leaves the run at the end of a step."""


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def _kept(checkpoint: Checkpoint, advice: str) -> str:
    if not checkpoint.step:
        return "There is no checkpoint of this run"
    return f"Step {checkpoint.step} is kept in {checkpoint.path}; {advice}"


def _introduce(scan: Scan, report: Report) -> None:
    views, *detector = scan.geometry.shape
    say(f"scan: {report.format}, {views} views of {by(detector)} pixels")
    for label, notes in (("assumed", report.assumed), ("repaired", report.repairs)):
        for note in notes:
            say(f"{label}: {note}")
    for note in report.warnings:
        warnings.warn(note, stacklevel=2)
