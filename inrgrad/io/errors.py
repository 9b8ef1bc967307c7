"""Errors that name the file at fault."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class ScanError(ValueError):
    """A fault in a scan's files. The message names the file."""


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the file's name before the complaints of a geometry that is built from its values."""
    try:
        yield
    except ScanError:
        raise
    except (ValueError, TypeError) as error:
        raise ScanError(f"{source}: {error}") from error


@contextmanager
def decoding(source: object, kind: str) -> Iterator[None]:
    """Reword whatever a library raises for a damaged file, which may be of any type."""
    try:
        yield
    except (ScanError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        raise damaged(source, kind, str(error) or type(error).__name__) from error


def damaged(source: object, kind: str, cause: str) -> ScanError:
    return ScanError(
        f"{source} is truncated, damaged or not {kind} ({cause}); copy it again from its source"
    )


def reconstructed(source: object, sign: str) -> ScanError:
    return ScanError(
        f"{source} holds slices that are already reconstructed, not projections ({sign}); "
        "the projections are often in the folder above"
    )


def suggestion(word: str, options: Sequence[str]) -> str:
    """The end of a message about a misspelt word, or nothing if no option is close."""
    folded = {option.lower(): option for option in options}
    close = get_close_matches(word.lower(), folded)
    close.sort(key=lambda option: sorted(option) != sorted(word.lower()))  # swapped letters first
    return f"; did you mean {folded[close[0]]}?" if close else ""


def listed(names: Sequence[object], most: int = 4) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
