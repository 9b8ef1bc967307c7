"""`inrgrad render`: a stored model, sampled again."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .console import progress, say
from .grid_options import GridFlags, Region, voxels
from .shared_options import Device, Output, Overwrite, ValueFlags

if TYPE_CHECKING:
    from ..geometry import Grid
    from ..io.output.results import Outputs
    from ..reconstruction.result import Reconstruction


def render(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A .model.safetensors file, or a checkpoint.")
    ],
    output: Output,
    overwrite: Overwrite = False,
    device: Device = None,
    *,
    flags: GridFlags,
    values: ValueFlags,
    region: Region = None,
) -> None:
    """Sample a stored model at any resolution, or in any region."""
    from ..io.output.results import Outputs
    from ..reconstruction import load_model

    outputs = Outputs(output, overwrite, encoding=values.encoding())
    outputs.check_names(model, model=False)
    result = load_model(model, device=device)
    grid = flags.apply(result.grid, region)
    say(f"grid: {voxels(grid)}")
    save(result, outputs, grid)


def save(result: "Reconstruction", outputs: "Outputs", grid: "Grid | None" = None) -> None:
    with progress("slice", shown=result.grid.ndim == 3) as update:
        written = result.save(
            outputs.volume,
            grid=grid,
            overwrite=outputs.overwrite,
            progress=lambda done, total: update(done, total, None),
            **vars(outputs.encoding),
        )
    for path in written:
        say(f"wrote {path}")
