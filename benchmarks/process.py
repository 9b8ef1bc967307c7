"""The peak memory of a process and of its GPU, and a fresh process in which to measure them."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch

Result = TypeVar("Result")


def in_new_process(work: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def resident_bytes() -> int:
    return psutil.Process().memory_info().rss


def peak_bytes() -> int:
    """The most that this process has had resident, as the operating system recorded it."""
    if sys.platform == "linux":  # where ru_maxrss would start at the parent's peak
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@contextmanager
def gpu_peaks() -> Iterator[dict[str, int]]:
    """On leaving, the dictionary has the peaks in bytes by torch's counters and by the driver's.

    The driver keeps no peak, so it is asked every millisecond. It sees what torch cannot, such as
    the context and the arenas of tiny-cuda-nn and LEAP, and also any other process on the device.
    """
    peaks, done, device = {"driver": 0}, threading.Event(), torch.cuda.current_device()

    def ask() -> None:
        free, total = torch.cuda.mem_get_info(device)
        peaks["driver"] = max(peaks["driver"], total - free)

    def watch() -> None:
        while not done.wait(1e-3):
            ask()

    torch.cuda.reset_peak_memory_stats()
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
        torch.cuda.synchronize()
    finally:
        done.set()
        watcher.join()
    ask()
    peaks["allocated"] = torch.cuda.max_memory_allocated()
    peaks["reserved"] = torch.cuda.max_memory_reserved()
