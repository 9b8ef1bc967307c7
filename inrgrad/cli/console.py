"""What the commands print: progress, warnings and errors, all on standard error."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import TypeAlias

from ..stages import Stage, current

Update: TypeAlias = Callable[[int, int, float | None], None]  # (done, total, the latest loss)

_QUIET_SECONDS = 60  # the longest that a log file waits for a line
_PATIENCE = 1.8  # seconds that a stage may pass in silence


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
def stage_lines(*, shown: bool = True) -> Iterator[None]:
    """Say how far a stage has come once it lasts, and again whenever its time has doubled."""
    ended = threading.Event()

    def watch() -> None:
        seen, due = None, _PATIENCE
        while not ended.wait(_PATIENCE / 10):
            if (now := current()) is not seen:
                seen, due = now, _PATIENCE
            if now and (seconds := time.monotonic() - now.started) >= due:
                due = seconds + min(seconds, _QUIET_SECONDS)
                say(_state(now, seconds))

    watcher = threading.Thread(target=watch if shown else None, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def _state(stage: Stage, seconds: float) -> str:
    count = f"{stage.done}/{stage.total}" if stage.total else str(stage.done)
    work = f"{count} {stage.unit} in " if stage.done or stage.total else ""
    return f"{stage.name}: {work}{timedelta(seconds=round(seconds))}"


@contextmanager
def progress(label: str, start: int = 0, *, shown: bool = True) -> Iterator[Update]:
    """A bar on a terminal. Elsewhere, a line at every tenth of the work and every minute."""
    if not shown:
        yield lambda done, total, loss: None
    elif sys.stderr.isatty():
        with _bar(label, start) as update:
            yield update
    else:
        yield _Lines(label, start)


@contextmanager
def _bar(label: str, start: int) -> Iterator[Update]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn(label),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.description}"),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
    )
    # The estimate looks back this many seconds, which must span several steps of a large scan.
    console, period = Console(file=sys.stderr), 3600
    display = bars.Progress(
        *columns, console=console, refresh_per_second=4, speed_estimate_period=period
    )
    task = display.add_task("", total=None, completed=start)

    def update(done: int, total: int, loss: float | None) -> None:
        display.update(task, completed=done, total=total, description=_loss(loss))

    with display:
        try:
            yield update
        finally:
            display.update(task, visible=display.tasks[0].total is not None)  # FBP has no steps


class _Lines:
    def __init__(self, label: str, start: int) -> None:
        self._label, self._shown = label, start
        self._shown_at = time.monotonic()

    def __call__(self, done: int, total: int, loss: float | None) -> None:
        waited = time.monotonic() - self._shown_at
        same_tenth = 10 * done // total == 10 * self._shown // total
        if done <= self._shown or (same_tenth and waited < _QUIET_SECONDS):
            return
        # At the pace since the last line, because the first steps are unlike the rest.
        left = timedelta(seconds=round(waited * (total - done) / (done - self._shown)))
        self._shown, self._shown_at = done, self._shown_at + waited
        parts = f"{self._label} {done}/{total}", _loss(loss), f"{left} left" * (1 < done < total)
        say("  ".join(filter(None, parts)))


def _loss(loss: float | None) -> str:
    return "" if loss is None else f"loss {loss:.4g}"
