"""Unicode's normal forms, in time that grows linearly with the text."""

import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecot_framework.data.schema import spelling

FORMS = st.sampled_from(["NFC", "NFKC"])
SYLLABLES = [
    "a",
    "e\u0301",
    "o\u0301\u0316",
    "\u1112\u1161\u11ab",
    "\uff76\uff9e",
    "\u09aa\u09c1",
    "a" + "\u0301\u0316" * 14,
]


@given(FORMS, st.lists(st.sampled_from(SYLLABLES), min_size=60, max_size=300).map("".join))
def test_the_text_of_any_script_gets_its_normal_form(form, text):
    assert spelling.in_normal_form(form, text) == unicodedata.normalize(form, text)


@pytest.mark.parametrize("marks", ["\u0301\u0316", "\u0301\uff9e"])
def test_no_long_run_of_marks_is_sorted_at_once(marks, monkeypatch):
    lengths, normalize = [], unicodedata.normalize
    monkeypatch.setattr(unicodedata, "normalize", lambda form, text: lengths.append(len(text)) or normalize(form, text))
    assert len(spelling.loose("x" + marks * 5000)) == 10_001 and max(lengths) < 300
