import dataclasses

import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, VectorBeam
from inrgrad.phantoms.shapes import Blob, Phantom
from tests.measures import relative_error
from tests.scans import as_matrices, as_vectors

# ASTRA's cone_vec rows: source, middle of the detector, pixel (0,0) to (0,1), pixel (0,0) to (1,0).
ASTRA_ROW = [0, -60, 0, 0, 30, 0, 1.5, 0, 0, 0, 0, 2]
LEAN = np.degrees(np.arcsin(0.6))
# A pinhole at y = -50 that looks along y, with a focal length of 240 pixels.
MATRIX = np.array([[240, 0, 49], [0, 240, 30], [0, 0, 1]]) @ [
    [1, 0, 0, 0],
    [0, 0, 1, 0],
    [0, 1, 0, 50],
]


def centroid(geometry, point):
    """The (row, col) or (col,) of the shadow of a small voxel at (x, y[, z]), in the first view."""
    grid = Grid([1] * len(point), 0.5, point[::-1])
    shadow = Projector(geometry, grid)(torch.ones(grid.shape))[0].numpy()
    return [np.average(index, weights=shadow) for index in np.indices(shadow.shape)]


@pytest.mark.parametrize(
    ("geometry", "point", "pixel"),
    [
        (ParallelBeam([0], 41, 0.5), (3, 7), [20 + 3 / 0.5]),
        (ParallelBeam([90], 41, 0.5, 12), (3, 7), [12 + 7 / 0.5]),
        (ParallelBeam([180], (31, 41), (0.25, 0.5)), (3, 7, 2), [15 + 2 / 0.25, 20 - 3 / 0.5]),
        # At angle 0 the source is at y = -sod, and at 90 degrees it is at x = +sod.
        (FanBeam([0], 99, 0.25, 50, 120), (3, 10), [49 + 3 * 2 / 0.25]),
        (FanBeam([90], 99, 0.25, 50, 120), (10, 3), [49 + 3 * 3 / 0.25]),
        (FanBeam([0], 99, 0.25, 50, 100, axis_offset=2), (0, 0), [49 + 2 * 2 / 0.25]),
        (ConeBeam([0], (61, 99), (0.5, 0.25), 50, 120), (3, 10, -2), [30 - 8, 49 + 24]),
        # Half a turn up the helix, the source is 2 mm above the origin.
        (ConeBeam([180], (61, 9), 0.5, 50, 100, pitch=4, z_offset=0), (0, 0, 0), [30 - 8, 4]),
        (
            ConeBeam([0], (61, 299), 0.5, 40, 100, curved=True),
            (30, 0, 5),
            [30 + 5 * 2 / 0.5, 149 + 100 * np.arctan(30 / 40) / 0.5],
        ),
        (VectorBeam.from_astra([ASTRA_ROW], (9, 13)), (3, 0, -4), [4 - 3, 6 + 3]),
        (FanBeam([0], 299, 0.5, 40, 100, curved=True), (30, 0), [149 + 200 * np.arctan(30 / 40)]),
        # A point 10 mm up the axis comes 6 mm nearer to the source, or moves 6 mm to the side.
        (ConeBeam([70], (99, 9), 0.5, 46, 80, tilt_deg=LEAN), (0, 0, 10), [49 + 8 * 2 / 0.5, 4]),
        (ConeBeam([70], (99, 99), 0.5, 40, 80, roll_deg=LEAN), (0, 0, 10), [49 + 32, 49 + 24]),
        (
            ConeBeam([70], (99, 99), 0.5, 46, 80, tilt_deg=LEAN, roll_deg=LEAN),
            (0, 0, 10),
            [49 + 32 * 0.8, 49 + 32 * 0.6],
        ),
        (VectorBeam.from_matrices([MATRIX], (61, 99), 0.5), (3, 10, -2), [30 - 8, 49 + 12]),
    ],
)
def test_a_point_lands_where_the_conventions_say(geometry, point, pixel):
    np.testing.assert_allclose(centroid(geometry, point), pixel, atol=0.1)


def test_a_helix_is_centred_and_a_selection_keeps_its_heights():
    helix = ConeBeam([0, 360, 720], (4, 5), 1.0, 50, 100, pitch=6)
    assert helix.source_heights().tolist() == [-6, 0, 6]
    assert helix.select([2]).source_heights().tolist() == [6]


def test_a_cone_beam_and_its_vectors_project_alike():
    cone = ConeBeam([10, 130], (11, 14), (1.3, 1.7), 40, 70, (4.2, 7.9), 0.6, pitch=5)
    vectors, grid = VectorBeam.from_poses(cone.poses(), cone.det_shape), Grid((7, 8, 9), 1.0)
    x = torch.rand(grid.shape)
    assert relative_error(Projector(vectors, grid)(x), Projector(cone, grid)(x)) < 1e-5


