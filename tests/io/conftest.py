import pytest

from inrgrad.io import centering


@pytest.fixture
def unchecked_axis(monkeypatch):
    """For tests of files alone: the search for the axis takes most of a small scan's time."""
    monkeypatch.setattr(centering, "fit_axis", lambda sinograms, geometry: None)
