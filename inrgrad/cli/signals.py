"""Ctrl-C and SIGTERM: as an exception that unwinds, or held back until a step has ended."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FrameType

from .console import say


class Stopped(BaseException):
    """A signal ended the command. As in a shell, the exit status is 128 plus its number."""

    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}{advice}")
        self.number = number


@dataclass
class Held:
    """The signal that has arrived, or 0."""

    number: int = 0


@contextmanager
def raising() -> Iterator[None]:
    """Turn the signals into `Stopped`, so that half-written files are removed."""

    def stop(number: int, _: FrameType | None) -> None:
        raise Stopped(number)

    with _handled_by(stop):
        yield


@contextmanager
def holding(*, announce: bool) -> Iterator[Held]:
    """Note the signals and carry on. A second Ctrl-C does not wait."""
    held = Held()

    def note(number: int, _: FrameType | None) -> None:
        # A scheduler and torchrun may each send a SIGTERM, and neither means "do not save".
        if held.number == number == signal.SIGINT:
            raise Stopped(number)
        first, held.number = not held.number, number
        if first and announce:
            with suppress(RuntimeError):  # the signal may have interrupted a print
                say("stopping after this step, to save a checkpoint")

    with _handled_by(note):
        yield held


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    hangup = getattr(signal, "SIGHUP", None)  # a closed terminal; nohup ignores it
    if hangup and signal.getsignal(hangup) != signal.SIG_IGN:
        numbers.append(hangup)
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, before in earlier.items():
            signal.signal(number, before)
