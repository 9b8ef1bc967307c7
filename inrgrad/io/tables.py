"""Tables of numbers as editors, spreadsheets and scanners save them."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ..checks import Array
from .containers.choice import array_in, holds_arrays
from .containers.stored import Stored
from .errors import ScanError
from .limits import check_views
from .text import parse_number, read_text

_UNIT = re.compile(r"(?<=\d)\s*(°|º|deg(rees?)?\b)", re.IGNORECASE)
_NAME_GAPS = ";", "\t", ",", r"\s{2,}", r"\s+(?![(\[])"
_ANGLE = re.compile(r"angle|theta|phi\b|deg|rad\b|radian|rot|winkel|°", re.IGNORECASE)
_TIME = re.compile(r"time|zeit|phase", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """`values` is `[row, column]`, with NaN in the columns of text."""

    path: Path
    values: Array
    header: tuple[str, ...]  # the lines above the numbers

    def numbers(self) -> Array:
        """The columns that hold numbers, less a first one that only counts the rows."""
        values = self.values[:, np.isfinite(self.values[0])]
        return values[:, 1:] if values.shape[1] > 1 and _counts(values[:, 0]) else values

    def angles(self, column: int | None = None) -> Array:
        return self._column(column, _ANGLE, "angles")

    def times(self, column: int | None = None) -> Array:
        return self._column(column, _TIME, "times")

    def logged_times(self, count: int) -> Array | None:
        """Of so many views, if a column is called so and rises."""
        named = self._named(_TIME)
        times = self.values[:count, named[0]] if len(named) == 1 else None
        return times if times is not None and (np.diff(times) > 0).all() else None

    def _named(self, name: re.Pattern[str]) -> list[int]:
        numeric = np.flatnonzero(np.isfinite(self.values[0])).tolist()
        return [i for i in numeric if any(name.search(names[i]) for names in self._names())]

    def _column(self, column: int | None, name: re.Pattern[str], what: str) -> Array:
        """That one; by default the one that the header calls by that `name`, or the only one."""
        numeric = np.flatnonzero(np.isfinite(self.values[0])).tolist()
        if column is None and len(self.values) == 1:
            if numeric[-1] - numeric[0] >= len(numeric):
                place = min(set(range(numeric[0], numeric[-1])) - set(numeric))
                raise ScanError(f"{self.path}: cell {place + 1} of its row is not a number")
            return self.values[0, numeric]
        if column is None:
            if len(named := self._named(name)) == 1:
                return self.values[:, named[0]]
            if self.numbers().shape[1] == 1:
                return self.numbers()[:, 0]
        if column not in numeric:
            raise ScanError(
                f"{self.path} has numbers in columns {numeric}, counted from 0; say which holds "
                f'the {what}, as in {{ file = "{self.path.name}", column = {numeric[-1]} }}'
            )
        return self.values[:, column]

    def _names(self) -> Iterator[list[str]]:
        """The last two lines of the header, names and units, if they have a cell a column."""
        for line in self.header[-2:]:
            splits = (re.split(gap, line.strip(" #%").rstrip(",;")) for gap in _NAME_GAPS)
            yield from islice((s for s in splits if len(s) == self.values.shape[1]), 1)


def read_table(path: Path, header: str | None = None, array: str | None = None) -> Table:
    """The numbers of a text file, below the line that matches `header`; or those of an `array`."""
    if holds_arrays(path):
        return Table(path, _rows(array_in(path, array, (1, 2, 3))), ())

    lines = [(n, line.strip()) for n, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(',;"\t ')]
    start = next((i + 1 for i, (_, s) in enumerate(lines) if header and re.search(header, s)), 0)
    body = [(n, _UNIT.sub("", re.sub(r"(#|%|//).*", "", s)).strip("[] ")) for n, s in lines[start:]]
    body = [(number, line) for number, line in body if line]
    check_views(path, len(body) or 1)
    separator = _separator(path, [line for _, line in body])
    rows = [[parse_number(cell) for cell in _cells(line, separator)] for _, line in body]
    patterns = [tuple(cell is not None for cell in row) for row in rows]
    # Of patterns that are equally common, a title's comes first and has fewer numbers.
    tally = Counter(pattern for pattern in reversed(patterns) if any(pattern))
    if not tally:
        raise ScanError(f"{path} holds no numbers; expected one line for each view")
    usual = tally.most_common(1)[0][0]
    first = patterns.index(usual)
    for index, ((number, line), pattern) in enumerate(zip(body, patterns, strict=True)):
        # A faulty first row must not pass for a title.
        faulty = pattern[:1] == (True,) and (len(pattern) == len(usual) or all(pattern[1:] or [0]))
        lost = faulty and len(body) - first > 1
        if pattern != usual and (index > first or lost):
            raise ScanError(
                f"{path}, line {number}: expected {sum(usual)} number{'s' * (sum(usual) > 1)} "
                f"as in line {body[first][0]}, got {line[:80]!r}"
            )
    above = [line for number, line in lines if number < body[first][0]]
    return Table(path, np.array(rows[first:], float), tuple(above))


def read_matrices(path: Path, array: str | None = None) -> Array:
    """`[view, 3, 4]`, from twelve numbers a row or three rows a view."""
    table = read_table(path, array=array)
    values = table.values if table.values.shape[1] in (4, 12) else table.numbers()
    if values.shape[1] not in (4, 12) or values.size % 12 or not np.isfinite(values).all():
        raise ScanError(
            f"{path} has {len(values)} rows of {values.shape[1]} numbers; expected a 3 x 4 matrix "
            "for each view, as three rows of 4 or one row of 12"
        )
    return values.reshape(-1, 3, 4)


def read_vectors(path: Path, array: str | None = None) -> Array:
    """`[view, 12]`, as ASTRA's `cone_vec`."""
    table = read_table(path, array=array)
    vectors = table.values if table.values.shape[1] == 12 else table.numbers()
    if vectors.shape[1] != 12 or not np.isfinite(vectors).all():
        raise ScanError(
            f"{path} has {np.isfinite(table.values[0]).sum()} numbers in a row; expected 12: the "
            "source, the middle of the detector, the column step and the row step"
        )
    return vectors


