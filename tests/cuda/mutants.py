"""Puts one error at a time into a copy of the CUDA kernels, and checks that a test then fails.

Run it as `python -m tests.cuda.mutants [KERNEL ...]`. It takes several minutes, so CI does not.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from build_support.ninja_build import CSRC
from tests.cuda import host


class Mutant(NamedTuple):
    kernel: str
    file: str
    right: str
    wrong: str


_BY_FILE = {
    "voxels.cu": [
        ("write_coordinates", "if (i >= range.size)", "if (i > range.size)"),
        ("write_coordinates", "runs.voxel(range.begin + i)", "runs.voxel(i)"),
        ("move_values", "step >= segment.length", "step > segment.length"),
    ],
    "project.cu": [
        ("project_pixels", "step <= high", "step < high"),
        ("project_pixels", "pixel >= detector.count", "pixel > detector.count"),
        ("project_lines", "max(left + kWindow, left_)", "max(left + kWindow + 1, left_)"),
        ("project_lines", "piece.ordinal - range.begin;", "piece.ordinal - part.begin;"),
        ("project_lines", "i += strips * kOwners", "i += kOwners + 1"),
        ("project_lines", "1, part.begin + i}", "1, part.begin + done}"),
        ("project_lines", "const int64_t index = blockIdx.x / strips", "const int64_t index = 0"),
        ("project_lines", "__syncthreads();  // the shadows are read", ""),
        ("finish_tiles", "tile[c][r] : tile[r][c]", "tile[r][c] : tile[r][c]"),
        ("finish_tiles", "swapped ? col : row", "swapped ? col : row + 1"),
    ],
    "backproject.cu": [
        ("backproject_lines", "k < segment.length", "k < kSegment"),
        ("backproject_lines", "k == i ? sum", "k == i + 1 ? sum"),
        ("backproject_lines", "__syncthreads();  // the shares are read", ""),
        ("backproject_lines", "index * detector.pixels()", "int32_t(index * detector.pixels())"),
        ("backproject_each", "y = 1; y < blockDim.y", "y = 2; y < blockDim.y"),
        ("backproject_each", "return runs.voxel(begin + i)", "return runs.voxel(i)"),
        ("backproject_each", "return voxels[i]", "return voxels[i + 1]"),
        ("backproject_each", "sampler.pick(begin + i)", "sampler.pick(int32_t(begin + i))"),
    ],
    "hash_encode.cu": [
        ("encode", "(begin - i * width)", "0"),
        ("encode", "ceil_div(size, kWarp)", "size / kWarp"),
        ("spread", "offset >= width", "offset > width"),
        ("add_fixed_sums", "i >= fixed.exact.size", "i > fixed.exact.size"),
    ],
    "pieces.h": [("backproject_lines", "task += gridDim.x", "task += gridDim.x + 1")],
}
MUTANTS = [
    Mutant(kernel, file, right, wrong)
    for file, rows in _BY_FILE.items()
    for kernel, right, wrong in rows
]


def kernel_names(source):
    return re.findall(r"__global__ void __launch_bounds__\(.*?\)\s+(\w+)\(", source.read_text())


def first_failure(folder):
    """What fails with the sources in `folder`, or None."""
    module = host.build_module(folder / "build", folder / "csrc")
    result = host.run_pytest(module, "-x", "--tb=no", host.HERE / "test_kernels.py")
    if result.returncode == 0:
        return None
    found = re.search(
        r"FAILED \S+::(\w+(?:\[.*?\])?)|(AddressSanitizer: \S+|runtime error)", result.stdout
    )
    if found is None:
        raise RuntimeError(f"the tests did not run:\n{result.stdout}")
    return found[1] or found[2]


def main(kernels):
    chosen = [mutant for mutant in MUTANTS if not kernels or mutant.kernel in kernels]
    if not chosen:
        return f"choose from {', '.join(sorted({mutant.kernel for mutant in MUTANTS}))}"
    survivors = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(CSRC, folder / "csrc")
        if failure := first_failure(folder):
            return f"{failure} fails with no error put in"
        for mutant in chosen:
            path = folder / "csrc" / "cuda" / mutant.file
            source = path.read_text()
            path.write_text(source.replace(mutant.right, mutant.wrong))
            failure = first_failure(folder)
            path.write_text(source)
            survivors += failure is None
            print(f"{mutant.kernel}: `{mutant.right}`: {failure or 'NOT CAUGHT'}", flush=True)
    print(f"{len(chosen) - survivors} of {len(chosen)} errors were caught")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
