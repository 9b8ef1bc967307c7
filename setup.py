"""Builds the native modules. Everything else about the package is in pyproject.toml."""

import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

ROOT = Path(__file__).resolve().parent
sys.path.insert(0, str(ROOT))

from build_support import cuda  # noqa: E402
from build_support.cpu import build_cpu  # noqa: E402

NVCC = cuda.find_nvcc()
MODULES = [Extension("inrgrad._cpu", sources=[])]
if NVCC:
    MODULES.append(Extension("inrgrad._cuda", sources=[], optional=not cuda.is_required()))


class NinjaBuild(build_ext):
    def run(self) -> None:
        # If CUDA is skipped or fails, a module from older sources must not pass for the result.
        for folder in [Path(self.build_lib), *([ROOT] if self.inplace else [])]:
            (folder / self.get_ext_filename("inrgrad._cuda")).unlink(missing_ok=True)
        super().run()

    def build_extension(self, ext: Extension) -> None:
        # Not in setuptools' temporary folder, so that a second build is incremental.
        folder = ROOT / "build" / f"{ext.name}-{sys.implementation.cache_tag}"
        target = Path(self.get_ext_fullpath(ext.name))
        if ext.name == "inrgrad._cpu":
            return build_cpu(target, folder)
        try:
            cuda.build_cuda(NVCC, target, folder)
        except (RuntimeError, subprocess.CalledProcessError) as error:
            # setuptools turns this error into a warning if the module is optional.
            raise CompileError(f"{error} (INRGRAD_CUDA=0 builds without CUDA)") from error


setup(ext_modules=MODULES, cmdclass={"build_ext": NinjaBuild})
