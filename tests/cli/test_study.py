"""Several scans in one command, under one calibration."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import inrgrad
from inrgrad.calibration.findings import no_findings
from inrgrad.physics.hardening import fixed_curve
from tests.cli.runs import run, write_scan

pytestmark = pytest.mark.usefixtures("blank_previews")

CURVE = fixed_curve(0.3, 0.01, [0.2, 0.5, 0.0])
GAINS = 1 + 0.001 * torch.randn(10, 20, generator=torch.Generator().manual_seed(0))
FBP = "--method", "fbp"


def calibrated(scan, path, **fields):
    """The files of a run that found these faults, and a drift of its own."""
    result = inrgrad.reconstruct(loaded := inrgrad.load_scan(scan), steps=1, prior="tv")
    drift = torch.linspace(0.8, 1.2, 16)
    result.calibration = replace(no_findings(loaded.geometry), view_gains=drift, **fields)
    result.save(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("ending", "gains"), [("json", None), ("json", GAINS), ("model.safetensors", GAINS)]
)
def test_another_runs_faults_are_taken_out_and_its_drift_is_not(tiny_scan, tmp_path, ending, gains):
    calibrated(tiny_scan, tmp_path / "a.npy", hardening=CURVE, pixel_gains=gains, det_center=0.4)
    faulty = write_scan(tmp_path / "b", center=9.1) / "projections.npy"
    np.save(
        faulty, CURVE(torch.from_numpy(np.load(faulty))) - (0 if gains is None else gains.log())
    )
    given = "--calibration", tmp_path / f"a.npy.{ending}"
    run(
        "reconstruct",
        faulty.parent,
        "-o",
        tmp_path / "b.npy",
        *FBP,
        *given,
        "--shape",
        "10,20,20",
        "--voxel-size",
        1,
    )
    expected = inrgrad.reconstruct(
        inrgrad.load_scan(tiny_scan), inrgrad.Grid((10, 20, 20), 1.0), "fbp"
    )
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), expected.volume, atol=1e-5)


def test_a_calibration_that_does_not_suit_is_refused(tiny_scan, tmp_path):
    def error(file, *flags):
        given = "--calibration", tmp_path / file
        return run("reconstruct", tiny_scan, "-o", tmp_path / "v.npy", *given, *flags).error

    calibrated(tiny_scan, tmp_path / "a.npy", pixel_gains=GAINS)
    run("reconstruct", tiny_scan, "-o", tmp_path / "plain.npy", *FBP)
    assert "same rows, columns and binning" in error("a.npy.json", "--binning", 2)
    assert "give one" in error("a.npy.json", "--calibrate", "all")
    assert "holds no calibration" in error("plain.npy.json")
    (tmp_path / "a.npy.model.safetensors").unlink()
    assert "one detector row only" in error("a.npy.json")


def test_a_checkpoint_of_another_calibration_is_refused(tiny_scan, tmp_path):
    calibrated(tiny_scan, tmp_path / "a.npy", hardening=CURVE)
    path = tmp_path / "v.npy"
    inrgrad.reconstruct(
        inrgrad.load_scan(tiny_scan), None, "cgls", 2, checkpoint=f"{path}.checkpoint.safetensors"
    )
    flags = "--method", "cgls", "--steps", 2, "--resume", "--calibration", tmp_path / "a.npy.json"
    assert "another calibration" in run("reconstruct", tiny_scan, "-o", path, *flags).error


def test_a_scan_that_fails_does_not_stop_the_others(tmp_path):
    scans = [write_scan(tmp_path / name, scale=k) for k, name in enumerate(("a.1", "b", "c"), 1)]
    (broken := scans[1] / "projections.npy").rename(tmp_path / "kept")
    words = "reconstruct", *scans, "-o", tmp_path / "{name}.npy", *FBP
    assert run(*words).error == f"error: 1 of 3 scans failed: {scans[1]}"
    first = np.load(tmp_path / "a.1.npy")
    np.testing.assert_allclose(np.load(tmp_path / "c.npy"), 3 * first, atol=1e-6)
    (tmp_path / "kept").rename(broken)
    again = run(*words, "--resume")
    assert (again.code, again.err.count("is finished already")) == (0, 2)
    assert json.loads((tmp_path / "b.npy.json").read_text())["scan"]["path"] == str(scans[1])


def test_several_scans_need_outputs_of_their_own(tiny_scan, tmp_path):
    assert "need {name}" in run("reconstruct", tiny_scan, tmp_path, "-o", tmp_path / "v.npy").error
    twice = "reconstruct", tiny_scan, tiny_scan / "scan.toml", "-o", tmp_path / "{name}.npy"
    assert "would share an output" in run(*twice).error
