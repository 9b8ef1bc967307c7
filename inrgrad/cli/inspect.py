"""`inrgrad inspect`: what a scan holds, before time is spent on it."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .console import by, stage_lines
from .grid_options import GridFlags
from .scan_options import ScanFlags, ScanPath
from .shared_options import Overwrite
from .study import scan_name

if TYPE_CHECKING:
    from ..geometry import Geometry, Grid
    from ..io.verification import Evidence
    from ..scan import Scan

# Of the preview: the pixels or voxels along a side, in 2D and 3D, and the views.
_SIDE = {2: 1024, 3: 192}
_VIEWS = {2: 1024, 3: 360}


def inspect(
    path: ScanPath,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.png",
            help="The preview. By default NAME-preview.png in the current folder.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    preview: Annotated[
        bool,
        typer.Option(
            "--preview/--no-preview",
            help="Save a quick reconstruction, and pictures of the checks.",
        ),
    ] = True,
    *,
    voxels: GridFlags,
    flags: ScanFlags,
) -> None:
    """Show what a scan holds, what was assumed and what it will need, and save a preview."""
    from ..geometry.extent import default_grid
    from ..io.output.atomic import check_destination

    if output and (not preview or output.suffix.lower() != ".png"):
        raise ValueError(f"-o names the preview, a .png file, and needs --preview; got {output}")
    output = output or _preview_path(path, overwrite)
    if preview:
        check_destination(output, overwrite=overwrite)
    reading = flags.start(path)
    # Binned as it is read, so that a scan too large for this machine can still be inspected.
    with stage_lines():
        scan, report = reading.load(most_pixels=_SIDE[reading.geometry.ndim])
    geometry = reading.geometry
    grid = voxels.apply(default_grid(geometry))

    _show("scan", [f"{report.path} ({report.format})"])
    _show("read", report.read)
    _show("assumed", report.assumed)
    _show("repaired", report.repairs)
    _show("checked", report.checked)
    _show("geometry", _geometry(geometry))
    low, high = scan.projections.aminmax()
    _show("values", [f"line integrals from {low:.3g} to {high:.3g}"])
    _show("grid", [f"{by(grid.shape)} voxels of {by(grid.spacing)} mm"])
    lines, findings = _coverage(scan, grid)
    _show("coverage", lines)
    _show("memory", _memory(geometry, grid))
    _show("time", _time(scan, geometry, grid))
    for finding in (*report.warnings, *findings):
        warnings.warn(finding, stacklevel=2)
    if preview:
        _show("preview", [_save_preview(scan, grid, reading.evidence, path, output, overwrite)])


def _show(label: str, lines: Sequence[str]) -> None:
    for index, line in enumerate(lines):
        # A file's name may hold bytes that are not text.
        print(f"{'' if index else label:<10}{line.encode(errors='replace').decode()}", flush=True)


def _preview_path(scan: Path, overwrite: bool) -> Path:
    """A name that is free, so that a second look with other options can be compared."""
    name = scan_name(scan)
    paths = (Path(f"{name}-preview{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    return next(path for path in paths if overwrite or not path.exists())


def _geometry(geometry: "Geometry") -> list[str]:
    from ..geometry import CircularBeam, ConeBeam, DivergentBeam
    from ..geometry.orbits import find_orbits

    head = f"{type(geometry).__name__}, {geometry.num_views} views of {by(geometry.det_shape)}"
    if not isinstance(geometry, CircularBeam):
        orbits = find_orbits(geometry)
        path = f"{len(orbits)} circle{'s' * (len(orbits) > 1)}" if orbits else "a free path"
        return [f"{head} pixels", f"a pose for each view, on {path}"]
    lines = [
        f"{head} pixels of {by(geometry.det_spacing)} mm",
        f"angles from {geometry.angles_deg[0]:.6g} to {geometry.angles_deg[-1]:.6g} degrees",
    ]
    if isinstance(geometry, DivergentBeam):
        lines.append(
            f"{geometry.sod:.6g} mm from the source to the axis, {geometry.sdd:.6g} mm to the "
            f"detector: magnified {geometry.sdd / geometry.sod:.4g} times"
        )
    if isinstance(geometry, ConeBeam) and geometry.pitch:
        lines.append(f"a helix of {geometry.pitch:.6g} mm a turn")
    if isinstance(geometry, ConeBeam) and geometry.leans:
        tilt, roll = geometry.tilt_deg, geometry.roll_deg
        lines.append(f"an axis tilted by {tilt:.6g} and rolled by {roll:.6g} degrees")
    if geometry.arc():
        lines.append("a curved detector")
    return lines


def _coverage(scan: "Scan", grid: "Grid") -> tuple[list[str], tuple[str, ...]]:
    from ..preparation.coverage import coverage

    found = coverage(scan, grid)
    sides = {"wider": found.overfills_width, "taller": found.overfills_height}
    larger = " and ".join(word for word, true in sides.items() if true)
    lines = [
        f"{found.seen_by_all:.0%} of the grid is in every view, {found.unseen:.0%} in none",
        f"{found.signal_outside:.0%} of the attenuation is on rays that miss the grid",
        f"the object is {larger} than the detector" if larger else "the object fits the detector",
    ]
    return lines, found.warnings()


def _memory(geometry: "Geometry", grid: "Grid") -> list[str]:
    import torch

    from ..memory import capacity, format_size
    from ..problem.problem import Problem
    from ..problem.settings import Settings
    from ..reconstruction.plan import METHODS, first_that_fits

    unread = torch.empty(geometry.shape, device="meta")
    sizes = {
        m: first_that_fits(Problem(geometry, unread, grid, Settings(m)))[1].total
        for m in ("auto", *METHODS)
    }
    device = Settings().torch_device()
    room = capacity(device)
    advice = ", so reconstruct will work in slabs if it can" if sizes["auto"] > room else ""
    return [
        "predicted: " + ", ".join(f"{name} {format_size(size)}" for name, size in sizes.items()),
        f"the {device.type} has {format_size(room)}{advice}",
    ]


def _time(scan: "Scan", geometry: "Geometry", grid: "Grid") -> list[str]:
    import torch

    from ..preparation.coverage import support_grid
    from ..problem.problem import Problem
    from ..problem.settings import Settings
    from ..reconstruction.duration import durations

    unread = torch.empty(geometry.shape, device="meta")
    seconds = durations(Problem(geometry, unread, support_grid(scan, grid), Settings()))
    return ["predicted: " + ", ".join(f"{name} {_roughly(s)}" for name, s in seconds.items())]


def _roughly(seconds: float) -> str:
    unit, size = next(u for u in (("h", 3600), ("min", 60), ("s", 0)) if seconds >= 1.65 * u[1])
    return f"{max(1, round(seconds / max(size, 1)))} {unit}"


def _save_preview(
    scan: "Scan", grid: "Grid", evidence: "Evidence", path: Path, output: Path, overwrite: bool
) -> str:
    from ..geometry import Grid
    from ..geometry.orbits import find_orbits
    from ..io.output.preview import save_preview
    from ..preparation.selection import spread
    from ..reconstruction import reconstruct

    count = scan.geometry.num_views
    scan = scan.select(spread(min(count, _VIEWS[grid.ndim]), count))
    shrink = max(1.0, max(grid.shape) / _SIDE[grid.ndim])
    shape = [max(1, round(size / shrink)) for size in grid.shape]
    spacing = [length / size for length, size in zip(grid.extent, shape, strict=True)]
    grid = Grid(shape, spacing, grid.center, grid.fov)
    if find_orbits(scan.geometry):
        result, method = reconstruct(scan, grid, "fbp"), "FBP"
    else:  # FBP has no valid formula
        result, method = reconstruct(scan, grid, "cgls", steps=8), "8 steps of CGLS"
    how = f"{method} from {scan.geometry.num_views} views, on {by(shape)} voxels"
    save_preview(
        output, grid, result.slabs(), f"{path}: {how}", overwrite=overwrite, evidence=evidence
    )
    return f"{output} ({how})"
