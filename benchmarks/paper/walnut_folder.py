"""Writes a simulated nut as one orbit of the CWI walnut collection is laid out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from torch import Tensor

from benchmarks.paper.nut import raster
from benchmarks.problems import problem
from inrgrad import Projector, VectorBeam

GEOMETRY_FILE = "scan_geom_corrected.geom"
WINDOW = 0.0, 0.08  # mm⁻¹, the paper's
_PHOTONS = 40_000
_DARK = 300


def simulate(folder: Path, scale: float, views: int, seed: int = 0) -> Tensor:
    """With `scale` times the real detector's pixels a side. One more view closes the turn.

    Returns the truth on the paper's grid at that scale, whose voxels are twice those projected.
    """
    walnut = problem("walnut", scale)
    beam = replace(walnut.geometry, angles_deg=np.linspace(0, 360, views + 1))
    geometry = VectorBeam.from_poses(beam.poses(), beam.det_shape)
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(folder / GEOMETRY_FILE, geometry.vectors)
    (values, fine, truth), random = raster(walnut.grid, seed), np.random.default_rng(seed)

    def save(name: str, counts: np.ndarray) -> None:
        tifffile.imwrite(folder / f"{name}.tif", (counts + _DARK).T[::-1].astype(np.uint16))

    save("di000000", np.zeros(beam.det_shape))
    for flat in ("io000000", "io000001"):
        save(flat, random.poisson(_PHOTONS, beam.det_shape))
    for view, integrals in enumerate(Projector(geometry, fine)(values).numpy()):
        # The images are numbered against the order of the vectors.
        save(f"scan_{views - view:06d}", random.poisson(_PHOTONS * np.exp(-integrals)))
    return truth
