"""The peak memory and the step time of the default preset at 501³, from 120 views of 972 × 768.

The scan is of a uniform ball. It takes two coarse and two fine steps, and writes the slabs.
"""

import torch

from benchmarks import process, report, timing
from benchmarks.problems import problem
from inrgrad import Scan
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.reconstruction import Settings, Training, predict_memory


def main(argv: list[str] | None = None) -> None:
    arguments = report.parser(__doc__).parse_args(argv)
    table, walnut = report.Report("large", arguments), problem("walnut", arguments.scale)
    geometry, settings = walnut.geometry, Settings(steps=10, device="cpu", prior="tv")
    view = Phantom([Ellipsoid((0, 0, 0), 15, 0.03)]).projections(geometry.select([0]))
    scan = Scan(view.expand(geometry.shape).contiguous(), geometry)
    training = Training(scan, walnut.grid, settings)
    seconds = [timing.time_once(training.step) for _ in range(training.recipe.coarse_steps + 2)]
    for _, slab in training.result().slabs():
        assert torch.isfinite(slab).all()
    row = {"problem": str(walnut), "coarse step (s)": seconds[-3], "fine step (s)": seconds[-1]}
    row["predicted (GB)"] = predict_memory(geometry, walnut.grid, settings) / 1e9
    table.add(row | {"peak (GB)": process.peak_bytes() / 1e9})
    table.finish()


if __name__ == "__main__":
    main()
