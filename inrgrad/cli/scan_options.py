"""The argument and options that say which scan to read and how. Commands share them."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from ..io import Reading

_PANEL = "Scan"

ScanPath = Annotated[
    Path,
    typer.Argument(
        metavar="SCAN", help="The scanner's folder, or the file that describes the scan."
    ),
]
Views = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="Keep N evenly spread views, from the first.",
        rich_help_panel=_PANEL,
    ),
]
Rows = Annotated[
    str | None,
    typer.Option(
        metavar="START:STOP", help="Read only these detector rows.", rich_help_panel=_PANEL
    ),
]
Cols = Annotated[
    str | None,
    typer.Option(
        metavar="START:STOP", help="Keep only these detector columns.", rich_help_panel=_PANEL
    ),
]
Binning = Annotated[
    int,
    typer.Option(min=1, metavar="N", help="Average N x N pixels into one.", rich_help_panel=_PANEL),
]
Center = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN|auto",
        help="The column that sees the rotation axis, before cropping and binning. "
        "By default it is the file's, or else found from the data.",
        rich_help_panel=_PANEL,
    ),
]
Reverse = Annotated[
    bool | None,
    typer.Option(
        "--reverse/--no-reverse",
        help="Turn the other way than the file says, or as it says whatever the data suggest.",
        show_default=False,
        rich_help_panel=_PANEL,
    ),
]
RemoveRings = Annotated[
    bool,
    typer.Option(
        "--remove-rings", help="Remove the stripes that make rings.", rich_help_panel=_PANEL
    ),
]


@dataclass(frozen=True)
class ScanFlags:
    views: Views = None
    rows: Rows = None
    cols: Cols = None
    binning: Binning = 1
    center: Center = None
    reverse: Reverse = None
    remove_rings: RemoveRings = False

    def start(self, path: Path) -> "Reading":
        spans = {"rows": _span("--rows", self.rows), "cols": _span("--cols", self.cols)}
        options: dict[str, Any] = vars(self) | spans | {"center": _column(self.center)}
        from ..io import Reading

        return Reading(path, **options)


def _span(option: str, text: str | None) -> slice | None:
    if text is None:
        return None
    try:
        if ":" not in text:
            return slice(int(text), int(text) + 1 or None)
        start, stop = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise typer.BadParameter(
            f"expected START:STOP such as 100:200, or one index, got {text!r}", param_hint=option
        ) from None
    return slice(start, stop)


def _column(text: str | None) -> float | Literal["auto"] | None:
    if text is None:
        return None
    if text.strip().lower() == "auto":
        return "auto"
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise typer.BadParameter(
            f"expected a column such as 295.5, or auto, got {text!r}", param_hint="--center"
        ) from None
