"""Sizes in bytes: reading them, showing them, and refusing a job that cannot fit."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

from . import checks

# Python, torch with its optimisers, and the allocator's slack; measured by benchmarks/memory.
RUNTIME_BYTES = 370_000_000

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# As the CUDA driver and the CUDA runtime put it. tiny-cuda-nn passes on the words of either.
_EXHAUSTED = re.compile(r"CUDA_ERROR_OUT_OF_MEMORY|cuda\w*alloc.*out of memory", re.IGNORECASE)
_SIZE = re.compile(
    r"\s*((?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE
)


def parse_size(size: float | str) -> int:
    """Bytes, from a number of them or from text such as "2 GB" or "512MiB"."""
    if isinstance(size, str):
        match = _SIZE.fullmatch(size)
        if not match:
            raise ValueError(f'memory_limit must be bytes or a size such as "2GB", got {size!r}')
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
            raise ValueError(
                f"the comma in memory_limit {size!r} may mark thousands or decimals; "
                "leave it out, or write a point"
            )
        power = " kmgt".index((match[2] or " ").lower())
        size = float(match[1].replace(",", ".")) * (1024 if match[3] else 1000) ** power
    return int(checks.number("memory_limit", size, positive=True))


def format_size(size: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:,.{2 if size < 10 * scale else 0}f} {unit}"
    return f"{size:.0f} bytes"


def runtime_bytes(device: torch.device) -> int:
    """What a process takes of the device before it has any tensors."""
    return RUNTIME_BYTES if device.type == "cpu" else 0


def available(device: torch.device) -> int:
    """What this process may hope to use: on a GPU, what the others leave."""
    if device.type == "cuda":
        # torch 2.4.0 refuses a device with no index.
        index = torch.cuda.current_device() if device.index is None else device.index
        return torch.cuda.mem_get_info(index)[0] + torch.cuda.memory_reserved(index)
    return capacity(device)


def capacity(device: torch.device) -> int:
    """The memory of a GPU, or of this machine or container."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    total = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


@contextmanager
def foreign_allocations() -> Iterator[None]:
    """Raise torch's own error where a library that allocates by itself runs out of GPU memory."""
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, torch.cuda.OutOfMemoryError) or not _EXHAUSTED.search(str(error)):
            raise
        raise torch.cuda.OutOfMemoryError(
            f"a library ran out of memory on the GPU, outside torch's allocator ({error}); "
            "lower chunk_size or memory_limit, which leaves it more room"
        ) from error


def peak_memory() -> int:
    """The most bytes that were ever resident, Python and torch included."""
    if sys.platform == "linux":  # getrusage would count the process that started this one
        status = Path("/proc/self/status").read_bytes()
        if found := re.search(rb"VmHWM:\s*(\d+) kB", status):
            return 1024 * int(found[1])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@dataclass(frozen=True)
class Estimate:
    """A predicted peak, in bytes: of the whole process on the CPU, and of its tensors on a GPU."""

    runtime: int
    projections: int
    model: int  # with its gradient and Adam's moments
    volume: int
    chunks: int

    @property
    def total(self) -> int:
        return sum(vars(self).values())

    def __str__(self) -> str:
        parts = ", ".join(f"{name} {format_size(n)}" for name, n in vars(self).items() if n)
        return f"{format_size(self.total)} ({parts})"

    def fits(self, limit: int | None, device: torch.device) -> bool:
        return self.total <= (capacity(device) if limit is None else limit)

    def require_within(self, limit: int | None, device: torch.device) -> None:
        """Raise unless this fits in `limit`, or with no limit on the device."""
        if self.fits(limit, device):
            return
        room = capacity(device) if limit is None else limit
        remedies = [
            (self.projections, "use fewer views, or bin or crop the detector"),
            (self.model, "use a smaller model"),
            (self.volume, "use a coarser grid, or a network on the streamed path"),
            (self.chunks, "lower chunk_size"),
        ]
        advice = max(remedies)[1] + ("" if limit is None else "; or raise the limit")
        if limit is not None and limit <= self.runtime:
            advice = "the limit is for the whole process, with Python and torch, so raise it"
        what = f"the memory of {device}" if limit is None else "memory_limit"
        raise MemoryError(f"this needs about {self}, but {what} is {format_size(room)}; {advice}")
