"""Runs every kernel of a set on tiny problems, and compares the results with the twins'.

The views are made up here and describe no scanner. That way a few of them reach every branch of
the footprint: upright, tilted and curved, each line axis, swapped and flipped.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..geometry import Runs
from ..geometry.run_index import RunIndex
from .interface import Detector, Draw, Kernels
from .native import NativeKernels
from .twins import TWIN
from .twins.denoising import denoise
from .twins.hash_grid import hash_network

TOLERANCE = 1e-4  # relative; rounding in float32 gives about 1e-6

_ROWS, _COLS = 35, 41
_DRAW = Draw(size=77, key=0x2545F4914F6CDD1D, shift=0x1B873593CC9E2D51, stratified=False)

_Results = Iterator[tuple[str, Tensor]]


def mismatches(kernels: Kernels, device: torch.device) -> dict[str, float]:
    """The relative error of each kernel that is further from its twin than rounding explains."""
    found = {}
    with torch.no_grad(), torch.device("cpu"), torch.autocast("cpu", enabled=False):
        for ndim in (2, 3):
            pairs = zip(_results(kernels, device, ndim), _expected(ndim), strict=True)
            for (name, got), (_, expected) in pairs:
                error = float((got.cpu().double() - expected).norm() / expected.double().norm())
                if not error <= TOLERANCE * (30 if name == "table_gradient" else 1):  # at its kinks
                    found[f"{name} in {ndim}D"] = error
    return found


def describe(wrong: dict[str, float]) -> str:
    errors = ", ".join(f"{name} by {error:.2g}" for name, error in wrong.items())
    return f"some differ from plain torch in their check ({errors})"


@cache
def _expected(ndim: int) -> list[tuple[str, Tensor]]:
    return list(_results(TWIN, torch.device("cpu"), ndim))


def _results(kernels: Kernels, device: torch.device, ndim: int) -> _Results:
    generator = np.random.default_rng(ndim)  # torch's generators are the user's

    def random(*shape: int) -> Tensor:
        return torch.from_numpy(generator.random(shape, np.float32)).to(device)

    shape = (19, 23) if ndim == 2 else (11, 7, 9)
    runs = Runs.from_mask(generator.random(shape) < 0.9).to(device)
    yield from _voxel_results(kernels, runs, random)
    yield from _solver_results(kernels, runs, random)
    for table in [_flat_views(ndim), _curved_views(ndim)]:
        detector = Detector(table.to(device), _ROWS if ndim == 3 else 1, _COLS)
        yield from _projection_results(kernels, runs, detector, random)

    dense, hashed = 4**ndim, 50
    levels = torch.tensor([[3, 0, dense, 3, 3, 3, 1], [12, dense, hashed, 9, 12, 7, 1]])
    levels = levels.int().to(device)
    entries, points = random(dense + hashed, 2), random(45, ndim)
    yield "hash_encode", kernels.hash_encode(levels, entries, points)
    kernels.hash_encode_backward(levels, points, random(45, 4), entries)
    yield "hash_encode_backward", entries
    for widths in [(4, 5, 1), (4, 19, 17, 1), (4, 37, 61, 1)]:  # one for each size of kernel
        shapes = [shape for a, b in pairwise(widths) for shape in [(b, a), (b,)]]
        mlp = [random(*shape) - 0.4 for shape in shapes]
        yield from _network_results(kernels, runs, levels, random(dense + hashed, 2), mlp, random)


def _network_results(
    kernels: Kernels,
    runs: Runs,
    levels: Tensor,
    table: Tensor,
    mlp: list[Tensor],
    random: Callable[..., Tensor],
) -> _Results:
    chunk = runs, 5, 45, torch.cat([random(size).sort().values for size in runs.shape[::-1]])
    points, slopes = kernels.coordinates(*chunk), random(45, 1)
    if isinstance(kernels, NativeKernels):
        on_grid = kernels.evaluate_hash_grid(*chunk, levels, table, mlp)
        values, kept = kernels.hash_network(levels, table, mlp, points)
        grads = [torch.zeros_like(table)]
        grads += kernels.hash_network_backward(levels, mlp, points, kept, slopes, grads[0])
    else:
        with torch.inference_mode(False), torch.enable_grad():
            leaves = [tensor.clone().requires_grad_() for tensor in (table, *mlp)]
            values = hash_network(levels.clone(), leaves[0], leaves[1:], points.clone())
            grads = list(torch.autograd.grad(values, leaves, slopes.clone()))
        on_grid = values = values.detach()
    yield "evaluate_hash_grid", on_grid.flatten()
    yield "hash_network", values
    for grad in grads:
        yield "hash_network_backward", grad


def _voxel_results(kernels: Kernels, runs: Runs, random: Callable[..., Tensor]) -> _Results:
    axes = random(sum(runs.shape))
    yield "coordinates", kernels.coordinates(runs, 5, runs.count - 8, axes)
    yield "pack", kernels.pack(runs, random(*runs.shape))
    yield "unpack", kernels.unpack(runs, random(runs.count))
    for part in kernels.sample(runs, _DRAW._replace(stratified=True), 3, 70, axes):
        yield "sample", part


def _solver_results(kernels: Kernels, runs: Runs, random: Callable[..., Tensor]) -> _Results:
    shape, device = runs.shape, runs.starts.device
    noisy, inside = random(*shape) - 0.2, random(*shape).round()
    dual = noisy.new_zeros((len(shape), *shape))
    denoising = noisy, inside, [1.0, 0.5, 0.8][: len(shape)], 0.05, 3.0, 2, dual, random(*shape)
    index, voxels = RunIndex.of(runs.to(torch.device("cpu")), device), runs.starts + 1
    voxels[:, 2] *= len(shape) == 3
    if isinstance(kernels, NativeKernels):
        kernels.denoise(*denoising)
        yield "locate", kernels.locate(index, voxels)
    else:
        denoise(*denoising)
        yield "locate", index.locate(voxels)
    yield "denoise", denoising[-1]


def _projection_results(
    kernels: Kernels, runs: Runs, detector: Detector, random: Callable[..., Tensor]
) -> _Results:
    ndim = len(runs.shape)
    values, data = random(runs.count - 8), random(*detector.shape(ndim))
    accumulator = kernels.start_projection(detector, ndim)
    kernels.project_chunk(runs, 5, values, detector, accumulator)
    yield "project_chunk", kernels.finish_projection(detector, ndim, accumulator)
    kernels.backproject_chunk(runs, 5, detector, data, values)
    yield "backproject_chunk", values
    sample = kernels.sample(runs, _DRAW, 3, 70, random(sum(runs.shape)), detector, data)
    yield "sample", sample.weights
    yield "backproject_voxels", kernels.backproject_voxels(runs.shape, runs.starts, detector, data)
    weights = random(len(runs.starts))
    yield "table_gradient", kernels.table_gradient(runs.shape, runs.starts, weights, detector, data)


def _flat_views(ndim: int) -> Tensor:
    view = partial(_flat_view, ndim)
    if ndim == 2:
        return _table([view(0.0, 0.0), view(0.7, 0.01), view(math.pi / 2, 0.02)])
    return _table(
        [
            view(0.3, 0.01),
            view(1.1, 0.0, tilt=0.2, flipped=1),
            view(2.0, 0.02, tilt=-0.1, swapped=1),
            view(2.9, 0.01, tilt=0.1, line_axis=0, swapped=1, flipped=1),
            view(4.0, 0.01, line_axis=1),
        ]
    )


def _flat_view(
    ndim: int,
    angle: float,
    divergence: float,
    tilt: float = 0.0,
    line_axis: int = 2,
    swapped: int = 0,
    flipped: int = 0,
) -> list[float]:
    zoom, cos, sin = 1.7 if ndim == 2 else 3.1, math.cos(angle), math.sin(angle)
    w = np.array([-sin * divergence, cos * divergence, tilt * divergence, 1])
    u = zoom * np.array([cos, sin, tilt, 0]) + _COLS / 2 * w
    v = zoom * np.array([-tilt * cos, -tilt * sin, 1, 0]) + _ROWS / 2 * w
    return [*u, *v, *w, 1, 1e-2, 1e-3, -1e-2, 1e-4, 2e-3, line_axis, swapped, flipped, 0, 0, 0, 0]


def _curved_views(ndim: int) -> Tensor:
    def view(cos: float, sin: float) -> list[float]:
        u, v, w = [cos, sin, 0, 0], [0, 0, 90, 0], [-sin, cos, 0, 30]
        scale = 95 if ndim == 3 else 50
        return [*u, *v, *w, 1e6, 0, 0, 1e3, 0, 1e3, 2, 0, 0, scale, _COLS / 2, _ROWS / 2, 0]

    return _table([view(0.6, 0.8), view(-1, 0)])


def _table(views: list[list[float]]) -> Tensor:
    return torch.tensor(views, dtype=torch.float32)
