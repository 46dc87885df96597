import pytest

from ecot_framework.data import diagnostics


@pytest.fixture
def without_warnings_about_rows(monkeypatch):
    """The warnings change no result, and would take a fifth of a simulation's time."""
    monkeypatch.setattr(diagnostics, "check_exchangeable", lambda data, weighted: True)
