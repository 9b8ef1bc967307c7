import inspect
import json
import re

import nibabel
import numpy as np
import pytest
import tifffile

import inrgrad
from inrgrad.cli.reconstruct import SettingsFlags
from inrgrad.problem.settings import Settings
from tests.cli.runs import PHANTOM, STEPS, run, training
from tests.measures import relative_error

pytestmark = pytest.mark.usefixtures("blank_previews")


def test_the_command_gives_what_the_library_does(tiny_scan, uninterrupted):
    expected = inrgrad.reconstruct(inrgrad.load_scan(tiny_scan), steps=STEPS, device="cpu")
    np.testing.assert_array_equal(np.load(uninterrupted), expected.volume)
    record = json.loads(uninterrupted.with_suffix(".npy.json").read_text())
    assert record["losses"] == list(expected.losses)
    assert record["settings"]["steps"] == STEPS
    assert record["plan"] == vars(expected.plan)
    assert record["scan"]["shape"] == [16, 10, 20]
    endings = ["", ".json", ".model.safetensors", ".preview.png"]
    assert sorted(p.name for p in uninterrupted.parent.iterdir()) == [f"v.npy{e}" for e in endings]


@pytest.mark.parametrize(
    ("method", "steps"),
    [("fbp", []), ("cgls", []), ("tv", []), ("auto", []), ("inr", ["--steps", 60])],
)
def test_the_object_is_where_the_file_says(tiny_scan, tmp_path, device, method, steps):
    output = tmp_path / "mon volume é.nii.gz"
    options = ["--method", method, "--shape", 8, 16, 18, "--device", device, *steps]
    ended = run("reconstruct", tiny_scan, "-o", output, *options)
    assert ended.code == 0, ended.err
    image = nibabel.load(output)
    assert image.shape == (18, 16, 8)
    points = nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    assert relative_error(image.get_fdata(), PHANTOM.shapes[0].at(points)) < 0.2


@pytest.mark.parametrize(
    ("flags", "plan"),
    [
        ([], "voxels, solver pdhg, prior tv. The learned prior has"),
        (["--method", "cgls"], 'voxels, solver cgls, prior none. The method "cgls" was asked for.'),
        (["--preset", "paper"], 'network, solver adam, prior none. The preset "paper" was'),
    ],
)
def test_the_plan_is_printed_before_the_first_step(tiny_scan, tmp_path, flags, plan):
    ended = run(*training(tiny_scan, tmp_path / "v.npy", *flags))
    assert f"plan: {plan}" in ended.err.partition("\nstep ")[0]


def test_the_methods_flags_mean_what_the_librarys_arguments_do(tiny_scan, tmp_path):
    flags = ["--preset", "fast", "--prior-weight", 3, "--weighted", "--seed", 5, "--views", 8]
    ended = run(*training(tiny_scan, tmp_path / "v.npy", *flags, "--steps", 3))
    assert ended.code == 0, ended.err
    arguments = {"preset": "fast", "prior_weight": 3, "weighted": True, "seed": 5, "steps": 3}
    scan = inrgrad.load_scan(tiny_scan, views=8)
    expected = inrgrad.reconstruct(scan, device="cpu", **arguments)
    np.testing.assert_array_equal(np.load(tmp_path / "v.npy"), expected.volume)
    record = json.loads((tmp_path / "v.npy.json").read_text())
    assert arguments.items() <= record["settings"].items()


def test_the_flags_are_the_settings_with_the_defaults_of_the_library():
    arguments = inspect.signature(inrgrad.reconstruct).parameters
    defaults = {name: arguments[name].default for name in vars(Settings())}
    assert vars(SettingsFlags()) == vars(Settings()) == defaults


def test_another_network_is_saved_whole(tiny_scan, tmp_path):
    flags = ["--model", "siren", "--binning", 2, "--steps", 1]
    assert run(*training(tiny_scan, tmp_path / "v.npy", *flags)).code == 0
    stored = inrgrad.load_model(tmp_path / "v.npy.model.safetensors", device="cpu")
    assert isinstance(stored.image.network, inrgrad.Siren)
    np.testing.assert_array_equal(stored.volume, np.load(tmp_path / "v.npy"))


