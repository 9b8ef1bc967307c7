import json

from benchmarks.speed import loading


def test_every_check_is_measured_on_a_scan_that_passes_them(tmp_path):
    loading.main(["--scale", "0.15", "--output", str(tmp_path)])
    rows = json.loads((tmp_path / "loading.json").read_text())["rows"]
    assert [len(row["details"]["seconds"]) for row in rows] == [4, 5]
    assert [row["details"]["warnings"] for row in rows] == [[], []]
