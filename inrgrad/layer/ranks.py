"""How the processes of a group divide a step and sum its parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """A process group, or with `None` this process alone."""

    group: Any = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self  # a process group cannot be copied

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

    def agree(self, numbers: Tensor, device: torch.device) -> Tensor:
        """The first rank's `numbers`."""
        if self.group is None:
            return numbers
        numbers = numbers.to(device)
        dist.broadcast(numbers, dist.get_global_rank(self.group, 0), group=self.group)
        return numbers

    def sum_gradients(
        self, gradients: Sequence[Tensor | None], parameters: Sequence[Tensor]
    ) -> Sequence[Tensor | None]:
        """Sum each gradient over the ranks. One that no rank has stays `None`."""
        if self.group is None or not parameters:
            return gradients
        present = parameters[0].new_tensor([g is not None for g in gradients], dtype=torch.int32)
        sums: list[Tensor | None] = []
        pending = []
        for g, parameter, count in zip(
            gradients, parameters, self.sum(present).tolist(), strict=True
        ):
            if count:
                g = torch.zeros_like(parameter) if g is None else g.to_dense().contiguous()
                pending.append(dist.all_reduce(g, group=self.group, async_op=True))
            sums.append(g)
        for work in pending:
            work.wait()
        return sums
