"""Ctrl-C and SIGTERM: as an exception that unwinds, or held back until a step has ended."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FrameType

from ..signals import handled_by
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

    with handled_by(stop, *_stopping()):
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

    with handled_by(note, *_stopping()):
        yield held


def _stopping() -> list[int]:
    hangup = getattr(signal, "SIGHUP", None)  # a closed terminal; nohup ignores it
    heeded = [hangup] if hangup and signal.getsignal(hangup) != signal.SIG_IGN else []
    return [signal.SIGINT, signal.SIGTERM, *heeded]
