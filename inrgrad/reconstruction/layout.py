"""How a job is divided: which voxels are solved for finely, which coarsely, and in how many slabs.

It is a matter of geometry and memory alone, so it can be checked before anything is read.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry, Grid
from ..geometry.extent import bounds_of, default_grid, grown, is_upright, slices_of, window_of
from ..geometry.orbits import find_orbits
from ..geometry.rays import Rays
from ..memory import Estimate, capacity, runtime_bytes
from ..preparation.readings import clipped
from ..preparation.selection import Window
from ..problem.levels import Level, coarser
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..representations.base import described_grid, stored_grid
from ..solvers.base import Solver
from ..solvers.cgls import Cgls
from ..solvers.fbp import Fbp, bytes_in_parts, rows_for_fbp
from ..solvers.learned import CompactLearned, Learned
from ..solvers.pdhg import Pdhg
from .plan import allowed, first_that_fits, peak_of, solver_named

TAPER = 4  # coarse voxels around a region, across which the overview hands over to it
_OVERLAP = 4, 16  # slices: what a prior needs, and the most that oblique rays add
_THINNEST = 8  # slices of a slab, but for FBP; its overlap would take most of the time
_COARSE_VOXELS = {2: 1 << 16, 3: 1 << 20}  # that an overview may have, however small the region
_NARROW = 0.6  # of the area: a wider region gains too little from a coarse rest
_USABLE = 0.7  # of a machine's memory, where no limit is given
_SPARE = 25e6, 0.05  # bytes, and a share
_DRAWING = 35_000_000  # bytes that the command's preview takes
_WRITTEN = 24  # slices that the writers hold


class Held(NamedTuple):
    """What a layout must know of a scan."""

    geometry: Geometry
    rows: range  # that can be read
    masked: bool
    resident: int  # bytes that stay in the host's memory

    def window(self) -> Window:
        stored = _stored(self.geometry)
        return Window(stored, (self.rows, range(stored[1])), (1, 1), (False, False))


@dataclass(frozen=True)
class Layout:
    grid: Grid  # that was asked for
    column: Grid  # on its lattice: all that the fine voxels of a slab may be
    coarse: Grid | None  # of the overview, if a part's rays pass through anything else
    narrow: bool  # whether the object goes on beyond the sides of the column
    bounds: tuple[int, ...]  # of the slabs, in slices of `grid`
    solver: type[Solver] | None = None  # of the slabs; the plan chooses that of a single part

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def core(self, index: int) -> Grid:
        return (
            self.grid if len(self) == 1 else slices_of(self.grid, *self.bounds[index : index + 2])
        )

    def solved(self, core: Grid, geometry: Geometry) -> Grid:
        """With its overlap."""
        if self.solver is Fbp or core.ndim == 2:
            return core if self.solver is Fbp else self.column
        own, step = window_of(core, self.column)[0], core.spacing[0]
        radius = max(self.column.extent[1:]) / 2
        below, above = (_overlap(geometry, z, radius, step) for z in bounds_of(core)[:, 0])
        return slices_of(
            self.column, max(0, own.start - below), min(self.column.shape[0], own.stop + above)
        )

    def window(self, solved: Grid, held: Held) -> Window:
        """The pixels that see these voxels."""
        stored, (rows, cols) = _stored(held.geometry), Rays(held.geometry).pixels_seeing(solved)
        spans = clipped(rows, held.rows), clipped(cols if self.narrow else None, range(stored[1]))
        return Window(stored, spans, (1, 1), (False, False))

    def share(self, solved: Grid) -> float:
        return 1.0 if len(self) == 1 else min(0.999, solved.shape[0] / self.column.shape[0])

    def overview_bytes(self) -> int:
        """With its two parts or its thick slices."""
        return 8 * math.prod(self.coarse.shape) if self.coarse else 0

    def description(self) -> dict[str, Any]:
        grids = {name: getattr(self, name) for name in ("grid", "column", "coarse")}
        return {name: grid and described_grid(grid) for name, grid in grids.items()} | {
            "narrow": self.narrow,
            "bounds": list(self.bounds),
            "solver": self.solver and self.solver.name,
        }

    @classmethod
    def stored(cls, content: dict[str, Any]) -> "Layout":
        grids = [content[n] and stored_grid(**content[n]) for n in ("grid", "column", "coarse")]
        solver = content["solver"] and solver_named(content["solver"])
        return cls(
            grids[0], grids[1], grids[2], content["narrow"], tuple(content["bounds"]), solver
        )


def fits_whole(problem: Problem, drawn: bool = False) -> bool:
    """With no loss of quality, and if it is `drawn`, with its preview. It reads no data."""
    settings, (solver, needed) = problem.settings, first_that_fits(problem)
    best = allowed(problem.grid, settings)[0][0]
    kept = solver is best or solver.prior == best.prior == "learned"
    needed = replace(needed, runtime=needed.runtime + _DRAWING * (drawn and needed.runtime > 0))
    return kept and needed.fits(settings.limit(), settings.torch_device())


def obstacle(geometry: Geometry, grid: Grid, settings: Settings) -> str | None:
    """Why the job cannot be divided into slabs, if it cannot."""
    orbits = find_orbits(geometry)
    if grid.ndim == 2:
        return "an image has no slices"
    if isinstance(grid.fov, Tensor):
        return "its grid has a mask"
    if settings.projector != "native":
        return "LEAP takes only a whole volume"
    for name in "materials", "uncertainty", "motion", "metal":
        if getattr(settings, name):
            return f"{name} needs the whole volume"
    if allowed(grid, settings)[0][0] not in (Fbp, Cgls, Pdhg, Learned, CompactLearned):
        return "a network holds the whole volume"
    if not orbits:
        return "the source's path is a helix or free, and not on circles about one axis"
    if settings.method != "fbp" and not is_upright(geometry):
        return "the axis is tilted or on its side, so each row's rays cross many slabs"
    return None


def rows_needed(geometry: Geometry, grid: Grid, settings: Settings) -> range:
    """For a region: those that see it, and those that decide what else its rays cross."""
    rays = Rays(geometry)
    if grid.ndim == 2 or settings.calibrate or not is_upright(geometry):
        return range(rays.rows)
    if settings.method == "fbp":
        rows = rows_for_fbp(geometry, grid)
        return clipped(range(rows.start - 2, rows.stop + 2), range(rays.rows))  # the axis may move
    wide, step, ends = default_grid(geometry), grid.spacing[0], bounds_of(grid)[:, 0]
    radius = max(wide.extent[1:]) / 2
    reach = max(
        step * _overlap(geometry, z, radius, step) + _rise(geometry, z, radius) for z in ends
    )
    height = np.ptp(ends) + 2 * reach
    around = Grid((1, 1, 1), (height, *wide.extent[1:]), (ends.mean(), *wide.center[1:]))
    return clipped(rays.pixels_seeing(around, 2)[0], range(rays.rows))


def lay_out(held: Held, grid: Grid, wide: Grid, settings: Settings, fewest: int = 1) -> Layout:
    """`wide` holds all that the rays pass through. Slabs come in multiples of `fewest`.

    Raises MemoryError if no layout fits.
    """
    solvers: list[type[Solver]] = [Fbp]
    if settings.method == "fbp":
        layout = Layout(grid, grid, None, False, (0, grid.shape[0]), Fbp)
    else:
        layout = _around(held, grid, wide, settings)
        best = allowed(layout.column, settings)[0][0]
        solvers = [Learned, CompactLearned] if best.prior == "learned" else [best]
    cause = obstacle(held.geometry, grid, settings)
    most = max(1, grid.shape[0] // (1 if settings.method == "fbp" else _THINNEST))
    single = bool(cause) or most == 1
    if not single and fewest == 1 and layout.solver:
        single = is_roomy(layout, held, settings)
    elif not single and fewest == 1:
        single = fits_whole(_unread(layout, grid, held, with_room(settings, layout, held)))
    if single:
        require_room(layout, held, settings, cause)
        return layout if _needs_overview(layout, held) else replace(layout, coarse=None)

    def divided(solver: type[Solver], count: int) -> Layout:
        bounds = np.arange(count + 1) * grid.shape[0] // count
        return replace(layout, bounds=tuple(bounds.tolist()), solver=solver)

    def least(solver: type[Solver]) -> int:
        low, high = min(most, max(2, fewest)), most
        while low < high:
            fits = _fits(
                peak(divided(solver, middle := (low + high) // 2), held, settings), settings
            )
            low, high = (low, middle) if fits else (middle + 1, high)
        return min(most, -(-low // fewest) * fewest)

    options = [divided(solver, least(solver)) for solver in solvers]
    layout = min(options, key=lambda o: (not is_roomy(o, held, settings), len(o)))
    layout = layout if is_roomy(layout, held, settings) else options[-1]
    require_room(layout, held, settings)
    return layout if _needs_overview(layout, held) else replace(layout, coarse=None)


def peak(layout: Layout, held: Held, settings: Settings) -> Estimate:
    """That of the slab that needs most, which is one of the outer ones, or of writing."""
    device, peaks = settings.torch_device(), []
    on_host = device.type == "cpu"
    for index in {i % len(layout) for i in (0, 1, -2, -1)}:
        if layout.solver is Fbp:
            own = bytes_in_parts(held.geometry, layout.core(index))
            held_whole = 4 * math.prod(layout.grid.shape) * (on_host and len(layout) == 1)
            peaks.append(Estimate(runtime_bytes(device), own[0], held_whole, *own[2:]))
            continue
        problem = _unread(layout, layout.core(index), held, with_room(settings, layout, held))
        data, volume = 4 * problem.data.numel(), 4 * math.prod(problem.grid.shape)
        own_peak = peak_of(layout.solver, problem) if layout.solver else first_that_fits(problem)[1]
        posing = Estimate(own_peak.runtime, 7 * data // 4 * on_host, 0, volume // 2, 0)
        peaks += [own_peak, posing]
    written = 4 * _WRITTEN * math.prod(layout.grid.shape[1:]) * (on_host and layout.grid.ndim == 3)
    most = max(*peaks, Estimate(runtime_bytes(device), 0, 0, 0, written), key=lambda e: e.total)
    return replace(
        most,
        projections=most.projections + held.resident * on_host,
        volume=most.volume + layout.overview_bytes() * on_host,
    )


def is_roomy(layout: Layout, held: Held, settings: Settings) -> bool:
    return _fits(peak(layout, held, settings), settings)


def require_room(layout: Layout, held: Held, settings: Settings, cause: str | None = None) -> None:
    try:
        peak(layout, held, settings).require_within(settings.limit(), settings.torch_device())
    except MemoryError as error:
        if cause or len(layout) == 1:
            raise MemoryError(undividable(error, cause) if cause else str(error)) from None
        slices = max(np.diff(layout.bounds))
        raise MemoryError(
            f"in slabs of {slices} slice{'s' * int(slices > 1)} {error}; or choose a region"
        ) from None


def undividable(error: MemoryError, cause: str) -> str:
    return f"{error}. It cannot be divided into slabs, since {cause}"


def with_room(settings: Settings, layout: Layout, held: Held) -> Settings:
    """For a part, whose data are calibrated, and which shares the memory with the overview."""
    on_host = settings.torch_device().type == "cpu"
    left = room(settings) - (held.resident + layout.overview_bytes()) * on_host
    return replace(settings, memory_limit=max(1, left), calibrate=None)


def room(settings: Settings) -> int:
    return settings.limit() or int(_USABLE * capacity(settings.torch_device()))


def unread(geometry: Geometry, grid: Grid, settings: Settings, masked: bool = False) -> Problem:
    """A problem with no data, of which to predict the memory."""
    data = torch.empty(geometry.shape, device="meta")
    return Problem(geometry, data, grid, settings, mask=data.bool() if masked else None)


def as_level(problem: Problem) -> Problem:
    """For predicting its memory with no sub-voxels."""
    return replace(problem, share=1e-9)


def overview_level(held: Held, coarse: Grid) -> tuple[Window, int]:
    """Its pixels, and its most views."""
    size = Level.suiting(held.geometry, coarse).binning
    window = replace(held.window(), bins=(min(size, len(held.rows)), size))
    return window, 2 * max(coarse.shape[-2:])


def _around(held: Held, grid: Grid, wide: Grid, settings: Settings) -> Layout:
    """As a single part."""
    wanted = math.prod(grid.shape[-2:]) * (grid.ndim == 2 or grid.shape[0] + 2 * _OVERLAP[0])
    coarse = _coarse(held, wide, min(grid.spacing[-2:]), wanted, settings)
    outer, near = bounds_of(wide), bounds_of(grid) + np.outer([-TAPER, TAPER], coarse.spacing)
    low, high = np.maximum(near[0], outer[0]), np.minimum(near[1], outer[1])
    narrow = bool(np.prod((high - low).clip(0)[-2:]) < _NARROW * math.prod(wide.extent[-2:]))
    whole = slice(grid.ndim - 2 if narrow else None)
    low[whole], high[whole] = outer[:, whole]
    column = grown(grid, low, high)
    if not narrow and grid.fov is None and isinstance(wide.fov, str):
        corner = np.abs(bounds_of(grid) - column.center).max(0)[-2:]
        inside = np.hypot(*corner) < min(column.extent[-2:]) / 2
        column = replace(column, fov="cylinder") if inside else column
    return Layout(
        grid, replace(column, fov=None) if narrow else column, coarse, narrow, (0, grid.shape[0])
    )


def _coarse(held: Held, wide: Grid, side: float, wanted: int, settings: Settings) -> Grid:
    """The finest overview that fits, and costs little beside the `wanted` voxels."""
    device, most = (
        settings.torch_device(),
        max(_COARSE_VOXELS[wide.ndim], 1.5 * wanted / 2**wide.ndim),
    )
    free = room(settings) - runtime_bytes(device) - held.resident * (device.type == "cpu")
    own = Settings(prior="learned", preset="fast", device=settings.device)
    own = replace(own, memory_limit=max(1, free + runtime_bytes(device)))
    for step in itertools.count():
        grid = coarser(wide, 1.02 * side * (2 + step % 2) * 2 ** (step // 2), fewest=1)
        if (count := math.prod(grid.shape)) <= 4096:
            break
        if count <= min(most, free / 32):
            window, views = overview_level(held, grid)
            geometry = window.geometry(held.geometry).select(slice(views))
            if fits_whole(as_level(unread(geometry, grid, own, held.masked))):
                break
    return grid


def _needs_overview(layout: Layout, held: Held) -> bool:
    if layout.solver is Fbp or layout.narrow or layout.grid.ndim == 2:
        return layout.narrow
    poses, first = held.geometry.poses(), layout.solved(layout.core(0), held.geometry)
    level = poses.parallel and not poses.source[:, 2].any() and not poses.col_step[:, 2].any()
    return not level and (len(layout) > 1 or first.shape != layout.column.shape)


def _unread(layout: Layout, core: Grid, held: Held, settings: Settings) -> Problem:
    solved = layout.solved(core, held.geometry)
    problem = unread(
        layout.window(solved, held).geometry(held.geometry), solved, settings, held.masked
    )
    return replace(problem, overview=(), share=layout.share(solved))


def _fits(needed: Estimate, settings: Settings) -> bool:
    """With something to spare, since the heap grows from slab to slab."""
    return needed.total + _SPARE[0] + _SPARE[1] * (needed.total - needed.runtime) <= room(settings)


def _overlap(geometry: Geometry, z: float, radius: float, step: float) -> int:
    return _OVERLAP[0] + min(_OVERLAP[1], round(_rise(geometry, z, radius / 2) / step))


def _rise(geometry: Geometry, z: float, radius: float) -> float:
    """How far a ray that meets the axis at this height climbs within the `radius`, in mm."""
    poses = geometry.poses()
    heights = poses.source[:, 2] - (0 if poses.parallel else z)
    return radius * float((np.abs(heights) / np.hypot(*poses.source[:, :2].T).clip(1e-9)).max())


def _stored(geometry: Geometry) -> tuple[int, ...]:
    return (1, *geometry.det_shape)[-2:]
