"""Each speed and memory benchmark runs at a tiny scale. No time is checked."""

import json
import mmap
import os
import shutil
import sys
import time
from importlib import import_module
from pathlib import Path

import pytest
import torch

from benchmarks import process, report, timing
from benchmarks.memory import steps as memory


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    threads = torch.get_num_threads()

    def command(line):
        name, *options = line.split()
        monkeypatch.setattr(sys, "argv", [name, *options, "--output", str(tmp_path)])
        import_module(f"benchmarks.{name}").main()
        (saved,) = tmp_path.glob("*.json")
        assert saved.with_suffix(".md").read_text(encoding="utf-8") in capsys.readouterr().out
        return json.loads(saved.read_text(encoding="utf-8")) | {"name": saved.stem}

    yield command
    torch.set_num_threads(threads)


@pytest.fixture
def without_leap(monkeypatch):
    monkeypatch.setitem(sys.modules, "leapctype", None)


def test_the_peers_project_what_we_do(run):
    result = run(
        "speed.projectors --cases fan cone128 --peers LEAP ASTRA --scale 0.1 --seconds 1e-3"
    )
    assert result["name"] == "projectors-fan-cone128"
    assert all(row["difference"] < 0.03 for row in result["rows"])
    names = [row["projector"] for row in result["rows"]] + result["notes"]
    assert all(any(peer in name for name in names) for peer in ("inrgrad", "LEAP", "ASTRA"))


def test_an_absent_peer_is_skipped_by_name(run, without_leap):
    result = run("speed.step --cases fan-user --scale 0.04 --seconds 1e-3")
    assert result["notes"] == ["Skipped LEAP: leapctype is not installed."]
    assert [row["model"] for row in result["rows"]] == ["user"]


def test_a_step_is_compared_with_each_peer(run):
    pytest.importorskip("leapctype", reason="LEAP is not installed")
    (row,) = run("speed.step --cases fan-hash --peers eager autodiff --scale 0.04 --seconds 1e-3")[
        "rows"
    ]
    ours = next(value for key, value in row.items() if key.startswith("inrgrad"))
    assert row["speed-up over autodiff"] == pytest.approx(row["autodiff (s)"] / ours)


def test_a_learned_geometry_is_timed_against_a_fixed_one(run):
    rows = run("speed.geometry --cases fan-curved cone128 --scale 0.04 --seconds 1e-3")["rows"]
    assert [row["work"] for row in rows] == ["HashGrid step", "A(x) and backward"] * 2
    for row in rows:
        assert row["learned over fixed"] == pytest.approx(row["learned (s)"] / row["fixed (s)"])


def test_a_finer_grid_gives_the_step_of_a_coarser_one(run):
    large, threads = run("speed.scaling --cases large threads-fan --scale 0.05 --seconds 1e-3")[
        "rows"
    ]
    assert large["projections differ by"] < 0.02 and large["gradient differs by"] < 0.02
    assert threads["speed-up"] == pytest.approx(threads["1 thread (s)"] / threads["2 threads (s)"])


@pytest.mark.skipif(not shutil.which("c++"), reason="the loop for the peak needs a C++ compiler")
def test_kernels_are_shares_of_the_peak(run):
    peak, *rows = run("speed.kernels --cases fan --builds baseline --scale 0.04 --seconds 1e-3")[
        "rows"
    ]
    assert {"forward", "sampled adjoint", "Siren, fused"} <= {row["kernel"] for row in rows}
    for row in rows:
        share = row["baseline: GFLOP/s"] / peak["baseline: GFLOP/s"]
        assert row["baseline: % of peak"] == pytest.approx(100 * share)


def test_bfloat16_differs_a_little(run):
    (row,) = run("speed.precision --models HashGrid --scale 0.1 --steps 2")["rows"]
    assert 1e-5 < row["volume"] < 0.1


def test_memory_says_that_it_is_the_processs_and_names_what_did_not_fit(
    run, without_leap, monkeypatch
):
    def here(work, case):
        if case.voxels > 1:
            raise MemoryError
        return work(case)

    monkeypatch.setattr(memory, "in_new_process", here)
    result = run("memory.steps --cases fan tenfold --models Siren --scale 0.04 --device cpu")
    assert [row["method"] for row in result["rows"]] == ["streamed", "autodiff", "streamed"]
    assert "CPU process" in result["notes"][0] and "22×22×22" in result["notes"][-1]


