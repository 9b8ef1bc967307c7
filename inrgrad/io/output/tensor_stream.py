"""The safetensors layout, written and read without a second copy of the tensors.

The library's own functions hold a file's bytes beside its tensors, which triples a checkpoint's
memory.
"""

import json
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import Tensor

_TYPES = {
    "F64": torch.float64,
    "F32": torch.float32,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "I64": torch.int64,
    "I32": torch.int32,
    "I16": torch.int16,
    "I8": torch.int8,
    "U8": torch.uint8,
    "BOOL": torch.bool,
}
_PIECE = 1 << 22  # bytes


def bytes_of(tensor: Tensor) -> memoryview:
    """Of a contiguous tensor on the CPU, which shares them."""
    if not tensor.numel():
        return memoryview(bytearray())
    return tensor.flatten().view(torch.uint8).numpy().data


def layout_of(tensor: Tensor) -> tuple[str, list[int]]:
    """Its type and shape, as the header spells them."""
    return next(name for name in _TYPES if _TYPES[name] == tensor.dtype), list(tensor.shape)


def write_tensors(file: BinaryIO, tensors: Mapping[str, Tensor], metadata: dict[str, str]) -> None:
    """The tensors are contiguous and on the CPU."""
    names = sorted(tensors, key=lambda name: (-tensors[name].element_size(), name))  # so aligned
    header: dict[str, Any] = {"__metadata__": metadata}
    at = 0
    for name in names:
        (dtype, shape), end = layout_of(tensors[name]), at + tensors[name].nbytes
        header[name], at = {"dtype": dtype, "shape": shape, "data_offsets": (at, end)}, end
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    for name in names:
        file.write(bytes_of(tensors[name]))


class StoredTensors(Mapping[str, Tensor]):
    """Those of a valid file. Each is read whenever it is asked for.

    The file stays open, so another may take its name in the meantime.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("rb")
        weakref.finalize(self, self._file.close)
        size = int.from_bytes(self._file.read(8), "little")
        self._header, self._start = json.loads(self._file.read(size)), 8 + size
        self.metadata: dict[str, str] = self._header.pop("__metadata__", None) or {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._header)

    def __len__(self) -> int:
        return len(self._header)

    def __contains__(self, name: object) -> bool:
        return name in self._header

    def __getitem__(self, name: str) -> Tensor:
        entry = self._header[name]
        tensor = torch.empty(entry["shape"], dtype=_TYPES[entry["dtype"]], device="cpu")
        self._file.seek(self._start + entry["data_offsets"][0])
        if self._file.readinto(bytes_of(tensor)) < tensor.nbytes:
            raise ValueError(f"{self._path} was truncated while it was being read")
        return tensor

    def __reduce__(self) -> tuple[type, tuple[dict[str, Tensor]]]:
        return dict, (dict(self),)  # for a process that may not see the file

    def layout(self, name: str) -> tuple[str, list[int]]:
        return self._header[name]["dtype"], self._header[name]["shape"]

    def pieces(self, name: str) -> Iterator[bytes]:
        """Of one tensor's bytes."""
        begin, end = self._header[name]["data_offsets"]
        for at in range(begin, end, _PIECE):
            self._file.seek(self._start + at)
            yield self._file.read(min(_PIECE, end - at))
