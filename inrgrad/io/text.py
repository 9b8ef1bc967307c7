"""Text in whichever encoding it was saved, and numbers in either decimal notation."""

import codecs
import math
import re
from pathlib import Path

from .errors import ScanError
from .inputs import protect
from .limits import MAX_TEXT_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""})

_MM_PER_UNIT = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "micron": 1e-3, "nm": 1e-6}
_SHORTER = {"milli": "m", "centi": "c", "nano": "n", "micro": "u", "meter": "m", "metre": "m"}


def read_text(path: Path) -> str:
    """The file's text, with lines that end in a line feed."""
    protect(path)
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise ScanError(f"{path} has {size:,} bytes; a text file may have {MAX_TEXT_BYTES:,}")
    return _decode(path.read_bytes())


def opening_text(path: Path) -> str:
    """The start of a file, to tell its format by."""
    with open(path, "rb") as file:
        return _decode(file.read(8192))


def parse_number(text: str) -> float | None:
    """The finite number that `text` spells, with a decimal point or comma."""
    text = text.strip()
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else None


def millimetres(unit: str, source: object) -> float:
    """The length of one `unit`."""
    word = unit.strip().casefold().replace("μ", "u").removesuffix("s")
    for long, short in _SHORTER.items() if word != "micron" else ():
        word = word.replace(long, short)
    if word not in _MM_PER_UNIT:
        raise ScanError(f"{source} gives lengths in {unit!r}; expected m, cm, mm, um or nm")
    return _MM_PER_UNIT[word]


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[0:512:2].count(0), raw[1:512:2].count(0)
    if encoding is None and max(even, odd) > len(raw[:512]) / 4:  # UTF-16 with no mark
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8", "replace" if encoding else "strict")
    except UnicodeDecodeError:  # every legacy code page agrees on keys and numbers
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return re.sub(r"\r\r?\n|\r", "\n", text.translate(_PLAIN)).rstrip("\0\x1a")