def test_the_survey_checks_measures_and_goes_on_past_any_failure(run, without_leap, monkeypatch):
    def here(work, case):
        if (case.model, case.method) == ("Siren", "streamed"):
            raise RuntimeError("cuMemCreate failed: CUDA_ERROR_OUT_OF_MEMORY")
        return work(case)

    monkeypatch.setattr(memory, "in_new_process", here)
    options = "--models Siren FourierMLP --solvers fbp tv --scale 0.04 --device cpu"
    result = run(f"gpu.survey --cases fan {options}")
    *_, fbp, tv = result["rows"]
    assert tv["nut"] == "20³, 5 views" and float(tv["PSNR (dB)"]) > float(fbp["PSNR (dB)"])
    checks = {row["check"]: row["status"] for row in result["rows"] if "check" in row}
    assert list(checks) == ["cpu", "cuda", "leap", "tcnn"] and checks["cpu"] == "ok"
    timed = [(row["model"], row["method"]) for row in result["rows"] if row.get("step (s)")]
    assert timed == [("Siren", "autodiff"), ("FourierMLP", "streamed"), ("FourierMLP", "autodiff")]
    assert any("with Siren" in note and "OUT_OF_MEMORY" in note for note in result["notes"])


def test_on_a_gpu_the_papers_own_set_up_has_a_row(run, monkeypatch):
    def measured(_, case):
        if case.method == "autodiff":
            raise torch.cuda.OutOfMemoryError
        sizes = dict.fromkeys(["peak", "working", "reserved", "driver"], 10**9)
        return sizes | {"estimate": None, "time": 1.0}

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "a stand-in")
    monkeypatch.setattr(report, "find_spec", lambda name: name)
    monkeypatch.setattr(memory, "in_new_process", measured)
    result = run("memory.steps --cases fan walnut --models tcnn")
    assert [row["method"] for row in result["rows"]] == ["streamed", "Algorithm 1 on LEAP"] * 2
    assert ["Did not finish: autodiff" in note for note in result["notes"]] == [True, True]


def test_fusing_leaves_a_tenth_of_the_launches_and_of_the_traffic(run):
    network, projector, loss = run("gpu.traffic")["rows"]
    assert network["torch's layers: GB"] > 200 and network["torch's layers: launches"] > 1500
    assert network["fused: launches"] < 20 and projector["fused: launches"] < 10
    # No less than writing each voxel's value.
    assert 0.39 < network["fused: GB"] < 25 - loss["fused: GB"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reset a process's peak")
def test_a_peak_outlasts_its_cause():
    Path("/proc/self/clear_refs").write_text("5")
    with mmap.mmap(-1, 40_000_000) as block:
        block[:: mmap.PAGESIZE] = bytes([1]) * len(range(0, len(block), mmap.PAGESIZE))
    assert process.peak_bytes() - process.resident_bytes() == pytest.approx(40e6, rel=0.2)


def test_a_case_gets_a_process_of_its_own():
    assert process.in_new_process(os.getppid) == os.getpid()


def test_the_drivers_peak_is_the_most_that_was_seen(monkeypatch):
    answers = [(900, 1000), (300, 1000), (800, 1000)]
    mocks = dict.fromkeys(["current_device", "reset_peak_memory_stats", "synchronize"], int)
    mocks |= {"max_memory_allocated": lambda: 5, "max_memory_reserved": lambda: 6}
    mocks["mem_get_info"] = lambda _: answers.pop(0) if answers else (1000, 1000)
    for name, mock in mocks.items():
        monkeypatch.setattr(torch.cuda, name, mock)
    with process.gpu_peaks() as peaks:
        while answers:
            time.sleep(1e-3)
    assert peaks == {"driver": 700, "allocated": 5, "reserved": 6}


def test_contenders_take_turns_and_only_a_long_first_call_counts(monkeypatch):
    calls = []
    durations = {"a": [5, 1, 3, 2], "b": [4, 2, 2, 2], "long": [60]}
    monkeypatch.setattr(timing, "time_once", lambda key: calls.append(key) or durations[key].pop(0))
    times = timing.time_in_turn({key: key for key in durations}, seconds=1)
    assert times == {"a": (2, 3), "b": (2, 3), "long": (60, 1)}
    assert calls == ["a", "b", "long", *["a", "b"] * 3]


def test_a_step_is_timed_with_and_without_its_checks(run):
    rows = run("speed.checks --cases fan --scale 0.04 --seconds 1e-3")["rows"]
    assert [row["model"] for row in rows] == ["HashGrid", "wrapped"]
    ratio = rows[0]["with (ms)"] / rows[0]["without (ms)"]
    assert rows[0]["added (%)"] == pytest.approx(100 * (ratio - 1))


def test_fbp_is_timed_from_files_to_files(tmp_path):
    from benchmarks.speed import files

    files.main(["--cases", "parallel", "--scale", "0.05", "--output", str(tmp_path)])
    rows = json.loads((tmp_path / "files-parallel.json").read_text())["rows"]
    assert rows[0]["by"] == "inrgrad" and all(row["difference"] < 0.2 for row in rows)
