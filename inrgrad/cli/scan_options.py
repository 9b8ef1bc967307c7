"""The argument and options that say which scan to read and how. Commands share them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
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
SkipViews = Annotated[
    str | None,
    typer.Option(
        metavar="N,START:STOP,...",
        help="Leave out these views, counted from 0.",
        rich_help_panel=_PANEL,
    ),
]
Roll = Annotated[
    float | None,
    typer.Option(
        metavar="DEGREES",
        help="How far the top of the rotation axis leans towards the higher columns.",
        rich_help_panel=_PANEL,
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
    skip_views: SkipViews = None
    roll: Roll = None

    def start(self, path: Path) -> "Reading":
        spans = {"rows": _span("--rows", self.rows), "cols": _span("--cols", self.cols)}
        options: dict[str, Any] = vars(self) | spans | {"center": _column(self.center)}
        options["skip_views"] = _views(self.skip_views or "")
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


def _views(text: str) -> Iterable[int]:
    runs = []
    for part in re.findall(r"[^,;\s]+", text):
        found = re.fullmatch(r"([0-9]+)(?::([0-9]+))?", part)
        run = found and range(int(found[1]), int(found[2] or int(found[1]) + 1))
        if not run:
            raise typer.BadParameter(
                f"expected views such as 3,17,40:45, which ends with view 44, got {part!r}",
                param_hint="--skip-views",
            )
        runs.append(run)
    return chain(*runs)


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
