"""How a step scales on the CPU: with a second thread, and past 2^31 voxels.

The case `large` takes one step on 1400³ voxels. An index that overflowed would lose or misplace a
fifth of them, so it compares the projections and the gradient with those of a coarser grid.
"""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import inrgrad
from benchmarks.problems import Problem, problem
from benchmarks.process import peak_bytes
from benchmarks.report import Report, parser, relative_error
from benchmarks.timing import time_in_turn, time_once
from benchmarks.training import layer_step, new_layer, new_model


def on_threads(count: int, work: Callable[[], None]) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        work()
    finally:
        torch.set_num_threads(before)


def threads(name: str, arguments: argparse.Namespace, report: Report) -> None:
    scan = problem(name, arguments.scale)
    step = layer_step(new_model("HashGrid", scan.grid.ndim), scan, scan.data())
    step()
    times = time_in_turn({n: partial(on_threads, n, step) for n in (1, 2)}, arguments.seconds)
    one, two = times[1].seconds, times[2].seconds
    row = {"problem": str(scan), "1 thread (s)": one, "2 threads (s)": two}
    report.add(row | {"speed-up": one / two, "runs": times[1].runs})


def smooth_step(side: int, pixels: int) -> tuple[Problem, float, Tensor, Tensor]:
    """The scan, seconds, projections and gradient of a step on a cube of `side` voxels."""
    geometry = inrgrad.ConeBeam([20, 110], (pixels, pixels), 420 / pixels, sod=600, sdd=1200)
    grid = inrgrad.Grid((side,) * 3, 140 / side, fov=None)
    scan = Problem(geometry, grid, min(1, 2**20 / side**3))
    sizes = {"levels": 2, "base_resolution": 2, "max_resolution": 4, "width": 8, "depth": 1}
    model = new_model("HashGrid", 3, **sizes)
    torch.nn.init.normal_(model.table)
    layer, results = new_layer(model, scan), []

    def step() -> None:
        results.append(layer())
        results[0].square().mean().backward()

    return scan, time_once(step), results[0].detach(), model.table.grad


def large(arguments: argparse.Namespace, report: Report) -> None:
    coarse = max(4, round(350 * arguments.scale))
    *_, expected_z, expected_gradient = smooth_step(coarse, 2 * coarse)
    scan, seconds, z, gradient = smooth_step(4 * coarse, 2 * coarse)
    report.add(
        {
            "problem": str(scan),
            "voxels / 2^31": scan.grid.runs.count / 2**31,
            "step (s)": seconds,
            "peak (GB)": peak_bytes() / 1e9,
            "projections differ by": relative_error(z, expected_z),
            "gradient differs by": relative_error(gradient, expected_gradient),
        }
    )


CASES = {
    "large": large,  # first, so that the process's peak is its own
    "threads-fan": partial(threads, "fan"),
    "threads-cone": partial(threads, "cone256"),
}


def main() -> None:
    arguments = parser(__doc__, cases=CASES, seconds=3.0).parse_args()
    report = Report("scaling", arguments)
    for name, case in CASES.items():
        if name in arguments.cases:
            case(arguments, report)
    report.finish()


if __name__ == "__main__":
    main()
