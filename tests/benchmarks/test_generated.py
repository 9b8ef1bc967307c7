"""The generated scans, and the benchmark on them."""

import json

import torch

from benchmarks.quality import generated
from benchmarks.quality.generated_scans import generated as scan_of


def test_a_seed_fixes_a_scan_and_the_default_beats_tv_on_it(tmp_path):
    assert torch.equal(*(scan_of(1019)[0].scan.projections for _ in range(2)))
    generated.main(["--seeds", "1019", "1020", "--output", str(tmp_path)])
    (row,) = json.loads((tmp_path / "generated.json").read_text(encoding="utf-8"))["rows"]
    assert float(row["default"]) > float(row["TV"]) + 2 > float(row["FBP"]) + 2
