"""Projections against closed forms, and against LEAP's."""

import json
from functools import cache

import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, VectorBeam
from inrgrad.phantoms.shapes import Blob, Ellipsoid, Phantom
from tests.measures import relative_error
from tests.scans import as_matrices, as_vectors

ANGLES = [0, 17, 45, 90, 133, 228, 301]
SOD, SDD = 90, 170


def blobs(ndim):
    return Phantom(
        [
            Blob((5, -3, 2)[:ndim], (5.5, 4.2, 4.5)[:ndim], 0.02, 25),
            Blob((-7, 6, -4)[:ndim], 4.0, 0.03),
        ]
    )


@cache
def sampled(ndim, voxel):
    shape = [round(side / voxel) for side in (40, 52, 60)]
    grid = Grid(shape[-ndim:], voxel * np.array([1.1, 1, 0.9])[-ndim:], (0.5, 0.7, -0.4)[-ndim:])
    return grid, blobs(ndim).volume(grid)


def scan(kind, width):
    """A scan whose pixels, seen from the axis, are `width` mm wide."""
    pixel = np.array([1.07, 1.0]) * width
    shape = min(round(36 / width), 150), min(round(46 / width), 190)
    center = 0.46 * shape[0], 0.53 * shape[1]
    if kind == "parallel":
        return ParallelBeam(ANGLES, shape[1], pixel[1], center[1])
    if kind in ("fan", "curved fan"):
        distances = SOD, SDD, center[1], 1.3
        return FanBeam(ANGLES, shape[1], pixel[1] * SDD / SOD, *distances, kind == "curved fan")
    angles = ANGLES[1::2]
    if kind == "parallel 3D":
        return ParallelBeam(angles, shape, pixel, center)
    options = {"det_center": center, "axis_offset": 1.3} | CONES.get(kind, {})
    if kind == "displaced":
        options["det_center"] = center[0], 0.08 * shape[1]
    cone = ConeBeam(angles, shape, pixel * SDD / SOD, SOD, SDD, **options)
    if kind == "matrices":
        matrices = as_matrices(VectorBeam(as_vectors(cone, **POSES["tilted"]), shape))
        return VectorBeam.from_matrices(matrices, shape, cone.det_spacing)
    return VectorBeam(as_vectors(cone, **POSES[kind]), shape) if kind in POSES else cone


CONES = {
    "cone": {},
    "displaced": {},
    "curved": {"curved": True},
    "helical": {"pitch": 30},
    "curved and helical": {"curved": True, "pitch": -25},
    "leaning axis": {"tilt_deg": 4, "roll_deg": -3},
    "axis tilted by 45": {"tilt_deg": 45},
    "axis tilted by 70": {"tilt_deg": -70},
    "matrices": {},
}
POSES = {
    "tilted": {"roll": 4, "nod": -6, "lean": 3, "shift": (1, -2, 3)},
    "diagonal": {"roll": 45},
    "on its side": {"roll": -93, "nod": 5},
    "upside down": {"roll": 180},
    "laminography": {"lean": 50, "nod": 15},
    "along z": {"lean": 90},
}


@cache
def case(kind, ratio):
    # Pixels that are smaller than the voxels see their steps, so those must be fine on the blobs.
    voxel = 0.4 if ratio > 1 else 1.0
    geometry = scan(kind, voxel / ratio)
    grid, volume = sampled(geometry.ndim, voxel)
    exact = blobs(geometry.ndim).projections(geometry, samples=3 if ratio < 1 else 1)
    return Projector(geometry, grid), volume, exact


# The model's known limit: within a row, it does not follow a shadow that crosses whole columns.
STEEP_AND_COARSE = {("diagonal", 0.3): 0.035, ("laminography", 0.3): 0.025}


