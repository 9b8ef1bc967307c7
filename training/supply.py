"""New tasks, which other processes make while the training goes on."""

import multiprocessing
import pickle
import random
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache

import torch
from torch import Tensor

from training.masks import masked_scan
from training.objects import Objects
from training.scans import projected_scan
from training.tasks import Task

_SCANS = 4  # of each object, which costs more than they do


def tasks_of(shape: tuple[int, ...], projected: bool, seed: int, count: int = _SCANS) -> list[Task]:
    """Of one object, turned and moved for each. The seed alone decides them."""
    torch.manual_seed(seed)
    chance, tasks = random.Random(seed), []
    objects = _objects(shape, 2 if projected else 1)
    objects.seed(seed)
    truth = objects.draw()
    while len(tasks) < count:
        moved = _moved(truth, chance)
        scan = projected_scan if projected else masked_scan
        if truth.std() > 0.01 and (task := scan(moved, chance)):
            tasks.append(task)
        else:
            truth = objects.draw()
    return tasks


class Supply:
    """With no `workers`, this process makes each task when it is asked for."""

    def __init__(self, shape: tuple[int, ...], projected: bool, workers: int) -> None:
        self._given, self._seed = (shape, projected), 1_000_000 * (1 + projected)
        self._ready: list[Task] = []
        self._pool, self._waiting = None, deque()
        if workers:
            context = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,))
            self._waiting.extend(self._order() for _ in range(3 * workers))

    def take(self, waits: bool = True) -> Task | None:
        """`None` if none is ready and it `waits` for none."""
        while self._waiting and len(self._ready) < 40:
            done = next((order for order in self._waiting if order.done()), None)
            if done is None and (self._ready or not waits):
                break
            self._waiting.remove(done := done or self._waiting[0])
            self._ready += pickle.loads(done.result())
            self._waiting.append(self._order())
        if not self._pool and not self._ready:
            self._seed += 1
            self._ready = tasks_of(*self._given, self._seed)
        return self._ready.pop(random.randrange(len(self._ready))) if self._ready else None

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _order(self) -> object:
        self._seed += 1
        return self._pool.submit(_pickled, *self._given, self._seed)


def _pickled(shape: tuple[int, ...], projected: bool, seed: int) -> bytes:
    """torch would send tensors through shared memory, of which a container has little."""
    torch.set_flush_denormal(True)  # denormals are slow
    return pickle.dumps(tasks_of(shape, projected, seed))


@lru_cache
def _objects(shape: tuple[int, ...], fineness: int) -> Objects:
    return Objects(tuple(fineness * side for side in shape), fineness)


def _moved(x: Tensor, chance: random.Random) -> Tensor:
    axes = list(range(x.ndim))
    x = x.roll([chance.randrange(side) for side in x.shape], axes)
    x = x.flip([axis for axis in axes if chance.random() < 0.5])
    return x.mT.contiguous() if chance.random() < 0.5 else x
