"""The CUDA kernels, which a device must pass a check with before they are used on it."""

import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from ..geometry import Runs
from . import self_check
from .interface import Detector
from .native import NativeKernels, shaped_like

_REINSTALL = "install inrgrad again from its source with `INRGRAD_CUDA=1 pip install .`."
_MOST_UNITS = 64  # kMostUnits of csrc/cuda/kernels.h

_verdicts: dict[torch.device, NativeKernels | None] = {}
_lock = threading.Lock()  # autograd has a thread for each device


class CudaUnavailable(RuntimeError):
    """Why the kernels cannot be used, and then what to do about it."""


@dataclass(frozen=True, eq=False)
class CudaKernels(NativeKernels):
    """The kernels of csrc/cuda. If `ordered`, sums are reproducible even when torch's are not."""

    module: ModuleType
    ordered: bool = False
    # A GPU that also drives a display ends any kernel that runs for more than a few seconds.
    pairs_per_launch: int = 1 << 32  # of a voxel and a view

    @classmethod
    def of(cls, module: ModuleType) -> "CudaKernels":
        return cls("cuda", module.table, module)

    def context(self, device: torch.device) -> tuple[int, int, int, bool]:
        threads, index, stream, deterministic = super().context(device)
        return threads, index, stream, deterministic or self.ordered

    def project_chunk(
        self, runs: Runs, begin: int, values: Tensor, detector: Detector, accumulator: Tensor
    ) -> None:
        for at, part in self._launches(values, detector):
            super().project_chunk(runs, begin + at, part, detector, accumulator)

    def backproject_chunk(
        self, runs: Runs, begin: int, detector: Detector, data: Tensor, values: Tensor
    ) -> None:
        for at, part in self._launches(values, detector):
            super().backproject_chunk(runs, begin + at, detector, data, part)

    def _launches(self, values: Tensor, detector: Detector) -> Iterator[tuple[int, Tensor]]:
        step = max(1, self.pairs_per_launch // max(1, len(detector)))
        return ((at, values[at : at + step]) for at in range(0, len(values), step))

    def hash_encode_backward(
        self, levels: Tensor, points: Tensor, grad_features: Tensor, grad_table: Tensor
    ) -> None:
        context = *_, deterministic = self.context(points.device)
        if not deterministic:
            self.table.hash_encode_backward(context, levels, points, grad_features, grad_table)
        elif len(points):
            # These may be freed while the kernel waits to run: torch reuses memory only for
            # later work on the same stream.
            largest = torch.linalg.vector_norm(grad_features, torch.inf)
            sums = torch.zeros_like(grad_table, dtype=torch.int64)
            self.module.hash_encode_backward_exact(
                context, levels, points, grad_features, largest, sums, grad_table
            )

    def fuses(self, mlp: Sequence[Tensor], hashed: bool) -> bool:
        narrow = all(weight.shape[1] <= _MOST_UNITS for weight in mlp[::2])
        return hashed and len(mlp) in (4, 6) and narrow

    def hash_network(
        self, levels: Tensor, table: Tensor, mlp: Sequence[Tensor], points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Backward encodes the points again, so what it needs is the table."""
        values = table.new_empty((len(points), 1))
        self.module.hash_network(self.context(table.device), levels, table, mlp, points, values)
        return values, table

    def hash_network_backward(
        self,
        levels: Tensor,
        mlp: Sequence[Tensor],
        points: Tensor,
        kept: Tensor,
        grad_values: Tensor,
        grad_table: Tensor,
    ) -> list[Tensor]:
        parts = min(len(points) // 128 + 1, 512)  # one to a block, which takes 32 points at a time
        sums = kept.new_empty((parts, sum(tensor.numel() for tensor in mlp)))
        grad_features = kept.new_empty((len(points), len(levels) * kept.shape[1]))
        self.module.hash_network_backward(
            self.context(kept.device), levels, kept, mlp, points, grad_values, grad_features, sums
        )
        if len(grad_table):
            self.hash_encode_backward(levels, points, grad_features, grad_table)
        return shaped_like(mlp, sums.sum(0))


def cuda_kernels(device: torch.device) -> NativeKernels | None:
    """The kernels for a tensor's device, or None after one warning that says why not.

    INRGRAD_CUDA=0 gives None without a warning, and INRGRAD_CUDA=1 makes the warning an error.
    """
    if device not in _verdicts:
        with _lock:
            if device not in _verdicts:
                _judge(device)
    return _verdicts[device]


def checked_kernels(device: torch.device) -> CudaKernels:
    """The kernels, once they have matched their twins on `device`. Raises `CudaUnavailable`."""
    module = load_module()
    driver, runtime = module.driver_version(), module.runtime_version
    if driver // 1000 < runtime // 1000:
        found = f"supports up to CUDA {version_text(driver)}" if driver else "was not found"
        raise CudaUnavailable(
            f"they were built with CUDA {version_text(runtime)}, but the NVIDIA driver {found}. "
            f"Update the driver, or set CUDA_HOME to a toolkit that it supports and {_REINSTALL}"
        )
    kernels = CudaKernels.of(module)
    try:
        wrong = self_check.mismatches(kernels, device)
        wrong |= self_check.mismatches(replace(kernels, ordered=True), device)
    except torch.cuda.OutOfMemoryError:
        raise  # no fault of the kernels, and the twins need more
    except RuntimeError as error:
        raise CudaUnavailable(
            f"their check could not run: {error}. They were built for {module.architectures}; "
            f"put this GPU's compute capability in TORCH_CUDA_ARCH_LIST and {_REINSTALL}"
        ) from error
    if wrong:
        raise CudaUnavailable(
            f"{self_check.describe(wrong)}. This is a bug; please report it with the output of "
            "`inrgrad doctor --json`."
        )
    return kernels


def load_module() -> ModuleType:
    if torch.version.hip:
        raise CudaUnavailable(
            "this torch is built for ROCm, and they are for NVIDIA GPUs. "
            "Set INRGRAD_CUDA=0 to silence this."
        )
    try:
        return import_module("inrgrad._cuda")
    except ImportError as error:
        raise CudaUnavailable(
            f"they were not built or do not load ({error}). Put nvcc on PATH and {_REINSTALL}"
        ) from error


def is_switched_off() -> bool:
    return _switch() == "0"


def version_text(version: int) -> str:
    """CUDA numbers 12.4 as 12040."""
    return f"{version // 1000}.{version % 1000 // 10}"


def _judge(device: torch.device) -> None:
    try:
        _verdicts[device] = None if is_switched_off() else checked_kernels(device)
    except CudaUnavailable as problem:
        refusal = f"inrgrad's CUDA kernels cannot be used on {device}"
        if _switch() == "1":
            raise RuntimeError(f"INRGRAD_CUDA=1, but {refusal}: {problem}") from problem
        _verdicts[device] = None
        warnings.warn(
            f"{refusal}, so plain torch does their work, many times more slowly: {problem}",
            RuntimeWarning,
            stacklevel=4,
        )


def _switch() -> str:
    value = os.environ.get("INRGRAD_CUDA", "")
    if value not in ("", "0", "1"):
        raise ValueError(f"INRGRAD_CUDA must be 1 (require the kernels) or 0 (skip), got {value!r}")
    return value
