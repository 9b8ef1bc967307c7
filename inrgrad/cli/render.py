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

Time = Annotated[
    str | None,
    typer.Option(
        metavar="T|FIRST:LAST:COUNT", help="Of a moving object: one time, or a series in one file."
    ),
]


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
    time: Time = None,
) -> None:
    """Sample a stored model at any resolution, or in any region."""
    from ..io.output.results import Outputs
    from ..reconstruction import load_model

    times = _times(time)
    outputs = Outputs(
        output,
        overwrite,
        encoding=values.encoding(),
        times=times if isinstance(times, tuple) else None,
    )
    outputs.check_names(model, model=False)
    result = load_model(model, device=device)
    grid = flags.apply(result.grid, region)
    say(f"grid: {voxels(grid)}")
    save(result, outputs, grid, times)


def _times(text: str | None) -> float | tuple[float, ...] | None:
    if text is None:
        return None
    try:
        if ":" not in text:
            return float(text.replace(",", "."))
        *ends, count = text.split(":")
        first, last = (float(end.replace(",", ".")) for end in ends)
        if int(count) > 1 and first < last:
            return tuple(
                first + (last - first) * step / (int(count) - 1) for step in range(int(count))
            )
    except ValueError:
        pass
    raise ValueError(
        f"--time needs a time such as 0.5, or FIRST:LAST:COUNT such as 0:1:11, got {text!r}"
    )


def save(
    result: "Reconstruction",
    outputs: "Outputs",
    grid: "Grid | None" = None,
    time: float | tuple[float, ...] | None = None,
) -> None:
    with progress("slice", shown=result.grid.ndim == 3) as update:
        written = result.save(
            outputs.volume,
            grid=grid,
            time=time,
            overwrite=outputs.overwrite,
            progress=lambda done, total: update(done, total, None),
            **vars(outputs.encoding),
        )
    for path in written:
        say(f"wrote {path}")
