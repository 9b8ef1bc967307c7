"""`inrgrad render`: a trained model, sampled again."""

from pathlib import Path
from typing import Annotated

import typer

from .console import say
from .grid_options import Region, Shape, VoxelSize, check_spelling, cropped, resampled, voxels
from .shared_options import Device, Output, Overwrite


def render(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A .model.safetensors file, or a checkpoint.")
    ],
    output: Output,
    overwrite: Overwrite = False,
    device: Device = None,
    shape: Shape = None,
    voxel_size: VoxelSize = None,
    region: Region = None,
) -> None:
    """Sample a trained model at any resolution, or in any region."""
    check_spelling(shape, voxel_size)
    from ..io.output.results import Outputs
    from ..reconstruction import Settings
    from ..reconstruction.model_file import load_field
    from .saving import save_volume

    outputs = Outputs(output, overwrite)
    outputs.check_names(model, model=False)
    field = load_field(model).to(Settings(device=device).torch_device())
    if region is None:
        grid = resampled(field.grid, shape, voxel_size)
    else:
        grid = cropped(field.grid, region, shape, voxel_size)
    outputs.check_room(grid)
    say(f"grid: {voxels(grid)}")
    save_volume(outputs, grid, field.slabs(grid), {"command": "render", "model": str(model)})
