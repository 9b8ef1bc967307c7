"""The sparse-view benchmarks of R²-Gaussian and SAX-NeRF, simulated again from their volumes.

Their own projections are not used, and their scores are the published ones. Time is also counted
in pairs: one projection and one adjoint of the same scan, on the same threads.

"tuned-tv" is TV with its weight searched against the truth. It is not timed. Its results are kept
in the output folder, and later runs there show their gain over it.
"""

import math
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import report
from benchmarks.cases import Case
from benchmarks.process import in_new_process, peak_bytes
from benchmarks.quality import tuned_tv
from benchmarks.quality.sparse_cases import CASES, NOISE_FREE, simulate
from benchmarks.timing import time_once
from inrgrad import Grid, LearnedPrior, Projector, Scan, reconstruct

METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "fast": {"preset": "fast"},
    "best": {"preset": "best"},
    "inr": {"method": "inr"},
    "paper": {"preset": "paper"},
    **{f"strength-{n}": {"prior": LearnedPrior(n)} for n in (1, 2, 4)},
    "tv": {"method": "tv"},
    "fbp": {"method": "fbp"},
}
TUNED = "tuned-tv"


def measure(
    scan: Scan, grid: Grid, method: str, device: str
) -> tuple[np.ndarray, float, int, int, str]:
    """The volume, the seconds, the process's peak and the model's file in bytes, and the plan."""
    start = time.perf_counter()
    result = reconstruct(scan, grid, device=device, **METHODS[method])
    volume, seconds, peak = result.volume.numpy(), time.perf_counter() - start, peak_bytes()
    with tempfile.TemporaryDirectory() as folder:
        size = sum(p.stat().st_size for p in result.save(f"{folder}/v.npy") if "model" in p.name)
    return volume, seconds, peak, size, str(result.plan)


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, TUNED], default=["default"])
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    parser.add_argument("--marched", action="store_true", help="simulate by another projector")
    parser.add_argument("--device", default="cpu", help="pairs and peaks are still the CPU's")
    arguments = parser.parse_args(argv)
    device, marched = arguments.device, ["marched"] * arguments.marched
    names = ["sparse", *marched, *arguments.methods, f"seed{arguments.seed}"]
    table = report.Report("-".join(names), arguments)
    gains: dict[str, dict[str, float]] = {name: {} for name in arguments.methods if name != TUNED}
    for case in arguments.cases:
        scan, grid, truth = simulate(
            case, arguments.scale, arguments.seed, device if marched else None
        )
        search, problem = TUNED in arguments.methods, Case(scan, grid, truth, grid.mask())
        tuned = tuned_tv.sparse_baseline(
            "-".join([case, *marched]), problem, arguments.output, search=search
        )
        images = {"truth": truth}
        if tuned and search:
            psnr = _psnr(tuned.volume, truth)
            images[f"{TUNED}, {psnr:.2f} dB"] = tuned.volume
            table.add(_scores(case, TUNED, psnr) | {"weight": tuned.weight})
        if tuned and case in NOISE_FREE:
            table.note(f"On {case}, tuned TV is a lower bound: one weight, {tuned.steps} steps.")
        if not gains:
            continue
        A = Projector(scan.geometry, grid)
        pair = statistics.median(time_once(lambda A=A, x=truth: A.T(A(x))) for _ in range(7))
        for method, known in gains.items():
            volume, seconds, peak, size, plan = in_new_process(measure, scan, grid, method, device)
            psnr = _psnr(torch.from_numpy(volume), truth)
            images[f"{method}, {psnr:.2f} dB"] = torch.from_numpy(volume)
            if tuned:
                known[case] = psnr - _psnr(tuned.volume, truth)
            gain = {"over tuned TV": f"{known[case]:+.2f}" if tuned else None}
            costs = {"seconds": seconds, "pairs": seconds / pair, "peak (GB)": peak / 1e9}
            costs["model (MB)"] = size / 1e6
            table.add(_scores(case, method, psnr) | gain | costs | {"plan": plan})
        _draw(arguments.output / f"sparse-{case}.png", images)
    for method, known in gains.items():
        if known:
            table.add({"method": method} | _mean_gains(known))
    table.finish()


def _psnr(volume: Tensor, truth: Tensor) -> float:
    return -10 * math.log10((volume - truth).double().square().mean())


def _scores(case: str, method: str, psnr: float) -> dict[str, Any]:
    scores = {"PSNR (dB)": f"{psnr:.2f}", "best published": f"{CASES[case]:.2f}"}
    return {"case": case, "method": method} | scores


def _mean_gains(gains: dict[str, float]) -> dict[str, Any]:
    """Also without the noise-free cases, whose gains can be tens of dB either way."""
    noisy = [gain for case, gain in gains.items() if case not in NOISE_FREE]
    return {
        "cases": len(gains),
        "mean over tuned TV": f"{statistics.mean(gains.values()):+.2f}",
        "noisy cases alone": f"{statistics.mean(noisy):+.2f}" if noisy else None,
    }


def _draw(path: Path, images: dict[str, Tensor]) -> None:
    """The middle slice of each."""
    figure = Figure(figsize=(2.6 * len(images), 2.85), dpi=110, layout="constrained")
    peak = float(images["truth"][len(images["truth"]) // 2].max())
    for panel, (title, volume) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        panel.imshow(volume[len(volume) // 2].numpy(), cmap="gray", vmin=0, vmax=peak)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    main()
