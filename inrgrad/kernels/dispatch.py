"""Picks the kernels for a tensor."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path

import torch
from torch import Tensor

from .interface import Kernels
from .native import NativeKernels
from .twins import TWIN

_forced: list[Kernels] = []
# The builds that torch's own switch, ATEN_CPU_CAPABILITY, rules out.
_TOO_WIDE = {"avx2": ("avx512",), "default": ("avx512", "avx2")}


@cache
def cpu_kernels() -> dict[str, NativeKernels]:
    """The builds that this processor can run, by instruction set, the fastest first."""
    try:
        module = import_module("inrgrad._cpu")
    except ImportError as error:
        warnings.warn(
            f"inrgrad's compiled CPU kernels did not load ({error}), so plain torch does their "
            f"work, many times more slowly. If {Path(__file__).parents[1]} is in a clone, start "
            "Python elsewhere or install with `pip install -e .`; otherwise install it again",
            RuntimeWarning,
            stacklevel=2,
        )
        return {}
    barred = _TOO_WIDE.get(os.environ.get("ATEN_CPU_CAPABILITY", ""), ())
    tables = module.instruction_sets.items()
    return {name: NativeKernels(name, table) for name, table in tables if name not in barred}


def kernels_for(tensor: Tensor) -> Kernels:
    """Native kernels for float32 on the CPU or a CUDA device that passes its check, or the twin."""
    if tensor.dtype != torch.float32:
        return TWIN
    if _forced:
        return _forced[-1]
    if tensor.is_cpu:
        return next(iter(cpu_kernels().values()), TWIN)
    if tensor.is_cuda:
        from .cuda import cuda_kernels

        return cuda_kernels(tensor.device) or TWIN
    return TWIN


@contextmanager
def use_kernels(kernels: Kernels) -> Iterator[None]:
    """Use `kernels` for all float32 work, in every thread. For tests and benchmarks."""
    _forced.append(kernels)
    try:
        yield
    finally:
        _forced.pop()
