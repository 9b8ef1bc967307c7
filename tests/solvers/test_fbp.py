import numpy as np
import pytest
import scipy.io
import torch
from torch.profiler import ProfilerActivity, profile

from inrgrad import (
    ConeBeam,
    FanBeam,
    Grid,
    ParallelBeam,
    Projector,
    Scan,
    VectorBeam,
    fbp,
    load_scan,
    reconstruct,
)
from inrgrad.phantoms import Blob, Ellipsoid, Phantom
from tests.measures import relative_error
from tests.scans import as_vectors, turn

pytestmark = pytest.mark.filterwarnings("error")

FLAT = Phantom([Blob((3, -2), (5, 4), 0.02, 30), Blob((-10, 7), 2.5, 0.03)])
SOLID = Phantom([Blob((3, -2, 1), (5, 4, 2.5), 0.02, 30), Blob((-9, 6, -1), 2.5, 0.03)])
PLANE, SLAB = Grid((80, 84), 0.5, (0.5, -1)), Grid((14, 50, 52), (0.7, 0.8, 0.8), (0.3, 0, 0.5))
UNEVEN = np.concatenate([turn(90, 140), turn(40, 220, 140)])
RANDOM = np.random.default_rng(1).uniform(0, 360, 400)


def fan(angles, cols=200, **options):
    return FanBeam(angles, cols, 0.5, 60, 110, **options)


def cone(angles, shape=(44, 90), sod=150, **options):
    return ConeBeam(angles, shape, (0.9, 1.0), sod, 1.8 * sod, **options)


def error(geometry, phantom, grid, device="cpu"):
    volume = fbp(phantom.projections(geometry).to(device), Projector(geometry, grid))
    return relative_error(volume, phantom.volume(grid) * grid.mask())


GEOMETRIES_2D = {
    "parallel": ParallelBeam(turn(60, 180), 150, 0.3),
    "parallel, both ends": ParallelBeam(np.linspace(-90, 90, 61), 150, 0.3, 70.2),
    "parallel, random": ParallelBeam(RANDOM / 2, 150, 0.3),
    "parallel, 270°": ParallelBeam(turn(90, 270), 150, 0.3),
    "parallel, displaced": ParallelBeam(turn(120), 100, 0.3, 20.3),
    "fan": fan(turn(90)),
    "fan, 2.5 turns": fan(turn(150, 900)),
    "fan, offsets": fan(turn(90), det_center=110.3, axis_offset=-4),
    "fan, curved": fan(turn(90), det_center=110.3, axis_offset=-4, curved=True),
    "fan, curved, short": fan(turn(80, 235, 200), curved=True),
    "fan, uneven": fan(UNEVEN),
    "fan, random": fan(RANDOM),
    "fan, short": fan(turn(80, 232, 200)),
    "fan, short, backwards": fan(turn(80, -240, 17), det_center=90, axis_offset=3),
    "fan, a gap": fan(np.delete(turn(120), range(30, 45))),
    "fan, displaced left": fan(turn(150), 130, det_center=25),
    "fan, displaced by the axis": fan(turn(150), 130, axis_offset=-11),
}


@pytest.mark.parametrize("name", GEOMETRIES_2D)
def test_closed_forms_come_back_in_2d(name, device):
    assert error(GEOMETRIES_2D[name], FLAT, PLANE, device) < 0.01


# Off the central plane, FDK's error on a short scan grows with the cone angle: those are narrow.
GEOMETRIES_3D = {
    "parallel": ParallelBeam(turn(40, 180), (20, 90), (0.6, 0.5), (9, 44)),
    "cone": cone(turn(60), det_center=(20, 47), axis_offset=2),
    "short": cone(turn(50, 205, -40), sod=600),
    "curved": cone(turn(60), curved=True, axis_offset=2),
    "leaning": cone(turn(60), (60, 90), 600, tilt_deg=0.5, roll_deg=-12),
    "displaced": cone(turn(80), (44, 60), det_center=(21, 47)),
    **{
        str(pose): VectorBeam(as_vectors(cone(turn(50, 230), (70, 90), 600), **pose), (70, 90))
        for pose in [
            {"roll": 3, "shift": (1, -2, 0.5)},
            {"roll": -25, "nod": 10},
            {"roll": 100},
            {"roll": 180, "lean": 20},
        ]
    },
}


