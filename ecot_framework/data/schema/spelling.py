"""When two names, or two categories, are the same one."""

import itertools
import re
import unicodedata
from typing import Literal

# The words for a missing value, in lower case.
MISSING = ("", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "nat", "?", "-", "\\n")
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u00ad"))
_TRUTHS = {"true": "1", "false": "0"}
# No script puts so many combining marks on one letter. Such a run is looked for once in each piece of a text.
_MOST_MARKS = 30
_PIECE = 128


def whole_characters(text: str) -> str:
    """Text with the replacement character for any half of a surrogate pair, which no encoding can hold."""
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _is_a_mark(character: str) -> bool:
    return bool(unicodedata.combining(unicodedata.normalize("NFKD", character)[0]))


def in_normal_form(form: Literal["NFC", "NFKC"], text: str) -> str:
    """Text in a normal form of Unicode. Sorting a run of marks takes quadratic time, so a long one goes in pieces."""
    if len(text) <= _PIECE or text.isascii():
        return unicodedata.normalize(form, text)
    cuts = [end for end in range(_PIECE, len(text), _PIECE) if all(map(_is_a_mark, text[end - _MOST_MARKS : end]))]
    pieces = (text[start:end] for start, end in itertools.pairwise([0, *cuts, len(text)]))
    return "".join(unicodedata.normalize(form, piece) for piece in pieces)


def loose(name: object) -> str:
    """A name without its type, letter case, spacing and Unicode form. 7, 7.0 and "7.0" all give "7"."""
    text = name.decode("utf-8", "backslashreplace") if isinstance(name, bytes) else str(name)
    if not text.isascii():
        text = in_normal_form("NFKC", text.translate(_INVISIBLE))
        text = in_normal_form("NFKC", text.casefold())  # Folding the case can undo the normal form.
    text = " ".join(text.split()).casefold()
    whole_number = _WHOLE_NUMBER.fullmatch(text) if text.endswith("0") else None
    return whole_number[1] if whole_number else text


def category(value: object) -> str:
    """What all spellings of a category have in common. A truth value is its number."""
    text = loose(value)
    return _TRUTHS.get(text, text)


def is_a_code(value: object) -> bool:
    """Whether a category is a number or a truth value, in whatever type it is stored."""
    return bool(_NUMBER.fullmatch(category(value)))
