"""Wall-clock times of several contenders, taken in turn so that a slow spell hits them all."""

import statistics
import time
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

import torch

from inrgrad.kernels.dispatch import cpu_kernels, use_kernels

Key = TypeVar("Key", bound=Hashable)
ROUNDS = 5


class Timing(NamedTuple):
    seconds: float  # the median
    runs: int


def on_build(build: str, work: Callable[[], object]) -> Callable[[], object]:
    """`work` with the CPU kernels of one instruction set."""

    def run() -> object:
        with use_kernels(cpu_kernels()[build]):
            return work()

    return run


def time_once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def time_in_turn(works: Mapping[Key, Callable[[], object]], seconds: float) -> dict[Key, Timing]:
    """Run each of `works` for about `seconds` in all, spread over a few rounds.

    The first call is a warm-up, unless it alone takes over twice `seconds`: then it is the
    one measurement. Anything that compiles must have been called before.
    """
    first = {key: time_once(work) for key, work in works.items()}
    times = {key: [took] if took > 2 * seconds else [] for key, took in first.items()}
    for round_ in range(1, ROUNDS + 1):
        for key, work in works.items():
            while sum(times[key]) < seconds * round_ / ROUNDS:
                times[key].append(time_once(work))
    return {key: Timing(statistics.median(runs), len(runs)) for key, runs in times.items()}
