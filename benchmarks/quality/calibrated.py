"""Real scans from 30 views, with and without `calibrate="all"`.

The error is on 60 measured views that no method got. Cupping is the range of the solid disc's mean
over rings 2 mm wide, from its centre to 1.5 mm from its rim, over the largest of those means.
"""

import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import report
from benchmarks.cases import CASES, DATA, split
from inrgrad import Grid, Scan, load_scan, reconstruct

_NAMES = "solid-disc", "htc-ta", "htc-tb", "htc-tc", "molar"
_RUNS = {"tv": {"method": "tv"}, "default": {}, "calibrated": {"calibrate": "all"}}


def main(argv: list[str] | None = None) -> None:
    arguments = report.parser(__doc__, cases=_NAMES).parse_args(argv)
    table = report.Report("calibrated", arguments)
    for name in arguments.cases:
        (scan, unseen, grid), volumes = _load(name), {}
        for label, options in _RUNS.items():
            start = time.perf_counter()
            result = reconstruct(scan, grid, **options)
            volumes[label], seconds = result.volume, time.perf_counter() - start
            error = (result.project(unseen.geometry) - unseen.projections).norm()
            table.add(
                {
                    "case": name,
                    "run": label,
                    "unseen (%)": float(100 * error / unseen.projections.norm()),
                    "cupping (%)": 100 * cupping(result.volume, grid) if "disc" in name else None,
                    "seconds": round(seconds, 1),
                }
            )
        table.note(f"{name}: {'; '.join(str(result.calibration).splitlines())}.")
        _draw(arguments.output / f"calibrated-{name}.png", volumes["default"], result.volume)
    table.finish()


def cupping(image: Tensor, grid: Grid) -> float:
    inside = (image > image.max() / 3).numpy()
    y, x = np.meshgrid(*grid.positions(), indexing="ij")
    distance = np.hypot(y - y[inside].mean(), x - x[inside].mean())
    reach = np.sqrt(inside.sum() * np.prod(grid.spacing) / np.pi) - 1.5
    rings = np.floor((reach - distance) / 2)
    means = [image.numpy()[rings == ring].mean() for ring in range(int(reach / 2))]
    return float(np.ptp(means) / max(means))


def _load(name: str) -> tuple[Scan, Scan, Grid]:
    if name == "solid-disc":
        full = load_scan(DATA / "htc2022/htc2022_solid_disc_full.mat")
        return *split(full, 30), Grid((512, 512), 0.14832)
    case = CASES[name]()
    return case.scan, case.held_out, case.grid


def _draw(path: Path, before: Tensor, after: Tensor) -> None:
    """A central slice of each, and a line through both, in units of its typical value."""
    figure = Figure(figsize=(10, 3.3), dpi=100, layout="constrained")
    *panels, plot = figure.subplots(1, 3)
    for panel, label, volume in zip(
        panels, ("default", "calibrated"), (before, after), strict=True
    ):
        image = volume if volume.ndim == 2 else volume[:, volume.shape[1] // 2]
        image, row = image / image[image > image.max() / 4].median(), len(image) // 2
        panel.imshow(image, cmap="gray", vmin=0, vmax=float(torch.quantile(image, 0.999)))
        panel.set(title=label, xticks=[], yticks=[row], yticklabels=[""])
        plot.plot(image[row], linewidth=1, label=label)
    plot.set(title="the marked row", xlabel="voxel", ylabel="over the median")
    plot.legend(loc="upper right")
    figure.savefig(path)


if __name__ == "__main__":
    main()
