"""A calibration in a result, its files and its checkpoint."""

import json
from dataclasses import replace

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
import torch

from benchmarks.quality.faulty_scans import FAULTS, Simulation
from inrgrad import FanBeam, Grid, Projector, Scan, load_model, reconstruct
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise
from inrgrad.problem.settings import Settings
from inrgrad.reconstruction import run
from inrgrad.reconstruction.plan import checked
from tests.cli.runs import run as command
from tests.measures import relative_error

OPTIONS = {"calibrate": "all", "prior": "learned", "steps": 10, "device": "cpu"}


@pytest.fixture(scope="module")
def case():
    return Simulation(2, 72, 60, seed=22).case(FAULTS)


@pytest.fixture(scope="module")
def result(case):
    return reconstruct(case.scan, case.grid, **OPTIONS)


def test_a_result_projects_what_was_measured(case, result):
    assert {"axis", "wobble", "curve", "drift", "rings"} <= result.calibration.held_out.keys()
    measured, beam = case.scan.projections, case.scan.geometry
    assert relative_error(result.project(beam), measured) < 0.015
    assert relative_error(result.project(beam.select([40, 3])), measured[[40, 3]]) < 0.015
    assert relative_error(Projector(beam, case.grid)(result.volume), measured) > 0.2


def test_unseen_views_follow_a_slow_drift():
    case = Simulation(2, 72, 64, seed=22).case(["drift"])
    seen, unseen = case.scan.select(slice(0, 64, 2)), case.scan.select(slice(1, 60, 2))
    result = reconstruct(seen, case.grid, "tv", calibrate="detector")
    air = (result.project(unseen.geometry) - unseen.projections)[:, :6].mean(1)
    assert air.std() < 0.2 * unseen.projections[:, :6].mean(1).std()


@pytest.mark.parametrize("model", [None, "hash"])
def test_without_a_calibration_it_projects_line_integrals(case, model):
    result = reconstruct(case.scan, case.grid, steps=8, prior="tv", model=model)
    assert result.calibration is result.labels is None
    support, beam = result.image.support, replace(case.scan.geometry, angles_deg=[7, 100])
    expected = Projector(beam, support)(result.render(support))
    assert relative_error(result.project(beam), expected) < 1e-4


def test_a_part_of_the_object_projects_with_all_that_was_solved_for():
    scan = Simulation(2, 72, 60, seed=22).case().scan
    result = reconstruct(scan, Grid((20, 20), 1.0), "cgls")
    assert result.volume.shape == (20, 20)
    assert relative_error(result.project(scan.geometry), scan.projections) < 0.01


def test_another_detector_is_refused(case, result):
    with pytest.raises(ValueError, match=r"gains for \(80,\) pixels"):
        result.project(replace(case.scan.geometry, det_shape=50))
    with pytest.raises(TypeError, match="geometry must be"):
        result.project(Grid((4, 4), 1.0))


@pytest.mark.usefixtures("same_bits")
def test_the_model_the_record_and_the_preview_hold_it(case, result, tmp_path):
    from matplotlib.image import imread

    _, preview, model, record = result.save(tmp_path / "v.npy")
    loaded, beam = load_model(model), case.scan.geometry
    assert str(loaded.calibration) == str(result.calibration)
    assert torch.equal(loaded.project(beam), result.project(beam))
    found = json.loads(record.read_text())["calibration"]
    assert found["axis_offset"] == pytest.approx(5, abs=0.3)
    assert np.allclose(found["pixel_gains"], result.calibration.pixel_gains)
    assert found["hardening"]["line_integrals"][-1] > 1.1 * found["hardening"]["readings"][-1]
    assert imread(preview).shape[0] > 900  # a second row


def test_a_resumed_run_does_not_calibrate_again(case, result, tmp_path, monkeypatch):
    def stop(done, *_):
        if done == 4:
            raise KeyboardInterrupt

    options = OPTIONS | {"checkpoint": tmp_path / "c"}
    with pytest.raises(KeyboardInterrupt):
        reconstruct(case.scan, case.grid, progress=stop, **options)
    assert str(load_model(tmp_path / "c").calibration) == str(result.calibration)
    monkeypatch.delattr(run, "calibrate")
    assert torch.equal(reconstruct(case.scan, case.grid, **options).volume, result.volume)
    with pytest.raises(
        ValueError, match="calibrate was hardening,geometry,detector and is not set"
    ):
        reconstruct(case.scan, case.grid, **options | {"calibrate": None})


