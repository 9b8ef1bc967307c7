"""Safetensors files that say what they are, and in which version of their format.

The metadata holds `format`, `version`, `inrgrad` (the release that wrote it), `content` (JSON)
and `checksum`.
"""

import json
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import torch
from safetensors import SafetensorError, safe_open

from ... import __version__
from .tensor_stream import StoredTensors, bytes_of, layout_of, write_tensors

VERSIONS = {"model": 3, "checkpoint": 3, "slab checkpoint": 3}
# All that versions 1 and 2 held. Their checksum omits the types, and no two of these share a size.
_EARLY_TYPES = {"F64", "F32", "I16", "I8"}


@dataclass(frozen=True)
class TensorFile:
    """Named tensors with a description in plain values. `kind` is a key of `VERSIONS`."""

    kind: str
    content: dict[str, Any]
    tensors: Mapping[str, torch.Tensor]
    version: int | None = None  # of a file that was read

    def write(self, file: BinaryIO) -> None:
        tensors = {name: t.detach().cpu().contiguous() for name, t in self.tensors.items()}
        content = json.dumps(self.content)
        metadata = {
            "format": f"inrgrad {self.kind}",
            "version": str(VERSIONS[self.kind]),
            "inrgrad": __version__,
            "content": content,
            "checksum": _checksum(
                content,
                {name: _label(name, *layout_of(tensor)) for name, tensor in tensors.items()},
                lambda name: [bytes_of(tensors[name])],
            ),
        }
        write_tensors(file, tensors, metadata)

    def is_stored_at(self, path: Path) -> bool:
        with suppress(OSError, ValueError):
            other = self.read(path, self.kind)
            if other.tensors.keys() == self.tensors.keys():
                return all(torch.equal(t.cpu(), other.tensors[n]) for n, t in self.tensors.items())
        return False

    @classmethod
    def read(cls, path: Path, *kinds: str) -> "TensorFile":
        """The file at `path`, which must be whole and of one of these `kinds`.

        Its tensors take no memory until they are asked for.
        """
        wanted = f"an inrgrad {' or '.join(kind for kind in kinds if ' ' not in kind)}"
        if not path.is_file():
            raise FileNotFoundError(f"there is no file {path}; expected {wanted}")
        with path.open("rb") as file:
            start = file.read(9)  # the header's length, then its JSON
        if len(start) == 9 and not start.endswith(b"{"):
            raise ValueError(f"{path} is not {wanted}: those end in .{kinds[0]}.safetensors")
        try:
            with safe_open(path, framework="pt"):  # which checks the header against the file
                pass
        except SafetensorError as error:
            raise ValueError(f"{path} is truncated or damaged ({error}); copy it again") from None
        tensors = StoredTensors(path)
        kind = _checked_kind(path, tensors.metadata, kinds, wanted)
        content, version = tensors.metadata.get("content", ""), int(tensors.metadata["version"])
        labels = {n: _label(n, *tensors.layout(n)) if version > 2 else n for n in tensors}
        typed = version > 2 or {tensors.layout(name)[0] for name in tensors} <= _EARLY_TYPES
        if not typed or tensors.metadata.get("checksum") != _checksum(
            content, labels, tensors.pieces
        ):
            raise ValueError(f"{path} is damaged: its checksum does not match; copy it again")
        return cls(kind, json.loads(content), tensors, version)

    def under(self, prefix: str) -> dict[str, torch.Tensor]:
        """The tensors whose names begin with `prefix`, without it."""
        names = (name for name in self.tensors if name.startswith(prefix))
        return {name.removeprefix(prefix): self.tensors[name] for name in names}


def _checked_kind(path: Path, metadata: dict[str, str], kinds: tuple[str, ...], wanted: str) -> str:
    maker, _, kind = metadata.get("format", "").partition(" ")
    version = metadata.get("version", "")
    if maker != "inrgrad" or not version.isdecimal():
        raise ValueError(f"{path} is not {wanted}: another program wrote this safetensors file")
    if kind not in kinds:
        raise ValueError(f"{path} is an inrgrad {kind}, not {wanted}")
    if int(version) > VERSIONS[kind]:
        raise ValueError(
            f"{path} is a version {version} {kind} from inrgrad {metadata.get('inrgrad')}, and "
            f"inrgrad {__version__} reads up to version {VERSIONS[kind]}; upgrade inrgrad"
        )
    return kind


def _label(name: str, dtype: str, shape: list[int]) -> str:
    return f"{name} {dtype} {shape}"


def _checksum(content: str, labels: dict[str, str], pieces: Callable[[str], Iterable[Any]]) -> str:
    """The CRC-32 of `content`, then of each tensor's label and bytes in the order of the names."""
    value = zlib.crc32(content.encode())
    for name in sorted(labels):
        value = zlib.crc32(labels[name].encode(), value)
        for piece in pieces(name):
            value = zlib.crc32(piece, value)
    return f"{value:08x}"
