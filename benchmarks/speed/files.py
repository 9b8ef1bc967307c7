"""FBP from a folder of 16-bit TIFFs to a TIFF stack, as whole processes, beside RTK and Algotom.

A peer reads with tifffile, divides by the flat, and is given the axis. The difference is from
inrgrad's volume, within nine tenths of the radius. Algotom's direct Fourier inversion is no FBP.
"""

import time
from pathlib import Path

import numpy as np
import tifffile
import torch

from benchmarks import process, report
from benchmarks.peer_frames import RtkFrame
from inrgrad import ConeBeam, Grid, ParallelBeam
from inrgrad.geometry import CircularBeam
from inrgrad.geometry.extent import default_grid
from inrgrad.phantoms import Blob, Phantom

PEERS = {"RTK": "itk", "Algotom": "algotom", "Algotom, Fourier": "algotom"}
_WHITE = 50_000


def beam_of(case: str, scale: float) -> CircularBeam:
    side, views = round(scale * (400 if case == "cone" else 800)), round(scale * 600)
    if case == "cone":
        return ConeBeam(np.arange(views) * 360 / views, (side, side), 1.0, 4 * side, 8 * side)
    return ParallelBeam(np.arange(views) * 180 / views, (side // 8, side), 1.0)


def write_scan(folder: Path, beam: CircularBeam) -> None:
    folder.mkdir(exist_ok=True)
    for earlier in folder.glob("p_*.tif"):
        earlier.unlink()
    width = default_grid(beam).extent[-1]
    blob = Phantom(
        [Blob((width / 9, -width / 20, 0), (width / 14, width / 10, width / 9), 6 / width)]
    )
    for view in range(beam.num_views):
        counts = _WHITE * (-blob.projections(beam.select([view]))[0]).exp()
        tifffile.imwrite(folder / f"p_{view:04}.tif", counts.numpy().astype("u2"))
    tifffile.imwrite(folder / "flat.tif", np.full(beam.det_shape, _WHITE, "u2"))
    source = (
        f'"cone"\nsod = {beam.sod}\nsdd = {beam.sdd}'
        if isinstance(beam, ConeBeam)
        else '"parallel"'
    )
    (folder / "scan.toml").write_text(
        f"[geometry]\nbeam = {source}\ndet_spacing = 1\ndet_center = {beam.det_center[1]}\n"
        f"angles_deg = {{ start = 0, step = {beam.angles_deg[1]} }}\n"
        '[data]\nprojections = "p_*.tif"\nflats = "flat.tif"\n',
        encoding="utf-8",
    )


def by_peer(name: str, folder: Path, beam: CircularBeam, output: Path) -> tuple[float, int]:
    """With its imports and any compiling, but not Python's start and torch's import."""
    start, grid = time.perf_counter(), default_grid(beam)
    data = tifffile.imread(sorted(folder.glob("p_*.tif"))).astype("f4")
    data /= tifffile.imread(folder / "flat.tif")
    np.negative(np.log(data, out=data), out=data)
    volume = (
        _by_rtk(data, beam, grid) if name == "RTK" else _by_algotom(data, beam, "Fourier" in name)
    )
    tifffile.imwrite(output, volume)
    return time.perf_counter() - start, process.peak_bytes()


def _by_rtk(data: np.ndarray, beam: CircularBeam, grid: Grid) -> np.ndarray:
    frame = RtkFrame(beam, grid, margin=0)
    fdk = frame.rtk.FDKConeBeamReconstructionFilter[frame.Image].New()
    fdk.SetInput(0, frame.theirs(torch.zeros(grid.shape)))
    fdk.SetInput(1, frame.projections(torch.from_numpy(data)))
    fdk.SetGeometry(frame.geometry)
    fdk.Update()
    return frame.ours(fdk.GetOutput()).contiguous().numpy()


def _by_algotom(data: np.ndarray, beam: CircularBeam, fourier: bool) -> np.ndarray:
    from algotom.rec import reconstruction

    given = {"angles": np.deg2rad(beam.angles_deg), "filter_name": None, "apply_log": False}
    given |= {"ncore": torch.get_num_threads()} | ({} if fourier else {"gpu": False})
    method = reconstruction.dfi_reconstruction if fourier else reconstruction.fbp_reconstruction
    return np.ascontiguousarray(
        method(data, beam.det_center[1], **given).swapaxes(0, 1)[:, ::-1], "f4"
    )


def main(argv: list[str] | None = None) -> None:
    arguments = report.parser(__doc__, cases=("cone", "parallel"), peers=PEERS).parse_args(argv)
    table, output = report.Report("files", arguments), arguments.output / "files.tif"
    for case in arguments.cases:
        beam, folder = beam_of(case, arguments.scale), arguments.output / f"files-{case}"
        write_scan(folder, beam)
        grid, flags = default_grid(beam), ("--method", "fbp", "--device", "cpu", "--overwrite")
        inside = np.hypot(*np.meshgrid(*grid.positions()[1:])) < 0.45 * grid.extent[-1]
        seconds, peak = process.run_command(["reconstruct", folder, "-o", output, *flags])
        ours, row = (
            torch.from_numpy(tifffile.imread(output)[:, inside]),
            {"scan": f"{case} {beam.shape}"},
        )
        table.add(
            row | {"by": "inrgrad", "seconds": seconds, "peak (GB)": peak / 1e9, "difference": 0}
        )
        for name in arguments.peers:
            if (name == "RTK") == (case == "cone") and table.has(name, PEERS[name]):
                seconds, peak = process.in_new_process(by_peer, name, folder, beam, output)
                error = report.relative_error(tifffile.imread(output)[:, inside], ours)
                table.add(
                    row
                    | {"by": name, "seconds": seconds, "peak (GB)": peak / 1e9, "difference": error}
                )
    table.finish()


if __name__ == "__main__":
    main()
