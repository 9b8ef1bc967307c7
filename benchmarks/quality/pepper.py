"""A real bell pepper against a clean reference: FDK from all of its finest high-dose images.

FOLDER is `data/output/binned` of github.com/Bobby-Huggins/tomography-project. The methods get
pixels four times as wide as the reference's. TV's weight is tuned against the reference. The
low-dose scan reads a higher attenuation, so its reference is scaled to the mass that FDK finds.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks import report
from benchmarks.cases import Case
from benchmarks.quality import tuned_tv
from benchmarks.quality.generated import scored
from inrgrad import Grid, Projector, Scan, fbp, load_scan

CASES = {
    "high-30": ("", 30),
    "high-60": ("", 60),
    "high-360": ("", 360),
    "low-30": ("low_dose_", 30),
    "low-60": ("low_dose_", 60),
    "low-360": ("low_dose_", 360),
}
GRID = Grid((96, 140, 140), 0.8 * 410.66 / 553.74)  # the slices that are whole in every view
# The pepper overfills the detector, so FDK is wrong at the rim.
SCORED = torch.from_numpy(np.hypot(*np.mgrid[:140, :140] - 69.5) < 63).expand(GRID.shape)
_TURNED = {"": 0.0, "low_dose_": -3.91}  # degrees


def scan_of(folder: Path, binning: int, dose: str) -> Scan:
    """Without the bad rows at the bottom."""
    images = folder.resolve() / f"{binning}/binned_{binning}_20211129_bell_pepper_{dose}???.tif"
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "scan.toml").write_text(
            f'[geometry]\nbeam = "cone"\nsod = 410.66\nsdd = 553.74\ndet_spacing = {binning / 20}\n'
            f"angles_deg = {{ start = {_TURNED[dose]}, step = 1 }}\n"
            f"[data]\nprojections = '{images}'\n"
            f"air = {{ rows = [0, {192 // binning}] }}\n",
            encoding="utf-8",
        )
        return load_scan(scratch, rows=(0, 2304 // binning), reverse=False)


def reference_of(folder: Path) -> Tensor:
    scan, fine = scan_of(folder, 4, ""), Grid([2 * n for n in GRID.shape], GRID.spacing[0] / 2)
    volume = fbp(scan.projections, Projector(scan.geometry, fine))
    return functional.avg_pool3d(volume[None], 2)[0] * GRID.mask()


def mass_of(folder: Path, dose: str) -> float:
    scan = scan_of(folder, 16, dose)
    return float(fbp(scan.projections, Projector(scan.geometry, GRID))[SCORED].sum())


def row_of(name: str, case: Case, output: Path, with_tv: bool = True) -> dict[str, str | None]:
    tuned = tuned_tv.sparse_baseline(name, case, output, search=True) if with_tv else None
    row = {"FBP": f"{scored(case, method='fbp')[0]:.2f}", "tuned TV": tuned and f"{tuned.psnr:.2f}"}
    psnr, said = scored(case)
    return row | {"default": f"{psnr:.2f}", "warning": "; ".join(said)}


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    arguments = parser.parse_args(argv)
    table, reference = report.Report("pepper", arguments), reference_of(arguments.folder)
    masses = {dose: mass_of(arguments.folder, dose) for dose in _TURNED}
    contrasts = {dose: mass / masses[""] for dose, mass in masses.items()}
    for name in arguments.cases:
        dose, views = CASES[name]
        scan = scan_of(arguments.folder, 16, dose).select(np.arange(views) * 360 // views)
        case = Case(scan, GRID, reference * contrasts[dose], SCORED)
        table.add({"case": name} | row_of(f"pepper-{name}", case, arguments.output, views < 360))
    table.finish()


if __name__ == "__main__":
    main()
