"""Whether a job is divided, and the run that does it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ..calibration.findings import Calibration
from ..geometry import Grid
from ..geometry.extent import default_grid
from ..io.output.tensor_file import TensorFile
from ..preparation.coverage import support_grid
from ..preparation.readings import Readings
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..scan import Scan
from . import validation
from .checkpoint import Checkpoint
from .fitting import grid_of_run
from .identity import GridChoice, Identity
from .layout import Held, Layout, fits_whole, is_roomy, lay_out, obstacle, require_room, undividable
from .part_run import RegionRun
from .parts import Parts, held_of
from .plan import first_that_fits
from .slab_run import SlabRun


def is_divided(stored: TensorFile) -> bool:
    return "layout" in stored.content


def solves_rest_coarsely(grid: Grid, settings: Settings) -> bool:
    """Whether a region is solved as a part. Otherwise it is only a grid."""
    plain = (
        settings.materials or settings.motion or settings.metal or settings.projector != "native"
    )
    return not plain and (grid.ndim == 3 or settings.method != "fbp")


def needs_slabs(problem: Problem, held: Held) -> bool:
    """On its own grid. Raises MemoryError if it fits in no way. It reads no data."""
    if fits_whole(problem, drawn=not problem.lent):
        return False
    settings, needed = problem.settings, first_that_fits(problem)[1]
    cause = obstacle(problem.geometry, problem.grid, settings)
    try:
        if not cause:
            layout = lay_out(held, problem.grid, problem.grid, settings)
            # A job that only its preview takes over the limit is not refused for that.
            return not fits_whole(problem) or is_roomy(layout, held, settings)
        needed.require_within(settings.limit(), settings.torch_device())
    except MemoryError as error:
        if cause:
            raise MemoryError(undividable(error, cause)) from None
        if not needed.fits(settings.limit(), settings.torch_device()):
            raise
    return False  # a lesser solver fits


def outgrows(scan: Scan, grid: Grid, settings: Settings, lent: bool) -> bool:
    """Whether it needs slabs, once it has the voxels that its rays pass through."""
    problem = Problem.of(scan, grid, settings, lent=lent)
    if settings.method != "fbp":
        if fits_whole(replace(problem, grid=support_grid(scan, grid)), drawn=not lent):
            return False
        if fits_whole(problem, drawn=not lent):  # so the support decides, which takes a trial
            problem = replace(problem, grid=validation.chosen_support(problem))
    rows = range((1, *scan.geometry.det_shape)[-2])
    held = Held(scan.geometry, rows, scan.mask is not None, scan.projections.nbytes * lent)
    return needs_slabs(problem, held)


def divided_if_better(
    scan: Scan, choice: GridChoice, settings: Settings, checkpoint: Checkpoint | None
) -> RegionRun | SlabRun | None:
    """For a scan that the caller holds."""
    if not outgrows(scan, choice.make(), settings, lent=True):
        return None
    with suppress(MemoryError):  # the plan then says what the whole would need
        return divided_run(Readings.of(scan), choice, settings, checkpoint)
    return None


def divided_run(
    readings: Readings,
    choice: GridChoice,
    settings: Settings,
    checkpoint: Checkpoint | None,
    assumed: Sequence[str] = (),
    given: Calibration | None = None,
    ranks: int = 1,
    window: Sequence[float] | None = None,
) -> RegionRun | SlabRun:
    """Settle the grid and the layout, and refuse another run's checkpoint. It does not communicate.

    `window` is that of a volume of whole numbers, in mm⁻¹.
    """
    sketch, held = readings.sketch, held_of(readings)
    identity = Identity(sketch, choice, settings, assumed) if checkpoint else None
    grid = grid_of_run(choice, identity, checkpoint, settings, given)
    if checkpoint and checkpoint.stored:
        layout = Layout.stored(checkpoint.stored.content["layout"])
        require_room(layout, held, settings)
    else:
        wide = grid if settings.method == "fbp" else _wide(readings, grid, choice, settings)
        layout = lay_out(held, grid, wide, settings, 1 if settings.automatic else ranks)
        if len(layout) > 1 and ranks > 1:
            layout = lay_out(held, grid, wide, settings, ranks)
    parts = Parts(readings, layout, settings, given)
    if layout.solver:
        return SlabRun(parts, checkpoint, identity, window)
    return RegionRun(parts, checkpoint, identity)


def _wide(readings: Readings, grid: Grid, choice: GridChoice, settings: Settings) -> Grid:
    """All that the rays pass through."""
    sketch = readings.sketch
    rough = Problem.of(sketch, default_grid(sketch.geometry), Settings(device=settings.device))
    if sketch.projections.max() > 0 and validation.floor_of(validation.measured_units(rough)):
        raise ValueError(
            "the line integrals have both signs, and slabs and regions allow no negative voxel; "
            "use the method fbp, or solve the whole volume with more memory or larger voxels"
        )
    if not choice.options.get("region"):
        return validation.chosen_support(replace(rough, grid=grid))
    return support_grid(sketch, default_grid(readings.window().geometry(readings.geometry)))
