"""Wall-clock times of several contenders, taken in turn so that a slow spell hits them all."""

import statistics
import time
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

import psutil
import torch

from inrgrad.kernels.dispatch import cpu_kernels, use_kernels

Key = TypeVar("Key", bound=Hashable)
ROUNDS = 3
LONG = 6.0  # seconds, beside which the cost of a first call is lost


class Timing(NamedTuple):
    seconds: float  # the median
    runs: int


def on_build(build: str, work: Callable[[], object]) -> Callable[[], object]:
    """`work` with the CPU kernels of one instruction set."""

    def run() -> object:
        with use_kernels(cpu_kernels()[build]):
            return work()

    return run


def match_leap_threads() -> None:
    """LEAP always uses every processor that it may run on, so give torch and inrgrad the same."""
    process = psutil.Process()
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else None
    torch.set_num_threads(allowed or psutil.cpu_count())


def time_once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def time_in_turn(works: Mapping[Key, Callable[[], object]], seconds: float) -> dict[Key, Timing]:
    """Run each of `works` at least once in each of a few rounds, and for `seconds` in all.

    The first call is a warm-up, unless it takes over `LONG` and over `seconds`: then it is the one
    measurement. Anything that compiles must have been called before.
    """
    first = {key: time_once(work) for key, work in works.items()}
    times = {key: [took] if took > max(LONG, seconds) else [] for key, took in first.items()}
    quick = {key: work for key, work in works.items() if not times[key]}
    for round_ in range(1, ROUNDS + 1):
        for key, work in quick.items():
            while len(times[key]) < round_ or sum(times[key]) < seconds * round_ / ROUNDS:
                times[key].append(time_once(work))
    return {key: Timing(statistics.median(runs), len(runs)) for key, runs in times.items()}
