"""The command at the size of the paper's walnut: 501³ from 120 views of 972 × 768, from a folder.

The default is interrupted after three quarters of its steps, and resumed. Times and peaks are those
of whole commands, with loading, checkpoints and writing. A pair is one projection and one adjoint.
The simulated folder is kept in the output folder, and takes 5 GB of memory to make.
"""

import json
import re
from pathlib import Path

import numpy as np
import torch

from benchmarks import process, report, timing
from benchmarks.cases import Case
from benchmarks.paper import paper_figures, walnut_folder
from benchmarks.problems import problem
from inrgrad import Grid, Projector, load_scan

CASES = {
    "default": "",
    "fast": "--preset fast",
    "tv": "--method tv",
    "fbp": "--method fbp",
    "inr": "--method inr",
    "inr-tv": "--method inr --prior tv",
}


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("--seed", type=int, default=0, help="of the nut")
    options = parser.parse_args(argv)
    table, grid = report.Report("full-size", options), problem("walnut", options.scale).grid
    folder = options.output / f"nut-{grid.shape[0]}-{options.seed}"
    if not (folder / "truth.npy").exists():
        process.in_new_process(_simulate, folder, options.scale, options.seed)
    truth = torch.from_numpy(np.load(folder / "truth.npy"))
    case = Case(load_scan(folder / "scan"), grid, truth, grid.mask())
    A = Projector(case.scan.geometry, grid)
    pair = min(timing.time_once(lambda: A.T(A(truth))) for _ in range(2))
    table.note(f"{case.scan.geometry.num_views} views, {grid}. A pair takes {pair:.3g} s.")
    for name in options.cases:
        path = folder / f"{name}.npy"
        seconds, peak = _reconstruct(folder / "scan", path, grid, name)
        record = json.loads(Path(f"{path}.json").read_text(encoding="utf-8"))
        score = case.score(torch.from_numpy(np.load(path)))
        row = {"case": name, "PSNR (dB)": f"{score.psnr:.2f}", "steps": len(record["losses"])}
        row |= {"resumed from": record["run"]["resumed_from_step"], "peak (GB)": peak / 1e9}
        model = Path(f"{path}.model.safetensors")
        row["model (MB)"] = model.stat().st_size / 1e6 if model.exists() else None
        table.add(row | {"seconds": seconds, "pairs": seconds / pair})
    paths = {name: folder / f"{name}.npy" for name in ("truth", "fbp", "tv", "default")}
    volumes = {name: np.load(path, "r") for name, path in paths.items() if path.exists()}
    paper_figures.close_ups(volumes, walnut_folder.WINDOW).savefig(f"{table.path}.png", dpi=100)
    table.finish()


def _simulate(folder: Path, scale: float, seed: int) -> None:
    views = problem("walnut", scale).geometry.num_views
    truth = walnut_folder.simulate(folder / "scan", scale, views, seed)
    np.save(folder / "truth.npy", truth.numpy())


def _reconstruct(scan: Path, output: Path, grid: Grid, name: str) -> tuple[float, int]:
    """The seconds and the peak in bytes."""
    sizes = f"--shape {','.join(map(str, grid.shape))} --voxel-size {grid.spacing[0]!r}"
    flags = f"{sizes} --device cpu --overwrite {CASES[name]}".split()
    arguments = ["reconstruct", scan, "-o", output, *flags]
    return process.run_command(arguments, _late_step if name == "default" else None)


def _late_step(line: str) -> bool:
    step = re.match(r"step (\d+)/(\d+)", line)
    return bool(step and int(step[1]) >= 0.75 * int(step[2]) - 1)


if __name__ == "__main__":
    main()
