"""The options of every command that computes a volume."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ..io.output.encoding import Encoding

Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="The volume: .tif, .nrrd, .nii, .nii.gz, .npy or .ome.zarr; or a file a slice, as "
        "s_%04d.tif or s_%04d.dcm. Other files go beside it.",
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
Device = Annotated[
    str | None,
    typer.Option(
        metavar="cpu|cuda[:N]", help="Where to compute. By default a GPU, if there is one."
    ),
]


def _value(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Values")


@dataclass(frozen=True)
class ValueFlags:
    dtype: Annotated[str | None, _value("The numbers in the file.", "float32|uint16")] = None
    window: Annotated[str | None, _value("What 0 and 65535 stand for, in 1/mm or HU.", "LO:HI")] = (
        None
    )
    water: Annotated[
        float | None, _value("Water's attenuation in 1/mm, for Hounsfield units.", "MU")
    ] = None

    def encoding(self) -> "Encoding":
        from ..io.output.encoding import Encoding

        if self.window is None:
            return Encoding(self.dtype, None, self.water)
        try:
            low, high = map(float, self.window.split(":"))
        except ValueError:
            raise ValueError(
                f"--window needs two numbers such as 0:0.08, got {self.window!r}"
            ) from None
        return Encoding(self.dtype, (low, high), self.water)
