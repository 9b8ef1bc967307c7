"""How the processes of a group divide a step and sum its parts."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Ranks:
    """A process group, or with `None` this process alone."""

    group: Any = None

    def __post_init__(self) -> None:
        if self.group is None or (
            dist.is_available() and isinstance(self.group, dist.ProcessGroup)
        ):
            return
        raise TypeError(
            "group must be a process group that this process belongs to, such as "
            f"torch.distributed.group.WORLD, got {self.group!r}"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self  # a process group cannot be copied

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    @property
    def leads(self) -> bool:
        return self.group is None or dist.get_rank(self.group) == 0

    def from_first(self, make: Callable[[], _Value]) -> _Value:
        """What `make` returns or raises on the first rank, whose disk the others need not see."""
        if self.group is None:
            return make()
        box: list[Any] = [None, None]
        if self.leads:
            try:
                box[0] = make()
            except Exception as error:
                box[1] = error
        dist.broadcast_object_list(box, dist.get_global_rank(self.group, 0), self.group)
        if box[1] is not None:
            raise box[1]
        return box[0]

    def share(self, size: int) -> range:
        """This rank's part of `range(size)`."""
        if self.group is None:
            return range(size)
        rank, ranks = dist.get_rank(self.group), dist.get_world_size(self.group)
        return range(size * rank // ranks, size * (rank + 1) // ranks)

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum over the ranks, in place."""
        if self.group is not None:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def copy_first(self, tensors: Iterable[Tensor]) -> None:
        """Overwrite each tensor with the first rank's."""
        for tensor in tensors if self.group is not None else ():
            shared = tensor.detach().contiguous()
            dist.broadcast(shared, dist.get_global_rank(self.group, 0), group=self.group)
            tensor.detach().copy_(shared)

    def agree(self, numbers: list[int], step: object, device: torch.device) -> list[int]:
        """The first rank's `numbers`. Raises on every rank unless all describe the same `step`."""
        mark = zlib.crc32(repr(step).encode())
        own = numbers if self.leads else [0] * len(numbers)
        *numbers, high, low = self._largest([*own, mark, -mark], device)
        if high != -low:
            raise RuntimeError(
                "the ranks of the group divide one step, so they need the same grid, views, "
                "geometry, sample, prior and path, but theirs differ; for other views on each "
                "rank, leave out group and wrap the layer in DistributedDataParallel"
            )
        return numbers

    def sum_gradients(
        self, gradients: list[Tensor | None], parameters: Sequence[Tensor]
    ) -> list[Tensor | None]:
        """Sum each gradient over the ranks. One that no rank has stays `None`."""
        if self.group is None or not gradients:
            return gradients
        present = self._largest([g is not None for g in gradients], parameters[0].device)
        pending = []
        for i, (g, parameter) in enumerate(zip(gradients, parameters, strict=True)):
            if present[i]:
                g = torch.zeros_like(parameter) if g is None else g.to_dense()
                gradients[i] = g.contiguous()
                pending.append(dist.all_reduce(gradients[i], group=self.group, async_op=True))
        for work in pending:
            work.wait()
        return gradients

    def _largest(self, numbers: Sequence[int], device: torch.device) -> list[int]:
        # Through Gloo where the group has it, because reading a GPU's answer waits for its queue.
        place = "cpu" if "gloo" in dist.get_backend(self.group) else device
        shared = torch.tensor(numbers, dtype=torch.int64, device=place)
        dist.all_reduce(shared, dist.ReduceOp.MAX, group=self.group)
        return shared.tolist()
