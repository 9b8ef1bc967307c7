"""The peak memory of a process and of its GPU, and a fresh process in which to measure them."""

import multiprocessing
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch

Result = TypeVar("Result")

_COMMAND = """
import atexit
from inrgrad.cli import main
from inrgrad.memory import peak_memory
atexit.register(lambda: print(peak_memory()))
main()
"""


def in_new_process(work: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def run_command(
    arguments: Sequence[object], interrupt_at: Callable[[str], bool] | None = None
) -> tuple[float, int]:
    """The seconds and the peak in bytes of `inrgrad`. It gets a Ctrl-C after the first line that
    `interrupt_at` accepts, and is then resumed."""
    words, start = [str(word) for word in arguments], time.perf_counter()
    peak = _run(words, interrupt_at)
    peak = max(peak, _run([*words, "--resume"], None)) if interrupt_at else peak
    return time.perf_counter() - start, peak


def _run(words: list[str], interrupt_at: Callable[[str], bool] | None) -> int:
    command, wanted = [sys.executable, "-c", _COMMAND, *words], 130 if interrupt_at else 0
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True) as run:
        for line in run.stderr:
            print(line, end="", file=sys.stderr)
            if interrupt_at and interrupt_at(line):
                run.send_signal(signal.SIGINT)
                interrupt_at = None
        printed = run.stdout.read()
    if run.returncode != wanted:
        raise subprocess.CalledProcessError(run.returncode, ["inrgrad", *words])
    return int(printed.split()[-1])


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
