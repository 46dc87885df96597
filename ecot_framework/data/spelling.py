"""When two names, or two categories, are the same one."""

import re
import unicodedata

MISSING = ("", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "nat", "?", "-", "\\n")
_WHOLE = re.compile(r"(-?\d+)\.0+")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u00ad"))
_TRUTHS = {"true": "1", "false": "0"}


def whole_characters(text: str) -> str:
    """Text with the replacement character for any half of a surrogate pair, which no encoding can hold."""
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def loose(name: object) -> str:
    """A name without its type, letter case, spacing and Unicode form. 7, 7.0 and "7.0" all give "7"."""
    text = name.decode("utf-8", "backslashreplace") if isinstance(name, bytes) else str(name)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text.translate(_INVISIBLE)).casefold())
    text = " ".join(text.split()).casefold()
    return whole[1] if text.endswith("0") and (whole := _WHOLE.fullmatch(text)) else text


def category(value: object) -> str:
    """What all spellings of a category have in common. A truth value is its number."""
    text = loose(value)
    return _TRUTHS.get(text, text)
