"""What the checks against the data add to loading a scan of a walnut's size, in time and memory.

The folder has 1201 images of 972 x 768, and is read from the system's cache. Its poses come from
the walnut's own table, or as a circle from a scan.toml. Finding the axis is not counted as a check.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import tifffile

from benchmarks.paper.walnut_folder import GEOMETRY_FILE
from benchmarks.problems import problem
from benchmarks.report import Report, parser
from inrgrad import ConeBeam, VectorBeam
from inrgrad.io import Reading
from inrgrad.io.correction import Correction
from inrgrad.io.verification import Verification
from inrgrad.phantoms import Ellipsoid, Phantom

CHECKS = [
    (Correction, "find_outliers"),
    *((Verification, name) for name in ("values", "views", "_span", "poses")),
]
_PHOTONS, _COARSER = 40_000, 6


def write(folder: Path, scale: float) -> None:
    """A hollow ball is projected on coarser pixels, since only the reading is timed."""
    full = problem("walnut", scale).geometry
    angles = np.linspace(0, 360, max(round(1200 * scale), 24) + 1)
    shape, pitch = np.array(full.det_shape) // _COARSER, full.det_spacing[0]
    coarse = ConeBeam(angles, tuple(shape), pitch * _COARSER, full.sod, full.sdd)
    beam = ConeBeam(angles, tuple(shape * _COARSER), pitch, full.sod, full.sdd)
    np.savetxt(folder / GEOMETRY_FILE, VectorBeam.from_poses(beam.poses(), beam.det_shape).vectors)
    (folder / "circle.toml").write_text(
        f"[geometry]\nbeam = 'cone'\nsod = {beam.sod}\nsdd = {beam.sdd}\ndet_spacing = {pitch}\n"
        "angles_deg = { start = 360, stop = 0, endpoint = true }\n[data]\nprojections = 'scan_*'\n"
        "flats = 'io*'\ndarks = 'di*'\ntranspose = true\nflip_cols = true\n"
    )
    noise = np.random.default_rng(0).standard_normal(2 * int(np.prod(beam.det_shape)), np.float32)
    phantom = Phantom([Ellipsoid((0, 0, 0), 17, 0.06), Ellipsoid((2, 0, 1), 13, -0.04)])
    starts = np.random.default_rng(1)

    def save(name: str, mean: np.ndarray) -> None:
        mean = mean.repeat(_COARSER, 0).repeat(_COARSER, 1)
        drawn = noise[starts.integers(mean.size) :][: mean.size].reshape(mean.shape)
        tifffile.imwrite(folder / f"{name}.tif", (mean + drawn * mean**0.5).T[::-1].astype("u2"))

    save("di000000", np.zeros(shape, "f4"))
    save("io000000", np.full(shape, _PHOTONS, "f4"))
    for view in range(len(angles)):
        integrals = phantom.projections(coarse.select(view))[0].numpy()
        save(f"scan_{len(angles) - 1 - view:06d}", _PHOTONS * np.exp(-integrals))


@contextmanager
def watched(traced: bool) -> Iterator[list[float]]:
    """Yields the seconds of each check, or if `traced` the bytes that it allocates at its peak."""
    costs: list[float] = []
    running: list[object] = []

    def watch(check: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any, **options: Any) -> Any:
            if running:  # one check has called another
                return check(*arguments, **options)
            running.append(check)
            if traced:
                tracemalloc.start()
            start, result = time.process_time(), check(*arguments, **options)
            seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
            costs.append(peak if traced else seconds)
            tracemalloc.stop()
            running.clear()
            return result

        return run

    with ExitStack() as patches:
        for owner, name in CHECKS:
            patches.enter_context(patch.object(owner, name, watch(getattr(owner, name))))
        yield costs


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__).parse_args(argv)
    report = Report("loading", arguments)
    with tempfile.TemporaryDirectory() as name:
        write(folder := Path(name), arguments.scale)
        for poses, path in ("a table", folder), ("a circle", folder / "circle.toml"):
            with watched(traced=True) as peaks:
                size = Reading(path).load()[0].projections.nbytes
            with watched(traced=False) as seconds:
                start = time.process_time()
                warnings = Reading(path).load()[1].warnings
                rest = time.process_time() - start - sum(seconds)
            row = {"poses": poses, "scan (MB)": size / 1e6, "the rest (core s)": rest}
            row |= {"checks (core s)": sum(seconds), "added (%)": 100 * sum(seconds) / rest}
            row |= {"checks' peak (MB)": max(peaks) / 1e6, "warnings": len(warnings)}
            report.add(row, seconds=seconds, warnings=warnings)
    report.finish()


if __name__ == "__main__":
    main()
