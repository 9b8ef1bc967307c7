"""One reconstruction, from the scan's files to the result's."""

import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..geometry import Grid
from ..geometry.extent import default_grid
from ..io import Report
from ..io.output.atomic import check_destination
from ..io.output.results import Outputs
from ..io.output.tensor_file import TensorFile
from ..memory import format_size
from ..preparation.coverage import coverage
from ..reconstruction import Reconstruction, Settings, Training, predict_memory, reconstruct
from ..reconstruction.checkpoint import Checkpoint, resumed
from ..reconstruction.model_file import model_file
from ..scan import Scan
from .console import by, progress, say
from .grid_options import check_spelling, resampled, voxels
from .ranks import Ranks
from .saving import save_volume
from .scan_options import open_scan
from .training import train
from .usage import peak_memory


@dataclass(frozen=True)
class Job:
    """What the command line asks for. `reading` holds the arguments of `open_scan`."""

    path: Path
    reading: dict[str, Any]
    shape: str | None
    voxel_size: str | None
    settings: Settings
    outputs: Outputs
    resume: bool
    checkpoint_every: float

    @property
    def _trains(self) -> bool:
        return self.settings.method == "inr"

    def run(self, ranks: Ranks) -> None:
        started = time.monotonic()
        with ranks.together():
            stored = self._check_files(ranks) if ranks.leads else None
        stored = ranks.from_leader(stored)
        with ranks.together():
            scan, report = open_scan(self.path, **self.reading)
            if ranks.leads:
                _introduce(scan, report)
        recipe = None
        if self._trains:
            training = self._train(scan, report, stored, ranks)
            result, recipe = training.result(), asdict(training.recipe)
        else:
            result = self._solve(scan, self._choose_grid(scan, ranks))
        if not ranks.leads:
            return
        facts = {
            "command": "reconstruct",
            "scan": {**asdict(report), "shape": scan.geometry.shape, "options": self.reading},
            "settings": asdict(self.settings),
            "recipe": recipe,
            "run": {
                "device": str(self.settings.torch_device()),
                "ranks": ranks.size,
                "resumed_from_step": stored.content["steps_done"] if stored else None,
                "seconds": round(time.monotonic() - started, 1),
                "peak_memory_bytes": peak_memory(),
            },
        }
        self._export(result, facts)

    def _check_files(self, ranks: Ranks) -> TensorFile | None:
        """Refuse what can be refused before the scan is read. Returns the checkpoint to resume."""
        if not self._trains and (self.resume or ranks.size > 1):
            what = "has no checkpoints; drop --resume" if self.resume else "runs on one process"
            raise ValueError(f"--method {self.settings.method} {what}")
        self.outputs.check_names(self.path, model=self._trains)
        if not self._trains:
            return None
        path = self.outputs.checkpoint
        check_destination(path, overwrite=True)
        if not path.exists():
            if self.resume:
                warnings.warn(f"there is no checkpoint {path}; starting at step 0", stacklevel=2)
            return None
        if self.resume:
            return TensorFile.read(path, "checkpoint")
        if not self.outputs.overwrite:
            raise FileExistsError(
                f"{path} holds an unfinished run; pass --resume to continue it, "
                "or --overwrite to start again"
            )
        return None

    def _choose_grid(self, scan: Scan, ranks: Ranks) -> Grid:
        grid = resampled(default_grid(scan.geometry), self.shape, self.voxel_size)
        if ranks.leads:
            say(f"grid: {voxels(grid)}")
            self.outputs.check_room(grid)
            needed = format_size(predict_memory(scan.geometry, grid, self.settings))
            say(f"memory: about {needed} on {self.settings.torch_device()}")
            for note in coverage(scan, grid).warnings():
                warnings.warn(note, stacklevel=2)
        return grid

    def _train(
        self, scan: Scan, report: Report, stored: TensorFile | None, ranks: Ranks
    ) -> Training:
        with ranks.together():
            options = asdict(self.settings) | check_spelling(self.shape, self.voxel_size)
            checkpoint = Checkpoint(self.outputs.checkpoint, scan, options, report.assumed)
            if stored:
                checkpoint.require_same_run(stored)
            else:
                grid = self._choose_grid(scan, ranks)
        if stored:
            training = resumed(stored, scan, self.settings, ranks.group)
        else:
            training = Training(scan, grid, self.settings, ranks.group)
        with ranks.together():
            if ranks.leads:
                # A checkpoint holds the model and Adam's two moments, and two exist while the
                # newer one is written.
                size = sum(tensor.nbytes for tensor in training.field.state_dict().values())
                self.outputs.check_room(training.field.grid, extra=6 * size)
                if stored:
                    say(f"grid: {voxels(training.field.grid)}")
                    say(f"resuming from step {training.steps_done} of {training.steps}")
        train(training, checkpoint, ranks, self.checkpoint_every)
        return training

    def _solve(self, scan: Scan, grid: Grid) -> Reconstruction:
        with progress("step") as update:
            return reconstruct(scan, grid, **asdict(self.settings), progress=update)

    def _export(self, result: Reconstruction, facts: dict[str, Any]) -> None:
        model = model_file(result.field) if result.field else None
        checkpoint = self.outputs.checkpoint
        try:
            save_volume(self.outputs, result.grid, result.slabs(), facts, result.losses, model)
        except BaseException:
            if self._trains and checkpoint.exists():
                say(f"the training is kept in {checkpoint}; --resume writes the volume from it")
            raise
        if self._trains:
            checkpoint.unlink(missing_ok=True)


def _introduce(scan: Scan, report: Report) -> None:
    views, *detector = scan.geometry.shape
    say(f"scan: {report.format}, {views} views of {by(detector)} pixels")
    for label, notes in (("assumed", report.assumed), ("repaired", report.repairs)):
        for note in notes:
            say(f"{label}: {note}")
    for note in report.warnings:
        warnings.warn(note, stacklevel=2)
