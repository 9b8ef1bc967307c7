"""Finding a scan's files among others, whatever their case, and putting them in order."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

from .acquisition import Notes
from .errors import ScanError, listed, reconstructed
from .inputs import protect

TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = (
    *TIFF_SUFFIXES,
    ".png",
    ".bmp",
    ".jpg",
    ".jpeg",
    ".npy",
    ".fits",
    ".fit",
    ".fts",
    ".edf",
)

_NOT_IMAGES = ".toml", ".txt", ".log", ".csv", ".ini", ".xml", ".json", ".md", ".pdf", ".db"
_VOLUMES = ".vol", ".vgi", ".vgl", ".txm"
_SLICE = re.compile(r"(?i)(^|[\W_])(rec|recon\w*|slices?)([\W_]+[a-z]{3})?[\W_]*[0-9]+$")

# A minus is a sign only where it cannot be a hyphen: in p_-10 but not in p-10.
_SIGNED = r"((?:(?<=[_ /=])-)?[0-9]+(?:[.,][0-9]+)?)"
_DIGITS = r"([0-9]+)"


def folded(name: str) -> str:
    """One spelling for names that differ in case, or in how macOS composes accents."""
    return unicodedata.normalize("NFC", name).casefold()


def entries(folder: Path) -> list[Path]:
    """What the folder shows, without hidden files and editors' locks."""
    names = os.listdir(folder) if folder.is_dir() else []
    return [folder / name for name in sorted(names) if not name.startswith((".", "~$"))]


def named(folder: Path, *names: str) -> Path | None:
    """The entry with the first of these names that exists."""
    found = {folded(entry.name): entry for entry in entries(folder)}
    return next((found[folded(name)] for name in names if folded(name) in found), None)


def images_in(folder: Path) -> list[Path]:
    return [entry for entry in entries(folder) if _is_image(entry)]


def matching(folder: Path, pattern: str, raw: bool = False) -> list[Path]:
    """The file that `pattern` names, the images in the folder it names, or those it matches.

    Pictures and .npy files are preferred to other files that could hold images, unless `raw`.
    """
    pattern = os.path.expanduser(pattern.strip().replace("\\", "/"))
    found = [Path(Path(pattern).anchor) if Path(pattern).anchor else folder]
    for part in Path(pattern).parts[bool(Path(pattern).anchor) :]:
        found = [path for parent in found for path in _children(parent, part)]
    inside = len(found) == 1 and found[0].is_dir()
    files = [path for path in (entries(found[0]) if inside else found) if path.is_file()]
    if not inside and (len(files) == 1 or not re.search(r"[*?[]", Path(pattern).name)):
        return in_order(files)
    images = [path for path in files if _is_image(path)]
    others = [path for path in files if not _is_image(path)]
    if inside or not re.fullmatch(r"\.\w+", Path(pattern).suffix):
        others = [path for path in others if path.suffix.lower() not in _NOT_IMAGES]
    return in_order((others or images) if raw else (images or others))


