"""`inrgrad reconstruct`: its options. job.py does the work."""

from typing import Annotated, Any

import typer

from .grid_options import Shape, VoxelSize, check_spelling
from .scan_options import (
    Binning,
    Center,
    Cols,
    RemoveRings,
    Reverse,
    Rows,
    ScanPath,
    Views,
)
from .shared_options import Device, Output, Overwrite


def _method(text: str, *names: str, **extra: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Method", **extra)


def reconstruct(
    path: ScanPath,
    output: Output,
    overwrite: Overwrite = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue from the checkpoint, if there is one.")
    ] = False,
    checkpoint_every: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="The time between checkpoints.")
    ] = 120,
    device: Device = None,
    memory_limit: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Stay within this much, such as 8GB.")
    ] = None,
    method: Annotated[str, _method("How to reconstruct.", metavar="inr|fbp|cgls|tv")] = "inr",
    steps: Annotated[
        int | None, _method("Iterations. By default the method's own.", min=1, metavar="N")
    ] = None,
    preset: Annotated[
        str, _method("Time against quality.", metavar="fast|default|best|paper")
    ] = "default",
    model: Annotated[str, _method("The network.", metavar="hash|siren|fourier|tcnn")] = "hash",
    projector: Annotated[str, _method("Whose projector.", metavar="native|leap")] = "native",
    prior_weight: Annotated[
        float | None, _method("A factor on the prior's weight, which the data sets.", metavar="W")
    ] = None,
    weighted: Annotated[bool, _method("Trust dark rays less.", "--weighted")] = False,
    seed: Annotated[int, _method("Fixes every random choice.", metavar="N")] = 0,
    shape: Shape = None,
    voxel_size: VoxelSize = None,
    views: Views = None,
    rows: Rows = None,
    cols: Cols = None,
    binning: Binning = 1,
    center: Center = None,
    reverse: Reverse = None,
    remove_rings: RemoveRings = False,
) -> None:
    """Reconstruct a scan into a volume in 1/mm."""
    check_spelling(shape, voxel_size)
    from ..io.output.results import Outputs
    from ..reconstruction import Settings
    from .job import Job
    from .ranks import joined

    reading: dict[str, Any] = {
        "views": views,
        "rows": rows,
        "cols": cols,
        "binning": binning,
        "center": center,
        "reverse": reverse,
        "remove_rings": remove_rings,
    }
    with joined(device) as ranks:
        with ranks.together():
            settings = Settings(
                method=method,
                steps=steps,
                seed=seed,
                preset=preset,
                model=model,
                projector=projector,
                device=ranks.device,
                memory_limit=memory_limit,
                prior_weight=prior_weight,
                weighted=weighted,
            )
        outputs = Outputs(output, overwrite)
        job = Job(path, reading, shape, voxel_size, settings, outputs, resume, checkpoint_every)
        job.run(ranks)
