"""Which columns of some rows differ from those of the known nulls, and how. This describes an alarm, and is no test.

Each column offers a few events: to lie beyond a quantile of the nulls, to be missing, to have a value or a word. It is
named if one of them is far commoner in the rows than in the nulls, by a likelihood ratio that allows for their number.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema import vectors
from ecot_framework.data.schema.encoding import as_numbers, kind_of
from ecot_framework.data.schema.ngrams import USE_OF_A_LOG
from ecot_framework.data.schema.text import are_texts
from ecot_framework.data.schema.uses import Form, Use
from ecot_framework.decision.suspects import surplus
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse
from ecot_framework.numerics.deferred import pd
from ecot_framework.reasons.known_nulls import cells_of
from ecot_framework.reasons.reason import ORDINARY_ROWS, name_in_words, percent, written
from ecot_framework.reasons.words import words_of, words_of_a_line

# The cuts leave these shares of the nulls beyond them.
_TAILS = (0.5, 0.25, 0.1, 0.02, 0.005, 0)
# An event's log likelihood ratio must exceed the logarithm of the number of events by this much.
_EVIDENCE = 3.0
_MOST_COLUMNS = 200
_MOST_NAMED = 5


@attrs.frozen
class Moved:
    """An event of one `column`, in words, with the numbers of the rows and of the nulls in which it holds."""

    column: Any
    event: str
    in_rows: int
    n_rows: int
    in_nulls: int
    n_nulls: int

    @property
    def evidence(self) -> float:
        """The log likelihood ratio for the event to be commoner in the rows."""
        return float(surplus(np.array(self.in_nulls), self.n_nulls, np.array(self.in_rows), self.n_rows))

    def __str__(self) -> str:
        usually = f"{percent(self.in_nulls / self.n_nulls)} of {ORDINARY_ROWS}"
        return f"{self.event} in {self.in_rows:,} of {self.n_rows:,} rows, against {usually}"


# An event in words, and in how many of the rows and of the nulls it holds.
_Events = Iterator[tuple[str, int, int]]


def _of_words(rows: Any, nulls: Any, words: Callable[[str], list[str]]) -> _Events:
    def counts(texts: Any) -> Counter[str]:
        return Counter(word for text in texts if isinstance(text, str) for word in words(text))

    in_nulls = counts(nulls)
    return ((f'has the word "{written(word)}"', count, in_nulls[word]) for word, count in counts(rows).items())


def _as_printed(cell: Any, number: float, of_nulls: Array) -> tuple[float, str]:
    """A cut and its words. A number is cut where it is printed, with digits enough for the spread of the nulls."""
    if not isinstance(cell, float | np.floating) or not np.isfinite(number):
        return number, written(cell)
    spread = np.ptp(of_nulls[np.isfinite(of_nulls)])
    words = written(number, unlike=number + spread / 100) if spread else np.format_float_positional(number, trim="-")
    return float(words.replace(",", "")), words


def _of_quantities(rows: Any, nulls: Any) -> _Events:
    numbers, of_nulls = (as_numbers(cells, kind_of(nulls)) for cells in (rows, nulls))
    rising = np.argsort(of_nulls, kind="stable")
    for words, sign, order in (("has risen: it is above", 1, rising[::-1]), ("has fallen: it is below", -1, rising)):
        for null in dict.fromkeys(order[int(tail * len(order))] for tail in _TAILS):
            cut, cut_in_words = _as_printed(nulls.iloc[null], of_nulls[null], of_nulls)
            in_rows, in_nulls = (int((sign * each > sign * cut).sum()) for each in (numbers, of_nulls))
            yield f"{words} {cut_in_words}", in_rows, in_nulls


def _of_a_column(rows: Any, nulls: Any, use: Use | None) -> _Events:
    yield "is missing", rows.isna().sum(), nulls.isna().sum()
    yield "has a value", rows.notna().sum(), nulls.notna().sum()
    rows, nulls = rows.dropna(), nulls.dropna()
    if not len(rows) or not len(nulls) or vectors.holds_objects(nulls) or (use and use.is_left_out):
        return
    if use and use.form is Form.FREE_TEXT:
        yield from _of_words(rows, nulls, words_of_a_line if use.words.startswith(USE_OF_A_LOG.words) else words_of)
    elif kind_of(nulls) == "text" or pd.api.types.is_bool_dtype(nulls):
        in_nulls = Counter(nulls.tolist())
        yield from ((f"is {written(value)}", count, in_nulls[value]) for value, count in Counter(rows.tolist()).items())
    else:
        yield from _of_quantities(rows, nulls)


def _likeliest_columns(rows: Rows, nulls: Rows) -> Array:
    """All columns of a table. Of a wide matrix, those whose mean has moved most."""
    if is_frame(rows):
        return np.arange(rows.shape[1])
    if is_sparse(rows):
        gaps = np.asarray((rows != 0).mean(axis=0) - (nulls != 0).mean(axis=0))
    else:
        gaps = (rows.mean(axis=0) - nulls.mean(axis=0)) / (nulls.std(axis=0) + 1e-12)
    return np.sort(np.argsort(-np.abs(gaps.ravel()), kind="stable")[:_MOST_COLUMNS])


@np.errstate(all="ignore")
def moved_columns(rows: Rows, nulls: Rows, uses: Mapping[str, Use]) -> list[Moved]:
    """The clearest event of each column that has moved, from the clearest. Both sides are as a schema reads them."""
    if are_texts(rows):
        rows, nulls = pd.DataFrame({"text": rows}), pd.DataFrame({"text": nulls})
    clearest, n_events = [], 0
    places = _likeliest_columns(rows, nulls).tolist()
    for place in places:
        (name, cells), (_, of_nulls) = cells_of(rows, place), cells_of(nulls, place)
        events = [
            Moved(name, f"{name_in_words(name)} {event}", int(in_rows), len(cells), int(in_nulls), len(of_nulls))
            for event, in_rows, in_nulls in _of_a_column(cells, of_nulls, uses.get(str(name)))
        ]
        clearest.append(max(events, key=lambda event: event.evidence))
        n_events += len(events)
    least = _EVIDENCE + math.log(n_events * math.prod(rows.shape[1:]) / len(places))
    return sorted((each for each in clearest if each.evidence > least), key=lambda each: -each.evidence)[:_MOST_NAMED]
