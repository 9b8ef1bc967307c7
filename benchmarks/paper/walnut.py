"""The paper's 3D experiment: 120 views of a cone-beam scan, n/512 voxels a step, 1000 steps.

The reference is CGLS from all the views. SCAN is an orbit of the CWI walnut collection, such as
Walnut1/Projections/tubeV2, which gets the paper's grid of 501³; or any other scan, which gets its
default grid. Without SCAN, a folder is simulated, and the error against its truth is given too.

--scale bins the detector, coarsens the grid and thins the views, so that they stay as sparse.
Scale --sigma with it: its waves are in cycles per volume, and must not outrun the views.
"""

import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from torch import Tensor

from benchmarks import report
from benchmarks.cases import Case, split
from benchmarks.paper import paper_figures, paper_training, walnut_folder
from benchmarks.paper.paper_training import Run
from benchmarks.problems import problem
from inrgrad import Grid, Projector, Scan, cgls, load_scan
from inrgrad.geometry.extent import default_grid


def main(argv: list[str] | None = None) -> None:
    parser = paper_training.parser(__doc__, 1000, 1 / 512)
    parser.add_argument("scan", nargs="?", metavar="SCAN")
    parser.add_argument("--views", type=int, help="by default 120 times the scale")
    parser.add_argument("--reference-steps", type=int, default=30, help="of CGLS from all views")
    options = parser.parse_args(argv)
    table = report.Report("walnut", options)
    options.views = options.views or problem("walnut", options.scale).geometry.num_views
    full, grid, walnut, truth = _load(options.scan, options.scale, options.views, options.seed)
    if not 0 < options.views < full.geometry.num_views:
        parser.error(f"--views must be fewer than the scan's {full.geometry.num_views}")
    table.note(f"{options.views} of {full.geometry.num_views} views, {grid}. MSE is in mm⁻².")

    projector, data = Projector(full.geometry, grid), full.projections.to(options.device)
    reference = cgls(data, projector, options.reference_steps).cpu()
    case = Case(split(full, options.views)[0], grid, reference, grid.mask())
    del full, data
    window = walnut_folder.WINDOW if walnut else (0.0, float(np.quantile(reference.numpy(), 0.999)))

    def figures(run: Run) -> dict[str, float | None]:
        error = None if truth is None else replace(case, reference=truth).score(run.volume).mse
        return run.figures() | {"final MSE against the truth": error}

    if truth is not None:
        table.note(f"The reference's own MSE is {case.score(truth).mse:.3g}.")
    baselines = paper_training.classical(case, options.device, options.reference_steps)
    for method, run in baselines.items():
        table.add({"method": method} | figures(run))

    runs: paper_figures.Runs = {}
    for model, loss in product(options.models, options.losses):
        run = paper_training.train(case, model, loss, False, window[1], options)
        runs.setdefault(model, {})[loss] = run
        row = {"model": model, "loss": loss} | figures(run)
        if options.passes:
            row["of 1000 plain steps"] = 1000 * paper_training.step_seconds(
                case, model, loss, options
            )
        table.add(row)
    paper_figures.draw(table.path, baselines, runs, Run(reference), window)
    table.finish()


def _load(
    path: str | None, scale: float, views: int, seed: int
) -> tuple[Scan, Grid, bool, Tensor | None]:
    """The scan, its grid, whether it is a walnut, and the truth if there is one."""
    if path is None:
        with tempfile.TemporaryDirectory() as folder:
            truth = walnut_folder.simulate(Path(folder), scale, 10 * views, seed)
            return load_scan(folder), problem("walnut", scale).grid, True, truth
    scan = load_scan(path, binning=max(1, round(1 / scale)))
    if Path(path, walnut_folder.GEOMETRY_FILE).exists():
        return scan, problem("walnut", scale).grid, True, None
    return scan, default_grid(scan.geometry), False, None


if __name__ == "__main__":
    main()
