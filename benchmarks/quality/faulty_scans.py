"""Scans with known faults, made by none of the code that corrects them.

Rays are traced through ellipsoids in closed form. The beam is a sum over a spectrum, the stage
moves the ellipsoids themselves, and gains multiply photon counts.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from benchmarks.cases import Case
from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Scan
from inrgrad.geometry import Geometry
from inrgrad.geometry.rays import Rays
from inrgrad.phantoms import Ellipsoid, Phantom

FAULTS = "spectrum", "axis", "wobble", "gains", "drift"

_KEV = np.arange(15.0, 91.0, 3.0)
_RELATIVE = 0.18 + 0.5 * (20 / _KEV) ** 3  # scattering and absorption, as in a light material
_PHOTONS = (92 - _KEV) * np.exp(-0.7 * _RELATIVE)  # Kramers' law, behind a filter
_PHOTONS /= _PHOTONS.sum()
_RELATIVE /= _PHOTONS @ _RELATIVE  # so that the truth is the open beam's mean attenuation


@dataclass(frozen=True)
class Simulation:
    """Voxels are 1 mm, and so are pixels as seen at the axis."""

    ndim: int
    size: int
    views: int
    seed: int = 0
    photons: float = 1e5
    ring: float = 0.0  # the contrast of a thin tube or shell that is centred on the axis
    arc_deg: float = 360
    parallel: bool = False

    def phantom(self) -> Phantom:
        """A body with inlays and holes. The darkest ray keeps about a tenth of its photons."""
        random, radius = np.random.default_rng(self.seed), 0.4 * self.size
        value = 1 / radius
        radii = radius * np.array([1, random.uniform(0.7, 1), 0.9])[: self.ndim]
        shapes = [Ellipsoid(np.zeros(self.ndim), radii, value, random.uniform(0, 180))]
        while len(shapes) < 10 * self.ndim - 7:
            center = random.uniform(-radius, radius, self.ndim)
            sizes = radius * random.uniform(0.04, 0.25, self.ndim)
            gaps = [np.linalg.norm(center - s.center) - s.reach for s in shapes[1:]]
            if min([radii.min() - np.linalg.norm(center), *gaps]) > 0.9 * sizes.max():
                contrast = random.choice([-0.9, -0.3, 0.15, 0.5, 1.0])
                shapes.append(Ellipsoid(center, sizes, contrast * value, random.uniform(0, 180)))
        for reach, sign in ((radius / 2 + 1, 1), (radius / 2 - 1, -1)) if self.ring else ():
            shapes.append(Ellipsoid(np.zeros(self.ndim), reach, sign * self.ring * value))
        return Phantom(shapes)

    def geometry(self) -> Geometry:
        angles = np.arange(self.views) * self.arc_deg / self.views
        shape = (self.size, self.size + 8)[3 - self.ndim :]
        if self.parallel:
            return ParallelBeam(angles, shape, 1.0)
        beam = FanBeam if self.ndim == 2 else ConeBeam
        return beam(angles, shape, 1.5, sod=3 * self.size, sdd=4.5 * self.size)

    def case(self, faults: Collection[str] = ()) -> Case:
        phantom, geometry = self.phantom(), self.geometry()
        random = np.random.default_rng(self.seed + 1)
        pixels = 1 + 0.02 * random.standard_normal(geometry.det_shape) * ("gains" in faults)
        times = np.linspace(0, 1, self.views)
        source = 1 - 0.05 * (times + np.sin(9 * times) / 5) * ("drift" in faults)
        wobble = self._wobble(random) * ("wobble" in faults)
        rays, images = Rays(geometry), []
        for view in range(self.views):
            moved = [replace(s, center=s.center + wobble[view]) for s in phantom.shapes]
            depth = self._trace(moved, rays, view, "axis" in faults)
            passed = np.exp(-depth)
            if "spectrum" in faults:
                passed = np.exp(-depth[..., None] * _RELATIVE) @ _PHOTONS
            mean = passed.mean(0).reshape(geometry.det_shape) * pixels * source[view]
            images.append(-np.log(random.poisson(self.photons * mean) / self.photons))
        grid = Grid((self.size,) * self.ndim, 1.0)
        scan = Scan(torch.from_numpy(np.array(images)).float(), geometry)
        return Case(scan, grid, phantom.volume(grid, 6 - self.ndim), grid.mask())

    def _wobble(self, random: np.random.Generator) -> np.ndarray:
        """1.5 pixels along each axis. No scan shows a mean place or size, so it has none."""
        phi = np.radians(self.geometry().angles_deg)
        moves = 1.5 * random.standard_normal((self.views, self.ndim))
        unseen = [np.tile(axis, (self.views, 1)) for axis in np.eye(self.ndim)]
        unseen.append(np.stack([np.sin(phi), -np.cos(phi), 0 * phi], 1)[:, : self.ndim])
        if self.parallel:  # nor a move along the rays
            moves -= unseen[-1] * (moves * unseen[-1]).sum(1, keepdims=True)
            unseen = [a - unseen[-1] * (a * unseen[-1]).sum(1, keepdims=True) for a in unseen[:-1]]
        basis = np.stack(unseen, 2).reshape(moves.size, -1)
        return moves - (basis @ np.linalg.lstsq(basis, moves.ravel())[0]).reshape(moves.shape)

    def _trace(self, shapes: list[Ellipsoid], rays: Rays, view: int, off: bool) -> np.ndarray:
        """Line integrals, `[four rays in a pixel, rows, cols]`."""
        row, col = np.ogrid[: rays.rows, : rays.cols]
        across, up = np.array([[-3, -1, 1, 3], [1, -3, 3, -1]])[..., None, None] / 8
        origin, direction = rays.through(view, row + up * (self.ndim == 3), col + across)
        if off:  # the scanner, as a stage that is aside and rolled sees it
            aside = rays.poses.col_step[view] / np.linalg.norm(rays.poses.col_step[view])
            roll = np.cross(aside, [0, 0, self.ndim - 2])
            turn = Rotation.from_rotvec(roll, degrees=True).as_matrix()
            origin, direction = (origin - 5 * aside) @ turn.T, direction @ turn.T
        lines = origin[..., : self.ndim], direction[..., : self.ndim]
        return np.sum([shape.along(*lines) for shape in shapes], axis=0)
