"""Pictures: a volume's central slices beside the loss curve, and images side by side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import AxesImage

from ...geometry import Grid
from ..verification import Evidence
from .atomic import atomic_write
from .evidence import draw_evidence
from .findings import count_panels, draw_findings
from .results import Moved
from .volumes import Planes, Slabs, planes

_MOST_PIXELS = 1024  # along a side of a drawn slice
_PANEL = 4.2  # inches
_SLIVER = 8  # a slice longer than this many times its width is stretched, or it would not show


@dataclass(frozen=True)
class Section:
    """A slice through a grid. `axes` are the grid's axes along its rows and its columns."""

    values: np.ndarray
    axes: tuple[int, int]
    title: str


class CentralSlices:
    """Keeps the central slice across each axis while a volume's planes go by."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        pairs = [(1, 2), (0, 2), (0, 1)] if grid.ndim == 3 else [(0, 1)]
        self.sections = [self._blank(rows, cols) for rows, cols in pairs]

    def watch(self, slices: Planes) -> Planes:
        """`slices`, unchanged."""
        for z, plane in enumerate(slices):
            if z == math.prod(self.grid.shape[:-2]) // 2:
                self.sections[0].values[:] = plane
            if self.grid.ndim == 3 and z < self.grid.shape[0]:  # later times follow the first
                self.sections[1].values[z] = plane[plane.shape[0] // 2]
                self.sections[2].values[z] = plane[:, plane.shape[1] // 2]
            yield plane

    def draw(
        self,
        file: BinaryIO,
        title: str,
        losses: Sequence[float] = (),
        evidence: Evidence | None = None,
        facts: Mapping[str, Any] = {},
        residual: np.ndarray | None = None,
        moved: Moved | None = None,
    ) -> None:
        """Write a PNG. The checks' `evidence`, or a calibration among the record's `facts`, get a
        second row. The `residual` is in units of the noise."""
        findings, held_out = facts.get("calibration"), facts.get("quality", {}).get("held_out")
        count = len(self.sections) + bool(len(losses)) + (residual is not None) + bool(held_out)
        count += moved is not None
        below = 4 if evidence else count_panels(findings) if findings else 0
        figure = _figure(max(count, below), 2 if below else 1, title)
        top: FigureBase = figure
        if below:
            top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
        if evidence:
            draw_evidence(bottom, evidence)
        elif findings:
            draw_findings(bottom, findings)
        panels = list(top.subplots(1, count, squeeze=False)[0])
        window = _window([section.values for section in self.sections])
        for panel, section in zip(panels, self.sections, strict=False):
            image = draw_section(panel, self.grid, section, window)
        top.colorbar(image, ax=panels[: len(self.sections)], label="1/mm", shrink=0.8)
        rest = iter(panels[len(self.sections) :])
        if moved:
            _draw_motion(next(rest), self.grid, moved, window)
        if len(losses):
            (panel := next(rest)).plot(np.arange(1, len(losses) + 1), losses, linewidth=1)
            panel.set(xlabel="step", title="loss", yscale="log" if min(losses) > 0 else "linear")
        if residual is not None:
            panel, limit = next(rest), max(4.0, float(np.percentile(np.abs(residual), 99.5)))
            image = panel.imshow(
                _thinned(residual), "RdBu_r", vmin=-limit, vmax=limit, aspect="auto"
            )
            rows = "view" if self.grid.ndim == 2 else "row, in the worst view"
            panel.set(
                title="residual over the noise", xticks=[], yticks=[], xlabel="column", ylabel=rows
            )
            top.colorbar(image, ax=panel, shrink=0.8)
        if held_out:
            (panel := next(rest)).bar(list(held_out), [100 * e for e in held_out.values()])
            panel.set(title="error on held-out views", ylabel="%")
        figure.savefig(file, format="png")

    def _blank(self, rows: int, cols: int) -> Section:
        grid, title = self.grid, ""
        if grid.ndim == 3:
            across = 3 - rows - cols
            title = f"{'zyx'[across]} = {grid.positions()[across][grid.shape[across] // 2]:.4g} mm"
        return Section(np.zeros((grid.shape[rows], grid.shape[cols]), "f4"), (rows, cols), title)


def _draw_motion(panel: Axes, grid: Grid, moved: Moved, window: tuple[float, float]) -> None:
    axes, title = (0, grid.ndim - 1), f"at time {moved.time:.4g}, with arrows from the start"
    draw_section(panel, grid, Section(moved.image, axes, title), window)
    some = tuple(slice(size // 28, None, 1 + size // 14) for size in moved.image.shape)
    up, across = (grid.positions()[axis][own] for axis, own in zip(axes, some, strict=True))
    solid = moved.image[some] > window[0] + 0.1 * (window[1] - window[0])
    arrows = np.ma.masked_where(~solid[..., None].repeat(2, -1), moved.displacement[some])
    panel.quiver(
        across,
        up,
        arrows[..., 1],
        arrows[..., 0],
        color="orange",
        angles="xy",
        scale_units="xy",
        scale=1,
    )


def save_preview(
    path: Path,
    grid: Grid,
    slabs: Slabs,
    title: str,
    *,
    overwrite: bool,
    evidence: Evidence | None = None,
) -> None:
    """Draw the central slices of a volume that is not itself saved."""
    central = CentralSlices(grid)
    for _ in central.watch(planes(grid, slabs)):
        pass
    with atomic_write(path, overwrite=overwrite) as file:
        central.draw(file, title, evidence=evidence)


def draw_comparison(
    file: BinaryIO, images: Mapping[str, np.ndarray], windows: Mapping[str, tuple[float, float]]
) -> None:
    """Write a PNG with a column for each `[y, x]` image and a row for each grey scale."""
    figure = Figure(figsize=(3.2 * len(images), 3.3 * len(windows)), dpi=120, layout="constrained")
    rows = figure.subplots(len(windows), len(images), squeeze=False)
    for row, (label, (low, high)) in zip(rows, windows.items(), strict=True):
        row[0].set_ylabel(f"{label}: {low:g} to {high:g} /mm")
        for panel, image in zip(row, images.values(), strict=True):
            panel.imshow(image, cmap="gray", vmin=low, vmax=high, origin="lower")
            panel.set(xticks=[], yticks=[])
    for panel, title in zip(rows[0], images, strict=True):
        panel.set_title(title)
    figure.savefig(file, format="png")


def _figure(cols: int, rows: int, title: str) -> Figure:
    # A bare Figure needs no display, and leaves pyplot's state alone.
    figure = Figure(figsize=(_PANEL * cols + 1, _PANEL * rows + 0.3), dpi=120, layout="constrained")
    # A file's name may hold dollar signs, or bytes that are not text.
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure


def draw_section(
    panel: Axes, grid: Grid, section: Section, window: tuple[float, float]
) -> AxesImage:
    """Draw a slice in mm, with both coordinates growing away from the lower left corner."""
    rows, cols = section.axes
    names = "zyx"[-grid.ndim :]
    left, right, bottom, top = (
        grid.center[axis] + side * grid.extent[axis] / 2
        for axis in (cols, rows)
        for side in (-1, 1)
    )
    ratio = grid.extent[rows] / grid.extent[cols]
    panel.set(title=section.title, xlabel=f"{names[cols]} (mm)", ylabel=f"{names[rows]} (mm)")
    return panel.imshow(
        _thinned(section.values),
        cmap="gray",
        vmin=window[0],
        vmax=window[1],
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="equal" if 1 / _SLIVER <= ratio <= _SLIVER else "auto",
    )


def _thinned(values: np.ndarray) -> np.ndarray:
    rows, cols = (math.ceil(size / _MOST_PIXELS) for size in values.shape)
    return values[::rows, ::cols]


def _window(images: Sequence[np.ndarray]) -> tuple[float, float]:
    """A grey scale that a few extreme voxels do not flatten."""
    values = np.concatenate([_thinned(image).ravel() for image in images])
    low, high = np.percentile(values, [0.5, 99.9])
    if low == high:
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + (abs(low) or 1))
