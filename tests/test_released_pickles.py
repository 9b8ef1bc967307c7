"""What `torch.save` made of released objects, after a step. Mend the code and leave the files."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.layer.problems import worst_error
from tests.measures import relative_error

FOLDER = Path(__file__).parent / "fixtures" / "pickles-0.1"


@pytest.mark.parametrize("release", ["0.1", "b8f0b56"])
def test_they_open_before_anything_else_is_imported(release):
    code = "import sys, torch; torch.load(sys.argv[1], weights_only=False)"
    subprocess.run(
        [sys.executable, "-c", code, FOLDER.with_name(f"pickles-{release}") / "objects.pt"],
        check=True,
    )


def test_they_go_on_as_they_would_have(tmp_path):
    old, expected = (
        torch.load(FOLDER / f"{n}.pt", weights_only=False) for n in ("objects", "expected")
    )
    z, penalty = old["layer"](prior=old["prior"])
    loss = old["loss"](z, old["scan"].projections) + penalty
    got = [loss, *torch.autograd.grad(loss, list(old["layer"].parameters()))]
    assert worst_error(got, expected["step"]) < 1e-4
    assert relative_error(old["result"].volume, expected["volume"]) < 1e-5
    assert relative_error(old["fan"](expected["volume"]), expected["fan"]) < 1e-5
    assert old["result"].save(tmp_path / "v.npy")


def test_results_of_every_method_keep_their_volume_their_readings_and_their_files(tmp_path):
    folder = FOLDER.with_name("pickles-b8f0b56")
    old, expected = (
        torch.load(folder / f"{n}.pt", weights_only=False) for n in ("objects", "expected")
    )
    for name, result in old["results"].items():
        assert relative_error(result.render(result.grid), expected[name][0]) < 1e-5
        assert relative_error(result.project(old["beam"]), expected[name][1]) < 1e-5
        written = result.save(tmp_path / f"{name}.npy")
        assert len(written) == {"default": 4, "materials": 5}.get(name, 3)
    assert old["alignment"]().axis_offset == 0.5
