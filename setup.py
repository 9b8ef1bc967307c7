"""Builds the native modules. Everything else about the package is in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
sys.path.insert(0, str(ROOT))

from build_support.cpu import build_cpu  # noqa: E402

BUILDERS = {"inrgrad._cpu": build_cpu}


class NinjaBuild(build_ext):
    def build_extension(self, ext: Extension) -> None:
        # Not in setuptools' temporary folder, so that a second build is incremental.
        folder = ROOT / "build" / f"{ext.name}-{sys.implementation.cache_tag}"
        BUILDERS[ext.name](Path(self.get_ext_fullpath(ext.name)), folder)


setup(
    ext_modules=[Extension(name, sources=[]) for name in BUILDERS],
    cmdclass={"build_ext": NinjaBuild},
)
