"""What a long call is doing at the moment, for a command to show."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass(eq=False)
class Stage:
    name: str
    unit: str  # of the work that `advance` counts
    total: int | None = None
    done: int = 0
    started: float = field(default_factory=time.monotonic)


_open: list[Stage] = []


@contextmanager
def stage(name: str, unit: str = "projections", total: int | None = None) -> Iterator[None]:
    """Within another stage, it is only a part of that one's work."""
    _open.append(own := Stage(name, unit, total))
    try:
        yield
    finally:
        _open.remove(own)


def current() -> Stage | None:
    return next(iter(_open[:1]), None)


def advance(unit: str = "projections", count: int = 1) -> None:
    if (now := current()) and now.unit == unit:
        now.done += count
