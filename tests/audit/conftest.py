from concurrent.futures import ThreadPoolExecutor

import pytest

from ecot_framework.audit import scores


@pytest.fixture
def without_a_new_process(monkeypatch):
    """The check for state starts a new Python, which takes seconds. Tests of the other checks use a thread instead."""
    monkeypatch.setattr(scores, "new_process", lambda: ThreadPoolExecutor(1))
