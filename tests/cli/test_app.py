import subprocess
import sys

import pytest

import inrgrad
from inrgrad.io.output.results import Outputs
from tests.cli.runs import run

COMMANDS = ["reconstruct", "render", "inspect", "demo", "doctor"]


@pytest.mark.parametrize("words", [[], ["reconstruct"]])
def test_help_does_not_import_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "inrgrad", *words, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "numpy", "matplotlib"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name):
    ended = run(name, "--help")
    assert ended.code == 0
    assert f"inrgrad {name}" in ended.out


def test_version():
    assert run("--version").out == f"inrgrad {inrgrad.__version__}\n"


def test_a_bug_keeps_its_traceback(monkeypatch, tmp_path):
    monkeypatch.setattr(Outputs, "check_names", lambda *_, **__: {}["bug"])
    with pytest.raises(KeyError):
        run("render", "model", "-o", tmp_path / "v.npy")


def test_a_traceback_can_be_asked_for(monkeypatch, tmp_path):
    monkeypatch.setenv("INRGRAD_TRACEBACK", "1")
    with pytest.raises(FileNotFoundError):
        run("render", tmp_path / "absent", "-o", tmp_path / "v.npy")
