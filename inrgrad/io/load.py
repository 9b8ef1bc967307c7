"""From a path to a `Scan`."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..geometry import ConeBeam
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


def read_scan(path: str | os.PathLike[str], *, views: int | None = None) -> tuple[Scan, Report]:
    path = Path(path)
    if path.suffix.lower() == ".mat":
        found = read_htc(path)
        frames, geometry = found.exposures[0].frames, found.geometry
        count = len(frames) - (len(frames) == 721)
        picked = np.arange(views or count) * count // (views or count)
        data = np.stack([frames.read(i)[0] for i in picked]).astype(np.float32)
        return Scan(data, geometry.select(picked)), Report(str(path), found.format)
    import imageio.v3 as iio
    import tomllib

    path = path / "scan.toml" if path.is_dir() else path
    table = tomllib.loads(path.read_text())
    given, source = table["geometry"], table["data"]
    files = sorted(path.parent.glob(source["projections"]))
    picked = np.arange(views or len(files)) * len(files) // (views or len(files))
    data = np.stack([np.atleast_3d(iio.imread(files[i]))[..., 0] for i in picked]).astype("f4")
    air = data[:, slice(*source["air"]["rows"]), slice(*source["air"]["cols"])]
    data = -np.log(data / air.mean((1, 2), keepdims=True))
    angles = given["angles_deg"]["start"] + given["angles_deg"]["step"] * picked
    beam = ConeBeam(
        angles, data.shape[1:], *(given[k] for k in ("det_spacing", "sod", "sdd", "det_center"))
    )
    return Scan(data, beam), Report(str(path), "scan.toml")


def load_scan(path: str | os.PathLike[str], *, views: int | None = None) -> Scan:
    return read_scan(path, views=views)[0]
