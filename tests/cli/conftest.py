import pytest

from inrgrad.io.output.preview import CentralSlices
from tests.cli.runs import run, training, write_scan


@pytest.fixture(scope="session")
def tiny_scan(tmp_path_factory):
    return write_scan(tmp_path_factory.mktemp("scan"))


@pytest.fixture(scope="session")
def uninterrupted(tiny_scan, tmp_path_factory):
    """The volume file of a run that nothing disturbed."""
    output = tmp_path_factory.mktemp("uninterrupted") / "v.npy"
    ended = run(*training(tiny_scan, output))
    assert ended.code == 0, ended.err
    return output


@pytest.fixture
def blank_previews(monkeypatch):
    """Drawing takes longer than a tiny run. tests/export checks the pictures."""
    monkeypatch.setattr(CentralSlices, "draw", lambda *_, **__: None)
