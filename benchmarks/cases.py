"""The scans on which image quality is measured: `CASES[name]()` makes one.

All but FORBILD read `../shared/data`, whose README gives their sources and licences.
"""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.ndimage
import torch
from torch import Tensor

from inrgrad import ConeBeam, Grid, ParallelBeam, Projector, Scan, fbp, load_scan
from inrgrad.geometry.extent import default_grid
from inrgrad.phantoms import add_poisson_noise, forbild_problem
from inrgrad.phantoms.forbild import WATER

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Score:
    mse: float  # mm⁻²
    psnr: float  # dB, with the reference's maximum as the peak


@dataclass(frozen=True)
class Case:
    """A method gets `scan` and `grid`. The rest is for scoring alone."""

    scan: Scan
    grid: Grid
    reference: Tensor  # on the grid, in mm⁻¹: the truth, or an image from all the views
    scored: Tensor  # the voxels at which the reference is known
    held_out: Scan | None = None  # measured views that are not in `scan`

    def score(self, volume: Tensor) -> Score:
        expected = self.reference[self.scored].double()
        mse = float((volume.cpu()[self.scored] - expected).square().mean())
        return Score(mse, 10 * math.log10(float(expected.max()) ** 2 / mse))

    def held_out_error(self, volume: Tensor, grid: Grid | None = None) -> float | None:
        """The relative error of the projections onto unseen views; `None` for a simulation.

        Pass the volume's `grid` if it is larger than the case's.
        """
        if self.held_out is None:
            return None
        measured = self.held_out.projections
        predicted = Projector(self.held_out.geometry, grid or self.grid)(volume).cpu()
        return float((predicted - measured).norm() / measured.norm())

    def fingerprint(self) -> str:
        """What a kept result is checked against.

        Sums are rounded, since their last digits depend on the threads and the instruction set.
        """
        arrays = self.scan.projections, self.reference, self.scored
        sums = [f"{float(array.double().square().sum()):.4e}" for array in arrays]
        return repr((sums, self.scan.geometry, self.grid))


def forbild(views: int = 180, photons: float | None = None, size: int = 512) -> Case:
    scan, grid, truth = forbild_problem(size, views)
    if photons:
        scan = Scan(add_poisson_noise(scan.projections, photons), scan.geometry)
    return Case(scan, grid, truth, grid.mask())


def head_volume() -> np.ndarray:
    """In mm⁻¹, on 93 × 64 × 64 voxels."""
    stored = (DATA / "head/head.mha").read_bytes()[-2 * 93 * 64 * 64 :]
    return np.frombuffer(stored, "<u2").reshape(93, 64, 64) * (WATER / 1024)


def head(views: int, photons: float = 1e6) -> Case:
    """A short cone-beam scan of a CT volume, interpolated to 3 times the grid's resolution."""
    grid = Grid((93, 64, 64), (1.5, 3.2, 3.2))
    fine = Grid([3 * size for size in grid.shape], np.divide(grid.spacing, 3))
    raster = torch.from_numpy(head_volume()).float()
    for size in grid.shape:  # cubic splines, one axis at a time; each goes from first to last
        spline = scipy.ndimage.zoom(np.eye(size), (1, 3), "f4", mode="reflect", grid_mode=True)
        raster = torch.tensordot(raster, torch.from_numpy(spline), ([0], [0]))
    raster = raster.clamp_(min=0) * fine.mask()
    geometry = ConeBeam(np.arange(views) * 200 / views, (104, 96), (2.25, 3.3), 1000, 1500)
    scan = Scan(add_poisson_noise(Projector(geometry, fine)(raster), photons), geometry)
    return Case(scan, grid, torch.nn.functional.avg_pool3d(raster[None], 3)[0], grid.mask())


def htc(name: str, views: int = 30, arc_deg: float = 360) -> Case:
    """Scored against the publishers' FBP, away from the corners where that is wrong."""
    grid, stem = Grid((512, 512), 0.14832), DATA / f"htc2022/htc2022_{name}_full"
    per_pixel = scipy.io.loadmat(f"{stem}_recon_fbp.mat")["reconFullFbp"]
    reference = torch.from_numpy(per_pixel[::-1] / grid.spacing[0]).float()
    scored = torch.from_numpy(np.hypot(*np.mgrid[:512, :512] - 255.5) < 245)
    scan, held_out = split(load_scan(f"{stem}.mat"), views, arc_deg / 360)
    return Case(scan, grid, reference, scored, held_out)


def molar(views: int = 30) -> Case:
    """Scored on the three central slices of LEAP's FDK from all 240 views."""
    grid = Grid((150, 150, 150), 0.3735)
    reference, scored = torch.zeros(grid.shape), torch.zeros(grid.shape, dtype=torch.bool)
    with np.load(DATA / "molar/leap-fdk-slices.npz") as slices:
        for axis, name in enumerate("zyx"):
            reference.select(axis, 75).copy_(torch.from_numpy(slices[f"{name}75"]))
            scored.select(axis, 75).fill_(True)
    scan, held_out = split(load_scan(DATA / "molar/scan.toml"), views)
    return Case(scan, grid, reference, scored & grid.mask(), held_out)


def steel_wire(views: int = 23) -> Case:
    """Sixteen rows from the middle of the detector."""
    folder = (DATA / "steel-wire").as_posix()
    angles = np.loadtxt(f"{folder}/angles.txt")[10:101].tolist()
    with tempfile.TemporaryDirectory() as scratch:
        description = Path(scratch, "scan.toml")
        description.write_text(
            f'[geometry]\nbeam = "parallel"\ndet_spacing = 1.0\ndet_center = [67.5, 85.8]\n'
            f"angles_deg = {angles}\n[data]\nprojections = '{folder}/tiffs/*.tiff'\n"
            f"flats = '{folder}/flat_00001.tiff'\ndarks = '{folder}/dark_00001.tiff'\n",
            encoding="utf-8",
        )
        return _against_fbp(load_scan(description, rows=slice(60, 76)), views)


def tooth(views: int = 45) -> Case:
    """The first of the two rows, as a 2D scan."""
    full = load_scan(DATA / "tooth/tooth.h5")
    beam = full.geometry
    line = (value[-1] for value in (beam.det_shape, beam.det_spacing, beam.det_center))
    return _against_fbp(Scan(full.projections[:, 0], ParallelBeam(beam.angles_deg, *line)), views)


def _against_fbp(full: Scan, views: int) -> Case:
    grid = default_grid(full.geometry)
    reference = fbp(full.projections, Projector(full.geometry, grid))
    scan, held_out = split(full, views)
    return Case(scan, grid, reference, grid.mask(), held_out)


def split(full: Scan, views: int, share: float = 1.0) -> tuple[Scan, Scan]:
    """Views spread over the first `share` of a scan, and up to 60 of the others."""
    count = full.geometry.num_views
    kept = np.arange(views) * round(count * share) // views
    others = np.setdiff1d(np.arange(count), kept)
    return full.select(kept), full.select(
        np.sort(np.random.default_rng(0).permutation(others)[:60])
    )


CASES: dict[str, Callable[[], Case]] = {
    "forbild": forbild,
    "forbild-noisy": partial(forbild, photons=1e5),
    "htc-ta": partial(htc, "ta"),
    "htc-tb": partial(htc, "tb"),
    "htc-tc": partial(htc, "tc"),
    "htc-ta-limited": partial(htc, "ta", views=45, arc_deg=90),
    "molar": molar,
    "head-25": partial(head, 25),
    "head-50": partial(head, 50),
    "steel-wire": steel_wire,
    "tooth": tooth,
}