def _rows(stored: Stored) -> Array:
    if not stored.shape or stored.dtype.kind not in "uif":
        raise ScanError(f"{stored.source} is not a table of numbers")
    check_views(stored.source, stored.shape[0])
    check_views(stored.source, -(-math.prod(stored.shape) // 16))
    values = np.array(stored.fetch((slice(None),) * len(stored.shape)), float)
    if not np.isfinite(values).all():
        raise ScanError(f"{stored.source} holds NaN or infinity; every entry must be a number")
    if values.ndim == 3 and values.shape[:2] == (3, 4):  # matrices, as MATLAB stacks them
        values = np.moveaxis(values, 2, 0)
    return values.reshape(len(values), -1)


def _cells(line: str, separator: str) -> list[str]:
    cells = re.findall(rf'"[^"]*"|[^{separator}]+', line)
    return [cell.strip("\"' \t") for cell in cells if cell.strip()]


def _separator(path: Path, lines: list[str]) -> str:
    """The characters between cells. Whether a comma is one is decided for the whole file."""
    data = [line for line in lines if re.search(r"\d\W*$", line) and not re.match(r"\D{3}", line)]
    data = data or lines
    bare = [re.sub(r'"[^"]*"', "text", line) for line in data]
    if 2 * sum(";" in line for line in bare) > len(bare):
        return ";"
    words = [word for line in bare for word in re.split(r"[\s:]+", line) if "," in word]
    if not words:
        return r"\s:,"
    if any(parse_number(word) is None or word.endswith(",") for word in words):
        return r"\s:,"
    # Each comma stands between digits: "3,5" is 3.5, or else view 3 at 5 degrees.
    titles = lines[: lines.index(data[0])][-1:]
    if titles and re.fullmatch(r"[^,]*[^,\s],[^,\s][^,]*", titles[0]) and " " not in bare[-1]:
        return ","
    pairs = [re.fullmatch(r"(\d+),(0|[1-9]\d*)", line) for line in bare]
    if len(pairs) > 2 and all(pairs):
        left, right = np.array([pair.groups() for pair in pairs if pair], float).T
        if (np.diff(left) == 1).all() and np.ptp(right) and _monotonic(right):
            if len({len(pair[2]) for pair in pairs if pair}) > 1:
                return ","
            raise ScanError(
                f"{path}: {data[-1]!r} could be one number with a decimal comma, or two numbers; "
                "use decimal points, or put a space after each comma that separates"
            )
    return r"\s:"


def _counts(column: Array) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _monotonic(column: Array) -> bool:
    return abs(np.sign(np.diff(column)).sum()) == len(column) - 1
