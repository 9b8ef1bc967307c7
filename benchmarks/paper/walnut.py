"""The paper's 3D experiment: 120 views of a cone-beam scan, n/512 voxels a step, 1000 steps.

The reference is CGLS from all the views. SCAN is an orbit of the CWI walnut collection, such as
Walnut1/Projections/tubeV2, which gets the paper's grid of 501³; or any other scan, which gets its
default grid. --scale bins the detector and coarsens the grid. Without SCAN, a folder is simulated.
"""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.cases import Case, split
from benchmarks.paper import paper_figures, paper_training, walnut_folder
from benchmarks.paper.paper_training import Run
from benchmarks.problems import problem
from inrgrad import Grid, Projector, Scan, cgls, load_scan
from inrgrad.geometry.extent import default_grid

_WINDOW = (0.0, 0.08)  # mm⁻¹


def main(argv: list[str] | None = None) -> None:
    parser = paper_training.parser(__doc__, 1000, 1 / 512)
    parser.add_argument("scan", nargs="?", metavar="SCAN")
    parser.add_argument("--views", type=int, default=120)
    parser.add_argument("--reference-steps", type=int, default=30, help="of CGLS from all views")
    options = parser.parse_args(argv)
    table = report.Report("walnut", options)
    full, grid, walnut = _load(options.scan, options.scale, options.views)
    if not 0 < options.views < full.geometry.num_views:
        parser.error(f"--views must be fewer than the scan's {full.geometry.num_views}")
    table.note(f"{options.views} of {full.geometry.num_views} views, {grid}. MSE is in mm⁻².")

    projector, data = Projector(full.geometry, grid), full.projections.to(options.device)
    reference = cgls(data, projector, options.reference_steps).cpu()
    case = Case(split(full, options.views)[0], grid, reference, grid.mask())
    del full, data
    window = _WINDOW if walnut else (0.0, float(np.quantile(reference.numpy(), 0.999)))
    baselines = paper_training.classical(case, options.device, options.reference_steps)
    for method, run in baselines.items():
        table.add({"method": method} | run.figures())

    runs: paper_figures.Runs = {}
    for model, loss in product(options.models, options.losses):
        run = paper_training.train(case, model, loss, False, window[1], options)
        runs.setdefault(model, {})[loss] = run
        table.add({"model": model, "loss": loss} | run.figures())
    paper_figures.draw(table.path, baselines, runs, Run(reference), window)
    table.finish()


def _load(path: str | None, scale: float, views: int) -> tuple[Scan, Grid, bool]:
    """The scan, its grid, and whether it is a walnut."""
    if path is None:
        with tempfile.TemporaryDirectory() as folder:
            walnut_folder.simulate(Path(folder), scale, max(2, round(10 * scale)) * views)
            return load_scan(folder), problem("walnut", scale).grid, True
    scan = load_scan(path, binning=max(1, round(1 / scale)))
    if Path(path, walnut_folder.GEOMETRY_FILE).exists():
        return scan, problem("walnut", scale).grid, True
    return scan, default_grid(scan.geometry), False


if __name__ == "__main__":
    main()
