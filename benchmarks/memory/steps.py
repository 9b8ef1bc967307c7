"""Peak memory of training steps with FLS and Adam, each in a process of its own.

On a GPU it gives torch's counters and the driver's, and compares the driver's, which alone see LEAP
and tiny-cuda-nn. Without one it gives the process's resident memory. The cases are:

  fan      the paper's Table 1: FORBILD's scan, against autodiff and Algorithm 1 on LEAP
  walnut   the paper's 3D problem, 501³ voxels and 120 views of 972 × 768
  paths    256³ voxels on the streamed and on the dense path
  tenfold  the same projections with ten times the voxels; its times need an idle machine
"""

import argparse
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from textwrap import shorten
from typing import Any

import torch
from torch import Tensor

import inrgrad
from benchmarks.baseline import Baseline, plain
from benchmarks.problems import Problem, problem
from benchmarks.process import gpu_peaks, in_new_process, peak_bytes, resident_bytes
from benchmarks.report import Report, parser
from benchmarks.timing import time_once
from benchmarks.training import (
    BUILT_IN,
    adam_step,
    data_loss,
    new_layer,
    new_model,
    oversized_graph,
)

# The figures that each case gives as ratios to the first run of a group.
CASES = {"fan": ["working"], "walnut": ["working"], "paths": [], "tenfold": ["peak", "time"]}
AUTODIFF, ON_LEAP = "autodiff", "Algorithm 1 on LEAP"


@dataclass(frozen=True)
class Run:
    problem: str
    scale: float
    model: str
    method: str  # a path of the layer, or a peer
    device: str
    steps: int
    voxels: float = 1  # a factor on their number

    def scan(self) -> Problem:
        scan = problem(self.problem, self.scale)
        side = round(scan.grid.shape[0] * self.voxels ** (1 / scan.grid.ndim))
        return replace(
            scan, grid=inrgrad.Grid((side,) * scan.grid.ndim, scan.grid.extent[0] / side)
        )


def training(run: Run, scan: Problem, **sizes: int) -> tuple[Callable[[], object], int | None]:
    """A step, and the layer's estimate of its peak."""
    model = new_model(run.model, scan.grid.ndim, **sizes)
    model = (plain(model) if run.method == ON_LEAP else model).to(run.device)
    loss = data_loss(scan, scan.data().to(run.device))
    if run.method == ON_LEAP:
        # Small enough to leave the peak to the arrays, and on a GPU large enough to keep it busy.
        bits = 12 if run.device == "cpu" else 18 if run.model == "tcnn" else 16
        task = scan.geometry, scan.grid, loss, scan.fraction
        baseline = Baseline(model, *task, chunk=1 << bits, lr=1e-4)
        if run.device != "cpu":
            baseline.require_working()
        return baseline.step, None
    if run.method != AUTODIFF:
        layer = new_layer(model, scan, path=run.method)
        return adam_step(model, layer, loss), layer.estimate_memory().total
    projector, mask = inrgrad.Projector(scan.geometry, scan.grid), scan.grid.mask().to(run.device)
    points = (mask.nonzero().flip(1) + 0.5) / len(mask)

    def project() -> Tensor:
        return projector(points.new_zeros(mask.shape).masked_scatter(mask, model(points).float()))

    return adam_step(model, project, loss), None


def measure(run: Run) -> dict[str, Any]:
    """Bytes and seconds. The peak is the process's, so this must have one to itself."""
    if run.device == "cpu":
        # A step on next to nothing loads the code, which is not working memory.
        sizes = {"max_resolution": 16, "levels": 2} if run.model == "HashGrid" else {}
        training(run, problem(run.problem, 0.02), **sizes)[0]()
        idle = resident_bytes()
        step, estimate = training(run, run.scan())
        figures = {"estimate": estimate, "time": _step_time(step, run.steps)}
        return figures | {"peak": peak_bytes(), "working": peak_bytes() - idle}
    with gpu_peaks() as peaks:  # asking the driver takes time, so these steps are not timed
        step, estimate = training(run, run.scan())
        step(), step()  # the second has Adam's moments
    figures = {"estimate": estimate, "time": _step_time(step, run.steps)}
    return figures | peaks | {"peak": peaks["allocated"], "working": peaks["driver"]}