@pytest.mark.parametrize("origin", [(0, 0, 0), (300, -200, 40)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_matrices_of_any_scale_and_sign_give_their_poses_back(origin, mirrored):
    cone = ConeBeam([0, 50, 130, 200], (11, 14), (1.3, 1.7), 40, 70, (4.2, 7.9), 0.6)
    vectors = as_vectors(cone, roll=20, nod=5, lean=10, shift=origin)
    vectors[:, 6:9] *= -1 if mirrored else 1
    scales = np.array([1, -1, 1e-5, -3e4])[:, None, None]
    matrices = scales * as_matrices(VectorBeam(vectors, (11, 14)))
    found = VectorBeam.from_matrices(matrices, (11, 14), (1.3, 1.7))
    np.testing.assert_allclose(found.vectors, vectors, atol=1e-8)


def test_astras_vectors_for_a_cone_beam_are_ours():
    astra = pytest.importorskip("astra", reason="ASTRA is not installed")
    angles = np.array([10.0, 130.0])
    theirs = astra.create_proj_geom("cone", 1.7, 1.3, 11, 14, np.deg2rad(angles), 40, 30)
    vectors = VectorBeam.from_astra(astra.geom_2vec(theirs)["Vectors"], (11, 14))
    ours = ConeBeam(angles, (11, 14), (1.3, 1.7), 40, 70).poses()
    for name in ("source", "corner", "col_step", "row_step"):
        np.testing.assert_allclose(getattr(vectors.poses(), name), getattr(ours, name), atol=1e-9)


def test_the_middle_plane_of_astras_vectors_matches_its_own_projector():
    astra = pytest.importorskip("astra", reason="ASTRA is not installed")
    planar = np.array([[9, -70, -4, 40, 1.1, 0.3], [60, 35, -40, -11, 0.2, -1.2]])
    image = Phantom([Blob((6, -4), (5, 3), 1, 30)]).volume(Grid((40, 48), 1.0))
    geometry = astra.create_proj_geom("fanflat_vec", 60, planar)
    theirs = astra.create_projector("line_fanflat", geometry, astra.create_vol_geom(40, 48))
    # In 2D, ASTRA's first row is at +y.
    sinogram, expected = astra.create_sino(image.flip(0).numpy(), theirs)
    astra.data2d.delete(sinogram)
    astra.projector.delete(theirs)
    triples = np.pad(planar.reshape(2, 3, 2), [(0, 0), (0, 1), (0, 1)])
    triples[:, 3, 2] = 1
    ours = VectorBeam.from_astra(triples.reshape(2, 12), (1, 60))
    got = Projector(ours, Grid((3, 40, 48), 1.0, fov=None))(image.expand(3, -1, -1))
    assert relative_error(got[:, 0], expected) < 0.02


def test_geometries_are_frozen_values_however_they_were_spelt():
    one = FanBeam(torch.arange(3) * 2.0, np.int64(8), np.float32(1.5), 30, 60)
    other = FanBeam([0, 2, 4], (8,), [1.5], 30.0, 60.0, det_center=3.5)
    assert one == other and hash(one) == hash(other)
    assert one != dataclasses.replace(one, sod=31)
    with pytest.raises(dataclasses.FrozenInstanceError):
        one.sod = 31


MISTAKES = {
    r"angles_deg must be finite, got nan at index \[1\]": lambda: ParallelBeam([0, np.nan], 4, 1),
    "angles_deg must list one angle per view": lambda: ParallelBeam([], 4, 1),
    "angles_deg must be numeric": lambda: ParallelBeam("all", 4, 1),
    "det_shape must be an integer, got 4.5": lambda: ParallelBeam([0], 4.5, 1),
    "det_shape must be at least 1, got 0": lambda: ParallelBeam([0], (0, 4), 1),
    "FanBeam must be a number of columns": lambda: FanBeam([0], (4, 4), 1, 30, 60),
    r"ConeBeam must be \(rows, cols\)": lambda: ConeBeam([0], 4, 1, 30, 60),
    "det_spacing must be positive, got -1": lambda: FanBeam([0], 4, -1, 30, 60),
    "det_center must be one number or 2": lambda: ConeBeam([0], (4, 4), 1, 30, 60, (1, 2, 3)),
    "sod must be positive": lambda: FanBeam([0], 4, 1, 0, 60),
    r"sdd \(30\) is less than sod \(60\)": lambda: FanBeam([0], 4, 1, 60, 30),
    "pitch must be finite": lambda: ConeBeam([0], (4, 4), 1, 30, 60, pitch=np.inf),
    r"shape \(views, 12\) .* got \(12, 1\)": lambda: VectorBeam(np.c_[ASTRA_ROW], (4, 4)),
    "view 1 of vectors is degenerate": lambda: VectorBeam(
        [ASTRA_ROW, [*ASTRA_ROW[:9], 3, 0, 0]], (4, 4)
    ),
    "tilt_deg must be between -90 and 90": lambda: ConeBeam([0], (4, 4), 1, 30, 60, tilt_deg=90),
    "curved detector must be parallel to the rotation axis": lambda: ConeBeam(
        [0], (4, 4), 1, 30, 60, curved=True, tilt_deg=1
    ),
    "reaches 95 degrees from its central": lambda: FanBeam([0], 200, 1, 30, 60, curved=True),
    r"shape \(views, 3, 4\), got \(3, 4\)": lambda: VectorBeam.from_matrices(MATRIX, (4, 4), 1),
    "matrix of view 1 has no source": lambda: VectorBeam.from_matrices(
        [MATRIX, np.eye(4)[[0, 2, 3]]], (4, 4), 1
    ),
    "on which side of the source": lambda: VectorBeam.from_matrices([np.eye(4)[:3]], (4, 4), 1),
    "cannot hold a parallel beam": lambda: VectorBeam.from_poses(
        ParallelBeam([0], (4, 4), 1).poses(), (4, 4)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_gets_an_error_that_names_it(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
