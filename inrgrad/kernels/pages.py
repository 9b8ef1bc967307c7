"""Large buffers that every step makes anew."""

import ctypes
import mmap
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

_HUGE_PAGE = 1 << 21  # bytes


def fresh_zeros(like: Tensor, shape: Sequence[int]) -> Tensor:
    """`like.new_zeros(shape)`, on huge pages where Linux grants them.

    A large buffer comes straight from the system, and a fault for each 4 kB triples its cost.
    """
    tensor = like.new_empty(shape)
    if tensor.is_cpu and tensor.nbytes >= 2 * _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -tensor.data_ptr() % _HUGE_PAGE
        size = (tensor.nbytes - skipped) // _HUGE_PAGE * _HUGE_PAGE
        _madvise()(tensor.data_ptr() + skipped, size, mmap.MADV_HUGEPAGE)  # a refusal is harmless
    return tensor.zero_()


class Recycler:
    """Zeros in the memory of the last ones, once nothing else refers to that.

    Even on huge pages, a new gradient of a large table takes longer than Adam's step on it.
    """

    _kept: Tensor | None = None

    def zeros_like(self, like: Tensor) -> Tensor:
        users, kept = getattr(torch._C, "_storage_Use_Count", None), self._kept
        # The two are `kept` and the storage's Python object.
        fits = kept is not None and kept.shape == like.shape
        if kept is not None and fits and users and users(kept.untyped_storage()._cdata) <= 2:
            return kept.zero_().detach()
        self._kept = fresh_zeros(like, like.shape)
        return self._kept.detach()


def release_freed(size: int) -> None:
    """Have glibc return freed memory to the system, after work on buffers of `size` bytes.

    It fits no aligned buffer into the gap that one of the same size left, so its heap grows.
    """
    if size < _HUGE_PAGE or sys.platform != "linux":
        return
    if trim := getattr(_libc(), "malloc_trim", None):
        trim(0)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@cache
def _madvise() -> Any:
    function = _libc().madvise
    function.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return function