def refuse_slices(folder: Path) -> None:
    """For a folder in which no projections were found: raise if it holds a reconstruction."""
    largest = next(iter(series(images_in(folder))), [])
    if len(largest) > 1 and _SLICE.search(largest[0].stem):
        raise reconstructed(folder, f"going by names such as {largest[0].name}")
    volumes = [entry for entry in entries(folder) if entry.suffix.lower() in _VOLUMES]
    if volumes and len(largest) < 4:
        raise reconstructed(folder, f"{volumes[0].name} is a volume")


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted with numbers as numbers: 2 before 10, and 0.25 before 0.5."""
    paths = list(paths)
    for number in (_SIGNED, _DIGITS):  # in s1.1 to s1.10 the dot is no decimal point
        keys = {path: _parts(path, number) for path in paths}
        if len(set(keys.values())) == len(keys):
            break
    return sorted(paths, key=lambda path: (keys[path], path))


def main_series(paths: Sequence[Path], source: object, notes: Notes) -> list[Path]:
    """The files whose names differ only in numbers, without a few strays among them."""
    groups = series(paths)
    if len(groups) == 1 or len(groups[0]) == 1:
        return list(paths)
    if len(groups[0]) < 2 * len(groups[1]):
        kinds = [f"{len(group)} like {group[0].name}" for group in groups]
        raise ScanError(
            f"{source} finds several series of images ({listed(kinds)}); "
            "name one with a pattern such as proj_*.tif, or list the patterns in order"
        )
    strays = [path.name for group in groups[1:] for path in group]
    notes.assumed.append(f"these are not projections, going by their names: {listed(strays)}")
    return groups[0]


def first_gap(paths: Sequence[Path]) -> str | None:
    """What is wrong with the numbering of sorted files that should be evenly numbered."""
    keys = [_parts(path, _SIGNED) for path in paths]
    if len(paths) < 3 or len({key[::2] for key in keys}) > 1:
        return None
    varying = [
        column for column in zip(*(k[1::2] for k in keys), strict=True) if len({*column}) > 1
    ]
    if len(varying) != 1:
        return None
    steps = [round(b - a, 6) for a, b in pairwise(varying[0])]
    usual = min(Counter(steps).most_common(), key=lambda item: (-item[1], item[0]))[0]
    for (before, after), step in zip(pairwise(paths), steps, strict=True):
        if step == 0:
            return f"{before} and {after.name} have the same number"
        if usual > 0 and step > 1.9 * usual:
            number = _parts(before, _SIGNED)[1::2]
            at = next(
                a for a, b in zip(number, _parts(after, _SIGNED)[1::2], strict=True) if a != b
            )
            return f"image {at + usual:g} is missing between {before} and {after.name}"
    return None


def numbered(folder: Path, prefixes: Sequence[str], count: int, source: Path) -> dict[int, Path]:
    """The images named by one of `prefixes` and a number; or, if renamed, about `count` others."""
    images = images_in(folder)
    for prefix in prefixes:
        form = re.compile(re.escape(folded(prefix)) + r"[_ -]?([0-9]+)")
        found = [(match, path) for path in images if (match := form.fullmatch(folded(path.stem)))]
        if found:
            break
    else:
        refuse_slices(folder)
        groups = [group for group in series(images) if abs(len(group) - count) <= 1]
        renamed = groups[0] if len(groups) == 1 else []
        found = [(m, path) for path in renamed if (m := re.search(r"([0-9]+)$", path.stem))]
    if not found:
        raise ScanError(
            f"{source} describes {count} images named {prefixes[0]} and a number, but {folder} "
            "has none; keep the file with the projections"
        )
    result: dict[int, Path] = {}
    # Scanners leave small previews beside the TIFFs, under the same names.
    tiffs = [item for item in found if item[1].suffix.lower() in TIFF_SUFFIXES]
    for match, path in tiffs or found:
        if (other := result.setdefault(int(match[1]), path)) != path:
            raise ScanError(f"{other} and {path.name} have the same number; move one away")
    protect(*result.values())  # with the one that closes the turn
    return result


def consecutive(images: dict[int, Path], first: int, count: int, source: Path) -> list[Path]:
    """The `count` images from number `first`. Scanners may add one that closes the turn."""
    example = images[min(images)]
    if absent := [number for number in range(first, first + count) if number not in images]:
        stem = re.sub(r"[0-9]+$", lambda m: _renumbered(m[0], min(images), absent[0]), example.stem)
        more = f", and so are {len(absent) - 1} more" if len(absent) > 1 else ""
        raise ScanError(
            f"{example.with_stem(stem)} is missing{more}: {source} describes {count} images; "
            "copy the whole scan"
        )
    if len(images) > count + 1:
        raise ScanError(
            f"{source} describes {count} images but there are {len(images)} like {example}; "
            "check that they belong to the same scan"
        )
    return [images[number] for number in range(first, first + count)]


def _renumbered(digits: str, old: int, new: int) -> str:
    """`digits`, which end in the number `old` but may begin with those of a prefix."""
    padded = re.search(rf"0*{old}$", digits)
    assert padded
    return digits[: padded.start()] + str(new).zfill(len(padded[0]))


def _children(parent: Path, part: str) -> list[Path]:
    if not re.search(r"[*?]", part) and (parent / part).exists():
        return [parent / part]
    if exact := named(parent, part):
        return [exact]
    forms = folded(part), folded(part).replace("[", "[[]")  # brackets are a range, or themselves
    return [e for e in entries(parent) if any(fnmatchcase(folded(e.name), f) for f in forms)]


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES and not path.is_dir()


def _parts(path: Path, number: str) -> tuple:
    """Text and numbers in turn, without the extension."""
    parts = re.split(number, folded(path.with_suffix("").as_posix()))
    return tuple(float(p.replace(",", ".")) if i % 2 else p for i, p in enumerate(parts))


def series(paths: Sequence[Path]) -> list[list[Path]]:
    """Groups of files whose names differ only in numbers, the largest first."""
    groups = defaultdict(list)
    for path in paths:
        groups[_parts(path, _SIGNED)[::2], path.suffix.lower()[:4]].append(path)
    return sorted(groups.values(), key=len, reverse=True)
