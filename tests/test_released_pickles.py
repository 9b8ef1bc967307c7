"""What `torch.save` made of 0.1's objects, after a step. Mend the code and leave the files."""

import subprocess
import sys
from pathlib import Path

import torch

from tests.layer.problems import worst_error
from tests.measures import relative_error

FOLDER = Path(__file__).parent / "fixtures" / "pickles-0.1"


def test_they_open_before_anything_else_is_imported():
    code = "import sys, torch; torch.load(sys.argv[1], weights_only=False)"
    subprocess.run([sys.executable, "-c", code, FOLDER / "objects.pt"], check=True)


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
