"""Regions and slabs, from files to files."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from inrgrad.cli import signals
from inrgrad.io import Reading
from inrgrad.io.frames import ArrayFrames
from inrgrad.io.images import _Tiff
from inrgrad.reconstruction import plan
from inrgrad.representations.slabs import StoredSlabs
from tests.cli.processes import Mishap, launch
from tests.cli.runs import run
from tests.full_disk import files_limited_to
from tests.reconstruction.divided_scans import force_slabs, psnr, tall

pytestmark = pytest.mark.usefixtures("blank_previews")
WHOLE = "--shape", "96,32,32", "--voxel-size", 1, "--device", "cpu"
DESCRIPTION = """
[geometry]
beam = "cone"
sod = 200
sdd = 400
det_spacing = 2
center_row = 52.8
angles_deg = { start = 4, step = 18 }
[data]
projections = "p_*.tif"
white = 50000
flip_rows = true
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Upside down, with a dead pixel and a bright spot, and no word of the axis."""
    path = tmp_path_factory.mktemp("tall")
    images = (50000 * (-tall()[0].projections).exp()).flip(1).numpy().astype("u2")
    images[:, 30, 7], images[5, 60, 17] = 0, 65000
    for index, image in enumerate(images):
        tifffile.imwrite(path / f"p_{index:02}.tif", image)
    (path / "scan.toml").write_text(DESCRIPTION)
    return path


@pytest.fixture
def three_slabs(monkeypatch):
    force_slabs(monkeypatch, 3)


@pytest.fixture(autouse=True)
def whole_voxels(monkeypatch):
    monkeypatch.setitem(plan.Rules.subvoxels, "default", 0)
    monkeypatch.setitem(plan.Rules.subvoxels, "best", 0)


def made(folder, output, *flags):
    ended = run("reconstruct", folder, "-o", output, *flags)
    assert ended.code == 0, ended.err
    return torch.from_numpy(np.load(output).astype("f4"))


def record(output):
    return json.loads(Path(f"{output}.json").read_text())


@pytest.mark.parametrize("options", [{}, {"binning": 2, "rows": (3, 100)}, {"remove_rings": True}])
def test_spooled_rows_are_those_of_the_loaded_scan(folder, tmp_path, options):
    scan = Reading(folder, **options).load()[0]
    for rows in range(scan.geometry.det_shape[0]), range(5, 19):
        readings = Reading(folder, **options).spool(tmp_path, rows)[0]
        part, own = readings.read(readings.window()), np.s_[:, rows.start : rows.stop]
        assert readings.geometry == scan.geometry and not list(tmp_path.iterdir())
        torch.testing.assert_close(part.projections, scan.projections[own], rtol=0, atol=1e-6)
    whole = Reading(folder, **options).spool(tmp_path, range(scan.geometry.det_shape[0]))[0]
    if scan.mask is not None:
        assert torch.equal(whole.read(whole.window()).mask, scan.mask)
        assert (~scan.mask).sum() < 5


@pytest.mark.parametrize("region", ["10:30,-6:9,2:14", "-20.5,:,:", ":,:,-3:3"])
def test_a_region_by_fbp_is_that_part_of_the_whole(folder, tmp_path, region):
    flags = "--method", "fbp", "--voxel-size", 1
    whole = made(folder, tmp_path / "w.npy", *flags, "--region=-48:48,-18:18,-18:18")
    region = (
        region.replace(":,", "-18:18,").replace(",:", ",-18:18") if region[0] == ":" else region
    )
    part = made(folder, tmp_path / "r.npy", *flags, f"--region={region}")
    first = np.round(np.add(record(tmp_path / "r.npy")["volume"]["origin_mm"], [47.5, 17.5, 17.5]))
    crop = whole[
        tuple(slice(int(at), int(at) + n) for at, n in zip(first, part.shape, strict=True))
    ]
    assert part.std() > 1e-3 and ((part - crop)[part != 0].abs() < 2e-4).all()


def test_one_slice_reads_few_rows(folder, tmp_path, monkeypatch):
    read, rows = _Tiff.read, []
    monkeypatch.setattr(_Tiff, "read", lambda *a: (rows.append(len(x := read(*a))), x)[1])
    flags = "--method", "fbp", "--region=20,:,:", "--center", 17.9, "--no-reverse"
    assert made(folder, tmp_path / "v.npy", *flags).shape == (1, 36, 36)
    assert sum(n < 20 for n in rows) >= 20 and sum(n > 20 for n in rows) <= 12


@pytest.mark.parametrize("method", ["auto", "tv", "cgls", "inr"])
def test_an_off_centre_region_is_nearly_as_good_as_the_whole(folder, tmp_path, method, monkeypatch):
    flags = "--method", method, *["--preset", "fast"] * (method == "inr")
    monkeypatch.setitem(plan.Rules.subvoxels, "fast", 0)
    whole = made(folder, tmp_path / "w.npy", *WHOLE, *flags)[68:84, 10:18, 18:26]
    part = made(folder, tmp_path / "r.npy", "--region=20:36,-6:2,2:10", "--voxel-size", 1, *flags)
    truth = tall()[1][68:84, 10:18, 18:26]
    assert psnr(part, truth) > psnr(whole, truth) - 1.5
    assert float(part.mean() / truth.mean()) == pytest.approx(1, abs=0.03)
    assert "coarse voxels" in record(tmp_path / "r.npy")["plan"]["reason"]


def test_a_regions_model_renders_and_its_checkpoint_resumes(folder, tmp_path, monkeypatch):
    flags = "--region=20:36,-6:2,2:10", "--prior", "learned", "--steps", 6
    expected = made(folder, tmp_path / "a.npy", *flags)
    assert run("render", tmp_path / "a.npy.model.safetensors", "-o", tmp_path / "b.npy").code == 0
    assert np.array_equal(np.load(tmp_path / "b.npy"), expected.numpy())
    with monkeypatch.context() as patch:
        Mishap(signal.SIGTERM, 3).arrange(patch.setattr)
        assert run("reconstruct", folder, "-o", tmp_path / "c.npy", *flags).code == 143
    other = run("reconstruct", folder, "-o", tmp_path / "c.npy", *flags[1:], "--resume")
    assert "another run" in other.error
    assert torch.equal(made(folder, tmp_path / "c.npy", *flags, "--resume"), expected)


def test_a_region_of_an_image(tmp_path):
    scan, truth = tall("parallel")
    np.save(tmp_path / "p.npy", scan.projections[:, 30].numpy())
    (tmp_path / "scan.toml").write_text(
        'geometry = { beam = "parallel", det_spacing = 1, det_center = 17.5, angles_deg = '
        '{ start = 2, step = 9 } }\ndata = { projections = "p.npy" }'
    )
    part = made(tmp_path, tmp_path / "v.npy", "--region=-6:2,2:10")
    assert psnr(part, truth[30, 10:18, 18:26]) > 20


def test_cropped_rows_warn_of_the_slices_that_they_smear(folder, tmp_path):
    flags = "reconstruct", folder, "--method", "fbp", "--overwrite", "-o", tmp_path / "v.npy"
    assert (
        "will be smeared; --region"
        in run(*flags, "--rows", "15:25", "--shape", "14,36,36", "--voxel-size", 1).err
    )
    assert "smeared" not in run(*flags).err


@pytest.mark.usefixtures("three_slabs")
class TestSlabs:
    FLAGS = *WHOLE, "--method", "fbp", "--window", "0:0.06"

    def stopped(self, folder, output, monkeypatch, flags=FLAGS):
        write = StoredSlabs.write

        def stop(slabs, index, *rest):
            if index == 2:
                raise signals.Stopped(signal.SIGINT)
            write(slabs, index, *rest)

        with monkeypatch.context() as patch:
            patch.setattr(StoredSlabs, "write", stop)
            ended = run("reconstruct", folder, "-o", output, *flags)
        assert ended.code == 130 and "2 of 3 slabs are kept" in ended.err and not output.exists()

    def test_they_resume_and_leave_nothing_behind(self, folder, tmp_path, monkeypatch):
        expected = made(folder, tmp_path / "a.npy", *self.FLAGS)
        self.stopped(folder, output := tmp_path / "v.npy", monkeypatch)
        assert "--resume" in run("reconstruct", folder, "-o", output, *self.FLAGS).error
        other = run("reconstruct", folder, "-o", output, *self.FLAGS[:-1], "0:1", "--resume")
        assert "whole numbers from 0 to 0.06" in other.error
        with open(tmp_path / "v.npy.checkpoint.slabs/slab-0000.npy", "r+b") as file:
            file.truncate(1000)
        assert torch.equal(made(folder, output, *self.FLAGS, "--resume"), expected)
        assert record(output)["run"]["resumed_slabs"] == 1
        assert not [p for p in tmp_path.iterdir() if "checkpoint" in p.name or p.name[0] == "."]

    def test_whole_numbers_are_those_of_an_undivided_run(self, folder, tmp_path, monkeypatch):
        flags = *WHOLE, "--method", "fbp", "--water", 0.02, "--dtype", "uint16"
        divided = made(folder, tmp_path / "a.npy", *flags)
        monkeypatch.undo()
        whole = made(folder, tmp_path / "b.npy", *flags)
        assert "slabs" in record(tmp_path / "a.npy") and "slabs" not in record(tmp_path / "b.npy")
        assert (divided - whole).abs().max() <= 1

    def test_another_runs_slabs_are_not_taken(self, folder, tmp_path, monkeypatch):
        self.stopped(
            folder, output := tmp_path / "v.npy", monkeypatch, (*self.FLAGS, "--hann", 0.3)
        )
        again = made(folder, output, *self.FLAGS, "--overwrite")
        assert torch.equal(again, made(folder, tmp_path / "a.npy", *self.FLAGS))

    @pytest.mark.parametrize("size", [100_000, 350_000])
    def test_a_full_disk_leaves_no_volume(self, folder, tmp_path, size):
        """The first stops the scan's copy, and the second the volume."""
        output, flags = tmp_path / "v.npy", self.FLAGS[:-2]
        with files_limited_to(size):
            ended = run("reconstruct", folder, "-o", output, *flags)
        assert "free some space" in ended.error and not output.exists()
        assert not list(tmp_path.glob(".*"))
        made(folder, output, *flags, "--resume")
        assert record(output)["run"]["resumed_slabs"] == (3 if size > 100_000 else None)


