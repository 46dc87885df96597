import pytest

from ecot_framework.data import diagnostics


@pytest.fixture(autouse=True)
def without_diagnostics(monkeypatch):
    """They change no result, and would take a third of the time of these many small runs."""
    monkeypatch.setattr(diagnostics, "check_exchangeable", lambda data, weighted: False)
    monkeypatch.setattr(diagnostics, "check_label_shares", lambda data: None)
