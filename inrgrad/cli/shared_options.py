"""The options of every command that computes a volume."""

from pathlib import Path
from typing import Annotated

import typer

Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="The volume: .tif, .nrrd, .nii, .nii.gz or .npy. Other files go beside it.",
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
Device = Annotated[
    str | None,
    typer.Option(
        metavar="cpu|cuda[:N]", help="Where to compute. By default a GPU, if there is one."
    ),
]
