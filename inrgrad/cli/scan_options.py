"""The argument and options that say which scan to read and how. Commands share them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from ..io import Reading, Report
    from ..scan import Scan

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


def open_scan(path: Path, **options: Any) -> "tuple[Scan, Report]":
    """The scan that these options of `start_reading` ask for, and how it was read."""
    return start_reading(path, **options).load()


def start_reading(
    path: Path,
    views: int | None = None,
    rows: str | None = None,
    cols: str | None = None,
    binning: int = 1,
    center: str | None = None,
    reverse: bool | None = None,
    remove_rings: bool = False,
) -> "Reading":
    row_span, col_span, column = _span("--rows", rows), _span("--cols", cols), _column(center)
    from ..io import Reading

    return Reading(path, views, row_span, col_span, binning, column, reverse, remove_rings)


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
