"""`inrgrad convert`: a finished volume, in another format or with other numbers."""

from pathlib import Path
from typing import Annotated

import typer

from .console import progress, say
from .shared_options import Output, Overwrite, ValueFlags


def convert(
    volume: Annotated[
        Path, typer.Argument(metavar="VOLUME", help="One that inrgrad wrote, with its record.")
    ],
    output: Output,
    overwrite: Overwrite = False,
    *,
    values: ValueFlags,
) -> None:
    """Write a finished volume in another format, as 16 bits or in Hounsfield units."""
    from ..io.output.finished import Finished
    from ..io.output.results import Outputs, reported

    source = Finished.of(volume)
    of_patient, grid = source.record["volume"].get("of_patient", False), source.grid
    outputs = Outputs(output, overwrite, of_patient, values.encoding())
    outputs.check_names(volume, model=False)
    outputs.check_room(grid)
    outputs = outputs.settled(grid, source.slabs)
    facts = {"plan": source.record.get("plan"), "command": "convert", "source": str(volume)}
    with progress("slice", shown=grid.ndim == 3) as update:
        slabs = reported(
            source.slabs(), grid.shape[0], lambda done, total: update(done, total, None)
        )
        written = outputs.write(grid, slabs, facts)
    for path in written:
        say(f"wrote {path}")
