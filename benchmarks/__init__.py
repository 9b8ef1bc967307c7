"""Speed, memory and quality measurements. Run one as `python -m benchmarks.FOLDER.NAME --help`.

The modules beside this file are the harness that the folders share.
"""

from pathlib import Path

# `python -m benchmarks.NAME` finds a benchmark without its folder.
__path__ += [str(Path(__file__).parent / name) for name in ("speed", "memory", "quality", "paper")]
