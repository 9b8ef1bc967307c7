import pytest

from inrgrad.io import centering, verification
from inrgrad.preparation.span import Span


@pytest.fixture
def unchecked_axis(monkeypatch):
    """For tests of files alone: the checks of the geometry take most of a small scan's time."""
    monkeypatch.setattr(centering, "fit_axis", lambda sinograms, geometry: None)
    monkeypatch.setattr(verification, "check_span", lambda sinograms, geometry: Span(None, None))
    monkeypatch.setattr(verification, "find_lean", lambda data, geometry: None)
