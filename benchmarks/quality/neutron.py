"""A real neutron scan, against FBP from the views that a method does not get.

FOLDER is `2D/tiff/tomo/04_ct5s375_128lines` of github.com/neutronimaging/TestData. Its pixels are
binned by 4, which leaves the reference little noise. TV's weight is tuned against the reference.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.cases import Case
from benchmarks.quality.pepper import row_of
from inrgrad import Projector, Scan, fbp, load_scan
from inrgrad.geometry.extent import default_grid

CASES = {"25": 15, "75": 5}  # views, and the step between them; odd, so that none are opposite


def scan_of(folder: Path) -> Scan:
    """Without the last view, which repeats the first."""
    images = {"projections": "ct5s", "flats": "ob", "darks": "dc"}
    paths = "".join(f"{key} = '{folder.resolve()}/{name}_*.tif'\n" for key, name in images.items())
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "scan.toml").write_text(
            '[geometry]\nbeam = "parallel"\ndet_spacing = 1.0\n'
            f"angles_deg = {{ start = 0, stop = 360, endpoint = true }}\n[data]\n{paths}",
            encoding="utf-8",
        )
        return load_scan(scratch, binning=4).select(np.arange(375))


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__, cases=CASES)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    arguments = parser.parse_args(argv)
    table, scan = report.Report("neutron", arguments), scan_of(arguments.folder)
    grid = default_grid(scan.geometry)
    for name in arguments.cases:
        given = np.arange(scan.geometry.num_views) % CASES[name] == 0
        others = scan.select(np.flatnonzero(~given))
        reference = fbp(others.projections, Projector(others.geometry, grid))
        case = Case(scan.select(np.flatnonzero(given)), grid, reference, grid.mask())
        table.add({"views": name} | row_of(f"neutron-{name}", case, arguments.output))
    table.finish()


if __name__ == "__main__":
    main()
