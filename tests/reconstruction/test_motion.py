import pickle
import warnings
from functools import cache

import nibabel
import numpy as np
import pytest
import tifffile
import torch

from inrgrad import ConeBeam, Grid, Projector, Scan, load_model, load_scan, reconstruct
from inrgrad.physics.moving import MovingProjector
from inrgrad.reconstruction.result import Reconstruction
from inrgrad.representations.moving import MovingVoxels
from inrgrad.solvers.registration import at_rest
from tests.cli.runs import run
from tests.reconstruction.divided_scans import psnr
from tests.reconstruction.moving_scans import BEAM, GRID, VIEWS, moving, squeezed


@cache
def solved(kind):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the residual looks like motion")
        return reconstruct(moving(kind)[0], GRID, motion=True, device="cpu")


def stretching(grid, strain=0.2):
    """Along the first axis: at the time t, the point z shows the template at (1 + strain t) z."""
    motion = at_rest(Grid(grid.shape, grid.spacing, grid.center, None), 0.0, 1.0, False, 4)
    times, sides = len(motion.knots), motion.knots.shape[2]
    z = (torch.arange(sides) - (sides - 1) / 2) * grid.extent[0] / (sides - 3)
    factors = strain * (torch.arange(times) - 1) / (times - 3)
    motion.knots[:, 0] = (factors[:, None] * z).view(times, sides, *[1] * (grid.ndim - 1))
    return motion


def test_a_known_strain_moves_and_compresses_as_it_must():
    grid = Grid((30, 20, 24), (1.0, 1.2, 0.9), fov=None)
    z, y, x = torch.meshgrid(
        *(torch.from_numpy(p).float() for p in grid.positions()), indexing="ij"
    )
    image = MovingVoxels(grid, grid, 1.0, stretching(grid))
    image.values = (-((z - 3) ** 2 + y**2 + (x + 2) ** 2) / 32).exp()
    result = Reconstruction(image, ())
    expected = 1.1 * (-((1.1 * z - 3) ** 2 + y**2 + (x + 2) ** 2) / 32).exp()
    torch.testing.assert_close(result.at(0.5), expected, rtol=0, atol=0.012)
    torch.testing.assert_close(result.at(0.5)[3:-3], expected[3:-3], rtol=0, atol=1e-3)
    moves = torch.stack([z / 1.2 - z, 0 * y, 0 * x], -1)
    torch.testing.assert_close(result.displacement(1.0)[2:-2], moves[2:-2], rtol=0, atol=1e-3)
    with pytest.raises(ValueError, match="runs from 0 to 1"):
        result.at(1.5)


def test_the_moving_projector_is_adjoint_and_a_view_costs_one_frame(monkeypatch):
    grid, beam = Grid((14, 12, 13), 1.0), ConeBeam(np.arange(30) * 37.0, (9, 11), 3.0, 60, 120)
    motion = stretching(grid)
    A, x, y = (
        MovingProjector(beam, grid, motion, np.linspace(0, 1, 30)),
        torch.rand(grid.shape),
        torch.rand(beam.shape),
    )
    assert float((A(x) * y).sum() / (x * A.T(y)).sum()) == pytest.approx(1, abs=1e-4)
    torch.testing.assert_close(A(x, [0]), Projector(beam, grid)(x, [0]), rtol=1e-4, atol=1e-4)
    frames, sampling = [], motion.sampling
    monkeypatch.setattr(
        motion, "sampling", lambda s, *rest: (frames.extend(s), sampling(s, *rest))[1]
    )
    A.T(A(x, [17]), [17])
    assert len(frames) == 2


@pytest.mark.parametrize("kind", ["squeezed", "periodic"])
def test_motion_beats_a_window_of_views(kind):
    (scan, truth), result = moving(kind), solved(kind)
    for time in 13.0, 20.0, 27.0:
        apart = np.abs(scan.times - time) % (scan.period or np.inf)
        apart = np.minimum(apart, (scan.period or np.inf) - apart)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            window = reconstruct(scan.select(np.sort(apart.argsort()[:20])), GRID, preset="fast")
        assert psnr(result.at(time), truth(time)) > psnr(window.volume, truth(time)) + 2
    assert torch.equal(result.volume, result.at(10.0)) and result.quality.misfit < 3


def test_the_displacement_is_right_to_half_a_voxel():
    y, x = torch.meshgrid(*(torch.from_numpy(p).float() for p in GRID.positions()), indexing="ij")
    misses = solved("squeezed").displacement(30.0) - torch.stack([-0.2 * y, 2 + 0 * x], -1)
    assert misses.norm(dim=-1)[y.hypot(x) < 18].mean() < 0.5


def test_a_pore_opens_at_its_time_and_not_before():
    result, (_, truth) = solved("pore"), moving("pore")
    for time, opened in (12.0, 0), (20.0, 0), (24.0, 1), (29.0, 1):
        share = (time - 10) / 20
        pore = squeezed_volume(share, True) - squeezed_volume(share, False)
        shown = (
            (result.at(time) - squeezed_volume(share, False)) * pore
        ).sum() / pore.square().sum()
        assert float(shown) == pytest.approx(opened, abs=0.25)
    assert psnr(result.at(29.0), truth(29.0)) > 28


def squeezed_volume(share, pore):
    return squeezed(share, pore).volume(GRID, samples=4).float()


