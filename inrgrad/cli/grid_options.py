"""The options that choose the voxels, starting from a scan's or a model's own grid."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from .console import by

if TYPE_CHECKING:
    from ..geometry import Grid

_Number = TypeVar("_Number", int, float)
_PANEL = "Grid"
_MOST_VOXELS = 2**17  # along a side: twice the widest detector that a reader admits

Shape = Annotated[
    str | None,
    typer.Option(
        metavar="[Z,]Y,X|N",
        help="Voxels along each axis, or N across a slice with the rest in proportion.",
        rich_help_panel=_PANEL,
    ),
]
VoxelSize = Annotated[
    str | None,
    typer.Option(
        metavar="MM|[Z,]Y,X",
        help="The voxel's size in mm. Alone, it and --shape each keep the region that is covered.",
        rich_help_panel=_PANEL,
    ),
]
Region = Annotated[
    str | None,
    typer.Option(
        metavar="[Z0:Z1,]Y0:Y1,X0:X1",
        help="Only this box, in mm. An empty end is the whole's; one number is one slice.",
        rich_help_panel=_PANEL,
    ),
]


def join_spaced_numbers(arguments: Sequence[str]) -> list[str]:
    """Reads `--shape 64 128 128` as `--shape 64,128,128`, which typer can take."""
    joined: list[str] = []
    for word in arguments:
        if joined[-2:-1] in (["--shape"], ["--voxel-size"]) and re.fullmatch(r"[\d.]+,?", word):
            joined[-1] = f"{joined[-1].rstrip(',')},{word}"
        else:
            joined.append(word)
    return joined


@dataclass(frozen=True)
class GridFlags:
    shape: Shape = None
    voxel_size: VoxelSize = None

    def __post_init__(self) -> None:
        self.numbers()  # a slip is refused before the scan is read

    def numbers(self) -> dict[str, Sequence[float] | None]:
        return {
            "shape": _numbers("--shape", self.shape, int) or None,
            "voxel_size": _numbers("--voxel-size", self.voxel_size, float) or None,
        }

    def apply(self, grid: "Grid", region: str | None = None) -> "Grid":
        if region is None:
            return resampled(grid, self.shape, self.voxel_size)
        return cropped(grid, region, self.shape, self.voxel_size)

    def of_scan(self, whole: "Grid", region: str | None) -> "Grid":
        """Whole slices keep the field of view, beyond which a scan shows nothing."""
        if region is None:
            return self.apply(whole)
        grid = cropped(whole, region, self.shape, self.voxel_size, "the scan's volume")
        open_ends = all(span.replace(" ", "") == ":" for span in region.split(",")[-2:])
        return replace(grid, fov=whole.fov) if open_ends else grid


def voxels(grid: "Grid") -> str:
    return f"{by(grid.shape)} voxels of {by(grid.spacing)} mm"


def resampled(grid: "Grid", shape: str | None, voxel_size: str | None) -> "Grid":
    """`grid` with these options, about the same centre."""
    from ..geometry import Grid

    counts, steps = _numbers("--shape", shape, int), _numbers("--voxel-size", voxel_size, float)
    if not counts and not steps:
        return grid
    for option, values in (("--shape", counts), ("--voxel-size", steps)):
        if len(values) not in (0, 1, grid.ndim):
            raise _wrong_count(option, len(values), grid, "one or ")
    extent = grid.extent
    if len(counts) == 1:
        scale = max(extent[-2:]) / counts[0]
        counts = _counts(extent, [scale] * grid.ndim)
        steps = steps or [scale]
    steps = steps * grid.ndim if len(steps) == 1 else steps
    counts = counts or _counts(extent, steps)
    steps = steps or [length / count for length, count in zip(extent, counts, strict=True)]
    if max(counts) > _MOST_VOXELS:
        raise ValueError(
            f"a grid of {by(counts)} voxels is too large: a side may have {_MOST_VOXELS:,}. "
            f"The region measures {by(extent)} mm, and --voxel-size is in mm too"
        )
    return Grid(counts, steps, grid.center, grid.fov if isinstance(grid.fov, str) else None)


def cropped(
    grid: "Grid", region: str, shape: str | None, voxel_size: str | None, whole: str = "the model"
) -> "Grid":
    """A grid on the box `region`, by default with the voxels of `grid`."""
    from ..geometry import Grid

    if shape and voxel_size:
        raise ValueError("--region, --shape and --voxel-size contradict each other; give two")
    spans = region.split(",")
    if len(spans) != grid.ndim:
        raise _wrong_count("--region", len(spans), grid)
    boxes = [_bounds(span.strip(), grid, axis, whole) for axis, span in enumerate(spans)]
    lengths = [high - low or step for (low, high), step in zip(boxes, grid.spacing, strict=True)]
    box = Grid([1] * grid.ndim, lengths, [(low + high) / 2 for low, high in boxes], fov=None)
    if not shape and not voxel_size:
        voxel_size = ",".join(map(repr, grid.spacing))
    filled = resampled(box, shape, voxel_size)
    counts = [n if high > low else 1 for n, (low, high) in zip(filled.shape, boxes, strict=True)]
    return Grid(counts, filled.spacing, filled.center, fov=None)


def _bounds(span: str, grid: "Grid", axis: int, whole: str) -> tuple[float, float]:
    own = [grid.center[axis] + side * grid.extent[axis] / 2 for side in (-1, 1)]
    try:
        ends = zip(span.split(":") if ":" in span else [span, span], own, strict=True)
        low, high = (float(text) if text.strip() else default for text, default in ends)
    except ValueError:
        low = high = math.nan
    if not math.isfinite(high - low) or (":" in span and low >= high):
        raise ValueError(f"--region needs rising ranges in mm such as -5:12.5, got {span!r}")
    if high < own[0] or low > own[1]:
        raise ValueError(
            f"--region {span} misses {whole}, whose {'zyx'[axis - grid.ndim]} runs from "
            f"{own[0]:.6g} to {own[1]:.6g} mm"
        )
    return low, high


def _counts(extent: Sequence[float], steps: Sequence[float]) -> list[int]:
    return [max(1, round(length / step)) for length, step in zip(extent, steps, strict=True)]


def _numbers(option: str, text: str | None, kind: Callable[[str], _Number]) -> list[_Number]:
    if text is None:
        return []
    try:
        values = [kind(word) for word in re.split(r"\s*[,x×]\s*|\s+", text.strip("()[] ").lower())]
    except ValueError:
        values = []
    if not values or not all(1e-12 < value < 1e12 for value in values):
        example = "256 or 100,256,256" if kind is int else "0.5 or 1.0,0.5,0.5 with decimal points"
        raise ValueError(f"{option} needs positive numbers such as {example}, got {text!r}")
    return values


def _wrong_count(option: str, count: int, grid: "Grid", alternative: str = "") -> ValueError:
    axes = ",".join("zyx"[-grid.ndim :])
    return ValueError(
        f"{option} has {count} values, but the volume is {grid.ndim}D; "
        f"give {alternative}{grid.ndim}, in the order {axes}"
    )
