"""Say which columns of a table are no features, and what to do about each."""

from collections.abc import Mapping
from typing import Any

from ecot_framework.data.vectors import holds_objects
from ecot_framework.errors import listed

EMPTY = "not used: it is empty"
LIKE_AN_ID = "not used: text that is different in most rows, like an id"
OBJECTS = "not used: lists or records that are no vectors of one length"
_REMEDIES = {
    EMPTY: "Drop it, or fill it in.",
    LIKE_AN_ID: "If it names the rows, make it the index (--id). If it is the signal, test it alone or pass embed=.",
    OBJECTS: "Give each value a column, pad the vectors to one length, or pass embed=.",
}
_SAMPLE = 200


def sentences(uses: Mapping[str, str]) -> str:
    """A sentence for each reason, with the columns that were left out for it, and the remedy."""
    parts = []
    for reason, remedy in _REMEDIES.items():
        if names := [repr(name) for name, use in uses.items() if use.startswith(reason)]:
            parts.append(f"{listed(names)}, {reason}. {remedy}")
    return " ".join(parts)


def _is_free_text(values: Any) -> bool:
    """An id is one word, and a long one has much the same length in every row. Sentences and formulas do not."""
    texts = values.dropna().iloc[:_SAMPLE].map(str)
    lengths = texts.map(len)
    return bool(texts.map(lambda text: len(text.split())).mean() >= 3 or (lengths.mean() >= 12 and lengths.std() > 4))


def likely_signal(uses: Mapping[str, str], frame: Any) -> dict[str, str]:
    """The uses of those columns that were left out although they hold long text, or lists."""
    dropped = [name for name in frame.columns if uses.get(str(name), "").startswith((LIKE_AN_ID, OBJECTS))]
    return {str(name): uses[str(name)] for name in dropped if holds_objects(frame[name]) or _is_free_text(frame[name])}
