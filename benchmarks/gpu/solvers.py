"""Whole calls of `reconstruct` on the nut, at a quarter, half and all of the paper's 3D size."""

import time
import warnings
from typing import Any

import torch

from benchmarks.cases import Case
from benchmarks.paper.nut import raster
from benchmarks.problems import problem
from benchmarks.report import Report
from benchmarks.solving import problem_of
from inrgrad import Projector, Scan, reconstruct
from inrgrad.reconstruction.plan import first_that_fits

METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "inr": {"method": "inr"},
    "tv": {"method": "tv"},
    "fbp": {"method": "fbp"},
}
_SCALES = 128 / 501, 256 / 501, 1
_PHOTONS = 40_000


def nut(scale: float, device: str, seed: int = 0) -> Case:
    """Projected from voxels of half the size. The scan is on the host, as a loaded one is."""
    walnut = problem("walnut", scale)
    values, fine, truth = raster(walnut.grid, seed, device)
    light = _PHOTONS * Projector(walnut.geometry, fine)(values).neg_().exp_()
    counts = torch.poisson(light, torch.Generator(device).manual_seed(seed))
    scan = Scan(counts.div_(_PHOTONS).log_().neg_().cpu(), walnut.geometry)
    return Case(scan, walnut.grid, truth.cpu(), walnut.grid.mask())


def measure(case: Case, device: str, **options: Any) -> dict[str, Any]:
    """The time includes planning, the checks of the result, and bringing it to the host."""
    if gpu := device != "cpu":
        torch.cuda.reset_peak_memory_stats()
    times = [time.perf_counter()]
    options["device"] = device
    with warnings.catch_warnings(record=True) as caught:
        result = reconstruct(
            case.scan, case.grid, progress=lambda *_: times.append(time.perf_counter()), **options
        )
    volume, seconds = result.volume, time.perf_counter() - times[0]
    row = {"PSNR (dB)": f"{case.score(volume).psnr:.2f}", "seconds": seconds}
    row["to the first step"] = times[1] - times[0] if times[1:] else None
    if gpu:
        peak = torch.cuda.max_memory_allocated()
        estimate = first_that_fits(problem_of(case.scan, case.grid, **options))[1].total
        row |= {"torch allocated (MB)": round(peak / 1e6), "estimate over peak": estimate / peak}
    return row | {"warnings": len(caught)}


def add_solvers(report: Report, methods: list[str], scale: float, device: str) -> None:
    if methods and device != "cpu":
        measure(nut(0.1, device), device, steps=2)  # the first call loads cuDNN and cuFFT
    for share in _SCALES if methods else ():
        case = nut(scale * share, device)
        size = f"{case.grid.shape[0]}³, {case.scan.geometry.num_views} views"
        for name in methods:
            try:
                row = measure(case, device, **METHODS[name])
            except (MemoryError, torch.cuda.OutOfMemoryError):
                report.note(f"Did not fit: {name} on the nut at {size}.")
                continue
            report.add({"nut": size, "solver": name} | row)
