"""How each of the user's columns is used, or why it is left out and what to do about that."""

import enum
from collections.abc import Mapping

import attrs

from ecot_framework.errors import listed


class Form(enum.Enum):
    """What a column has become."""

    NUMBER = enum.auto()
    TIME = enum.auto()
    CATEGORY = enum.auto()
    FREE_TEXT = enum.auto()
    VECTOR = enum.auto()
    EMBEDDED = enum.auto()
    LIKE_AN_ID = enum.auto()
    LEFT_OUT = enum.auto()


@attrs.frozen
class Use:
    """One column's form, the words in which a result says that, and whether missing cells were filled in."""

    form: Form
    words: str
    is_filled: bool = False

    @property
    def is_left_out(self) -> bool:
        """Whether the encoded rows lack the column."""
        return self.form in (Form.LIKE_AN_ID, Form.LEFT_OUT)

    @property
    def is_as_given(self) -> bool:
        """Whether the encoded values are the user's own numbers."""
        return self.form in (Form.NUMBER, Form.VECTOR) and not self.is_filled


NUMBER = Use(Form.NUMBER, "number")
EMBEDDED = Use(Form.EMBEDDED, "passed to embed")
EMPTY = Use(Form.LEFT_OUT, "not used: it is empty")
LIKE_AN_ID = Use(Form.LIKE_AN_ID, "not used: text that is different in most rows, like an id")
OBJECTS = Use(Form.LEFT_OUT, "not used: lists or records that are no vectors of one length")
_REMEDIES = {
    EMPTY: "Drop it, or fill it in.",
    LIKE_AN_ID: "If it names the rows, make it the index (--id). If it is the signal, test it alone or pass embed=.",
    OBJECTS: "Give each value a column, pad the vectors to one length, or pass embed=.",
}


def as_words(uses: Mapping[str, Use]) -> dict[str, str]:
    """The `columns` of a result or a monitor."""
    return {name: use.words for name, use in uses.items()}


def remedies(columns: Mapping[str, str], reasons: tuple[Use, ...] = tuple(_REMEDIES)) -> str:
    """A sentence for each reason to leave columns out, with the remedy. It takes words, as a stored result has."""
    remarks = []
    for reason in reasons:
        names = [repr(name) for name, words in columns.items() if words.startswith(reason.words)]
        if names:
            remarks.append(f"{listed(names)}, {reason.words}. {_REMEDIES[reason]}")
    return " ".join(remarks)


def lost_signal(columns: Mapping[str, str]) -> str | None:
    """The warning of columns that were left out although they hold lists or records, if there are any."""
    lost = remedies(columns, (OBJECTS,))
    return f"A column that may well hold the signal is left out: {lost}" if lost else None
