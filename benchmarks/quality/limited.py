"""The limited-angle score of the Helsinki Tomography Challenge 2022, with one material.

Each disc is reconstructed from all its views within an arc, with no attenuation or hardening curve
given. The score is the Matthews correlation of the result, cut at Otsu's threshold, with the
publishers' segmentation. The narrowest arc is also run with a circle for the field of view, which
is fitted to the shadows in those views alone.
"""

import time

import numpy as np
import scipy.io
import torch
from skimage.filters import threshold_otsu

from benchmarks import report
from benchmarks.cases import DATA
from inrgrad import Grid, Scan, load_scan, reconstruct
from inrgrad.geometry.rays import Rays

_GRID = Grid((512, 512), 0.14832)
_ARCS = {"90": (90, False), "60": (60, False), "30": (30, False), "30-circle": (30, True)}
_RIM = 4  # pixels, from which the end of a shadow is extrapolated
_SLACK = 0.2  # mm, around the fitted circle


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=("ta", "tb", "tc", "td"), arcs=_ARCS)
    parser.add_argument("--start", type=float, default=0.0, help="the first angle, in degrees")
    arguments = parser.parse_args(argv)
    table = report.Report("limited", arguments)
    for arc in arguments.arcs:
        degrees, outlined = _ARCS[arc]
        scores, seconds = {}, []
        for name in arguments.cases:
            stem = DATA / f"htc2022/htc2022_{name}_full"
            scan = _within(load_scan(f"{stem}.mat"), arguments.start, degrees)
            start = time.perf_counter()
            grid = _outlined(scan) if outlined else _GRID
            volume = reconstruct(scan, grid, calibrate="all", materials=1).volume
            seconds.append(time.perf_counter() - start)
            truth = scipy.io.loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"]
            scores[name] = matthews(volume.numpy(), truth[::-1] > 0)
        scores["mean"] = np.mean(list(scores.values()))
        row = {name: f"{score:.3f}" for name, score in scores.items()}
        table.add({"arc (degrees)": arc} | row | {"most seconds": round(max(seconds))})
    table.finish()


def matthews(image: np.ndarray, truth: np.ndarray) -> float:
    """Between two sets of labels it is their ordinary correlation."""
    image = image.clip(min=0)
    return float(np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel())[0, 1])


def _within(scan: Scan, start: float, degrees: float) -> Scan:
    turned = (np.asarray(scan.geometry.angles_deg) - start) % 360
    order = np.argsort(turned)
    return scan.select(order[turned[order] <= degrees + 1e-6])


def _outlined(scan: Scan) -> Grid:
    x, y, radius = fitted_circle(scan)
    rows, cols = _GRID.positions()
    inside = np.hypot(cols - x, rows[:, None] - y) < radius + _SLACK
    return Grid(_GRID.shape, _GRID.spacing, fov=torch.from_numpy(inside))


def fitted_circle(scan: Scan) -> np.ndarray:
    """The x, y and radius in mm of the circle that best touches the rays at the shadows' ends."""
    rays, data, equations = Rays(scan.geometry), scan.projections.numpy(), []
    for view, line in enumerate(data):
        shadow = np.flatnonzero(line > 0.1 * data.max())
        for end, inward in (shadow[0], 1), (shadow[-1], -1):
            cols = end + inward * np.arange(_RIM)
            slope, intercept = np.polyfit(cols, line[cols] ** 2, 1)  # a chord's square is linear
            point, along = rays.through(view, 0, -intercept / slope)
            normal = np.array([-along[1], along[0]])
            normal *= inward * np.sign(normal @ rays.poses.col_step[view, :2])
            equations.append([*normal, -1, normal @ point[:2]])
    system = np.array(equations)
    return np.linalg.lstsq(system[:, :3], system[:, 3], rcond=None)[0]


if __name__ == "__main__":
    main()