@pytest.mark.parametrize(
    "spelling",
    [
        "geometry,hardening",
        "hardening geometry",
        ("geometry", "hardening"),
        {"hardening, geometry"},
    ],
)
def test_any_spelling_of_the_groups_is_the_same(spelling):
    assert Settings(calibrate=spelling).calibrate == "hardening,geometry"


def test_what_cannot_be_calibrated_is_named():
    with pytest.raises(ValueError, match=r"calibrate.*'rings'"):
        Settings(calibrate="rings")
    with pytest.raises(TypeError, match='calibrate must be "all" or'):
        Settings(calibrate=True)


@pytest.mark.parametrize("method", ["auto", "fbp"])
def test_the_command_says_what_it_found(method, tmp_path):
    case = Simulation(2, 48, 90, seed=23).case(["axis"])
    np.save(tmp_path / "p.npy", case.scan.projections.numpy())
    (tmp_path / "scan.toml").write_text(
        'data = { projections = "p.npy" }\n[geometry]\nbeam = "fan"\nsod = 144.0\nsdd = 216.0\n'
        "det_spacing = 1.5\ndet_center = 27.5\nangles_deg = { stop = 360 }\n"
    )
    flags = "--calibrate", "geometry", "--calibrate", "detector", "--method", method
    ended = command(
        "reconstruct", tmp_path, "-o", tmp_path / "v.npy", "--voxel-size", 1, "--shape", 48, *flags
    )
    assert ended.code == 0, ended.err
    assert "calibrating: geometry, detector" in ended.err and "found: the axis is +5" in ended.err
    assert relative_error(np.load(tmp_path / "v.npy"), case.reference) < 0.12


@pytest.fixture(scope="module")
def narrow():
    """A plate with a hole, in a hardened beam over 70 degrees."""
    beam = FanBeam(np.arange(0, 70, 2.0), 52, 1.5, sod=200, sdd=300)
    plate = Phantom([Ellipsoid((0, 0), (20, 18)), Ellipsoid((7, -4), (5, 4), -1.0)])
    lengths, grid = plate.projections(beam, 3), Grid((48, 48), 1.0)
    passed = (torch.exp(-0.025 * lengths) + torch.exp(-0.07 * lengths)) / 2
    return Scan(add_poisson_noise(0.03 - passed.log(), 1e6), beam), grid, plate.volume(grid) > 0


def test_materials_resume_with_the_curve_that_they_learn(narrow, tmp_path):
    def stop(done, *_):
        if done == 25:
            raise KeyboardInterrupt

    (scan, grid, truth), path = narrow, tmp_path / "c"
    options = {"calibrate": "all", "materials": 1, "steps": 40, "device": "cpu"}
    whole = reconstruct(scan, grid, **options)
    assert ((whole.labels == 1) != truth).float().mean() < 0.02
    assert whole.calibration.hardening.offset == pytest.approx(0.03, abs=0.005)
    assert relative_error(whole.project(scan.geometry), scan.projections) < 0.01
    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, grid, progress=stop, checkpoint=path, **options)
    assert torch.equal(reconstruct(scan, grid, checkpoint=path, **options).volume, whole.volume)


@pytest.mark.parametrize("ending", [".tif", ".nrrd", ".nii.gz", ".npy"])
def test_labels_are_written_as_bytes_in_the_volumes_format(narrow, ending, tmp_path):
    scan, grid, _ = narrow
    result = reconstruct(scan, grid, materials=2, steps=4)
    path, read = (
        tmp_path / f"v{ending}.labels{ending}",
        {
            ".tif": tifffile.imread,
            ".nrrd": lambda path: nrrd.read(str(path))[0].T,
            ".nii.gz": lambda path: np.asarray(nibabel.load(path).dataobj).T,
            ".npy": np.load,
        }[ending],
    )
    assert path in result.save(tmp_path / f"v{ending}")
    assert read(path).dtype == np.uint8 and np.array_equal(read(path), result.labels)
    assert set(read(path).ravel()) == {0, 1, 2} and result.calibration.hardening is None
    assert torch.equal(load_model(tmp_path / f"v{ending}.model.safetensors").labels, result.labels)


@pytest.mark.parametrize("other", [{"method": "tv"}, {"prior": "tv"}, {"weighted": True}])
def test_what_materials_would_ignore_is_refused(other):
    with pytest.raises(ValueError, match="no use for"):
        checked(Settings(materials=1, **other))
