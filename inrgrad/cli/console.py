"""What the commands print: progress, warnings and errors, all on standard error."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import TypeAlias

Update: TypeAlias = Callable[[int, float | None], None]  # (how many are done, the latest loss)

_QUIET_SECONDS = 60  # the longest that a log file waits for a line


def say(message: str) -> None:
    with suppress(OSError):  # a closed pipe or terminal must not cost the run
        print(message, file=sys.stderr, flush=True)


def by(values: Sequence[float]) -> str:
    """A shape or a spacing, as `64 x 128 x 128`."""
    return " x ".join(f"{value:.6g}" for value in values)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, as one line without the source that raised it."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def progress(label: str, total: int, done: int = 0, *, shown: bool = True) -> Iterator[Update]:
    """A bar on a terminal. Elsewhere, a line at every tenth of the work and every minute."""
    if not shown:
        yield lambda count, loss: None
        return
    if not sys.stderr.isatty():
        yield _Lines(label, total, done)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn(label),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.description}"),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
    )
    console = Console(file=sys.stderr)
    with bars.Progress(*columns, console=console, refresh_per_second=4) as display:
        task = display.add_task("", total=total, completed=done)
        yield lambda count, loss: display.update(task, completed=count, description=_loss(loss))


class _Lines:
    def __init__(self, label: str, total: int, done: int) -> None:
        self._label, self._total = label, total
        self._first = self._shown = done
        self._started = self._shown_at = time.monotonic()

    def __call__(self, done: int, loss: float | None) -> None:
        now = time.monotonic()
        same_tenth = 10 * done // self._total == 10 * self._shown // self._total
        if done <= self._shown or (same_tenth and now - self._shown_at < _QUIET_SECONDS):
            return
        self._shown, self._shown_at = done, now
        left = (now - self._started) * (self._total - done) / (done - self._first)
        parts = [f"{self._label} {done}/{self._total}", _loss(loss)]
        say("  ".join(filter(None, [*parts, f"{timedelta(seconds=round(left))} left"])))


def _loss(loss: float | None) -> str:
    return "" if loss is None else f"loss {loss:.4g}"
