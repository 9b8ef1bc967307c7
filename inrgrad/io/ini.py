"""The `key = value` files of scanners, in sections or not."""

import re
from collections import defaultdict
from pathlib import Path

from .errors import ScanError, suggestion
from .text import parse_number, read_text


class Ini:
    """A file's settings. Neither case nor spaces matter in a name, and keys belong to a section."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries: dict[tuple[str, str], list[tuple[int, str, str]]] = defaultdict(list)
        section = ""
        for number, line in enumerate(read_text(path).split("\n"), 1):
            line = line.strip()
            if heading := re.fullmatch(r"\[(.*?)\]\s*([#;].*)?", line):
                section = _folded(heading[1])
            elif "=" in line and line[0] not in "#;":
                key, value = (part.strip() for part in line.split("=", 1))
                self._entries[section, _folded(key)].append((number, key, value))
        values = "\n".join(entries[0][2] for entries in self._entries.values())
        points, commas = (len(re.findall(rf"(?m)^-?\d+{mark}\d", values)) for mark in (r"\.", ","))
        self._decimal_commas = commas > points

    def has(self, section: str, key: str) -> bool:
        return bool(self.text(section, key, ""))

    def text(self, section: str, key: str, default: str | None = None) -> str:
        entries = self._entries.get((_folded(section), _folded(key)), [])
        if len({value for _, _, value in entries}) > 1:
            lines = " and ".join(str(number) for number, _, _ in entries)
            raise ScanError(f"{self.path} gives {key} different values in lines {lines}; keep one")
        if entries and entries[0][2]:
            return entries[0][2].strip("\"'")
        if default is not None:
            return default
        where = f" in [{section}]" if section else ""
        others = [e[0][1] for (s, _), e in self._entries.items() if s == _folded(section)]
        close = suggestion(key, others).removeprefix("; did you mean ").rstrip("?")
        hint = f"; the nearest key is {close}" if close and not entries else ""
        raise ScanError(f"{self.path} has no value for {key}{where}{hint}")

    def number(self, section: str, key: str, default: float | None = None) -> float:
        if default is not None and not self.has(section, key):
            return default
        text = re.sub(r"\s+[#;].*", "", self.text(section, key))
        value = parse_number(text)
        if value is None:
            raise self.refusal(section, key, "expected a number")
        if not self._decimal_commas and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
            raise self.refusal(section, key, "the comma could mark decimals or thousands")
        return value

    def positive(self, section: str, key: str) -> float:
        value = self.number(section, key)
        if value <= 0:
            raise self.refusal(section, key, "expected a number above 0")
        return value

    def count(self, section: str, key: str) -> int:
        value = self.positive(section, key)
        if not value.is_integer():
            raise self.refusal(section, key, "expected a whole number")
        return int(value)

    def refusal(self, section: str, key: str, cause: str) -> ScanError:
        number, name, value = self._entries[_folded(section), _folded(key)][0]
        return ScanError(f"{self.path}, line {number}: {name} is {value[:60]!r}; {cause}")


def _folded(name: str) -> str:
    return "".join(name.lower().split())
