"""Puts one error at a time into a copy of the CUDA kernels, and checks that a test then fails.

Run it as `python -m tests.cuda.mutants [KERNEL ...]`. It takes a few minutes, so CI does not.
"""

import multiprocessing
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import pytest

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
        ("find_ordinals", "i < size) ordinals", "i <= size) ordinals"),
        ("move_values", "step >= segment.length", "step > segment.length"),
    ],
    "denoise.cu": [
        ("descend", "index[axis] > 0 ?", "index[axis] > 1 ?"),
        ("descend", "problem.extruded ? in_first : at", "in_first"),
        ("ascend", "squares > 1.f ?", "squares > 2.f ?"),
    ],
    "project.cu": [
        ("project_pixels", "count() || step <= high;", "count();"),
        ("project_pixels", "pixel >= detector.count", "pixel > detector.count"),
        ("project_lines", "fmaxf(left + kWindow, left_)", "fmaxf(left + kWindow + 1, left_)"),
        ("project_lines", "values + (piece.ordinal - part.begin)", "values"),
        ("project_lines", "if (rest < line.high)", "if (false)"),
        ("project_lines", "left + kTaps > right_", "left >= right_"),
        ("project_lines", "add_within(low, right_, height);", ""),
        ("project_lines", "owner < panel.rows ? staged : 0", "staged"),
        ("project_lines", "1.f / (dv - upper * dw)", "inverse_lower"),
        ("project_lines", "i += strips * kOwners", "i += kOwners + 1"),
        ("project_lines", "1, part.begin + i}", "1, part.begin + done}"),
        ("project_lines", "const int64_t index = blockIdx.x / strips", "const int64_t index = 0"),
        ("project_lines", "__syncthreads();  // the shadows are read", ""),
        ("finish_tiles", "tile[c][r] : tile[r][c]", "tile[r][c] : tile[r][c]"),
        ("finish_tiles", "swapped ? col : row", "swapped ? col : row + 1"),
    ],
    "backproject.cu": [
        ("backproject_lines", "k < segment.length", "k < kSegment"),
        ("backproject_lines", "if (!kUpright) columns =", "if (false) columns ="),
        ("backproject_lines", "col = left_ + kTaps;", "col = left_ + kTaps + 1;"),
        ("backproject_lines", "k == i ? sum", "k == i + 1 ? sum"),
        ("backproject_lines", "__syncthreads();  // the shares are read", ""),
        ("backproject_lines", "index * detector.pixels()", "int32_t(index * detector.pixels())"),
        ("backproject_each", "y = 1; y < blockDim.y", "y = 2; y < blockDim.y"),
        ("backproject_each", "return runs.voxel(begin + i)", "return runs.voxel(i)"),
        ("backproject_each", "return voxels[i]", "return voxels[i + 1]"),
        ("backproject_each", "sampler.pick(begin + i)", "sampler.pick(uint32_t(begin + i))"),
    ],
    "table_gradient.cu": [
        ("differentiate_views", "i < part.begin + part.size", "i < part.size"),
        ("differentiate_views", "__syncthreads();  // the gradients are written", ""),
    ],
    "hash_encode.cu": [
        ("encode", "(begin - i * width)", "0"),
        ("encode", "ceil_div(size, kWarp)", "size / kWarp"),
        ("spread", "offset >= width", "offset > width"),
        ("add_fixed_sums", "i >= fixed.exact.size", "i > fixed.exact.size"),
    ],
    "hash_network.cu": [
        ("evaluate", "__syncthreads();  // the weights are loaded", ""),
        ("evaluate", "runs.voxel(begin + i)", "runs.voxel(i)"),
        ("evaluate", "i += int64_t(gridDim.x) * kThreads", "i += points.size"),
        ("evaluate", "width <= 16 ", "width <= 17 "),
    ],
    "hash_network_backward.cu": [
        ("differentiate_network", "top + lane < size ? grad_values[i] : 0.f", "grad_values[i]"),
        ("differentiate_network", "features, false)", "features, true)"),
        ("differentiate_network", "__syncthreads();  // the inputs are read", ""),
        ("differentiate_network", "__syncthreads();  // the features' gradients are read", ""),
    ],
    "pieces.h": [("backproject_lines", "task += gridDim.x", "task += gridDim.x + 1")],
}
# The tests that must notice an error in each file, as pytest's -k takes them.
_TESTS = {
    "voxels.cu": "coordinates",
    "denoise.cu": "test_denoising",
    "project.cu": "test_projection",
    "backproject.cu": "test_backprojection or beyond_32_bits",
    "table_gradient.cu": "test_table_gradient",
    "hash_encode.cu": "hash",
    "hash_network.cu": "hash_network",
    "hash_network_backward.cu": "hash_network",
    "pieces.h": "test_backprojection",
}
_MOST_SECONDS = 120  # of processor time for one trial: an error may make a loop endless
MUTANTS = [
    Mutant(kernel, file, right, wrong)
    for file, rows in _BY_FILE.items()
    for kernel, right, wrong in rows
]


