"""The machine instructions that `project_lines` spends on one line of voxels in one detector row.

It needs nvcc and nvdisasm, and no GPU. The figure is the shortest way once round the loop over
lines that reads so many voxels and adds to so many columns, so it leaves out sliding the window.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from collections import deque
from pathlib import Path
from typing import NamedTuple

from build_support.cuda import OLDEST_DEFAULT, find_nvcc
from build_support.ninja_build import CSRC


class Instruction(NamedTuple):
    text: str
    target: int | None  # of a branch
    falls_through: bool

    @property
    def reads_voxel(self) -> bool:
        return bool(re.search(r"\bLDG\b", self.text))

    @property
    def adds_to_column(self) -> bool:
        return bool(re.search(r"\bSTS\b.*, R\d+", self.text))  # clearing one stores RZ


def machine_code(source: Path, architecture: int) -> str:
    nvcc, nvdisasm = find_nvcc(), shutil.which("nvdisasm")
    if nvcc is None or nvdisasm is None:
        raise SystemExit("this needs the CUDA toolkit's nvcc and nvdisasm on PATH")
    code = f"-gencode=arch=compute_{OLDEST_DEFAULT},code=sm_{architecture}"
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder) / "kernels.cubin"
        subprocess.run(
            [nvcc, "-std=c++17", "-O2", "-cubin", code, source, "-o", binary], check=True
        )
        return subprocess.check_output([nvdisasm, "-c", binary], text=True)


def instructions_of(listing: str, kernel: str) -> list[Instruction]:
    section = next(s for s in listing.split("\n.text.")[1:] if kernel in s.partition("\n")[0])
    texts, places = [], {}
    for line in section.splitlines():
        if label := re.match(r"(\.L_x_\d+):", line):
            places[label[1]] = len(texts)
        elif found := re.match(r"\s*/\*[0-9a-f]+\*/\s+(.*?)\s*;", line):
            texts.append(found[1])
    branches = [re.search(r"\bBRA\b.*`\((\.L_x_\d+)\)", text) for text in texts]
    return [
        Instruction(text, branch and places[branch[1]], not re.match(r"BRA `|EXIT", text))
        for text, branch in zip(texts, branches, strict=True)
    ]


def loop_over_lines(code: list[Instruction]) -> range:
    """The shortest loop that both reads voxels and adds to columns."""
    ends = [(i.target, at) for at, i in enumerate(code) if i.target is not None and i.target <= at]
    return min(
        (
            range(first, last + 1)
            for first, last in ends
            if any(i.reads_voxel for i in code[first:last])
            and any(i.adds_to_column for i in code[first:last])
        ),
        key=len,
    )


def shortest_round(code: list[Instruction], voxels: int, columns: int) -> int:
    loop = loop_over_lines(code)
    pending, seen = deque([(1, loop.start, 0, 0)]), set()
    while pending:
        length, at, read, added = pending.popleft()
        here = code[at]
        read, added = read + here.reads_voxel, added + here.adds_to_column
        if at not in loop or read > voxels or added > columns or (at, read, added) in seen:
            continue
        seen.add((at, read, added))
        if here.target == loop.start and (read, added) == (voxels, columns):
            return length
        following = [here.target, at + 1 if here.falls_through else None]
        pending += [
            (length + 1, to, read, added) for to in following if to not in (None, loop.start)
        ]
    raise ValueError(f"no way round the loop reads {voxels} voxels and adds to {columns} columns")


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--source", type=Path, default=CSRC / "cuda" / "project.cu")
    options.add_argument("--architectures", type=int, nargs="+", default=[80, 89, 90])
    # At the walnut's two pixels to a voxel, these are the most that a warp usually waits for.
    options.add_argument("--voxels", type=int, default=2)
    options.add_argument("--columns", type=int, default=3)
    arguments = options.parse_args()
    for architecture in arguments.architectures:
        code = instructions_of(machine_code(arguments.source, architecture), "project_lines")
        print(f"sm_{architecture}: {shortest_round(code, arguments.voxels, arguments.columns)}")


if __name__ == "__main__":
    main()
