"""Writes OLE compound files of version 3, as [MS-CFB] lays them out, of up to 7 MB."""

import struct
from pathlib import PurePosixPath

FREE, END, INDEX = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD


class Sectors:
    def __init__(self, size):
        self.size, self.data, self.links = size, b"", []

    def add(self, data):
        """Returns the first sector of its chain."""
        first, count = len(self.links), -(-len(data) // self.size)
        self.data += data.ljust(count * self.size, b"\0")
        self.links += [*range(first + 1, first + count), END][:count]
        return first if count else END

    def table(self):
        padded = self.links + [FREE] * (-len(self.links) % 128)
        return struct.pack(f"<{len(padded)}I", *padded)


def compound_file(streams):
    large, small, root = Sectors(512), Sectors(64), PurePosixPath()
    data = {PurePosixPath(name): content for name, content in streams.items()}
    nodes = [root, *{*data, *(parent for path in data for parent in path.parents)} - {root}]
    nodes.sort(key=lambda node: (len(node.name), node.name.upper(), node))
    starts = {p: (small if len(data[p]) < 4096 else large).add(data[p]) for p in data}
    starts[root], data[root] = large.add(small.data), small.data
    directory = b""
    for node in nodes:
        later = nodes[nodes.index(node) + 1 :]
        sibling = next((n for n in later if node != root and n.parent == node.parent), None)
        child = next((n for n in nodes[1:] if n.parent == node), None)
        name = (node.name or "Root Entry").encode("utf-16-le")
        kind = 5 if node == root else 2 if node in data else 1
        links = (FREE if other is None else nodes.index(other) for other in (None, sibling, child))
        place = starts.get(node, 0), len(data.get(node, b""))
        directory += struct.pack("<64sHBB3I36xIQ", name, len(name) + 2, kind, 1, *links, *place)
    places = large.add(directory), 0, 4096, large.add(small.table()), len(small.table()) // 512
    index = range(len(large.links), len(large.links) + -(-len(large.links) // 127))
    large.links += [INDEX] * len(index)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H10x", 62, 3, 0xFFFE, 9, 6)
    header += struct.pack(
        "<117I", len(index), *places, END, 0, *index, *[FREE] * (109 - len(index))
    )
    return header + large.data + large.table()