def kernel_names(source):
    return re.findall(r"__global__ void __launch_bounds__\(.*?\)\s+(\w+)\(", source.read_text())


def run_tests(selection, log):
    resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS, _MOST_SECONDS + 1))
    for stream in (sys.stdout, sys.stderr):
        os.dup2(log.fileno(), stream.fileno())
    options = *host.PYTEST_OPTIONS, "-x", "--tb=no", "-k", selection
    sys.exit(int(pytest.main([*options, str(host.HERE / "test_kernels.py")])))


def first_failure(folder, selection):
    """What fails with the sources in `folder`, or None."""
    host.build_module(folder, folder / "csrc")
    with tempfile.TemporaryFile("w+") as log:
        child = multiprocessing.get_context("fork").Process(target=run_tests, args=(selection, log))
        child.start()
        child.join()
        log.seek(0)
        output = log.read()
    if child.exitcode == 0:
        return None
    if child.exitcode == -signal.SIGXCPU:
        return "a test that does not end"
    found = re.search(
        r"FAILED \S+::(\w+(?:\[.*?\])?)|(AddressSanitizer: \S+|runtime error)", output
    )
    if found is None:
        raise RuntimeError(f"the tests did not run:\n{output}")
    return found[1] or found[2]


def try_each(mutants):
    """Runs under the sanitizers, where importing torch is slow, so each trial is a fork."""
    del os.environ["LD_PRELOAD"]  # not for the compiler
    for name in ("hypothesis", "tests.cuda.problems"):
        import_module(name)
    folder, survivors = host.module_path().parent, 0
    if host.BUILD.is_dir():  # the bindings are slow to compile, and no error is put into them
        shutil.copytree(host.BUILD, folder, dirs_exist_ok=True)
    shutil.copytree(CSRC, folder / "csrc")
    if failure := first_failure(folder, " or ".join({_TESTS[mutant.file] for mutant in mutants})):
        return f"{failure} fails with no error put in"
    for mutant in mutants:
        path = folder / "csrc" / "cuda" / mutant.file
        source = path.read_text()
        path.write_text(source.replace(mutant.right, mutant.wrong))
        failure = first_failure(folder, _TESTS[mutant.file])
        path.write_text(source)
        survivors += failure is None
        print(f"{mutant.kernel}: `{mutant.right}`: {failure or 'NOT CAUGHT'}", flush=True)
    print(f"{len(mutants) - survivors} of {len(mutants)} errors were caught")
    return 1 if survivors else 0


def main(kernels):
    chosen = [mutant for mutant in MUTANTS if not kernels or mutant.kernel in kernels]
    if not chosen:
        return f"choose from {', '.join(sorted({mutant.kernel for mutant in MUTANTS}))}"
    if host.is_active():
        return try_each(chosen)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tests.cuda.mutants", *kernels]
        return subprocess.call(command, env=host.environment(Path(folder) / "_cuda.so"))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
