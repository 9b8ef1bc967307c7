"""Scans of real patients with simulated implants, by a tube's spectrum and tabulated attenuations.

Tissue is a mix of water and cortical bone. The object is projected from finer voxels onto finer
pixels, whose photons are then added, so rays that graze an edge are not linear. SpekPy gives the
spectrum and xraydb the attenuations. The truth is the attenuation at 70 keV.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.cases import DATA, head_volume
from inrgrad import ConeBeam, FanBeam, Grid, Projector, Scan
from inrgrad.phantoms.forbild import WATER

_KEV = 70.0
_BONE = {"H": 3.4, "C": 15.5, "N": 4.2, "O": 43.5, "P": 10.6, "Ca": 22.8}  # % of its mass
_MATERIALS = {  # g/cm³, and the elements
    "water": (1.0, {"H": 11.2, "O": 88.8}),
    "bone": (1.92, _BONE),
    "titanium": (4.43, {"Ti": 90, "Al": 6, "V": 4}),
    "steel": (8.0, {"Fe": 68, "Cr": 18, "Ni": 14}),
}
_WIDTHS = {"chest": 360.0, "head": 204.8}  # mm
_ELECTRONIC = 3.0  # photons


class Rod(NamedTuple):
    """With round ends, about two points (z, y, x) in mm. An image leaves z out."""

    material: str
    radius: float
    start: tuple[float, float, float]
    stop: tuple[float, float, float]

    def share(self, grid: Grid) -> Tensor:
        """Of each voxel."""
        axes = (torch.from_numpy(at).float() for at in grid.positions())
        start, stop = (torch.tensor(end[-grid.ndim :]).float() for end in (self.start, self.stop))
        points, along = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1) - start, stop - start
        nearest = (points @ along / (along @ along + 1e-9)).clamp(0, 1)[..., None] * along
        depth = self.radius - (points - nearest).norm(dim=-1)
        return (depth / grid.spacing[-1] + 0.5).clamp(0, 1)


@dataclass(frozen=True)
class Implanted:
    patient: str
    height: float  # of the middle, as a share of the stored volume's
    shape: tuple[int, ...]
    rods: tuple[Rod, ...]
    views: int = 360
    photons: float = 1e6  # in each pixel of the open beam
    kvp: float = 120
    for_water: bool = True  # whether the readings are corrected for its hardening
    lesion: Rod | None = None  # of 5% more than what is there

    @property
    def grid(self) -> Grid:
        return self._grid(1)

    def beam(self, finer: int = 1) -> FanBeam | ConeBeam:
        angles, pitch = np.arange(self.views) * 360 / self.views, 2 * self.grid.spacing[0] / finer
        cols = finer * round(1.05 * self.shape[-1])
        if len(self.shape) == 2:
            return FanBeam(angles, cols, pitch, 600, 1200)
        return ConeBeam(angles, (finer * round(1.4 * self.shape[0]), cols), pitch, 600, 1200)

    def scan(self, seed: int = 0) -> Scan:
        finer, (energies, shares) = self._finer, _spectrum(self.kvp)
        A, maps = Projector(self.beam(finer), self._grid(finer)), self._maps()
        table = torch.stack([_attenuation(name, energies) for name in maps])
        pool = functional.avg_pool1d if len(self.shape) == 2 else functional.avg_pool2d
        paths, light = torch.stack([A(x) for x in maps.values()], -1), []
        for view in paths:
            light.append(pool(((-view @ table).exp() @ shares)[None], finer)[0])
        source = torch.Generator().manual_seed(seed)
        counts = torch.poisson(self.photons * torch.stack(light).double(), source)
        counts += _ELECTRONIC * torch.randn(counts.shape, generator=source, dtype=counts.dtype)
        data = -(counts.clamp(min=1) / self.photons).log().numpy()
        if self.for_water:
            lengths = torch.linspace(-50, 1500, 1551).double()
            light = (-lengths[:, None] * _attenuation("water", energies)).exp() @ shares.double()
            data = np.interp(data, -light.log(), lengths * _attenuation("water", (_KEV,)))
        return Scan(data.astype("f4"), self.beam())

    def truth(self) -> Tensor:
        total = sum(x * _attenuation(name, (_KEV,)) for name, x in self._maps().items())
        return self._pooled(total)

    def metal(self) -> Tensor:
        """Its share of each voxel."""
        fine = self._grid(self._finer)
        return self._pooled(sum((rod.share(fine) for rod in self.rods), torch.zeros(fine.shape)))

    def scored(self) -> Tensor:
        """All but the voxels with any metal, and those next to them."""
        pool = functional.max_pool2d if len(self.shape) == 2 else functional.max_pool3d
        return (pool(self.metal()[None], 3, 1, 1)[0] == 0) & self.grid.mask()

    @property
    def _finer(self) -> int:
        return 4 if len(self.shape) == 2 else 2

    def _grid(self, finer: int) -> Grid:
        spacing = _WIDTHS[self.patient] / self.shape[-1] / finer
        return Grid([finer * size for size in self.shape], spacing)

    def _pooled(self, x: Tensor) -> Tensor:
        pool = functional.avg_pool2d if x.ndim == 2 else functional.avg_pool3d
        return pool(x[None], self._finer)[0]

    def _maps(self) -> dict[str, Tensor]:
        """The share of each material in the fine voxels."""
        fine = self._grid(self._finer)
        density = self._density(fine) * fine.mask()  # as a multiple of water's attenuation
        if self.lesion:
            density *= 1 + 0.05 * self.lesion.share(fine)
        dense = float(_attenuation("bone", (_KEV,)) / _attenuation("water", (_KEV,)))
        bone = ((density - 1.1) / (dense - 1.1)).clamp(min=0)
        maps = {"water": (density - dense * bone).clamp(min=0), "bone": bone}
        for rod in self.rods:
            share = rod.share(fine)
            maps = {name: x * (1 - share) for name, x in maps.items()}
            maps[rod.material] = maps.get(rod.material, 0) + share
        return maps

    def _density(self, fine: Grid) -> Tensor:
        if self.patient == "head":
            stored, step = torch.from_numpy(head_volume().astype("f4")) / WATER, 1.5
        else:
            with np.load(DATA / "volumes/chest.npz") as file:
                stored = torch.from_numpy(file["volume"].astype("f4") / np.float32(file["peak"]))
            stored, step = 3 * stored, 1.3  # it runs from -1000 to 2000 HU
        heights = fine.positions()[0] if fine.ndim == 3 else np.zeros(1)
        at = torch.from_numpy(self.height * len(stored) + heights / step).float()
        at = at.clamp(0, len(stored) - 1.001)
        slices = stored[at.long()].lerp(stored[at.long() + 1], at.frac()[:, None, None])
        mode = "bicubic" if fine.shape[-1] > stored.shape[-1] else "area"
        slices = functional.interpolate(slices[None], fine.shape[-2:], mode=mode)
        return slices.view(fine.shape).clamp(min=0)


@cache
def _spectrum(kvp: float) -> tuple[tuple[float, ...], Tensor]:
    """In keV, with each one's share of the photons."""
    import spekpy

    energies, counts = spekpy.Spek(kvp=kvp, th=12, dk=4).filter("Al", 7).get_spectrum()
    seen = counts > 1e-5 * counts.sum()
    return tuple(energies[seen]), torch.from_numpy(counts[seen] / counts[seen].sum()).float()


@cache
def _attenuation(material: str, energies: tuple[float, ...]) -> Tensor:
    """In mm⁻¹."""
    import xraydb

    density, elements = _MATERIALS[material]
    per_mass = sum(
        x * xraydb.mu_elam(name, 1e3 * np.array(energies)) for name, x in elements.items()
    )
    return torch.from_numpy(per_mass / 100 * density / 10).float()
