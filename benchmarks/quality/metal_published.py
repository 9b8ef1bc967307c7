"""`metal=True` on other people's data.

fuse     FOLDER is `data/projections` of github.com/xiaoze-research/CT-reconstruction (CC BY 4.0).
         A real scan, in bins of 4, of which a tenth of the views are held out. It draws a figure.
polyner  FOLDER is `input` of github.com/iwuqing/Polyner: ten simulated fan-beam slices. The score
         is theirs: PSNR with their mask set to 0, and the truth's range as the peak.
"""

import time
import warnings
from pathlib import Path

import nibabel
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import report
from benchmarks.memory.fuse import described
from inrgrad import FanBeam, Grid, Projector, Scan, load_scan, reconstruct


def fuse(table: report.Report, folder: Path, output: Path) -> None:
    scan = load_scan(described(folder, output), binning=4, rows=(928, 1688), cols=(812, 1180))
    held = np.arange(scan.geometry.num_views) % 10 == 5
    seen, unseen = (scan.select(np.flatnonzero(views)) for views in (~held, held))
    figure, through = Figure((9, 6), layout="constrained"), None
    for axes, metal in zip(figure.subplots(2, 3), (False, True), strict=True):
        start, result = time.perf_counter(), reconstruct(seen, metal=metal)
        row, volume = {"metal": metal, "seconds": time.perf_counter() - start}, result.volume
        if through is None:
            through = (
                Projector(unseen.geometry, result.grid)((volume > volume.max() / 2).float()) > 0
            )
        errors = result.project(unseen.geometry) - unseen.projections
        for name, rays in ("all rays", slice(None)), ("through the wire", through):
            row[name] = f"{errors[rays].norm() / unseen.projections[rays].norm():.2%}"
        table.add(row)
        for own, image in zip(axes, (volume[40:135, 38], volume[60], volume[100]), strict=True):
            own.imshow(image, "gray", vmin=0.3, vmax=0.9)
            own.set(xticks=[], yticks=[])
        axes[0].set_ylabel("--metal" if metal else "Default")
    figure.savefig(output / "fuse-metal.png", dpi=90)


def polyner(table: report.Report, folder: Path) -> None:
    def read(name: str) -> Tensor:
        return torch.from_numpy(nibabel.load(folder / f"{name}.nii").get_fdata().T.copy()).float()

    def psnr(image: Tensor, truth: Tensor, counted: Tensor) -> float:
        truth, error = truth * counted, ((image - truth) * counted).square().mean()
        return float(10 * ((truth.max() - truth.min()) ** 2 / error).log10())

    # Pixels are 1 mm, values are in 1/cm, and MATLAB turns about the pixel before the middle.
    beam = FanBeam(90 + np.arange(360), 611, 724 * np.deg2rad(0.1), 362, 724, curved=True)
    grid, scores = Grid((256, 256), 1.0, 0.5, None), []
    for index in range(10):
        data = read(f"ma_sinogram_{index}")
        scan = Scan(data if data.shape == beam.shape else data.T.contiguous(), beam)
        images = read(f"ma_{index}"), 10 * reconstruct(scan, grid, metal=True).volume
        scores.append([psnr(x, read(f"gt_{index}"), read(f"mask_{index}") != 1) for x in images])
        table.add(
            {"slice": index, "their FBP": f"{scores[-1][0]:.2f}", "metal": f"{scores[-1][1]:.2f}"}
        )
    table.note("The means are {:.2f} and {:.2f} dB.".format(*np.mean(scores, 0)))


def main(argv: list[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("case", choices=("fuse", "polyner"))
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    arguments = parser.parse_args(argv)
    table = report.Report(f"metal-{arguments.case}", arguments)
    warnings.simplefilter("ignore")
    if arguments.case == "fuse":
        fuse(table, arguments.folder, arguments.output)
    else:
        polyner(table, arguments.folder)
    table.finish()


if __name__ == "__main__":
    main()
