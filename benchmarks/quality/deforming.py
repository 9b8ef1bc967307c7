"""`motion=True` on objects that deform, against the best sliding window or gating, and a still one.

Scores are PSNR in dB with a peak of 1, from the mean squared error over five times, the ends among
them. A window is the default on the views nearest in time or phase, at the best of its widths.
The case `size` is the compression at 128³ from 360 views, in a process of its own, with no window.
"""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import process, report
from benchmarks.quality.deforming_scans import Simulation, breathing, compression, stillness
from inrgrad import Scan, reconstruct

CASES = {
    "compression": Simulation("engine", 48, compression, 135),
    "breathing": Simulation("chest", 48, breathing, 135, turns=1, cycles=9),
    "crack": Simulation("engine", 48, compression, 135, cracks=True),
    "still": Simulation("engine", 48, stillness, 135),
    "size": Simulation("chest", 128, compression, 360),
}
_WIDTHS = 1 / 12, 1 / 6, 1 / 3, 1 / 2  # shares of the views


def psnr(volumes: list[Tensor], truths: list[Tensor]) -> str:
    errors = [
        (volume - truth).square().mean() for volume, truth in zip(volumes, truths, strict=True)
    ]
    return f"{-10 * torch.stack(errors).mean().log10():.2f}"


def best_window(
    case: Simulation, scan: Scan, times: list[float], truths: list[Tensor]
) -> tuple[str, int]:
    """The two middle widths, and then the next on the better one's side."""

    def score(share: float) -> str:
        volumes = []
        for now in times:
            apart = np.abs(case.times() - now)
            apart = np.minimum(apart, 1 - apart) if case.cycles else apart
            views = np.sort(np.argsort(apart, kind="stable")[: round(share * case.views)])
            volumes.append(reconstruct(scan.select(views), case.grid).volume)
        return psnr(volumes, truths)

    scores = {share: score(share) for share in _WIDTHS[1:3]}
    at = 0 if float(scores[_WIDTHS[1]]) > float(scores[_WIDTHS[2]]) else 3
    scores[_WIDTHS[at]] = score(_WIDTHS[at])
    best = max(scores, key=lambda share: float(scores[share]))
    return scores[best], round(best * case.views)


def scored(case: Simulation, scan: Scan, times: list[float]) -> dict[str, Any]:
    start = time.perf_counter()
    result = reconstruct(scan, case.grid, motion=True)
    row = {"seconds": time.perf_counter() - start, "peak (GB)": process.peak_bytes() / 1e9}
    first = case.truth(float(case.times()[0]))
    misses = [(result.displacement(t) - case.displacement(t)).norm(dim=-1) for t in times]
    row["displacement's error (voxels)"] = (
        max(float(m[first > 0.15 * first.max()].mean()) for m in misses) / case.grid.spacing[0]
    )
    row["motion"] = psnr([result.at(t) for t in times], [case.truth(t) for t in times])
    if case.cracks:
        row["crack's contrast"] = ", ".join(
            f"{t}: {_opened(case, result.at(t), t):.2f}" for t in (0, 0.4, 0.6, 1)
        )
    return row | {"plan": result.plan.reason}


def _opened(case: Simulation, volume: Tensor, now: float) -> float:
    """The share of the crack that shows, by least squares."""
    whole = replace(case, cracks=False).truth(now)
    crack = replace(case, crack_time=-1).truth(now) - whole
    return float(((volume - whole) * crack).sum() / crack.square().sum())


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    arguments = parser.parse_args(argv)
    table = report.Report("deforming", arguments)
    warnings.simplefilter("ignore")
    for name in arguments.cases:
        case = CASES[name]
        case = replace(
            case, side=round(arguments.scale * case.side), views=round(arguments.scale * case.views)
        )
        scan = case.scan(arguments.seed, 0.0 if name == "still" else None)
        times = (np.arange(5) / (5 if case.cycles else 4)).tolist()
        row = process.in_new_process(scored, case, scan, times)
        if name != "crack":
            still = reconstruct(case.scan(arguments.seed, times[2]), case.grid).volume
            row["still object"] = psnr([still], [case.truth(times[2])])
        if name in ("compression", "breathing"):
            row["window"], row["its views"] = best_window(
                case, scan, times, [case.truth(t) for t in times]
            )
        table.add({"case": name} | row)
    table.finish()


if __name__ == "__main__":
    main()
