"""Writes a simulated nut as one orbit of the CWI walnut collection is laid out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.problems import problem
from inrgrad import VectorBeam
from inrgrad.phantoms import Ellipsoid, Phantom

GEOMETRY_FILE = "scan_geom_corrected.geom"
_PHOTONS = 40_000
_DARK = 300


def nut() -> Phantom:
    """A shell with a dividing wall, and a kernel of four hollow lobes. In mm and mm⁻¹."""
    shapes = [
        Ellipsoid((0, 0, 0), (17, 16, 19), 0.06),
        Ellipsoid((0, 0, 0), (14.8, 13.8, 16.8), -0.06),
        Ellipsoid((0, 0, 0), (0.9, 13, 16), 0.05),
    ]
    for x, z in [(-6.5, -6.5), (6.5, -6.2), (-6.2, 6.5), (6.8, 6)]:
        shapes += [
            Ellipsoid((x, 0, z), (4.8, 8.5, 5.8), 0.04, 2 * z),
            Ellipsoid((1.1 * x, 0.5, z), (1.4, 5, 3), -0.04, 2 * z),
        ]
    return Phantom(shapes)


def simulate(folder: Path, scale: float, views: int) -> None:
    """With `scale` times the real detector's pixels a side. One more view closes the turn."""
    beam = problem("walnut", scale).geometry
    beam = replace(beam, angles_deg=np.linspace(0, 360, views + 1))
    geometry = VectorBeam.from_poses(beam.poses(), beam.det_shape)
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(folder / GEOMETRY_FILE, geometry.vectors)
    phantom, random = nut(), np.random.default_rng(0)

    def save(name: str, counts: np.ndarray) -> None:
        tifffile.imwrite(folder / f"{name}.tif", (counts + _DARK).T[::-1].astype(np.uint16))

    save("di000000", np.zeros(beam.det_shape))
    for flat in ("io000000", "io000001"):
        save(flat, random.poisson(_PHOTONS, beam.det_shape))
    for view in range(views + 1):  # the images are numbered against the order of the vectors
        integrals = phantom.projections(geometry.select(view))[0].numpy()
        save(f"scan_{views - view:06d}", random.poisson(_PHOTONS * np.exp(-integrals)))
