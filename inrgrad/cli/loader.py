"""From a scan's files to its run. What the job needs is checked before any image is read."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch

from ..calibration.findings import Calibration
from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..io import Reading, Report
from ..io.load import READER_BYTES
from ..io.output.results import Outputs
from ..io.stores import Spool
from ..memory import RUNTIME_BYTES, Estimate, capacity, format_size
from ..preparation.coverage import coverage, smeared_slices
from ..preparation.readings import sketch_side
from ..problem.levels import coarser
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..reconstruction.checkpoint import Checkpoint
from ..reconstruction.divided import (
    divided_run,
    is_divided,
    needs_slabs,
    outgrows,
    solves_rest_coarsely,
)
from ..reconstruction.fitting import Fitting
from ..reconstruction.identity import GridChoice
from ..reconstruction.layout import Held, lay_out, obstacle, rows_needed, unread
from ..reconstruction.plan import first_that_fits
from ..reconstruction.run import Run
from ..reconstruction.shared_calibration import SharedCalibration
from ..reconstruction.slab_run import SlabRun
from ..representations.base import stored_grid
from ..scan import Scan
from .console import by, say
from .grid_options import GridFlags, voxels
from .ranks import Ranks

_MOST_VOXELS_A_READING = 1000  # two views of 2048 columns have about so many


@dataclass(frozen=True)
class Loader:
    outputs: Outputs
    settings: Settings
    ranks: Ranks
    shared: SharedCalibration | None
    checkpoint: Checkpoint

    def load(
        self, opened: Callable[[], Reading], flags: GridFlags, region: str | None, cropped: bool
    ) -> tuple[Fitting | SlabRun, Report]:
        """Only the run holds the projections, so that it can let go of them.

        `cropped` says that the user chose the detector's rows.
        """
        reading, settings, stored = opened(), self.settings, self.checkpoint.stored

        def choice(geometry: Geometry) -> GridChoice:
            options = flags.numbers() | ({"region": region} if region else {})
            return GridChoice(options, lambda: flags.of_scan(default_grid(geometry), region))

        grid = (
            stored_grid(**stored.content["image"]["grid"])
            if stored
            else choice(reading.geometry).make()
        )
        if not (is_divided(stored) if stored else self._divides(reading, grid, region)):
            scan, report = reading.load()
            given = self._given(scan.geometry, scan, reading)
            del reading  # it may hold a file's whole array
            own = choice(scan.geometry)
            if stored or not outgrows(scan, own.make(), settings, lent=False):
                self._introduce(scan.geometry, report)
                saved = None if settings.method == "fbp" and not stored else self.checkpoint
                run = Run(scan, own, settings, saved, report.assumed, given)
                needed = first_that_fits(Problem.of(scan, run.grid, settings))[1]
                # A checkpoint is at most the model, and two exist while the newer is written.
                self._announce(run, scan, needed, 2 * needed.model, region, cropped)
                return run, report
            del scan
            reading = opened()
        rows = self._rows(reading.geometry, grid, region)
        self._require_room(reading, grid, rows, region)
        readings, report = reading.spool(self.outputs.volume.parent, rows)
        self._introduce(readings.geometry, report)
        part = divided_run(
            readings,
            choice(readings.geometry),
            settings,
            self.checkpoint,
            report.assumed,
            self._given(readings.geometry, readings.sketch, reading),
            self.ranks.size,
            self.outputs.encoding.fixed_window(),
        )
        needed = part.parts.peak()
        slabs = part.slabs.missing_bytes() if isinstance(part, SlabRun) and len(part) > 1 else 0
        self._announce(part, readings.sketch, needed, slabs + 2 * needed.model, region, cropped)
        return part, report

    def _divides(self, reading: Reading, grid: Grid, region: str | None) -> bool:
        settings, geometry = self.settings, reading.geometry
        with _blaming_the_grid(geometry, grid):
            if self.ranks.leads:
                self.outputs.check_room(grid)
        cause = obstacle(geometry, grid, settings)
        if self.ranks.size > 1 and not settings.automatic:
            if cause:
                raise ValueError(
                    f"--method {settings.method} runs on one process, unless the ranks take "
                    f"slabs, which they cannot since {cause}"
                )
            return True
        if region and solves_rest_coarsely(grid, settings):
            return True
        if not cause and 8 * math.prod(geometry.shape) > capacity(torch.device("cpu")):
            return True  # which a GPU's estimate does not count
        held = _held(geometry, self._rows(geometry, grid, None))
        with _blaming_the_grid(geometry, grid):
            return needs_slabs(unread(geometry, grid, settings), held)

    def _rows(self, geometry: Geometry, grid: Grid, region: str | None) -> range:
        leans = self.shared and (self.shared.fields["roll_deg"] or self.shared.fields["tilt_deg"])
        if region and not leans:
            return rows_needed(geometry, grid, self.settings)
        return range((1, *geometry.det_shape)[-2])

    def _require_room(self, reading: Reading, grid: Grid, rows: range, region: str | None) -> None:
        """In memory and on the disk, as far as the geometry alone tells."""
        settings, geometry = self.settings, reading.geometry
        held, slabs = _held(geometry, rows), 0
        if settings.torch_device().type == "cpu":
            loading = Estimate(RUNTIME_BYTES, held.resident + reading.working_bytes(), 0, 0, 0)
            loading.require_within(settings.limit(), settings.torch_device())
        if not self.checkpoint.stored:
            wide = default_grid(held.window().geometry(geometry)) if region else grid
            if len(lay_out(held, grid, wide, settings)) > 1:
                slabs = (2 if self.outputs.encoding.fixed_window() else 4) * math.prod(grid.shape)
        copy = Spool.bytes_for((geometry.num_views, len(rows), geometry.det_shape[-1]))
        if self.ranks.leads:
            self.outputs.check_room(grid, extra=copy + slabs)

    def _given(self, geometry: Geometry, scan: Scan, reading: Reading) -> Calibration | None:
        if not self.shared:
            return None
        return self.shared.suiting(geometry, float(scan.projections.max()), reading.axis_found)

    def _introduce(self, geometry: Geometry, report: Report) -> None:
        if not self.ranks.leads:
            return
        views, *detector = geometry.shape
        say(f"scan: {report.format}, {views} views of {by(detector)} pixels")
        for label, notes in (("assumed", report.assumed), ("repaired", report.repairs)):
            for note in notes:
                say(f"{label}: {note}")
        for note in report.warnings:
            warnings.warn(note, stacklevel=2)

    def _announce(
        self,
        run: Fitting | SlabRun,
        scan: Scan,
        needed: Estimate,
        on_disk: int,
        region: str | None,
        cropped: bool,
    ) -> None:
        if not self.ranks.leads:
            return
        grid, settings, stored = run.grid, self.settings, self.checkpoint.stored
        say(f"grid: {voxels(grid)}")
        self.outputs.check_room(grid, extra=on_disk)
        say(f"memory: about {format_size(needed.total)} on {settings.torch_device()}")
        found = coverage(
            scan, grid if isinstance(run, Run) else coarser(grid, max(grid.extent) / 256)
        )
        for note in (replace(found, signal_outside=0.0) if region else found).warnings():
            warnings.warn(note, stacklevel=2)
        if (
            cropped
            and not region
            and found.overfills_height
            and (count := smeared_slices(scan.geometry, grid))
        ):
            warnings.warn(
                f"with these rows, {count} of the {grid.shape[0]} slices leave the detector in "
                "some views, and will be smeared; --region reads all the rows that its slices need",
                stacklevel=2,
            )
        if stored and isinstance(run, SlabRun):
            say(f"resuming with {len(run.ended())} of {len(run)} slabs done")
        elif stored:
            most = "" if settings.automatic else "at most "
            steps = stored.content["recipe"]["steps"]
            say(f"resuming from step {self.checkpoint.step} of {most}{steps}")
        elif settings.calibrate:
            say(f"calibrating: {', '.join(settings.groups())}")


def _held(geometry: Geometry, rows: range) -> Held:
    side, views = sketch_side(geometry.num_views), geometry.num_views
    sketch = 4 * views * min(side, len(rows)) * min(side, geometry.det_shape[-1])
    return Held(geometry, rows, False, sketch + READER_BYTES)


@contextmanager
def _blaming_the_grid(geometry: Geometry, grid: Grid) -> Iterator[None]:
    """A grid far larger than its data comes from a mistyped number, and not from a small disk."""
    try:
        yield
    except (OSError, ValueError, MemoryError) as error:
        count, readings = math.prod(grid.shape), math.prod(geometry.shape)
        if count < _MOST_VOXELS_A_READING * readings:
            raise
        raise ValueError(
            f"the grid has {count:,} voxels for {readings:,} readings, so a number is likely "
            "mistyped; check the distances, the pixel size, the centre and any helix's pitch, and "
            f"--shape and --voxel-size. As it is: {error}"
        ) from None