def _step_time(step: Callable[[], object], steps: int) -> float:
    seconds = [time_once(step) for _ in range(steps)]
    return statistics.median(seconds[1:] or seconds)


def comparisons(case: str, arguments: argparse.Namespace, report: Report) -> Iterator[list[Run]]:
    """Groups of runs. Each run is compared with the first of its group."""
    name = case if case in ("fan", "walnut") else "cone256"
    for model in arguments.models if case == name else ["HashGrid"]:
        if model == "tcnn" and not report.has("tiny-cuda-nn", "tinycudann"):
            continue
        first = Run(name, arguments.scale, model, "streamed", arguments.device, arguments.steps)
        if case == "tenfold":
            first = replace(first, steps=max(4, first.steps))  # the times are compared
            yield [first, replace(first, voxels=10)]
        elif case == "paths":
            yield [first, replace(first, method="dense")]
        else:
            yield [first, *(replace(first, method=peer) for peer in _peers(first, report))]


def _peers(run: Run, report: Report) -> Iterator[str]:
    scan, cpu = run.scan(), run.device == "cpu"
    if cpu and run.problem == "walnut":
        report.note("Skipped LEAP on the walnut: its CPU projector refuses that size of voxel.")
    elif report.has("LEAP", "leapctype"):
        yield ON_LEAP
    # A GPU survives running out of memory, so there autodiff is simply tried.
    if cpu and (reason := oversized_graph(new_model(run.model, scan.grid.ndim), scan)):
        report.note(f"Skipped autodiff with {run.model} on {scan}: {reason}.")
    else:
        yield AUTODIFF


def row_of(run: Run, figures: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {"problem": str(run.scan()), "model": run.model, "method": run.method}
    columns = {"process peak": "peak", "working memory": "working"}
    if run.device != "cpu":
        columns = {"torch allocated": "peak", "torch reserved": "reserved", "driver": "driver"}
    row |= {f"{title} (MB)": round(figures[key] / 1e6) for title, key in columns.items()}
    estimate = figures["estimate"]
    row["estimate over peak"] = estimate and estimate / figures["peak"]
    return row | {"step (s)": figures["time"]}


def parse_arguments(
    description: str | None, cases: Iterable[str], steps: int, **choices: Iterable[str]
) -> argparse.Namespace:
    gpu = torch.cuda.is_available()
    options = parser(description, cases=cases, models=(*BUILT_IN, *["tcnn"] * gpu), **choices)
    options.add_argument("--steps", type=int, choices=range(1, 101), default=steps, metavar="N")
    devices = ["cuda", "cpu"] if gpu else ["cpu"]
    options.add_argument("--device", choices=devices, default=devices[0])
    arguments = options.parse_args()
    if arguments.device == "cpu":
        arguments.models = [model for model in arguments.models if model != "tcnn"]
    return arguments


def tabulate(arguments: argparse.Namespace, report: Report) -> None:
    if arguments.device == "cpu":
        report.note("No GPU was used: these figures are the resident memory of a CPU process.")
    for case in arguments.cases:
        for group in comparisons(case, arguments, report):
            first = None
            for run in group:
                try:
                    figures = in_new_process(measure, run)
                except Exception as error:  # each library has its own way to run out of memory
                    what = f"{run.method} with {run.model} on {run.scan()}"
                    why = shorten(f"{type(error).__name__}: {error}", 300)
                    report.note(f"Did not finish: {what} ({why}).")
                    continue
                row = row_of(run, figures)
                for key in CASES[case]:
                    ratio = figures[key] / first[key] if first and first[key] else None
                    row[f"{key} over the first"] = ratio
                report.add(row, **figures)
                first = figures if run is group[0] else first


def main() -> None:
    arguments = parse_arguments(__doc__, CASES, steps=2)
    report = Report("memory", arguments)
    tabulate(arguments, report)
    report.finish()


if __name__ == "__main__":
    main()