def test_a_still_object_gets_the_default_and_no_warning():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the residual looks like motion")
        plain = reconstruct(moving("still")[0], GRID, device="cpu")
    result = solved("still")
    assert torch.equal(result.volume, plain.volume) and "still" in result.plan.reason
    assert torch.equal(result.at(12.0), plain.volume) and not result.displacement(20.0).any()


@pytest.mark.parametrize("kind", ["squeezed", "periodic"])
def test_a_static_run_names_the_flag(kind):
    with pytest.warns(UserWarning, match="looks like motion.*--motion"):
        reconstruct(moving(kind)[0], GRID, preset="fast")


def test_a_model_holds_the_motion(tmp_path):
    result = solved("pore")
    model = load_model(result.save(tmp_path / "v.npy")[2], device="cpu")
    for other in model, pickle.loads(pickle.dumps(result)):
        torch.testing.assert_close(other.at(25.0), result.at(25.0))
        torch.testing.assert_close(other.displacement(25.0), result.displacement(25.0))
    scan = moving("pore")[0]
    assert (model.project(BEAM, scan.times) - scan.projections).std() < 0.01


def test_a_run_resumes_with_its_motion(tmp_path, monkeypatch):
    scan, options = (
        moving("pore")[0],
        {"motion": True, "device": "cpu", "checkpoint": tmp_path / "c"},
    )

    def stop(done, *_):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, GRID, progress=stop, **options)
    expected = solved("pore").at(25.0)
    monkeypatch.setattr("inrgrad.reconstruction.motion.estimate", None)
    torch.testing.assert_close(reconstruct(scan, GRID, **options).at(25.0), expected)
    with pytest.raises(ValueError, match="times or the period differ"):
        reconstruct(Scan(scan.projections, BEAM, times=scan.times**2), GRID, **options)


@pytest.mark.parametrize("ending", ["npy", "tif", "nii.gz", "ome.zarr"])
@pytest.mark.parametrize("shape", [(130, 6, 7), (9, 12)])
def test_a_series_is_read_back_with_its_times(tmp_path, ending, shape):
    grid, output = Grid(shape, 0.5, fov=None), tmp_path / f"s.{ending}"
    image = MovingVoxels(grid, grid, 1.0, stretching(grid))
    image.values = torch.rand(shape)
    result = Reconstruction(image, ())
    model = result.save(tmp_path / "m.npy")[2]
    ended = run("render", model, "-o", output, "--time", "0.2:1:3")
    assert ended.code == 0, ended.err
    if ending == "ome.zarr":
        group = pytest.importorskip("zarr").open_group(output, mode="r")
        found, (scales,) = group["0"][:], group.attrs["multiscales"]
        step = scales["datasets"][0]["coordinateTransformations"][0]["scale"][0]
        assert scales["axes"][0]["type"] == "time"
    elif ending == "nii.gz":
        file = nibabel.load(output)
        found, step = file.get_fdata().T.reshape(3, *shape), file.header.get_zooms()[3]
    elif ending == "tif":
        with tifffile.TiffFile(output) as file:
            found, step = file.asarray(), file.imagej_metadata["finterval"]
            assert file.imagej_metadata["frames"] == 3
    else:
        found, step = np.load(output), 0.4
    np.testing.assert_allclose(found, [result.at(t) for t in (0.2, 0.6, 1.0)], atol=1e-5)
    assert step == pytest.approx(0.4)
    assert (
        "one time only" in run("render", model, "-o", tmp_path / "s.nrrd", "--time", "0:1:2").error
    )
    assert "runs from 0 to 1" in run("render", model, "-o", tmp_path / "t.npy", "--time", 2).error


@pytest.mark.parametrize(
    "line, period",
    [
        ("times = { start = 3, step = 0.5 }", None),
        ('times = "log.csv"\nperiod = 2.5', 2.5),
        ('phases = { file = "log.csv", column = 1 }', 1.0),
    ],
)
def test_times_come_from_scan_toml(tmp_path, line, period):
    times = 3 + 0.5 * np.arange(VIEWS)
    np.save(tmp_path / "p.npy", moving("still")[0].projections.numpy())
    rows = "\n".join(f"{angle},{time}" for angle, time in zip(BEAM.angles_deg, times, strict=True))
    (tmp_path / "log.csv").write_text(f"Angle,Time (s)\n{rows}")
    (tmp_path / "scan.toml").write_text(
        '[geometry]\nbeam = "fan"\nsod = 200\nsdd = 400\ndet_spacing = 2\nangles_deg = "log.csv"\n'
        f'[data]\nprojections = "p.npy"\n{line}'
    )
    scan = load_scan(tmp_path, views=VIEWS // 2)
    assert np.array_equal(scan.times, times[::2]) and scan.period == period
    assert np.array_equal(scan.select([3, 1]).times, times[[6, 2]])


@pytest.mark.parametrize(
    "given, error",
    [
        ({"times": [0, 1]}, "there are 96 views"),
        ({"times": [np.nan] * VIEWS}, "NaN"),
        ({"period": 2}, "unit of times"),
    ],
)
def test_bad_times_are_refused(given, error):
    with pytest.raises(ValueError, match=error):
        Scan(torch.ones(BEAM.shape), BEAM, **given)


@pytest.mark.parametrize(
    "options",
    [{"method": "fbp"}, {"method": "inr"}, {"model": "hash"}, {"materials": 1}, {"prior": "tv"}],
)
def test_options_that_motion_cannot_take_are_refused(options):
    with pytest.raises(ValueError, match="motion"):
        reconstruct(moving("still")[0], GRID, motion=True, **options)
