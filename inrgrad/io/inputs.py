"""The files of every scan that this process has opened, which no writer may replace.

The list belongs to the process and not to a `Scan`, because a scan that a user derives from a
loaded one still has the same raw data. A file is known by its inode, so every name and link of it
is covered. Its size and time tell it from a later file that was given the same inode.
"""

import os
from contextlib import suppress
from pathlib import Path

_protected: set[tuple[int, ...]] = set()


def protect(*paths: str | Path) -> None:
    """Readers call this for each file of a scan, even one whose images are skipped."""
    _protected.update(filter(None, map(_identity, paths)))


def is_protected(path: Path) -> bool:
    return _identity(path) in _protected


def _identity(path: str | Path) -> tuple[int, ...] | None:
    with suppress(OSError, ValueError):  # a file that is not there is the reader's to report
        status = os.stat(path)
        return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    return None
