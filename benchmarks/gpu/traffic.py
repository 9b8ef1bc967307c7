"""The launches and the memory traffic of a `HashGrid` step on a GPU, counted without one.

The step runs on torch's meta device, at the sizes that it would choose for a GPU. Each operator
that computes something is one launch, which reads each argument once and writes each result once.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.problems import Problem, problem
from benchmarks.report import Report, parser
from benchmarks.training import data_loss, new_layer, new_model
from inrgrad.kernels.cuda import CudaKernels
from inrgrad.kernels.dispatch import use_kernels

PARTS = NETWORK, PROJECTOR, LOSS = "network", "projector", "loss"
_PROJECTING = {"project_chunk", "finish_projection", "backproject_chunk", "sample"}
_NO_LAUNCH = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_NO_LAUNCH |= {"resize_", "_unsafe_view"}
_ONLY_WRITING = {"copy_", "zero_", "fill_", "zeros_like", "ones_like", "new_zeros"}


class Tally(TorchDispatchMode):
    """Of torch's operators. It also stands in for the compiled module, and counts its kernels."""

    def __init__(self) -> None:
        super().__init__()
        self.part = NETWORK
        self.launches: Counter[str] = Counter()
        self.traffic: Counter[str] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if not function.is_view and name not in _NO_LAUNCH:
            self.add(self.part, [args[name in _ONLY_WRITING :], result])
        return result

    def add(self, part: str, arguments: Any) -> None:
        tensors = [t for t in tree_leaves(arguments) if isinstance(t, Tensor) and t.is_meta]
        self.launches[part] += bool(tensors)
        self.traffic[part] += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors)


class _CountedModule:
    def __init__(self, tally: Tally) -> None:
        self._tally, self.table = tally, self

    def __getattr__(self, name: str) -> Callable[..., None]:
        part = PROJECTOR if name in _PROJECTING else NETWORK
        return lambda *arguments: self._tally.add(part, arguments)


@contextmanager
def on_meta(module: Any) -> Iterator[None]:
    """Let the meta device stand in for a GPU, and `module` for its compiled kernels."""
    with (
        patch("torch.is_autocast_enabled", lambda *_: False),  # the meta device has no autocast
        patch("torch.autocast", lambda *_, **__: nullcontext()),
        use_kernels(CudaKernels.of(module)),
    ):
        yield


def count_step(scan: Problem, fused: bool) -> Tally:
    """A second step, without the optimiser's."""
    tally, model = Tally(), new_model("HashGrid", scan.grid.ndim).to("meta")
    if not fused:
        model.mlp.register_forward_hook(lambda *_: None)
    layer = new_layer(model, scan, memory_limit="24GB")
    loss = data_loss(scan, torch.empty(scan.geometry.shape, device="meta"))
    with on_meta(_CountedModule(tally)), tally:
        for _ in range(2):
            tally.launches.clear()
            tally.traffic.clear()
            model.zero_grad()
            z = layer()
            tally.part, leaf = LOSS, z.detach().requires_grad_()
            (by_z,) = torch.autograd.grad(loss(leaf), leaf)
            tally.part = NETWORK
            z.backward(by_z)
    return tally


def main() -> None:
    arguments = parser(__doc__).parse_args()
    report, scan = Report("traffic", arguments), problem("walnut", arguments.scale)
    report.note(
        f"Counted for {scan}, and not measured. The network's row has all the layer's work."
    )
    layers, fused = count_step(scan, False), count_step(scan, True)
    for part in PARTS:
        row: dict[str, Any] = {"part": part}
        for name, tally in ("torch's layers", layers), ("fused", fused):
            row[f"{name}: launches"] = tally.launches[part]
            row[f"{name}: GB"] = tally.traffic[part] / 1e9
        report.add(row)
    report.finish()


if __name__ == "__main__":
    main()