@pytest.mark.parametrize("name", GEOMETRIES_3D)
def test_closed_forms_come_back_in_3d(name, device):
    assert error(GEOMETRIES_3D[name], SOLID, SLAB, device) < 0.02


@pytest.mark.parametrize("pose", [None, {"nod": 15}, {"roll": 12}])
def test_fdk_is_exact_for_a_tall_object_in_a_wide_cone(pose):
    rod = Phantom([Blob((4, -3, 0), (5, 4, 1e5), 0.02)])
    geometry = ConeBeam(turn(60), (80, 110), 1.0, 45, 80, curved=pose is None)
    if pose:
        geometry = VectorBeam(as_vectors(geometry, **pose), geometry.det_shape)
    assert error(geometry, rod, Grid((3, 40, 40), (5, 0.8, 0.8))) < 0.01


def test_orbits_are_joined_where_each_sees_the_object():
    tall = Phantom([Blob((2, z / 4, z), (4, 4, 3), 0.02) for z in (-19, -7, 6, 18)])
    one = cone(turn(40))
    table = np.stack([as_vectors(one, roll=2, shift=(0, 0, z)) for z in (-14, 0, 14)], 1)
    grid = Grid((46, 32, 32), 1.0)
    assert error(VectorBeam(table.reshape(-1, 12), one.det_shape), tall, grid) < 0.025
    assert error(one, tall, grid) > 0.3


def test_laminography_gets_a_warning_and_its_vector_twins_result():
    geometry, grid = cone(turn(12), (20, 24), tilt_deg=40), Grid((4, 9, 9), 1.0)
    y = torch.rand(geometry.shape)
    with pytest.warns(UserWarning, match="no ray is square to the rotation axis"):
        got = fbp(y, Projector(geometry, grid))
    assert (
        relative_error(got, fbp(y, Projector(VectorBeam(as_vectors(geometry), (20, 24)), grid)))
        < 1e-4
    )


_SMALL = cone(turn(8), (9, 12))
_TWO_ORBITS = np.vstack([as_vectors(_SMALL, roll=95, shift=(0, 0, z)) for z in (-2, 2)])


@pytest.mark.parametrize(
    "geometry",
    [
        fan(turn(9), 30, det_center=9),
        fan(turn(9), 30, curved=True),
        cone(turn(8), (9, 12), roll_deg=20),
        VectorBeam(_TWO_ORBITS, _SMALL.det_shape),
    ],
)
def test_the_gradient_by_the_data_is_the_adjoint(geometry, device):
    A = Projector(geometry, Grid((6, 9, 10)[-geometry.ndim :], 1.0))
    y = torch.randn(2, *geometry.shape, device=device, requires_grad=True)
    volume = fbp(y, A)
    (gradient,) = torch.autograd.grad(volume, y, volume)
    other = torch.randn_like(y) + y.detach()
    assert (gradient * other).sum().item() == pytest.approx(
        (volume * fbp(other, A)).sum().item(), rel=1e-4
    )


def test_an_object_wider_than_the_detector_keeps_its_value():
    geometry, grid = ParallelBeam(turn(60, 180), 64, 0.5), Grid((60, 60), 0.5)
    assert error(geometry, Phantom([Ellipsoid((0, 0), 20, 0.02)]), grid) < 0.1


