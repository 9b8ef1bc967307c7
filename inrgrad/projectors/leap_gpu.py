"""What LEAP does not check on a GPU: it returns success after a failed allocation or kernel."""

import torch
from torch import Tensor

from ..memory import format_size

# Of the adjoint test. LEAP's matched GPU kernels, compiled for the host, have gaps of 1.4e-3 to
# 4.7e-3. This is twice the largest.
TOLERANCE = 1e-2

_RESERVE = 1 << 28  # bytes: what LEAP itself leaves free when it does check


def index_of(tensor: Tensor) -> int | None:
    """The GPU that holds it."""
    return tensor.device.index if tensor.is_cuda else None


def require_room(gpu: int, size: int, action: str) -> None:
    """Raise unless LEAP can allocate `size` bytes, if need be from those that torch has cached."""
    needed = size + _RESERVE
    if torch.cuda.mem_get_info(gpu)[0] < needed:
        torch.cuda.empty_cache()
        if (free := torch.cuda.mem_get_info(gpu)[0]) < needed:
            raise torch.cuda.OutOfMemoryError(
                f"LEAP would run out of memory: it needs {format_size(needed)} on cuda:{gpu} to "
                f"{action}, beside torch's tensors, and {format_size(free)} is free; use fewer "
                "views or voxels, or inrgrad.Projector, which holds no volume"
            )


def require_no_fault(gpu: int, action: str) -> None:
    """A kernel's fault stays with the device's context, which torch shares with LEAP."""
    try:
        torch.cuda.synchronize(gpu)
    except RuntimeError as error:
        raise RuntimeError(f"LEAP failed to {action} on cuda:{gpu}: {error}") from error
