"""What `weighted=True` is worth at each dose, on simulated scans.

Photons are those of a pixel in the open beam, and "darkest" those that the darkest ray expects.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from benchmarks import cases, report
from benchmarks.cases import Case
from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, Scan, reconstruct
from inrgrad.geometry import Geometry
from inrgrad.phantoms import Blob, Ellipsoid, Phantom, add_poisson_noise

# The photons, and the deviation of the electronic noise in photons.
DOSES = {"1e2": (1e2, 0), "1e3": (1e3, 0), "1e3+5": (1e3, 5), "1e4": (1e4, 0), "1e5": (1e5, 0)}
PRIORS = {"default": None, "tv": "tv"}


def shoulders() -> Case:
    """Three times as wide as it is thick, with a bone at each end."""
    shapes = [Ellipsoid((0, 0), (180, 62), 0.018), Blob((20, 15), (25, 12), 0.004)]
    shapes += [Ellipsoid((x, 5), (22, 18), 0.016) for x in (-130, 125)]
    shapes += [Ellipsoid((0, -30), 14, 0.02), Ellipsoid((-45, 15), (20, 14), -0.014)]
    shapes += [Ellipsoid((x, -15), 6, 0.005) for x in (-80, 50, 80)]
    geometry = FanBeam(np.arange(140) * 360 / 140, 128, 5.6, 600, 1000)
    return _case(Phantom(shapes), geometry, Grid((96, 96), 4.0))


def pins() -> Case:
    """Three dense pins in a light body, in a cone beam."""
    shapes = [Ellipsoid((0, 0, 0), (17, 14, 9), 0.05), Ellipsoid((-2, 7, 1), 3, -0.03)]
    shapes += [Ellipsoid((x, y, 0), (2.5, 2.5, 6), 0.45) for x, y in [(-9, -2), (8, 3), (2, -8)]]
    geometry = ConeBeam(np.arange(48) * 7.5, (24, 44), 1.6, 150, 240)
    return _case(Phantom(shapes), geometry, Grid((20, 40, 40), 1.0))


def head_slice() -> Case:
    """Simulated on a raster four times as fine."""
    grid, fine = Grid((64, 64), 3.2), Grid((256, 256), 0.8)
    section = cases.head_volume()[55]
    raster = scipy.ndimage.zoom(section, 4, np.float32, mode="reflect", grid_mode=True)
    raster = torch.from_numpy(raster).clamp_(min=0) * fine.mask()
    geometry = ParallelBeam(np.arange(60) * 3.0, 80, 2.6)
    scan = Scan(Projector(geometry, fine)(raster), geometry)
    return Case(scan, grid, avg_pool2d(raster[None], 4)[0], grid.mask())


def _case(phantom: Phantom, geometry: Geometry, grid: Grid) -> Case:
    scan = Scan(phantom.projections(geometry, 3).float(), geometry)
    return Case(scan, grid, phantom.volume(grid, 4).float(), grid.mask())


CLEAN: dict[str, Callable[[], Case]] = {
    "shoulders": shoulders,
    "pins": pins,
    "head": head_slice,
    "forbild": lambda: cases.forbild(90, size=96),
}


def measured(clean: Tensor, photons: float, electronic: float = 0, seed: int = 0) -> Tensor:
    """As `add_poisson_noise`, with normal noise on the counts before they are clipped."""
    if not electronic:
        return add_poisson_noise(clean, photons, seed)
    random = np.random.default_rng(seed)
    counts = random.poisson(photons * np.exp(-clean.double().numpy()))
    counts = counts + random.normal(0, electronic, counts.shape)
    return torch.from_numpy(np.log(photons / np.maximum(counts, 0.5))).float()


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CLEAN, doses=DOSES, priors=PRIORS)
    parser.add_argument("--seed", type=int, default=7, help="of the noise")
    arguments = parser.parse_args(argv)
    table = report.Report("dose", arguments)
    for name in arguments.cases:
        case = CLEAN[name]()
        clean = case.scan.projections
        for dose in arguments.doses:
            scan = replace(case.scan, projections=measured(clean, *DOSES[dose], arguments.seed))
            darkest = DOSES[dose][0] * float((-clean.max()).exp())
            for prior in arguments.priors:
                row = {"case": name, "photons": dose, "darkest": f"{darkest:.2g}", "prior": prior}
                for way, weighted in ("plain", False), ("weighted", True):
                    result = reconstruct(scan, case.grid, prior=PRIORS[prior], weighted=weighted)
                    bias = float(result.volume.sum() / case.reference[case.scored].sum()) - 1
                    row[f"{way} (dB)"] = f"{case.score(result.volume).psnr:.2f}"
                    row[f"{way}, mean (%)"] = f"{100 * bias:+.1f}"
                table.add(row)
    table.note('Scores are PSNR, and the error of the mean attenuation. "+5" is electronic noise.')
    table.finish()


if __name__ == "__main__":
    main()
