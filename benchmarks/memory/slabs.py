"""Jobs in slabs, each in a process of its own.

  chest    the default at 256³ from 25 views: whole, and under a limit that takes four slabs or more
  tenfold  the command under one limit, on a scan and on another with ten times the rows

A seam is the mean squared error of the two slices at a boundary, over that of the undivided run.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import process, report
from benchmarks.quality.sparse_cases import simulate
from inrgrad import ConeBeam, Grid, Scan, reconstruct
from inrgrad.phantoms import Ellipsoid, Phantom

METHODS = {"fbp": ("--method", "fbp"), "auto": ("--preset", "fast")}
_TENFOLD = {"fbp": (384, 150, 520), "auto": (128, 150, 460)}  # columns, rows, and the limit in MB


def _solve(path: Path, beam: ConeBeam, grid: Grid, limit: str | None) -> dict[str, Any]:
    scan, start = Scan(np.load(path), beam), time.perf_counter()
    result = reconstruct(scan, grid, device="cpu", memory_limit=limit)
    figures = {"seconds": time.perf_counter() - start, "peak (MB)": process.peak_bytes() / 1e6}
    bounds = result.facts.get("slabs", {"bounds": [0, grid.shape[0]]})["bounds"]
    return figures | {"bounds": bounds, "volume": result.volume.numpy()}


def chest(table: report.Report, folder: Path, scale: float, limit: str, seed: int) -> None:
    scan, grid, truth = simulate("chest-25", scale, seed)
    np.save(path := folder / "chest.npy", scan.projections.numpy())
    whole: Tensor | None = None
    for own in None, limit:
        found = process.in_new_process(_solve, path, scan.geometry, grid, own)
        errors = (torch.from_numpy(found.pop("volume")) - truth).square().mean((1, 2))
        whole, bounds = errors if whole is None else whole, found.pop("bounds")
        seams = [
            float(errors[z - 1 : z + 1].sum() / whole[z - 1 : z + 1].sum()) for z in bounds[1:-1]
        ]
        row = {
            "limit": own,
            "slabs": len(bounds) - 1,
            "PSNR (dB)": f"{-10 * errors.mean().log10():.2f}",
        }
        row |= {"seams": ", ".join(f"{seam:.2f}" for seam in seams)}
        table.add(row | found, errors=errors.tolist())


def tenfold(table: report.Report, folder: Path, scale: float) -> None:
    for method, (cols, rows, limit) in _TENFOLD.items():
        for factor in 1, 10:
            shape = round(scale * rows) * factor, round(scale * cols)
            scan, output = _write_rod(folder / "rod", shape), folder / "rod.npy"
            flags = "--overwrite", "--device", "cpu", "--memory-limit", f"{limit}MB"
            seconds, peak = process.run_command(
                ["reconstruct", scan, "-o", output, *flags, *METHODS[method]]
            )
            record = json.loads(Path(f"{output}.json").read_text(encoding="utf-8"))
            row = {"method": method, "voxels": " × ".join(map(str, record["volume"]["shape"]))}
            row["slabs"] = len(record.get("slabs", {"bounds": "ab"})["bounds"]) - 1
            table.add(row | {"limit (MB)": limit, "peak (MB)": peak / 1e6, "seconds": seconds})


def _write_rod(folder: Path, shape: tuple[int, int]) -> Path:
    (rows, cols), views = shape, 40
    beam = ConeBeam(np.arange(views) * 360 / views, shape, 1.0, 40 * cols, 80 * cols)
    rod = Phantom([Ellipsoid((cols / 50, 0, 0), (cols / 6, cols / 5, rows / 4.2), 4 / cols)])
    data = rod.projections(beam).float()
    data += 0.01 * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
    folder.mkdir(exist_ok=True)
    np.save(folder / "projections.npy", data.numpy())
    (folder / "scan.toml").write_text(
        f'[geometry]\nbeam = "cone"\nsod = {beam.sod}\nsdd = {beam.sdd}\ndet_spacing = 1\n'
        f"det_center = {(cols - 1) / 2}\nangles_deg = {{ stop = 360 }}\n"
        '[data]\nprojections = "projections.npy"\nvalues = "line_integrals"\n',
        encoding="utf-8",
    )
    return folder


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=("chest", "tenfold"))
    parser.add_argument("--limit", default="527MB", help="of the chest")
    parser.add_argument("--seed", type=int, default=0, help="of the chest's noise")
    arguments = parser.parse_args(argv)
    table = report.Report("slabs", arguments)
    if "chest" in arguments.cases:
        chest(table, arguments.output, arguments.scale, arguments.limit, arguments.seed)
    if "tenfold" in arguments.cases:
        tenfold(table, arguments.output, arguments.scale)
    table.finish()


if __name__ == "__main__":
    main()
