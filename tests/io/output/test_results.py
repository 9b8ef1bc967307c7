import json

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image

from inrgrad import Grid
from inrgrad.io.output.preview import (
    CentralSlices,
    Section,
    draw_section,
    save_preview,
)
from inrgrad.io.output.results import Outputs
from inrgrad.io.output.tensor_file import TensorFile
from inrgrad.io.output.volumes import planes
from tests.full_disk import files_limited_to

GRID = Grid((5, 6, 7), (0.5, 0.25, 0.125), (10, -2, 3))


def test_the_central_slices_are_picked_from_passing_slabs():
    volume, central = torch.rand(GRID.shape), CentralSlices(GRID)
    passed = list(central.watch(planes(GRID, [(0, volume[:2]), (2, volume[2:])])))
    np.testing.assert_array_equal(passed, volume)
    expected = {"z = 10 mm": volume[2], "y = -1.875 mm": volume[:, 3], "x = 3 mm": volume[:, :, 3]}
    for section in central.sections:
        np.testing.assert_array_equal(section.values, expected.pop(section.title))
    assert not expected


def test_a_slice_is_drawn_with_x_to_the_right_and_y_up(tmp_path):
    values = np.zeros((4, 4))
    values[2:, :2] = 1  # +y, -x
    panel = (figure := Figure(layout="constrained")).subplots()
    draw_section(panel, Grid((4, 4), 1.0), Section(values, (0, 1), ""), (0, 1))
    figure.savefig(tmp_path / "p.png")
    picture = np.array(Image.open(tmp_path / "p.png").convert("L"))

    def grey(x, y):
        col, row = panel.transData.transform((x, y))
        return picture[-int(row), int(col)]

    assert [grey(-1, 1), grey(1, 1), grey(-1, -1), grey(1, -1)] == [255, 0, 0, 0]


@pytest.mark.filterwarnings("error")
def test_an_empty_volume_with_an_odd_name_has_a_preview(tmp_path):
    slabs, grid = [(0, torch.zeros(4, 5))], Grid((4, 5), 1.0)
    save_preview(tmp_path / "p.png", grid, slabs, "$a_$ \udce9", overwrite=False)
    with Image.open(tmp_path / "p.png") as image:
        assert image.format == "PNG"


def test_the_record_names_the_files_and_a_full_disk_keeps_the_set(tmp_path):
    outputs = Outputs(tmp_path / "v.npy", overwrite=True)
    model = TensorFile("model", {}, {"w": torch.ones(2)})
    written = outputs.write(GRID, [(0, torch.ones(5, 6, 7))], {"a": 1}, losses=[2, 1], model=model)
    assert sorted(written) == sorted(tmp_path.iterdir())
    record = json.loads((tmp_path / "v.npy.json").read_text())
    assert (record["version"], record["a"], record["losses"]) == (1, 1, [2, 1])
    assert record["volume"]["origin_mm"] == [9, -2.625, 2.625]
    assert record["files"] == {
        "volume": "v.npy",
        "preview": "v.npy.preview.png",
        "model": "v.npy.model.safetensors",
    }
    before = {path: path.read_bytes() for path in written}
    with pytest.raises(OSError, match=r"preview\.png"), files_limited_to(2000):  # the volume fits
        outputs.write(GRID, [(0, torch.zeros(5, 6, 7))], {"a": 2})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_input_is_never_the_output(tmp_path):
    (tmp_path / "scan.npy").touch()
    with pytest.raises(ValueError, match="is the input"):
        Outputs(tmp_path / "scan.npy", True).check_names(tmp_path / "scan.npy", model=False)