@pytest.mark.parametrize("ratio", [0.3, 1, 4])
@pytest.mark.parametrize("kind", ["parallel", "fan", "curved fan", "parallel 3D", *CONES, *POSES])
def test_projections_match_closed_forms(kind, ratio, device, build):
    projector, volume, exact = case(kind, ratio)
    error = relative_error(projector(volume.to(device)), exact)
    assert error < STEEP_AND_COARSE.get((kind, ratio), 0.02)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_uniform_object_gives_its_chords_without_ripple(ndim, device, build):
    grid = Grid((20, 64, 64)[-ndim:], 1.0, fov=None)
    beam = FanBeam if ndim == 2 else ConeBeam
    geometry = beam([0, 9], (7, 41)[1 - ndim :], 0.73, 200, 300)
    # Every ray enters through one face in y and leaves through the other.
    poses = geometry.poses()
    row, col = np.ogrid[: (7 if ndim == 3 else 1), :41]
    for view, got in enumerate(Projector(geometry, grid)(torch.ones(grid.shape, device=device))):
        ray = poses.corner[view] - poses.source[view] + col[..., None] * poses.col_step[view]
        ray = ray + row[..., None] * poses.row_step[view]
        chords = 64 * np.linalg.norm(ray, axis=2) / np.abs(ray[..., 1])
        np.testing.assert_allclose(got.cpu().reshape(chords.shape), chords, rtol=1e-4)


@pytest.mark.parametrize("curved", [False, True])
def test_a_wide_fan_matches_a_disc(curved, device, build):
    """Of 150 degrees, so that one view's rays cross the lines of voxels in three ways."""
    geometry = FanBeam([0, 30, 45, 200], 300, 0.35 if curved else 1.0, 33, 40, curved=curved)
    grid = Grid((128, 128), 0.5)
    disc = Phantom([Ellipsoid((0.5, -0.3), 30)])
    got = Projector(geometry, grid)(disc.volume(grid, samples=3).to(device))
    assert relative_error(got, disc.projections(geometry, samples=3)) < 0.02


@pytest.mark.parametrize("name", ["parallel", "fan", "cone", "cone-curved"])
def test_projections_match_leaps(name, data, device, build):
    calls = json.loads((data / "leap-reference" / "calls.json").read_text())[name]
    beam, voxels = next(iter(calls.values())), calls["set_volume"]
    shape, spacing, center = (
        [beam[key] for key in keys]
        for keys in [
            ("numRows", "numCols"),
            ("pixelHeight", "pixelWidth"),
            ("centerRow", "centerCol"),
        ]
    )
    if name == "parallel":
        geometry = ParallelBeam(beam["phis"], shape[1], spacing[1], center[1])
    elif name == "fan":
        distances = beam["sod"], beam["sdd"]
        geometry = FanBeam(beam["phis"], shape[1], spacing[1], *distances, center[1], beam["tau"])
    else:
        rest = beam["sod"], beam["sdd"], center, beam.get("tau", 0)
        geometry = ConeBeam(beam["phis"], shape, spacing, *rest, curved=name == "cone-curved")
    axes = "ZYX"[-geometry.ndim :]
    sizes, offsets = ([voxels[key + axis] for axis in axes] for key in ("num", "offset"))
    grid = Grid(sizes, voxels["voxelWidth"], offsets, fov=None)
    saved = np.load(data / "leap-reference" / f"{name}.npz")
    got = Projector(geometry, grid)(torch.from_numpy(saved["volume"]).squeeze().to(device))
    assert relative_error(got, saved["projections"].squeeze()) < 0.02


@pytest.mark.parametrize("pixel", [0.2, 0.8, 1.7, 5.0])  # voxels at the axis
@pytest.mark.parametrize("sod", [90, 400])
def test_a_curved_fan_of_usual_size_is_that_of_float64(pixel, sod, device, build):
    """Its sweeps take series that only a long fan with fine columns allows."""
    cols = round(80 / pixel)  # too few for the grid
    beam = FanBeam([0, 17, 45, 131, 268], cols, 2 * pixel, sod, 2 * sod, 0.4 * cols, curved=True)
    A, source = Projector(beam, Grid((90, 101), (1.1, 1.0))), torch.Generator().manual_seed(0)
    x, y = (torch.rand(shape, generator=source) for shape in (A.grid.shape, beam.shape))
    for apply, given in (A, x), (A.T, y):
        expected = apply(given.double())
        assert (apply(given.to(device)).cpu() - expected).abs().max() < 3e-4 * expected.max()
