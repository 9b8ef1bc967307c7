"""A reconstruction as the command runs it: with messages, a progress bar and signals."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import typer

from ..io import Reading
from ..io.output.atomic import check_destination
from ..io.output.results import Outputs
from ..io.output.tensor_file import TensorFile
from ..layer.ranks import Ranks as Group
from ..problem.settings import Settings
from ..reconstruction.checkpoint import Checkpoint, read_checkpoint
from ..reconstruction.fitting import Fitting
from ..reconstruction.identity import AnotherRun
from ..reconstruction.result import Reconstruction
from ..reconstruction.shared_calibration import SharedCalibration
from ..reconstruction.slab_run import SlabRun
from ..representations.slabs import remove_slabs, slab_folder
from . import signals
from .console import progress, say
from .grid_options import GridFlags
from .loader import Loader
from .ranks import Ranks
from .render import save
from .scan_options import ScanFlags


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

    def checkpoint(self, resume: bool, seconds: float) -> Checkpoint:
        """Refuse what can be refused before the scan is read."""
        ranks, path = self._ranks, self._outputs.checkpoint
        with ranks.together():
            stored = read_checkpoint(path) if ranks.leads and resume else None
            if stored and self._outputs.were_begun_by(*_mark(stored)):
                self._outputs = replace(self._outputs, overwrite=True)
            if ranks.leads:
                self._check_names()
            if ranks.leads and resume and not stored:
                warnings.warn(f"there is no checkpoint {path}; starting at step 0", stacklevel=2)
            if ranks.leads and not resume:
                check_destination(path, overwrite=True)
                if path.exists() and not self._outputs.overwrite:
                    raise FileExistsError(
                        f"{path} holds an unfinished run; pass --resume to continue it, "
                        "or --overwrite to start again"
                    )
        return Checkpoint(path, Group(ranks.group).from_first(lambda: stored), seconds)

    def _check_names(self) -> None:
        asked = {"labels": self._settings.materials, "uncertainty": self._settings.uncertainty}
        extras = [name for name in asked if asked[name]]
        self._outputs.check_names(self._path, model=self._settings.automatic, extras=extras)

    def run(
        self, reading: ScanFlags, flags: GridFlags, region: str | None, checkpoint: Checkpoint
    ) -> None:
        ranks, settings = self._ranks, self._settings

        def opened() -> Reading:
            found = reading.start(self._path)
            if ranks.leads:
                self._check_names()  # again, now that the scan's files are known
            return found

        with ranks.together():
            loader = Loader(self._outputs, settings, ranks, self._shared, checkpoint)
            try:
                run, report = loader.load(opened, flags, region, reading.rows is not None)
            except AnotherRun as error:
                advice = "start again with --overwrite instead of --resume"
                raise ValueError(error.worded(_flag, advice)) from None
        plan = run.prepare(Group(ranks.group))
        if ranks.leads:
            say(f"plan: {plan}")
        if isinstance(run, SlabRun):
            result = self._solve_slabs(run, checkpoint)
        else:
            result = run.finish(None) if settings.method == "fbp" else self._solve(run, checkpoint)
        if result and ranks.leads:
            for line in str(result.calibration).splitlines() if result.calibration else ():
                say(f"found: {line}")
            for line in str(result.quality).splitlines() if result.quality else ():
                say(f"quality: {line}")
            read = {**asdict(report), **result.facts["scan"], "options": vars(reading)}
            read |= {"calibration_from": str(self._shared.path)} if self._shared else {}
            result.facts = {**result.facts, "scan": read, **({"region": region} if region else {})}
            self._export(result, checkpoint)

    def _solve_slabs(self, run: SlabRun, checkpoint: Checkpoint) -> Reconstruction | None:
        """Each rank takes its own, and the first gathers them."""
        ranks, total = self._ranks, len(run)
        try:
            with progress("slab", len(run.ended()), shown=ranks.leads and total > 1) as update:

                def after_slab(done: int, total: int, _: float) -> None:
                    update(done, total, None)

                with ranks.together():
                    run.solve(range(ranks.rank, total * (total > 1), ranks.size), after_slab)
                return run.finish(after_slab) if ranks.leads else None
        except signals.Stopped as stop:
            if total == 1:
                raise
            kept = f"{len(run.ended())} of {total} slabs are kept beside {checkpoint.path}"
            advice = f". {kept}; repeat the command with --resume to continue"
            raise signals.Stopped(stop.number, advice) from None

    def _solve(self, run: Fitting, checkpoint: Checkpoint) -> Reconstruction:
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

    def _export(self, result: Reconstruction, checkpoint: Checkpoint) -> None:
        try:
            save(result, self._outputs)
        except BaseException:
            if checkpoint.path.exists():
                say(f"the run is kept in {checkpoint.path}; --resume writes the volume")
            raise
        checkpoint.path.unlink(missing_ok=True)
        remove_slabs(slab_folder(checkpoint.path))


class _Halt(Exception):
    """Leaves the run at the end of a step."""


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def _kept(checkpoint: Checkpoint, advice: str) -> str:
    if not checkpoint.step:
        return "There is no checkpoint of this run"
    return f"Step {checkpoint.step} is kept in {checkpoint.path}; {advice}"


def _mark(stored: TensorFile) -> tuple[str, Any]:
    """What the record of that run would hold."""
    if "slabs" in stored.content:
        return "slabs", stored.content["slabs"]
    return "losses", stored.tensors["solver.losses"].tolist()
