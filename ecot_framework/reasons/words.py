"""Change a text by leaving words out of it, and a null's text by adding them. A sparse row's entries are its words."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ecot_framework.data.schema.log_lines import without_values
from ecot_framework.numerics.arrays import Array, Rows
from ecot_framework.reasons.search import Trials

# Chinese and Japanese are written without spaces, so each of their characters counts as a word.
_IDEOGRAPHS = "\u3040-\u30ff\u3400-\u9fff"
_JOINERS = "\u200c\u200d"


@functools.cache
def word_pattern() -> re.Pattern[str]:
    """What a word is. Python's own letters leave out combining marks, such as the vowel signs of Indian scripts."""
    marks = "".join(mark for mark in map(chr, range(0x20000)) if unicodedata.category(mark).startswith("M"))
    letter = rf"[^\W{_IDEOGRAPHS}]"
    letters = rf"{letter}(?:{letter}|[{marks}]|[{_JOINERS}](?=\w))*+"
    return re.compile(rf"[{_IDEOGRAPHS}]|{letters}(?:['\u2019]{letters})*")


def words_of(text: str) -> list[str]:
    """A text's distinct words, in lower case and in the order of their first use."""
    return list(dict.fromkeys(word.lower() for word in word_pattern().findall(text)))


def words_of_a_line(line: str) -> list[str]:
    """Those of a log's line that a score reads, which leaves out its time stamp, numbers and ids."""
    read = set(words_of(without_values(line))) - {"0"}
    return [word for word in words_of(line) if word in read]


def _typical(has_words: Sequence[Sequence[Any]], counts: Counter[Any]) -> Array:
    """The nulls, from the one whose rarest word is commonest."""
    return np.argsort([-min((counts[word] for word in words), default=0) for words in has_words], kind="stable")


class WordChanges:
    """See `Changes`. A change is a row's place, and a text.

    Args:
        nulls: The texts of some known nulls.
        texts: Those of the test rows, by their places.
        encode: Takes the places of some test rows and a new text for each, and gives what the score takes.
        is_a_log: Whether the score reads the texts without their values, so that those are no reasons.
    """

    def __init__(
        self, nulls: Sequence[str], texts: dict[int, str], encode: Callable[[Array, Array], Rows], *, is_a_log: bool
    ) -> None:
        read = words_of_a_line if is_a_log else words_of
        words_of_nulls = list(map(read, nulls))
        self.counts = Counter(word for words in words_of_nulls for word in words)
        self.words = {row: read(text) for row, text in texts.items()}
        # Any change makes a log's line new. So if it has words that no null has, the others would only hide those.
        for row, words in self.words.items() if is_a_log else ():
            self.words[row] = [word for word in words if not self.counts[word]] or words
        self.width = max(map(len, texts.values())) + 1
        self._texts, self._encode = texts, encode
        self._ordinary = [nulls[place] for place in _typical(words_of_nulls, self.counts)[:3]]

    def parts(self, row: int) -> Array:
        """See `Changes`."""
        return np.argsort([self.counts[word] for word in self.words[row]], kind="stable")

    def trials(self, row: int, groups: Sequence[Array], n_ways: int) -> Trials:
        """See `Changes`."""
        text, ordinary = self._texts[row], self._ordinary[:n_ways]
        as_written = {word.lower(): word for word in word_pattern().findall(text)}
        words_by_group = [[self.words[row][part] for part in group] for group in groups]
        added = [" ".join(as_written[word] for word in words) for words in words_by_group]
        return Trials(
            itself=(row, text),
            mended=[
                [
                    (row, word_pattern().sub(functools.partial(_unless_among, set(words)), text))
                    for words in words_by_group
                ]
            ],
            ordinary=[(row, null) for null in ordinary],
            spoilt=[[(row, f"{null} {words}") for words in added] for null in ordinary],
        )

    def build(self, changes: Sequence[tuple[int, str]]) -> Rows:
        """See `Changes`."""
        rows, texts = zip(*changes, strict=True)
        return self._encode(np.array(rows), np.array([re.sub(" {2,}", " ", text).strip() for text in texts], object))


def _unless_among(words: set[str], match: re.Match[str]) -> str:
    return "" if match[0].lower() in words else match[0]


class EntryChanges:
    """See `Changes`, for sparse rows. A part is a column with an entry, and a change holds columns and their values.

    Args:
        nulls: Some known nulls, as a CSR matrix.
        rows: The test rows by their places, each as a CSR matrix of one row.
        encode: Turns such rows into what the score takes.
    """

    def __init__(self, nulls: Rows, rows: dict[int, Rows], encode: Callable[[Rows], Rows]) -> None:
        self.width = max(row.nnz for row in rows.values()) + 1
        self._n_columns, self._rows, self._encode = nulls.shape[1], rows, encode
        self._counts = Counter(nulls.indices.tolist())
        typical = _typical([columns.tolist() for columns in np.split(nulls.indices, nulls.indptr[1:-1])], self._counts)
        self._ordinary = [_entries(nulls[place]) for place in typical[:3]]

    def parts(self, row: int) -> Array:
        """See `Changes`."""
        return np.array(sorted(self._rows[row].indices.tolist(), key=self._counts.__getitem__), np.intp)

    def trials(self, row: int, groups: Sequence[Array], n_ways: int) -> Trials:
        """See `Changes`."""
        own, ordinary = _entries(self._rows[row]), self._ordinary[:n_ways]
        by_group = [{column: own[column] for column in group.tolist()} for group in groups]
        return Trials(
            itself=own,
            mended=[[{column: own[column] for column in own if column not in entries} for entries in by_group]],
            ordinary=ordinary,
            spoilt=[[null | entries for entries in by_group] for null in ordinary],
        )

    def build(self, changes: Sequence[dict[int, float]]) -> Rows:
        """See `Changes`."""
        from scipy.sparse import csr_matrix

        values = np.array([value for change in changes for value in change.values()], float)
        columns = np.array([column for change in changes for column in change], np.intp)
        ends = np.cumsum([0, *map(len, changes)])
        return self._encode(csr_matrix((values, columns, ends), (len(changes), self._n_columns)).sorted_indices())


def _entries(row: Rows) -> dict[int, float]:
    return dict(zip(row.indices.tolist(), row.data.tolist(), strict=True))
