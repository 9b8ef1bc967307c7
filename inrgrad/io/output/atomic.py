"""Files that appear whole or not at all."""

import errno
import glob
import os
import platform
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

from ..inputs import is_protected


def check_destination(path: Path, *, overwrite: bool, size: int = 0, store: bool = False) -> None:
    """Raise unless `size` bytes can be written to `path`, so that no work is done in vain.

    A `store` is a folder of Zarr.
    """
    folder = _target(path).parent
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}; create it")
    check_replaceable(path, overwrite, store)
    _remove_leftovers(path)
    probe = _temporary(path)
    with naming(path):
        probe.touch()
        probe.unlink()
    free = shutil.disk_usage(folder).free
    if free < size:
        raise OSError(
            f"cannot write {path}: it needs {size / 1e6:,.0f} MB and its disk has "
            f"{free / 1e6:,.0f} MB free; free some space or write elsewhere"
        )


class Staging:
    """Files written under temporary names, and renamed once all of them are on the disk.

    A failure inside the `with` block leaves every earlier file as it was. The first file is the
    main one: its earlier version goes first and it appears last, so it never stands beside a file
    of another run. The `obsolete` files go with that earlier version.
    """

    def __init__(self, *, overwrite: bool, obsolete: Sequence[Path] = ()) -> None:
        self._overwrite, self._obsolete = overwrite, obsolete
        self._staged: dict[Path, Path] = {}
        self._folders: list[Path] = []

    def __enter__(self) -> "Staging":
        return self

    @contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        temporary = self._staged[path] = _temporary(path)
        with naming(path), open(temporary, "w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    @contextmanager
    def folder(self, path: Path, *, spread: bool) -> Iterator[Path]:
        """A folder that becomes `path`. If `spread`, its files go beside `path`, one of them."""
        temporary = _temporary(path)
        self._folders.append(temporary)
        with naming(path):
            temporary.mkdir()
            yield temporary
            for file in filter(Path.is_file, temporary.rglob("*")):
                with open(file, "r+b") as written:
                    os.fsync(written.fileno())
        others = {path.with_name(file.name): file for file in temporary.iterdir()}
        self._staged |= {path: others.pop(path)} | others if spread else {path: temporary}

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._publish()
        finally:
            for temporary in *self._staged.values(), *self._folders:
                _discard(temporary)

    def _publish(self) -> None:
        for path, temporary in self._staged.items():  # another run may have written it meanwhile
            check_replaceable(path, self._overwrite, temporary.is_dir())
        main, *others = self._staged
        for path in [_target(main), *self._obsolete] if others else self._obsolete:
            with naming(path):
                if path.is_dir():  # at once, so that no half of it is left under its name
                    self._folders.append(path.rename(_temporary(path, "old-")))
                path.unlink(missing_ok=True)
        for path, temporary in reversed(self._staged.items()):
            with naming(path):
                os.replace(temporary, _target(path))
        for folder in {_target(path).parent for path in self._staged}:
            _sync_folder(folder)


@contextmanager
def atomic_write(path: Path, *, overwrite: bool) -> Iterator[BinaryIO]:
    """A binary file that takes the name `path` when the block ends without an error."""
    with Staging(overwrite=overwrite) as staging, staging.open(path) as file:
        yield file


def _target(path: Path) -> Path:
    """Where the bytes go: a symbolic link is written through, as `open` would."""
    return Path(os.path.realpath(path))


def _temporary(path: Path, kind: str = "") -> Path:
    target = _target(path)  # a rename is atomic only within one file system
    return target.with_name(f"{_prefix(target)}{kind}{os.getpid()}.partial")


def _prefix(target: Path) -> str:
    """How this machine's temporary files for `target` begin. The writer's process id follows."""
    return f".{target.name}.{zlib.crc32(platform.node().encode()):08x}-"


def _remove_leftovers(path: Path) -> None:
    """Delete what killed runs had half written. A run that is still alive keeps its file."""
    target = _target(path)
    prefix = _prefix(target)
    for entry in target.parent.glob(f"{glob.escape(prefix)}*.partial"):
        writer = entry.stem.removeprefix(prefix).removeprefix("old-")
        if writer.isdecimal() and not psutil.pid_exists(int(writer)):
            _discard(entry)


def _discard(temporary: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(temporary) if temporary.is_dir() else temporary.unlink()


def check_replaceable(path: Path, overwrite: bool, store: bool = False) -> None:
    with naming(path):
        exists = path.exists()
    is_store = store and any((path / name).is_file() for name in (".zgroup", "zarr.json"))
    if exists and not path.is_file() and not is_store:
        kind = (
            "a folder" + " that is no Zarr store" * store
            if path.is_dir()
            else "not an ordinary file"
        )
        raise FileExistsError(f"cannot write {path}: it is {kind}; choose another name")
    if is_protected(path):
        raise FileExistsError(f"{path} is the input: a scan was read from it; choose another name")
    if exists and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or pass overwrite=True")


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Reword the system's errors, which name the temporary file or no file at all."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = "free some space or write elsewhere" if full else "write elsewhere"
        raise type(error)(f"cannot write {path}: {error.strerror}; {fix}") from error


def _sync_folder(folder: Path) -> None:
    """Make the renames survive a power cut. Windows and some network disks cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