def test_ranks_take_slabs(folder, tmp_path):
    flags = *WHOLE, "--method", "fbp"
    first, second = launch(["reconstruct", folder, "-o", tmp_path / "v.npy", *flags], None, None)
    assert (first.code, second.code, second.err) == (0, 0, ""), first.err
    assert "2 slabs" in first.err and record(tmp_path / "v.npy")["run"]["ranks"] == 2
    whole = made(folder, tmp_path / "w.npy", *flags)
    assert (torch.from_numpy(np.load(tmp_path / "v.npy")) - whole).abs().max() < 1e-4


def test_the_slabs_of_a_killed_rank_are_resumed(folder, tmp_path):
    arguments = ["reconstruct", folder, "-o", tmp_path / "v.npy", *WHOLE, "--method", "tv"]
    first, dead = launch(arguments, None, Mishap(signal.SIGKILL, 3))
    assert dead.code == -9 and "lost contact" in first.error and not (tmp_path / "v.npy").exists()
    volume = made(folder, tmp_path / "v.npy", *arguments[4:], "--resume")
    whole = made(folder, tmp_path / "w.npy", *arguments[4:])
    assert record(tmp_path / "v.npy")["run"]["resumed_slabs"] == 1
    assert psnr(volume, tall()[1]) > psnr(whole, tall()[1]) - 0.25


