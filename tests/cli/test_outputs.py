"""What the writers may replace and remove, and what they never may."""

import os
import shutil

import h5py
import imageio.v3 as iio
import numpy as np
import pytest

import inrgrad
from tests.cli.runs import run, training, write_scan
from tests.io.scans import COUNTS, LINE_INTEGRALS, WHITE, describe, write_images

pytestmark = pytest.mark.usefixtures("blank_previews")

FBP = "--method", "fbp", "--overwrite"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def assert_refused(folder, *words):
    before = contents(folder)
    assert "is the input" in run(*words).error
    assert contents(folder) == before


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
@pytest.mark.parametrize("name", ["v.npy", "v.npy.json", "v.npy.preview.png"])
def test_the_projections_are_kept_under_any_name(tmp_path, link, name):
    raw = write_scan(tmp_path) / "projections.npy"
    if link:
        link(raw, tmp_path / name)
    assert_refused(
        tmp_path, "reconstruct", tmp_path, "-o", tmp_path / "v.npy" if link else raw, *FBP
    )


@pytest.mark.parametrize("name", ["p_005.tif", "flat.tif", "angles.npy"])
def test_skipped_images_flats_and_tables_are_kept(tmp_path, name):
    write_images(tmp_path)
    write_images(tmp_path, [np.full_like(COUNTS[0], WHITE)], "flat.tif")
    np.save(tmp_path / "angles.npy", np.arange(12) * 30.0)
    describe(tmp_path, 'projections = "p_*.tif"\nflats = "flat.tif"', angles_deg='"angles.npy"')
    assert_refused(tmp_path, "reconstruct", tmp_path, "-o", tmp_path / name, "--views", 6, *FBP)


def test_a_preview_replaces_no_image(tmp_path):
    write_images(tmp_path, name="p_{:03}.png", write=iio.imwrite)
    describe(tmp_path, f'projections = "*.png"\nwhite = {WHITE}')
    assert_refused(tmp_path, "inspect", tmp_path, "-o", tmp_path / "p_003.png", "--overwrite")


@pytest.mark.parametrize("kind", ["link", "virtual", "external", "header"])
def test_a_file_that_another_refers_to_is_kept(tmp_path, kind):
    data, held = LINE_INTEGRALS.astype("<f4"), tmp_path / "held.tif"
    if kind in ("link", "virtual"):
        with h5py.File(held, "w") as file:
            file["data"] = data
    else:
        data.tofile(held)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        if kind == "link":
            file["data"] = h5py.ExternalLink(held.name, "data")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(data.shape, data.dtype)
            layout[:] = h5py.VirtualSource(held.name, "data", data.shape)
            file.create_virtual_dataset("data", layout)
        else:
            file.create_dataset("data", data.shape, data.dtype, external=[(held, 0, data.nbytes)])
    (tmp_path / "scan.mhd").write_text(
        f"DimSize = 22 14 12\nElementType = MET_FLOAT\nElementDataFile = {held.name}\n"
    )
    describe(tmp_path, f'projections = "{"scan.mhd" if kind == "header" else "scan.h5:data"}"')
    assert_refused(tmp_path, "reconstruct", tmp_path, "-o", held, *FBP)


def test_the_library_keeps_the_file_of_a_scan_that_was_changed_since(tmp_path):
    loaded, raw = inrgrad.load_scan(write_scan(tmp_path)), tmp_path / "projections.npy"
    result = inrgrad.reconstruct(inrgrad.Scan(2 * loaded.projections, loaded.geometry), None, "fbp")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="is the input"):
        result.save(raw, overwrite=True)
    assert contents(tmp_path) == before
    raw.write_bytes(b"no longer the scan")
    assert raw in result.save(raw, overwrite=True)


def test_an_earlier_runs_model_and_labels_go_with_its_volume(tiny_scan, tmp_path):
    output = tmp_path / "v.npy"
    assert run(*training(tiny_scan, output, "--materials", 1, "--steps", 2)).code == 0
    assert len(contents(tmp_path)) == 5
    assert run("reconstruct", tiny_scan, "-o", output, *FBP).code == 0
    assert sorted(contents(tmp_path)) == ["v.npy", "v.npy.json", "v.npy.preview.png"]


def test_without_overwrite_they_stay_and_are_named(tiny_scan, tmp_path):
    (tmp_path / "v.npy.model.safetensors").write_bytes(b"earlier")
    ended = run("reconstruct", tiny_scan, "-o", tmp_path / "v.npy", "--method", "fbp")
    assert "v.npy.model.safetensors is left from another run" in ended.err
    assert contents(tmp_path)["v.npy.model.safetensors"] == b"earlier"


@pytest.mark.parametrize("copied", [False, True])
def test_a_model_outlives_its_own_rendering(uninterrupted, tmp_path, copied):
    model = shutil.copy(f"{uninterrupted}.model.safetensors", tmp_path)
    source = shutil.copy(model, tmp_path / "copy") if copied else model
    assert run("render", source, "-o", tmp_path / "v.npy", "--overwrite", "--shape", 8).code == 0
    assert inrgrad.load_model(model).volume.shape == (10, 20, 20)


def stop_at(monkeypatch, ending):
    """Leave what a kill would, just before the file with this ending takes its name."""
    replace = os.replace

    def unless_last(source, target):
        if str(target).endswith(ending):
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_last)


@pytest.mark.parametrize("ending", [".json", ".model.safetensors", ".png", "v.npy"])
def test_a_run_that_was_stopped_among_the_renames_resumes(
    tiny_scan, tmp_path, uninterrupted, monkeypatch, ending
):
    output = tmp_path / "v.npy"
    with monkeypatch.context() as patch:
        stop_at(patch, ending)
        assert run(*training(tiny_scan, output)).code == 130
    assert not output.exists()
    assert run(*training(tiny_scan, output, "--resume")).code == 0
    assert contents(tmp_path).keys() == contents(uninterrupted.parent).keys()
    assert output.read_bytes() == uninterrupted.read_bytes()


def test_resume_does_not_replace_another_runs_files(tiny_scan, tmp_path, monkeypatch):
    output = tmp_path / "v.npy"
    with monkeypatch.context() as patch:
        stop_at(patch, ".png")
        run(*training(tiny_scan, output))
    assert run("reconstruct", tiny_scan, "-o", output, *FBP).code == 0
    before = contents(tmp_path)
    assert "v.npy exists" in run(*training(tiny_scan, output, "--resume")).error
    assert contents(tmp_path) == before


def test_an_earlier_volume_never_stands_beside_a_later_record(tiny_scan, tmp_path, monkeypatch):
    words = "reconstruct", tiny_scan, "-o", tmp_path / "v.npy", *FBP
    assert run(*words).code == 0
    stop_at(monkeypatch, ".png")
    run(*words, "--hann", 0.5)
    assert not (tmp_path / "v.npy").exists()
