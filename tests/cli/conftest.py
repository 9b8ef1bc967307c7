from functools import cache

import pytest

from inrgrad.io.output.preview import CentralSlices
from tests.cli.runs import run, training, write_scan


@pytest.fixture(scope="session")
def tiny_scan(tmp_path_factory):
    return write_scan(tmp_path_factory.mktemp("scan"))


@pytest.fixture(scope="session")
def whole_run(tiny_scan, tmp_path_factory):
    """The volume file of a run with these flags that nothing disturbed."""

    @cache
    def output_of(*flags):
        output = tmp_path_factory.mktemp("uninterrupted") / "v.npy"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(CentralSlices, "draw", lambda *_, **__: None)
            ended = run(*training(tiny_scan, output, *flags))
        assert ended.code == 0, ended.err
        return output

    return output_of


@pytest.fixture(scope="session")
def uninterrupted(whole_run):
    return whole_run()


@pytest.fixture
def blank_previews(monkeypatch):
    """Drawing takes longer than a tiny run. tests/export checks the pictures."""
    monkeypatch.setattr(CentralSlices, "draw", lambda *_, **__: None)