def test_leap_can_do_the_projecting(tiny_scan, tmp_path):
    pytest.importorskip("leapctype")
    for name in ("leap", "native"):
        flags = ["--projector", name, "--method", "cgls", "--steps", 5]
        ended = run(*training(tiny_scan, tmp_path / f"{name}.npy", *flags))
        assert ended.code == 0, ended.err
    assert (
        0 < relative_error(np.load(tmp_path / "leap.npy"), np.load(tmp_path / "native.npy")) < 0.03
    )


def test_a_grid_that_misses_part_of_the_object_gets_a_warning(tiny_scan, tmp_path):
    flags = ["--method", "fbp", "--shape", 4, "--voxel-size", 1]
    ended = run("reconstruct", tiny_scan, "-o", tmp_path / "v.npy", *flags)
    assert ended.code == 0
    assert re.search("warning: .* rays that miss the grid", ended.err)


def test_a_real_2d_scan(data, tmp_path):
    scan = data / "htc2022" / "htc2022_ta_full.mat"
    options = ["--views", 30, "--voxel-size", 2, "--method", "cgls", "--steps", 3]
    ended = run("reconstruct", scan, "-o", tmp_path / "v.tif", *options)
    assert ended.code == 0, ended.err
    assert "30 views of 560 pixels" in ended.err
    with tifffile.TiffFile(tmp_path / "v.tif") as tiff:
        assert tiff.asarray().ndim == 2
        assert tiff.pages[0].tags["XResolution"].value == (5, 1)


def test_an_output_is_replaced_only_when_asked(tiny_scan, tmp_path):
    output = tmp_path / "v.npy"
    output.write_bytes(b"earlier")
    arguments = ["reconstruct", tiny_scan, "-o", output, "--method", "fbp"]
    assert "v.npy exists" in run(*arguments).error
    assert output.read_bytes() == b"earlier"
    assert run(*arguments, "--overwrite").code == 0
    assert np.load(output).ndim == 3


@pytest.mark.parametrize(
    ("output", "message"), [("v.raw", "which format"), ("missing/v.tif", "there is no folder")]
)
def test_the_output_is_checked_before_the_scan_is_read(tmp_path, output, message):
    assert message in run("reconstruct", tmp_path / "no scan", "-o", tmp_path / output).error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "art"], "'art'"),
        (["--preset", "quickest"], "'quickest'"),
        (["--model", "mlp"], "'mlp'"),
        (["--device", "gpu"], "'gpu'"),
        (["--device", "cuda:99"], "cuda:99"),
        (["--memory-limit", "lots"], "'lots'"),
        (["--memory-limit", "1kB"], "--memory-limit is 1.00 kB"),
        (["--prior-weight", -1], "--prior-weight must"),
        (["--prior", "wavelet"], "'learned', 'tv', 'none'; got 'wavelet'"),
        (["--prior", "none", "--prior-weight", 2], "leave --prior-weight out"),
        (["--shape", "8,8"], "the volume is 3D"),
        (["--shape", "30000,30000,30000"], "MB free"),
        (["--shape", 20, "--voxel-size", 10], "source"),
        (["--method", "cgls", "--weighted"], "no use for weighted"),
    ],
)
def test_bad_options_get_one_line_and_leave_nothing(tiny_scan, tmp_path, options, message):
    assert message in run(*training(tiny_scan, tmp_path / "v.npy", *options)).error
    assert not list(tmp_path.iterdir())


def test_a_missing_scan_is_named(tmp_path):
    assert "absent.h5" in run("reconstruct", tmp_path / "absent.h5", "-o", tmp_path / "v.tif").error


def test_a_grid_far_larger_than_its_data_is_not_blamed_on_the_disk(tiny_scan, tmp_path):
    ended = run("reconstruct", tiny_scan, "-o", tmp_path / "v.npy", "--voxel-size", "0.0002")
    assert "a number is likely mistyped" in ended.error