def test_the_limit_is_checked_before_any_image_is_read(tmp_path, monkeypatch):
    with open(tmp_path / "p.npy", "wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (900, 600, 2000)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + 2 * 900 * 600 * 2000)
    (tmp_path / "scan.toml").write_text(
        DESCRIPTION.replace("p_*.tif", "p.npy")
        .replace("det_spacing = 2", "det_spacing = 0.02")
        .replace("18", "0.4")
    )
    monkeypatch.setattr(ArrayFrames, "read", None)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 10**13))
    ended = run("reconstruct", tmp_path, "-o", tmp_path / "v.ome.zarr", "--memory-limit", "1GB")
    assert "in slabs of" in ended.error and "--memory-limit is 1.00 GB" in ended.error


def test_ranks_share_a_region_too_thin_to_divide(folder, tmp_path):
    flags = "--method", "tv", "--region=20:24,-6:2,2:10", "--uncertainty"
    ended = launch(["reconstruct", folder, "-o", tmp_path / "v.npy", *flags[:-1]], None, None)
    assert [each.code for each in ended] == [0, 0], ended[0].err
    alone = made(folder, tmp_path / "w.npy", *flags)
    torch.testing.assert_close(
        torch.from_numpy(np.load(tmp_path / "v.npy")), alone, rtol=0, atol=1e-4
    )
    assert np.load(tmp_path / "w.npy.uncertainty.npy").shape == alone.shape
