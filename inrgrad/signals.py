"""Handling signals for the length of a block."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def handled_by(handler: Callable[[int, FrameType | None], object], *numbers: int) -> Iterator[None]:
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, before in earlier.items():
            signal.signal(number, before)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    handler, arrived = signal.getsignal(signal.SIGINT), list[int]()
    holds = threading.current_thread() is threading.main_thread() and callable(handler)
    try:
        with handled_by(lambda number, _: arrived.append(number), *[signal.SIGINT] * holds):
            yield
    finally:
        for number in arrived:
            signal.raise_signal(number)
