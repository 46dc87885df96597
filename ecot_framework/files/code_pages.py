"""Turn the text files of a run into UTF-8. Where a code page must be guessed, the other files help."""

import codecs
import io
import itertools
import re
from collections.abc import Iterable, Mapping

from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import InputError

# The encoding is judged from so many of the lines that are not ASCII.
SAMPLE_LINES = 200
GUESSED = "not UTF-8, so read as {}. If its text looks wrong, set --encoding."
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A word that starts with a run of high bytes, a run of two-byte characters, or a byte that Windows-1252 lacks.
_NOT_WESTERN = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]{3}|([\x81-\x9f].){3}|[\x81\x8d\x8f\x90\x9d]")
_COMMON_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 850, 437, 852, 866, 874)),
    *("iso8859-15", "iso8859-2", "iso8859-5", "mac-roman", "koi8-r", "cp932", "gb18030", "big5", "cp949", "euc-jp"),
)


def _accented_lines(content: bytes) -> bytes:
    lines = (line[:2000] for line in io.BytesIO(content) if not line.isascii())
    return b"".join(itertools.islice(lines, SAMPLE_LINES))


def _accented_words(text: str) -> set[str]:
    return {word for word in re.findall(r"[^\W\d]+", loose(text)) if not word.isascii()}


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _likeliest(sample: bytes) -> str:
    """Statistics mislead on a few accents, so text that looks Western is Windows-1252."""
    from charset_normalizer import from_bytes

    if not _NOT_WESTERN.search(sample):
        return "cp1252"
    best = from_bytes(sample).best()
    return best.encoding if best else "latin-1"


def _guess(content: bytes, likeliest: str, known_words: set[str]) -> str:
    """The code page under which the file shares most words with those that are read already."""
    sample = _accented_lines(content)

    def n_shared_words(page: str) -> int:
        return len(known_words & _accented_words(sample.decode(page, "replace")))

    pages = [likeliest, _likeliest(sample), *_COMMON_PAGES]
    if known_words:
        pages.sort(key=n_shared_words, reverse=True)  # The sort is stable, so a tie goes to the likelier page.
    return next((page for page in pages if _decodes(content, page)), "latin-1")


def _mostly_utf8(content: bytes) -> bool:
    """Whether this is UTF-8 with stray bytes, which another code page would garble throughout."""
    text = content.decode("utf-8", "replace")
    n_beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return n_beyond_ascii >= 2 * text.count("\ufffd")


def _encoding_by_mark(content: bytes) -> str | None:
    return next((encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)


def _unicode_encoding(content: bytes) -> str | None:
    """The Unicode encoding that a file shows itself to be in, if any."""
    head = content[:2000]
    if marked := _encoding_by_mark(content):
        return marked
    if head.count(0) > len(head) / 4:  # In UTF-16, every other byte of Latin text is zero.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8" if content.isascii() or _decodes(content, "utf-8") or _mostly_utf8(content) else None


def _encoding_of(content: bytes, asked: str | None) -> str | None:
    """The encoding that a file shows, or else the one `asked` for. Each file has its own, so UTF-8 is left as it is."""
    try:
        is_seven_bit = asked is not None and codecs.lookup(asked).name.startswith(("iso2022", "utf-7", "hz"))
        "".encode(asked or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {asked!r}. Use a name such as utf-8, cp1252 or shift_jis.") from None
    shown = _unicode_encoding(content)
    is_in_doubt = shown == "utf-8" and (is_seven_bit if content.isascii() else not _decodes(content, "utf-8"))
    return asked if asked and (shown is None or is_in_doubt) else shown


def wide_encoding(first_bytes: bytes, asked: str | None) -> str | None:
    """The encoding of a stream that begins so, if its lines cannot be found and read one by one in its bytes."""
    encoding = _encoding_of(first_bytes, asked) or "utf-8"
    return encoding if codecs.lookup(encoding).name.startswith(("utf-16", "utf-32", "iso2022", "utf-7", "hz")) else None


def encoding_of_sample(sample: bytes, asked: str | None, other_text: Iterable[str]) -> str:
    """The encoding of a stream, from some of its lines that are not ASCII. `other_text` is as for `as_utf8`."""
    if _mostly_utf8(sample):
        return "utf-8"
    return asked or _guess(sample, _likeliest(sample), _accented_words(" ".join(other_text)))


def _recoded(name: str, content: bytes, encoding: str) -> bytes:
    try:
        if encoding != "utf-8" or not content.isascii():
            content = content.decode(encoding).encode()
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        shown = "UTF-8" if encoding == "utf-8" else encoding
        raise InputError(f"{name}, line {line}: not valid {shown} text. Set --encoding.") from None
    if b"\0" in content:
        raise InputError(f"{name} is not a table: it holds binary data. Save it as CSV, Excel (.xlsx) or Parquet.")
    return content.removesuffix(b"\x1a")  # DOS ended a file with this byte.


def as_utf8(
    contents: Mapping[str, bytes], encoding: str | None, other_text: Iterable[str]
) -> dict[str, tuple[bytes, tuple[str, ...]]]:
    """Recode the text files of a run.

    Args:
        contents: The bytes of each text file, by its name.
        encoding: The encoding that the user named, if any.
        other_text: A sample of the text in the run's other kinds of file.

    Returns:
        For each file, its content in UTF-8 and notes for the user.
    """
    encodings = {name: _encoding_of(content, encoding) for name, content in contents.items()}
    not_unicode = [name for name in contents if encodings[name] is None]
    recoded: dict[str, tuple[bytes, tuple[str, ...]]] = {}
    for name, known_encoding in encodings.items():
        if known_encoding:
            recoded[name] = _recoded(name, contents[name], known_encoding), ()
    if len(recoded) == len(contents):
        return recoded
    likeliest = _likeliest(b"".join(_accented_lines(contents[name]) for name in not_unicode))
    for name in not_unicode:
        samples = [_accented_lines(content).decode("utf-8", "replace") for content, _ in recoded.values()]
        known_words = _accented_words(" ".join([*samples, *other_text]))
        page = _guess(contents[name], likeliest, known_words)
        recoded[name] = _recoded(name, contents[name], page), (f"{name}: {GUESSED.format(page)}",)
    return recoded
