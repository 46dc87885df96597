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
    """From `Data.uses`, a sentence for each reason to leave columns out, with those columns and the remedy."""
    remarks = []
    for reason, remedy in _REMEDIES.items():
        names = [repr(name) for name, use in uses.items() if use.startswith(reason)]
        if names:
            remarks.append(f"{listed(names)}, {reason}. {remedy}")
    return " ".join(remarks)


def _is_free_text(column: Any) -> bool:
    """An id is one word, and a long one has much the same length in every row. Sentences and formulas do not."""
    texts = column.dropna().iloc[:_SAMPLE].map(str)
    n_words = texts.map(lambda text: len(text.split()))
    lengths = texts.map(len)
    return bool(n_words.mean() >= 3 or (lengths.mean() >= 12 and lengths.std() > 4))


def likely_signal(uses: Mapping[str, str], frame: Any) -> dict[str, str]:
    """The entries of `uses` for those columns of `frame` that were left out although they hold long text, or lists."""
    dropped = [name for name in frame.columns if uses.get(str(name), "").startswith((LIKE_AN_ID, OBJECTS))]
    return {str(name): uses[str(name)] for name in dropped if holds_objects(frame[name]) or _is_free_text(frame[name])}
