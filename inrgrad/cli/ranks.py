"""The processes of one run: several under torchrun, and otherwise one."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
import torch.distributed as dist
import typer

_PATIENCE = timedelta(days=7)  # one rank may wait for another's slabs; a death is seen at once


@dataclass(frozen=True)
class Ranks:
    """This process's place in the run. With one process, every method is trivial."""

    device: str | None
    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        """Whether this is the process that prints and writes."""
        return self.rank == 0

    @property
    def group(self) -> "dist.ProcessGroup | None":
        return dist.group.WORLD if self.size > 1 else None

    def largest(self, value: int) -> int:
        """The largest of the ranks' values. Every rank waits here for the others."""
        if self.size == 1:
            return value
        shared = torch.tensor([value])
        dist.all_reduce(shared, dist.ReduceOp.MAX)
        return int(shared)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails anywhere, the first such rank raises and the rest exit silently.

        The block must not communicate.
        """
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        first = self.size - self.largest(self.size - self.rank if failure else 0)
        if failure and first == self.rank:
            raise failure
        if first < self.size:
            raise typer.Exit(1)


@contextmanager
def joined(device: str | None) -> Iterator[Ranks]:
    """Join the process group that torchrun's environment describes, if it does."""
    size = int(os.environ.get("WORLD_SIZE", "1")) if "RANK" in os.environ else 1
    if size == 1:
        yield Ranks(device)
        return
    if not dist.is_available():
        raise ImportError("this build of torch has no torch.distributed; run without torchrun")
    ranks = Ranks(_own_device(device), int(os.environ["RANK"]), size)
    try:
        # Gloo carries the small agreements on GPUs too, which then do not stall a CUDA stream.
        backend = "gloo" if ranks.device == "cpu" else "cpu:gloo,cuda:nccl"
        dist.init_process_group(backend, timeout=_PATIENCE)
        with warnings.catch_warnings():
            if not ranks.leads:
                warnings.simplefilter("ignore")
            yield ranks
    except RuntimeError as error:
        # Gloo reports a closed connection as a plain RuntimeError that names its source file.
        if not isinstance(error, dist.DistError) and "gloo" not in str(error).lower():
            raise
        raise ConnectionError(
            f"rank {ranks.rank} of {size} lost contact with another rank, which has probably "
            "died; repeat the command with --resume to continue from the last checkpoint"
        ) from error
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()


def _own_device(device: str | None) -> str:
    if device == "cpu" or (device is None and not torch.cuda.is_available()):
        return "cpu"
    if device not in (None, "cuda"):
        raise ValueError(
            f"under torchrun --device must be cpu or cuda, got {device!r}; each rank takes its "
            "own GPU, from those in CUDA_VISIBLE_DEVICES"
        )
    local, count = int(os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
    if local >= count:
        raise ValueError(
            f"local rank {local} has no GPU of its own, as this node has {count}; "
            "lower --nproc-per-node or pass --device cpu"
        )
    torch.cuda.set_device(local)
    return f"cuda:{local}"
