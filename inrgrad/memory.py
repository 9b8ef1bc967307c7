"""Sizes in bytes: reading them, showing them, and refusing a job that cannot fit."""

import re
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

from . import checks

# Python, torch with its optimisers, and the allocator's slack; measured by benchmarks.memory.
RUNTIME_BYTES = 400_000_000

_SIZE = re.compile(r"\s*(\d+(?:[.,]\d*)?|[.,]\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def parse_size(size: float | str) -> int:
    """Bytes, from a number of them or from text such as "2 GB" or "512MiB"."""
    if isinstance(size, str):
        match = _SIZE.fullmatch(size)
        if not match:
            raise ValueError(f'memory_limit must be bytes or a size such as "2GB", got {size!r}')
        power = " kmgt".index((match[2] or " ").lower())
        size = float(match[1].replace(",", ".")) * (1024 if match[3] else 1000) ** power
    return int(checks.number("memory_limit", size, positive=True))


def format_size(size: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:,.{2 if size < 10 * scale else 0}f} {unit}"
    return f"{size:.0f} bytes"


def capacity(device: torch.device) -> int:
    """The memory of a GPU, or of this machine or container."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    total = psutil.virtual_memory().total
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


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

    def require_within(self, limit: int | None, device: torch.device) -> None:
        """Raise unless this fits in `limit`, or with no limit on the device."""
        room = capacity(device) if limit is None else limit
        if self.total <= room:
            return
        remedies = [
            (self.projections, "use fewer views, or bin or crop the detector"),
            (self.model, "use a smaller model"),
            (self.volume, "use a coarser grid, or train an INR on the streamed path"),
            (self.chunks, "lower chunk_size"),
        ]
        what = f"the memory of {device}" if limit is None else "memory_limit"
        more = "" if limit is None else "; or raise the limit"
        raise MemoryError(
            f"this needs about {self}, but {what} is {format_size(room)}; {max(remedies)[1]}{more}"
        )
