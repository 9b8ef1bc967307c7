"""Each hot CPU kernel as a share of the peak that a loop of multiply-adds reaches in the same run.

Only useful operations count: two for each weight of a perceptron (six with its gradient), and two
for each non-zero of the projection matrix. Encodings, sines, and working out that matrix, which
is never stored, count for nothing.
"""

import ctypes
import math
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

import inrgrad
from benchmarks.problems import Problem, problem
from benchmarks.report import Report, parser
from benchmarks.timing import on_build, time_in_turn
from benchmarks.training import BUILT_IN, new_model
from inrgrad.kernels.dispatch import kernels_for
from inrgrad.kernels.interface import Draw
from inrgrad.kernels.pages import Recycler
from inrgrad.models.evaluation import GridChunk
from inrgrad.surrogate.lines import LineSampler

FLAGS = {
    "avx512": ["-DLANES=16", "-mavx512f"],
    "avx2": ["-DLANES=8", "-mavx2", "-mfma"],
    "baseline": ["-DLANES=4"],
}


class Kernel(NamedTuple):
    name: str
    work: Callable[[], object]
    items: int  # voxels times views, or points
    operations: float  # for each item


def peak(build: str, rounds: int) -> Kernel:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, library = Path(__file__).with_name("peak.cpp"), f"{folder}/peak.so"
        command = [os.environ.get("CXX", "c++"), "-O3", "-ffp-contract=fast", "-shared", "-fPIC"]
        subprocess.run([*command, *FLAGS[build], source, "-o", library], check=True)
        loop = ctypes.CDLL(library).multiply_add
    loop.argtypes = ctypes.c_long, ctypes.c_float, ctypes.POINTER(ctypes.c_float)
    loop.restype, threads = ctypes.c_double, torch.get_num_threads()

    def work() -> float:
        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(lambda _: loop(rounds, 0.5, ctypes.c_float()), range(threads)))

    return Kernel("peak", work, round(work() / 2), 2)


def projection_kernels(scan: Problem, axes: torch.Tensor) -> Iterator[Kernel]:
    geometry, grid = scan.geometry, scan.grid
    projector, x, y = inrgrad.Projector(geometry, grid), torch.rand(grid.shape), scan.data()
    runs, detector = projector.placed(y)
    # A shadow w pixels wide touches w + 1, and a square's mean shadow is 4/π of its side.
    side = grid.spacing[0] * geometry.sdd / geometry.sod / geometry.det_spacing[0]
    operations = 2 * (4 / math.pi * side + 1) * (side + 1) ** (grid.ndim - 2)
    size = max(1, round(scan.fraction * runs.count))

    def sample() -> object:
        return kernels_for(y).sample(runs, Draw(size, 1, 2, False), 0, size, axes, detector, y)

    yield Kernel("forward", lambda: projector(x), runs.count * len(y), operations)
    yield Kernel("adjoint", lambda: projector.T(y), runs.count * len(y), operations)
    yield Kernel("sampled adjoint", sample, size * len(y), operations)


def model_kernels(scan: Problem, axes: torch.Tensor) -> Iterator[Kernel]:
    runs, dim = scan.grid.runs, scan.grid.ndim
    for name in BUILT_IN:
        model = new_model(name, dim)
        weights = sum(m.weight.numel() for m in model.modules() if isinstance(m, nn.Linear))
        operations = 2 * weights
        size = min(runs.count, 1 << (20 if name == "HashGrid" else 15))
        chunk = GridChunk(runs, (runs.count - size) // 2, size, axes)
        yield Kernel(f"{name}, fused", partial(chunk.evaluate, model), size, operations)
        if name == "HashGrid":  # the others learn through torch's own kernels
            points = torch.rand(max(1, round(scan.fraction * runs.count)), dim)
            work = partial(gradient, model, points)
            yield Kernel(f"{name}, gradient of the sample", work, len(points), 3 * operations)
        if name == "HashGrid" and dim == 3:
            sampler = LineSampler(runs, 1)
            lines = sampler.draw(count := max(1, sampler.count // 128), 0, range(count)).runs
            chunk = GridChunk(lines, 0, lines.count, axes)
            work = partial(gradient_on_lines, model, chunk, Recycler())
            yield Kernel(f"{name}, gradient on lines", work, lines.count, 3 * operations)


def gradient(model: nn.Module, points: torch.Tensor) -> object:
    return torch.autograd.grad(model(points).sum(), list(model.parameters()))


def gradient_on_lines(model: nn.Module, chunk: GridChunk, buffers: Recycler) -> object:
    values = replace(chunk, gradients=buffers).evaluate(model)
    return torch.autograd.grad(values.sum(), list(model.parameters()))


def main() -> None:
    arguments = parser(__doc__, cases=("fan", "cone256"), builds=True, seconds=0.3).parse_args()
    report, rounds = Report("kernels", arguments), math.ceil(2**24 * arguments.scale)
    peaks = {build: peak(build, rounds) for build in arguments.builds}
    for case in arguments.cases:
        scan = problem(case, arguments.scale)
        axes = torch.cat([(torch.arange(size) + 0.5) / size for size in scan.grid.shape[::-1]])
        shared = [*projection_kernels(scan, axes), *model_kernels(scan, axes)]
        rows: dict[str, dict[str, object]] = {}
        for build, loop in peaks.items():
            kernels = [loop, *shared]
            times = time_in_turn({k: on_build(build, k.work) for k in kernels}, arguments.seconds)
            rates = {k: k.items * k.operations / times[k].seconds for k in kernels}
            for kernel, rate in rates.items():
                row = rows.setdefault(kernel.name, {"problem": str(scan), "kernel": kernel.name})
                row[f"{build}: ns per item"] = 1e9 * times[kernel].seconds / kernel.items
                row[f"{build}: GFLOP/s"] = rate / 1e9
                row[f"{build}: % of peak"] = 100 * rate / rates[loop]
        for row in rows.values():
            report.add(row)
    report.finish()


if __name__ == "__main__":
    main()
