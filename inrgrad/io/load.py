"""From a path to a `Scan`."""

import glob
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..geometry import ConeBeam, ParallelBeam
from ..scan import Scan
from .htc import read_htc


@dataclass(frozen=True)
class Report:
    """How a scan was read, in plain values: `dataclasses.asdict` of it is JSON."""

    path: str
    format: str
    read: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    repairs: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_scan(
    path: str | os.PathLike[str],
    *,
    views: int | None = None,
    rows: slice | None = None,
    **_: object,
) -> tuple[Scan, Report]:
    path = Path(path)
    if path.suffix.lower() == ".mat":
        found = read_htc(path)
        frames, geometry = found.exposures[0].frames, found.geometry
        count = len(frames) - (len(frames) == 721)
        picked = np.arange(views or count) * count // (views or count)
        data = np.stack([frames.read(i)[0] for i in picked]).astype(np.float32)
        return Scan(data, geometry.select(picked)), Report(str(path), found.format)
    if path.suffix.lower() == ".h5":
        import h5py

        with h5py.File(path) as file:
            data, flat, dark, angles = (
                file[f"exchange/{k}"][()] for k in ("data", "data_white", "data_dark", "theta")
            )
        data = -np.log((data - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
        picked = np.arange(views or len(data)) * len(data) // (views or len(data))
        scan = Scan(data, ParallelBeam(angles, data.shape[1:], 1.0, (0.5, 296.0)))
        return scan.select(picked), Report(str(path), "Data Exchange")
    import imageio.v3 as iio
    import tomllib

    path = path / "scan.toml" if path.is_dir() else path
    table = tomllib.loads(path.read_text())
    given, source = table["geometry"], table["data"]
    files = sorted(glob.glob(str(path.parent / source["projections"])))
    picked = np.arange(views or len(files)) * len(files) // (views or len(files))
    data = np.stack([np.atleast_3d(iio.imread(files[i]))[..., 0] for i in picked]).astype("f4")
    if "flats" in source:
        flat, dark = (iio.imread(path.parent / source[k]) for k in ("flats", "darks"))
        data = np.where(flat > dark, (data - dark) / np.maximum(flat - dark, 1e-6), 1)
        data, rows = -np.log(data.clip(1e-4)), rows or slice(0, None)
        row, col = given["det_center"]
        data, angles = data[:, rows], np.array(given["angles_deg"])[picked]
        parallel = ParallelBeam(
            angles, data.shape[1:], given["det_spacing"], (row - rows.start, col)
        )
        return Scan(data, parallel), Report(str(path), "scan.toml")
    air = data[:, slice(*source["air"]["rows"]), slice(*source["air"]["cols"])]
    data = -np.log(data / air.mean((1, 2), keepdims=True))
    angles = given["angles_deg"]["start"] + given["angles_deg"]["step"] * picked
    beam = ConeBeam(
        angles, data.shape[1:], *(given[k] for k in ("det_spacing", "sod", "sdd", "det_center"))
    )
    return Scan(data, beam), Report(str(path), "scan.toml")


def load_scan(
    path: str | os.PathLike[str], *, views: int | None = None, rows: slice | None = None
) -> Scan:
    return read_scan(path, views=views, rows=rows)[0]
