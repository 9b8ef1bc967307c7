"""How long each method would take, from the pace of this machine on a small copy of the problem."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..preparation.selection import scattered
from ..priors.learned import LearnedIteration
from ..problem.data_term import DataTerm, ramp_filter
from ..problem.levels import Level, resized
from ..problem.problem import Problem
from ..solvers.learned import Learned
from ..solvers.pyramid import is_large
from .plan import for_sharp_edges, on_subvoxels
from .validation import Rules

_VOXELS = {"cpu": 1 << 19}  # of the copy, at most
_VOXELS_ELSEWHERE = 1 << 24  # a GPU would wait for launches on fewer
_VIEWS = 16
_CALL = 1e-3  # seconds that a step's calls take, whatever their size


class _Pace(NamedTuple):
    """Seconds, on the whole problem."""

    pair: float  # a filtered projection with its adjoint
    network: float  # a step of the learned prior

    def of(self, pairs: float, networks: float) -> float:
        return pairs * (self.pair + _CALL) + networks * (self.network + _CALL)


def durations(problem: Problem) -> dict[str, float]:
    """Seconds by method, with its usual options. It reads no data.

    The counts are typical ones, since the data decide where most runs end. A step of total
    variation takes about a tenth of the prior's network, and a pass of fits about two.
    """
    plain, fine = _pace(problem), on_subvoxels(problem)
    pace = plain if fine.grid.shape == problem.grid.shape else _pace(fine)
    trials = _trials(fine, pace)
    seconds = {"auto": trials + _run(fine, pace), "inr": trials + pace.of(36, 90) + 10}
    seconds |= {"fbp": plain.of(1, 0), "cgls": plain.of(20, 0), "tv": plain.of(45, 4)}
    if finer := for_sharp_edges(fine):
        seconds["auto with sub-voxels for sharp edges"] = trials + _run(finer, _pace(finer))
    return seconds


def _run(problem: Problem, pace: _Pace) -> float:
    steps = Learned.suiting(problem).steps
    return (
        pace.of(1.3 * steps + 3, 1.3 * steps) if is_large(problem) else pace.of(steps + 12, steps)
    )


def _trials(problem: Problem, pace: _Pace) -> float:
    slices = problem.grid.shape[0] if problem.grid.ndim == 3 else 1
    share, views = min(1, 2 * Rules.slab_slices / slices), problem.geometry.num_views
    steps, pairs = {2: (12, 24), 3: (30, 65)}[problem.grid.ndim] if is_large(problem) else (70, 120)
    return 0.5 + pace.of(pairs * share * min(1, Rules.slab_views / views), steps * share)


def _pace(problem: Problem) -> _Pace:
    grid, geometry, device = problem.grid, problem.geometry, problem.settings.torch_device()
    most = _VOXELS.get(device.type, _VOXELS_ELSEWHERE)
    shrink = math.ceil((math.prod(grid.shape) / most) ** (1 / grid.ndim))
    small = resized(
        grid, np.maximum(np.divide(grid.shape, shrink).round(), np.minimum(grid.shape, 3))
    )
    some = geometry.select(scattered(_VIEWS, geometry.num_views))
    some = Level.of(some, shrink, small).window.geometry(some)
    copy = replace(problem, geometry=some, data=torch.ones(some.shape), grid=small, mask=None)
    term = DataTerm(copy, ramp_filter(some))
    volume, iteration = term.like.new_zeros(small.shape), LearnedIteration(small, device, 1.0, 1.0)
    iteration.spectrum, one = term.like.new_ones(3), term.like.new_ones(())
    iteration.momentum, iteration.update = term.zeros(), term.zeros()

    def refined() -> Tensor:
        iteration.advance(volume, torch.ones_like(volume), one, 0, 0)
        return volume.sum()

    voxels = math.prod(grid.shape) / math.prod(small.shape)
    pair = _seconds(lambda: term(volume)[0]) * geometry.num_views / some.num_views
    return _Pace(pair * voxels, _seconds(refined) * voxels)


def _seconds(work: Callable[[], Tensor]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        float(work())  # which waits for a GPU
        times.append(time.perf_counter() - start)
    return max(min(times) - _CALL / 2, min(times) / 4)
