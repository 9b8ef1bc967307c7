import ctypes
import json
import sys
from types import SimpleNamespace

import pytest
import torch

from inrgrad import diagnosis
from inrgrad.cli import main
from inrgrad.kernels import cuda, self_check
from inrgrad.kernels.dispatch import cpu_kernels
from inrgrad.kernels.native import NativeKernels
from tests import tcnn_stand_in


@pytest.fixture
def run(capfd, monkeypatch):
    """Runs the command as on a machine with no GPU and no optional package."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.delenv("INRGRAD_CUDA", raising=False)
    for name in ("leapctype", "tinycudann"):
        monkeypatch.setitem(sys.modules, name, None)

    def run(*options):
        with pytest.raises(SystemExit) as stop:
            main(["doctor", *options])
        out = capfd.readouterr().out
        return stop.value.code, json.loads(out) if options else out

    return run


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(self_check, "mismatches", lambda *_: {})


def test_absent_parts_are_no_failure(run):
    status, report = run("--json")
    assert (status, report["ok"]) == (0, True)
    assert report["cpu"]["status"] == "ok"
    assert report["cpu"]["instruction_set"] == next(iter(cpu_kernels()))
    assert report["cpu"]["threads"] == torch.get_num_threads()
    assert [report[part]["status"] for part in ("cuda", "leap", "tcnn")] == ["absent"] * 3


def test_the_text_has_a_line_for_each_part(run, quick):
    first, *rest = run()[1].splitlines()
    assert f"torch {torch.__version__}" in first
    assert [line.split()[:2] for line in rest] == [
        ["CPU", "ok"],
        ["CUDA", "absent"],
        ["LEAP", "absent"],
        ["tiny-cuda-nn", "absent"],
    ]


def test_a_wrong_cpu_kernel_is_named(run, monkeypatch):
    right = NativeKernels.pack
    monkeypatch.setattr(NativeKernels, "pack", lambda *given: right(*given).flip(0))
    status, report = run("--json")
    assert (status, report["ok"], report["cpu"]["status"]) == (1, False, "broken")
    assert "pack in 3D" in report["cpu"]["detail"]


def test_each_gpu_is_checked(run, quick, monkeypatch):
    def checked(device):
        if device.index == 1:
            raise cuda.CudaUnavailable("the reason. The fix.")

    card = SimpleNamespace(name="Card", major=8, minor=6, total_memory=2**33)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    monkeypatch.setattr(cuda, "checked_kernels", checked)
    status, report = run("--json")
    assert (status, report["cuda"]["status"]) == (1, "broken")
    assert [gpu["status"] for gpu in report["cuda"]["devices"]] == ["ok", "broken"]
    assert "capability 8.6) cannot use the kernels: the reason. The fix." in run()[1]
    monkeypatch.setenv("INRGRAD_CUDA", "0")
    assert run("--json")[1]["cuda"]["status"] == "absent"


def test_a_library_that_prints_and_fails_spoils_neither_the_json_nor_the_rest(
    run, quick, monkeypatch
):
    def broken():
        ctypes.CDLL(None).printf(b"noise from C")
        raise OSError("libleap.so is missing")

    monkeypatch.setitem(sys.modules, "leapctype", SimpleNamespace(tomographicModels=broken))
    status, report = run("--json")
    assert (status, report["cpu"]["status"]) == (1, "ok")
    assert report["leap"] == {"status": "broken", "detail": "OSError: libleap.so is missing"}


def test_a_float16_network_is_tried(run, quick, monkeypatch):
    monkeypatch.setitem(sys.modules, "tinycudann", tcnn_stand_in)
    assert run("--json")[1]["tcnn"]["status"] == "ok"
    monkeypatch.setattr(tcnn_stand_in, "LOSS_SCALE", 2.0**30)  # overflows whatever the weights
    assert run("--json")[1]["tcnn"]["status"] == "broken"


def test_real_leap_is_tried(quick):
    pytest.importorskip("leapctype", reason="LEAP is not installed")
    assert diagnosis.diagnose()["leap"]["status"] == "ok"
