import json

import numpy as np
import pytest

from tests.io.scans import (
    BLOBS,
    assert_consistent,
    assert_reconstructs,
    radiograph,
    read,
    refusal,
    turned,
)


def write(folder, mode="cone", views=36, **changes):
    """At angle 0 the source is on +x, the columns run along +y and the rows along -z."""
    scale, source = (1, 50) if mode == "cone" else (0.5, 1e5)
    y, z = np.meshgrid((np.arange(48) - 23.5) * 1.0 + 1.5, (14.5 - np.arange(30)) * 1.2 - 0.9)
    pixels = np.stack([np.full_like(y, -50), scale * y, scale * z], -1)
    (folder / "proj_train").mkdir(exist_ok=True)
    train = []
    for view, angle in enumerate(0.2 + np.arange(views) * 2 * np.pi / views):
        train.append({"file_path": f"proj_train\\proj_train_{view:04}.npy", "angle": angle})
        image = radiograph(
            BLOBS, turned(-np.rad2deg(angle)).apply, np.array([source, 0, 0]), pixels
        )
        np.save(folder / f"proj_train/proj_train_{view:04}.npy", image.astype("f4"))
    scanner = {"mode": mode, "DSD": 100, "DSO": 50.0, "nDetector": [30, 48], "filter": None}
    scanner |= {"sDetector": [36 * scale, 48 * scale], "offDetector": [1.5 * scale, -0.9 * scale]}
    content = {"scanner": scanner | changes, "vol": "vol_gt.npy", "proj_train": train}
    (folder / "meta_data.json").write_text(json.dumps(content, indent=4))
    return folder


@pytest.mark.parametrize("mode", ["cone", "parallel"])
def test_from_file_to_volume_with_no_ground_truth(tmp_path, mode):
    scan, report = read(write(tmp_path, mode))
    assert_consistent(scan)
    assert_reconstructs(scan)
    assert not report.warnings


def test_faults_name_the_file(tmp_path):
    assert "states 48 and 30" in refusal(write(tmp_path, views=3, nDetector=[48, 30]))
    assert "meta_data.json: DSO is 'far'" in refusal(write(tmp_path, views=3, DSO="far"))
    (write(tmp_path, views=3) / "proj_train/proj_train_0001.npy").unlink()
    assert "proj_train_0001.npy is missing" in refusal(tmp_path)
    for text in ('{"scanner": {', "[" * 100_000):
        (tmp_path / "meta_data.json").write_text(text)
        assert "meta_data.json is truncated" in refusal(tmp_path)