@pytest.mark.filterwarnings("ignore:.*Profiler clears events")  # as torch 2.11 says
def test_fdk_makes_no_array_the_size_of_the_projections(monkeypatch):
    A = Projector(cone(turn(160), (96, 128)), Grid((4, 8, 8), 2.0))
    y = torch.rand(A.projection_shape)
    expected = fbp(y, A)
    monkeypatch.setattr("inrgrad.solvers.fbp._BATCH", y.numel() // 8)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        assert relative_error(fbp(y, A), expected) < 1e-5
    assert 0 < max(event.self_cpu_memory_usage for event in trace.events()) < y.nbytes / 4


def test_batches_and_float64():
    A = Projector(fan(turn(20)), PLANE)
    y = FLAT.projections(A.geometry, dtype=torch.float64)
    given = y.clone()
    both = fbp(torch.stack([y, -2 * y])[:, None], A)
    assert both.dtype == fbp(y, A).dtype == torch.float64
    assert relative_error(both[1, 0], -2 * fbp(y.float().numpy(), A)) < 1e-4
    assert torch.equal(y, given)


@pytest.mark.parametrize(
    ("geometry", "share"),
    [
        (ParallelBeam(turn(45, 90), 50, 1), "50%"),
        (fan(turn(60, 180)), "7%"),
        (ParallelBeam(turn(45, 180), 50, 1, 4.5), "45%"),
    ],
)
def test_unmeasured_lines_give_a_warning(geometry, share):
    with pytest.warns(UserWarning, match=f"leave {share} of the lines"):
        fbp(torch.zeros(geometry.shape), Projector(geometry, Grid((8, 8), 1)))


def test_paths_with_no_formula_are_refused():
    helix, circle = cone(turn(40, 720), pitch=20), cone(turn(20))
    crossed = np.vstack([as_vectors(circle), as_vectors(circle, lean=90)])
    for geometry in helix, *(VectorBeam(v, (44, 90)) for v in (as_vectors(helix), crossed)):
        with pytest.raises(ValueError, match="no valid formula"):
            fbp(torch.zeros(geometry.shape), Projector(geometry, SLAB))


def test_the_published_image_of_a_real_fan_scan(data):
    scan = load_scan(data / "htc2022/htc2022_ta_full.mat")
    image = fbp(scan.projections, Projector(scan.geometry, Grid((512, 512), 0.14832)))
    published = scipy.io.loadmat(data / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    inside = np.hypot(*np.mgrid[:512, :512] - 255.5) < 245
    ours, theirs = image.numpy()[inside], published[::-1][inside] / 0.14832
    assert np.corrcoef(ours, theirs)[0, 1] > 0.99
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.02)


def test_leaps_slices_of_a_real_short_cone_scan(data):
    scan = load_scan(data / "molar/scan.toml")
    volume = fbp(scan.projections, Projector(scan.geometry, Grid((150,) * 3, 0.3735)))
    with np.load(data / "molar/leap-fdk-slices.npz") as slices:
        for axis, name in enumerate("zyx"):
            assert relative_error(volume.select(axis, 75), slices[f"{name}75"]) < 0.04


@pytest.mark.parametrize("beam", [fan(turn(90)), cone(turn(30)), cone(turn(30), roll_deg=90)])
def test_the_widest_hann_window_is_the_mean_of_neighbouring_pixels(beam):
    phantom, grid = (FLAT, PLANE) if beam.ndim == 2 else (SOLID, SLAB)
    y, A = phantom.projections(beam), Projector(beam, grid)
    axis = -2 if getattr(beam, "roll_deg", 0) else -1
    middle = y.narrow(axis, y.shape[axis] // 4, y.shape[axis] // 2)
    noise = torch.zeros_like(y)
    noise.narrow(axis, y.shape[axis] // 4, middle.shape[axis]).normal_()
    mean = noise / 2 + (noise.roll(1, axis) + noise.roll(-1, axis)) / 4
    assert relative_error(fbp(noise, A, hann=1), fbp(mean, A)) < 0.02
    assert relative_error(fbp(noise, A), fbp(mean, A)) > 0.5


def test_a_hann_window_ends_where_it_is_told_and_keeps_the_mass():
    beam = ParallelBeam(turn(60, 180), 150, 0.3)
    A, y = Projector(beam, Grid((128, 128), 0.3)), FLAT.projections(beam)
    ripple = torch.cos(torch.pi * 0.4 * torch.arange(150)) * torch.hann_window(150)
    plain, *kept = (fbp(ripple.expand(60, -1), A, hann=at).norm() for at in (None, 0.8, 0.35))
    assert [float(size / plain) for size in kept] == pytest.approx([0.5, 0], abs=0.02)
    smooth = reconstruct(Scan(y, beam), A.grid, "fbp", hann=0.3).volume
    assert relative_error(smooth, fbp(y, A, hann=0.3)) < 1e-5 < relative_error(smooth, fbp(y, A))
    assert float(smooth.sum()) == pytest.approx(float(fbp(y, A).sum()), rel=0.005)
    for wrong in 0, 1.5:
        with pytest.raises(ValueError, match="hann"):
            fbp(y, A, hann=wrong)
    with pytest.raises(ValueError, match="no use for hann"):
        reconstruct(Scan(y, beam), hann=1)
