"""The lines of a log. Their time stamps, counters and ids differ from line to line, and say nothing of its kind."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import fmean, median

# A column of this name holds the lines of a log, whatever they look like.
COLUMN = "log"
TIME_STAMP = re.compile(
    r"(?<!\d)\d\d?:\d\d:\d\d(?:[.,]\d{3,9}(?![\d,.]))?"  # 14:03:59,120
    r"|(?<!\d)\d{4}[-/.]\d\d[-/.]\d\d(?!\d)"  # 2024-03-01
    r"|(?<!\d)\d\d[-/.]\d\d[-/.]\d{4}(?!\d)"  # 01.03.2024
    r"|^\W*(?:\d{6,8}[ T]\d{6}|\d{10}|\d+\.\d{6})\b"  # 240301 140359, or seconds since 1970 or since the start
)
_DAYS = "Mon(?:day)?|Tue(?:sday)?|Wed(?:nesday)?|Thu(?:rsday)?|Fri(?:day)?|Sat(?:urday)?|Sun(?:day)?"
_MONTHS = (
    "Jan(?:uary)?|Feb(?:ruary)?|Mar(?:ch)?|Apr(?:il)?|May|June?|July?|Aug(?:ust)?|Sep(?:t|tember)?|Oct(?:ober)?"
    "|Nov(?:ember)?|Dec(?:ember)?"
)
_ZONES = "[AP]M|UTC|GMT|BST|[CEW]ES?T|(?:[ECMP]|A[ECW]|NZ)[SD]T"
_CALENDAR = re.compile(rf"(?i:\b(?:{_DAYS}|{_MONTHS})\b(?=[-/., ]{{1,3}}(?:\d|{_MONTHS})))|(?<=\d) ?(?:{_ZONES})\b")
# A short number after one of these words is a code, and tells of the line's kind as a word does. ERROR in capitals is a
# level, which the number of a process often follows.
_BEFORE_A_CODE = r"(?i:status|code|errno|exit|signal|level|reason)|[Ee]rror|HTTP/[\d.]{1,3}"
_CODE = rf"\b(?:{_BEFORE_A_CODE})\W{{1,3}}\d{{1,4}}(?!\w|[-:./]\d)"
_WITH_A_DIGIT = re.compile(rf"({_CODE})|(?<![A-Za-z0-9])(?:[A-Za-z]*+[0-9][A-Za-z0-9]*+|[a-f]{{4}}(?=-\w{{4}}))")
# A date, an address or a number with a sign is one value, however many parts it has.
_RUN_OF_VALUES = re.compile(r"(?:(?<![A-Za-z])[-+])?\b0\b(?:[-+:.,/_ ]{1,3}0\b)*")
_FEWEST_WORDS = 3
_MOST_LOOKED_AT = 1000
_MOST_CHARACTERS = 500
# In a log, some kinds of line are so many times as common as the typical kind. No join makes copies so unevenly.
_COMMON = 10


def without_values(line: str) -> str:
    """A line with a 0 for each time stamp, number and id.

    >>> without_values("Mar  1 14:03:59 node7 sshd[2412]: session 0x7f3a closed with status 255")
    '0 sshd[0]: session 0 closed with status 255'
    """
    line = _CALENDAR.sub(" 0", line)
    line = _WITH_A_DIGIT.sub(lambda match: match[1] or "0", line)
    return " ".join(_RUN_OF_VALUES.sub("0", " ".join(line.split())).split())


def are_log_lines(texts: Sequence[str], counts: Sequence[int]) -> bool:
    """Whether some different texts, which occur so often, have a few words and are like the lines of a log.

    They are if most have a time stamp; or if, but for their values, most are repeats and some are far commoner than
    others. Only the first texts are looked at, so their order must not tell their sides.
    """
    texts = [text[:_MOST_CHARACTERS] for text in texts[:_MOST_LOOKED_AT]]
    kinds: Counter[str] = Counter()
    for text, count in zip(texts, counts, strict=False):
        kinds[without_values(text)] += count
    if not kinds or fmean(len(kind.split()) for kind in kinds) < _FEWEST_WORDS:
        return False
    n_stamped = sum(bool(TIME_STAMP.search(text)) for text in texts)
    typical = median(kinds.values())
    repeat_unevenly = 2 * len(kinds) <= kinds.total() and sum(n >= _COMMON * typical for n in kinds.values()) > 1
    return 2 * n_stamped > len(texts) or repeat_unevenly
