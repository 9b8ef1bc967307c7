"""The problem of a region or a slab: its own pixels, less what they show of everything else.

That rest is known from an *overview*, which the learned prior solves on coarse voxels. Beside a
narrow region it is projected as it is. Above and below, it is first put on the fine voxels.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..calibration.findings import Calibration, corrected_readings, no_findings
from ..calibration.search import calibrate, working_bytes
from ..calibration.storage import stored_calibration
from ..geometry import Geometry, Grid
from ..geometry.extent import bounds_of, slices_of, window_of
from ..geometry.rays import Rays
from ..io.output.tensor_file import TensorFile
from ..kernels.compact import parts
from ..kernels.pages import release_freed
from ..layer.ranks import Ranks
from ..memory import Estimate, runtime_bytes
from ..preparation.readings import Readings
from ..preparation.selection import Window
from ..problem.data_term import GROUPS
from ..problem.levels import Level, box_blur, coarser
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..projectors.projector import Projector
from ..representations.base import described_grid, stored_grid
from ..solvers.learned import LEVEL_STEPS, CompactLearned, Learned, level_solver
from ..solvers.pyramid import Layers, has_levels, is_sparse, thick_change, thick_slices
from ..stages import advance, stage
from . import validation
from .layout import TAPER, Held, Layout, as_level, overview_level, peak, room, unread, with_room
from .plan import Setup, first_that_fits, peak_of

_Image = tuple[Tensor, Grid]


def held_of(readings: Readings) -> Held:
    resident = readings.resident + readings.sketch.projections.nbytes
    return Held(readings.geometry, readings.rows, readings.masked, resident)


class Parts:
    """What the parts of a job share. A `given` calibration is applied in place of a learned one."""

    found: Calibration | None = None
    spectrum: Tensor | None = None  # of the data term, if the overview has thick slices

    def __init__(
        self, readings: Readings, layout: Layout, settings: Settings, given: Calibration | None
    ) -> None:
        self.readings, self.layout, self.asked, self._given = readings, layout, settings, given
        self.settings = with_room(settings, layout, held_of(readings))
        self._images: dict[str, _Image] = {}

    def peak(self) -> Estimate:
        return peak(self.layout, held_of(self.readings), self.asked)

    def prepare(self, stored: TensorFile | None, ranks: Ranks) -> None:
        """Calibrate and solve the overview, or take both from a checkpoint."""
        if stored:
            self.found = stored_calibration(stored)
        elif self.asked.calibrate:
            with stage("calibrating"):
                self.found = ranks.from_first(self._calibrated)
        elif self._given:
            self.found = replace(self._given, _sources=no_findings(self.readings.geometry)._sources)
        if self.found:
            self.readings = corrected_readings(self.readings, self.found)
        if stored:
            self.restore(stored)
        elif self.layout.coarse:
            with stage("solving on coarse voxels"):
                self._images = ranks.from_first(self._overview)

    def content(self) -> dict[str, Any]:
        grids = {name: described_grid(grid) for name, (_, grid) in self._images.items()}
        return {"layout": self.layout.description(), "overview": grids}

    def tensors(self) -> dict[str, Tensor]:
        tensors = {f"overview.{name}": image for name, (image, _) in self._images.items()}
        return tensors | ({} if self.spectrum is None else {"overview.spectrum": self.spectrum})

    def restore(self, stored: TensorFile) -> None:
        tensors, grids = stored.under("overview."), stored.content["overview"]
        self._images = {name: (tensors[name], stored_grid(**grids[name])) for name in grids}
        self.spectrum = tensors.get("spectrum")

    def start(self) -> tuple[_Image, ...]:
        return tuple(self._images[name] for name in ("inner", "thick") if name in self._images)

    def problem(self, core: Grid, ranks: Ranks) -> Problem:
        """On these slices of the layout's grid, with their overlap."""
        solved = self.layout.solved(core, self.readings.geometry)
        window = self.layout.window(solved, held_of(self.readings))
        release_freed(4 * math.prod(solved.shape))
        with stage("reading the part"):
            scan = self.readings.read(window)
            problem = Problem.of(scan, solved, self.settings, ranks=ranks, overview=self.start())
            before = scan.projections.clone() if self.settings.weighted else None
            if "outer" in self._images:
                self._subtract_beside(problem, window)
            if self._images and solved.ndim == 3:
                self._subtract_above_and_below(problem, window.spans[0])
        release_freed(4 * math.prod(solved.shape))
        outside = None if before is None else before.sub_(problem.data)
        return replace(problem, outside=outside, share=self.layout.share(solved))

    def add_thick_slices(self, setup: Setup) -> None:
        """Those of a sparse scan's pyramid, for all slabs at once, which have too few of them."""
        layout, readings = self.layout, self.readings
        if not getattr(setup.recipe, "pyramid", False) or layout.narrow or not layout.coarse:
            return
        geometry = readings.window().geometry(readings.geometry)
        whole = replace(unread(geometry, layout.column, self.settings), overview=())
        level = thick_slices(whole)
        if (
            not level
            or not is_sparse(whole)
            or layout.coarse.shape[-1] < 0.45 * level.grid.shape[-1]
        ):
            return
        window = readings.window(bins=level.window.bins)
        shape = unread(window.geometry(readings.geometry), level.grid, self.settings)
        for kind in Learned, CompactLearned:
            if peak_of(kind, as_level(shape)).total <= room(self.settings):
                units = replace(whole.units, attenuation=setup.image.scale)
                problem = Problem.of(readings.read(window), level.grid, self.settings, units=units)
                start = Layers(list(self.start()), level.grid)
                solver = level_solver(whole, setup.recipe, kind.compact)(
                    replace(problem, blur=setup.blur, overview=()), start, True
                )
                self._images["thick"] = thick_change(solver, start).cpu(), level.grid
                self.spectrum = solver.spectrum.cpu()
                return

    def _calibrated(self) -> Calibration:
        """On the finest bins that fit."""
        readings, settings, device = self.readings, self.asked, self.asked.torch_device()
        for size in range(1, readings.geometry.det_shape[-1] + 1):
            window = readings.window(bins=(size, size))
            grid = coarser(self.layout.column, size * self.layout.column.spacing[-1] * 1.001)
            needed = working_bytes(window.geometry(readings.geometry), grid)
            if Estimate(runtime_bytes(device), *needed).total <= room(self.settings):
                break
        scan = readings.read(window)
        found = calibrate(scan, grid, settings.groups(), device)
        if (gains := found.pixel_gains) is not None:
            gains = Level(window, grid).unbinned(gains.log()[None])[0].exp()
        return replace(found, det_center=found.det_center * window.bins[1], pixel_gains=gains)

    def _overview(self) -> dict[str, _Image]:
        grid, given = self.layout.coarse, self.settings
        assert grid and given.memory_limit
        limit = room(given) + self.layout.overview_bytes()
        settings = Settings(
            seed=given.seed, device=given.device, prior="learned", memory_limit=limit
        )
        scan = self.readings.read(*overview_level(held_of(self.readings), grid))
        problem = Problem.of(scan, grid, settings, blur=box_blur(scan.geometry, grid))
        del scan
        if not problem.data.max() > 0:
            return {}
        problem, large = validation.measured_units(problem), has_levels(grid)
        warm = validation.is_interior(problem) or validation.needs_warm_start(problem)
        recipe = replace(
            Learned.suiting(problem),
            steps=LEVEL_STEPS[not large],
            most_steps=0,
            averaged=2,
            pyramid=large,
            warm=warm,
            unfiltered_steps=2 * self.layout.narrow,
        )
        solver = first_that_fits(as_level(problem))[0](problem, recipe)
        del problem
        image = Layers.of_coarse(solver.solve().cpu(), grid, grid).images[0][0]
        if not self.layout.narrow:
            return {"inner": (image, grid)}
        inner = image * self._taper(grid)
        return {"inner": (inner, grid), "outer": (image.sub_(inner), grid)}

    def _taper(self, coarse: Grid) -> Tensor:
        """`[y, x]`: 1 on the region, and 0 from a coarse voxel within the column's sides."""
        ramps, bounds = [], bounds_of(self.layout.grid)
        for axis in -2, -1:
            at, (low, high) = coarse.positions()[axis], bounds[:, axis]
            beyond = np.maximum(low - at, at - high) / coarse.spacing[axis]
            ramps.append(((TAPER - 1 - beyond) / (TAPER - 2)).clip(0, 1))
        return torch.from_numpy(np.outer(*ramps)).float()

    def _subtract_beside(self, problem: Problem, window: Window) -> None:
        """Projected onto bins, since the coarse voxels' boxes would show on fine pixels."""
        (image, grid), geometry, device = (
            self._images["outer"],
            self.readings.geometry,
            problem.trial_device(),
        )
        size = Level.suiting(geometry, grid).binning
        bins = size if grid.ndim == 3 else 1, size
        spare = [2 * size * (size > 1) for size in bins]
        spans = tuple(
            range(span.start - extra, span.stop + extra + -len(span) % size)
            for span, extra, size in zip(window.spans, spare, bins, strict=True)
        )
        coarse = Window(window.stored, spans, bins, window.flips)
        seen = Projector(coarse.geometry(geometry), grid)(image.to(device)).cpu()
        data, (rows, cols) = problem.data.view(-1, 1, *window.shape), window.shape
        for views in parts(data):
            planes = seen[views].view(-1, 1, *coarse.shape)
            fine = functional.interpolate(planes, scale_factor=bins, mode="bicubic")
            data[views] -= fine[..., spare[0] : spare[0] + rows, spare[1] : spare[1] + cols]

    def _subtract_above_and_below(self, problem: Problem, rows: range) -> None:
        column, rays = self.layout.column, Rays(self.readings.geometry)
        own, size = window_of(problem.grid, column)[0], max(8, problem.grid.shape[0] // 4)
        spans = [(max(0, stop - size), stop) for stop in range(own.start, 0, -size)]
        depth = column.shape[0]
        spans += [(first, min(depth, first + size)) for first in range(own.stop, depth, size)]
        for span in spans:
            seen = rays.pixels_seeing(grid := slices_of(column, *span))[0]
            if seen.start < rows.stop and rows.start < seen.stop:
                x = torch.empty(grid.shape, dtype=torch.float32, device=problem.trial_device())
                Layers(list(self.start()), grid).write(x, 1.0)
                _subtract(problem.data, x, problem.geometry, grid)


def _subtract(data: Tensor, x: Tensor, geometry: Geometry, grid: Grid) -> None:
    projector, size = Projector(geometry, grid), math.ceil(len(data) / GROUPS)
    for first in range(0, len(data), size):
        data[first : first + size] -= projector(x, slice(first, first + size)).cpu()
        advance()
