"""Numbers for texts: the main axes of their character and word n-grams, as in latent semantic analysis.

They are a function of the set of all texts in a run, whichever side each is on.
"""

import functools
import itertools
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.log_lines import COLUMN, are_log_lines, without_values
from ecot_framework.data.schema.released import as_first_released
from ecot_framework.data.schema.spelling import in_normal_form
from ecot_framework.data.schema.uses import Form, Use
from ecot_framework.errors import note
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compute import one_blas_thread
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.pickling import with_defaults

MOST_AXES = 96
# Of a longer text, half as many characters are read at each end.
MOST_CHARACTERS = 10_000
USE = Use(
    Form.FREE_TEXT,
    f"text, as up to {MOST_AXES} axes of its character and word n-grams, its length and how unusual its n-grams are",
)
USE_OF_A_LOG = Use(Form.FREE_TEXT, "lines of a log, as text without its time stamps, numbers and ids")
# The axes are fitted to so many texts, and the others are projected on them in blocks of the same size.
_BLOCK = 5000
_SHORTEST_PROJECTION = 0.05
_MARK_OF_A_LINE = 1e-8


def normalised_text(text: str) -> str:
    """The text with one Unicode form and one kind of line end, since those depend on where it was stored."""
    return in_normal_form("NFC", str(text)).replace("\r\n", "\n")


def _shortened(text: str) -> str:
    half = MOST_CHARACTERS // 2
    return text if len(text) <= MOST_CHARACTERS else f"{text[:half]} {text[-half:]}"


def _tell_of_long_texts(texts: Array) -> None:
    if n_long := sum(len(text) > MOST_CHARACTERS for text in texts):
        note(
            f"Of each text with over {MOST_CHARACTERS:,} characters, only the first and the last "
            f"{MOST_CHARACTERS // 2:,} are read. There are {n_long:,} such texts. To use all of one, pass embed=."
        )


def _count_ngrams(texts: Array) -> Any:
    """A sparse matrix with a row for each text: the counts of its hashed character n-grams, then its word n-grams."""
    from scipy import sparse
    from sklearn.feature_extraction.text import HashingVectorizer

    options = {"n_features": 2**18, "alternate_sign": False, "norm": None, "dtype": np.float32}
    characters = HashingVectorizer(analyzer="char_wb", ngram_range=(2, 4), **options)
    words = HashingVectorizer(ngram_range=(1, 2), token_pattern=r"(?u)\w+", **options)
    shortened = list(map(_shortened, texts))
    # No character n-gram crosses a space, so those of each distinct run of other characters are found only once.
    runs = [text.lower().split() for text in shortened]
    codes, distinct = pd.factorize(np.array([*itertools.chain(*runs), ""], object))
    ends = np.cumsum([0, *map(len, runs)])
    uses = sparse.csr_matrix((np.ones(ends[-1], np.float32), codes[:-1], ends), (len(runs), len(distinct)))
    uses.sum_duplicates()
    of_characters = (uses @ characters.transform(distinct)).sorted_indices()
    return sparse.hstack([of_characters, words.transform(shortened)], "csr")


def _tf_idf(counts: Any, rarity: Array) -> Any:
    """Rows of length 1. `TfidfTransformer` would count an unseen n-gram as rarer than one that was seen once."""
    from sklearn.preprocessing import normalize

    weights = counts.copy()
    weights.data = (1 + np.log(weights.data)) * rarity[weights.indices]
    return normalize(weights)


def _turned_outwards(projected: Array) -> Array:
    """Keep each text's direction along the axes, and move it the further out the less of it they explain.

    As it is projected, a text that shares little with the others lies at the centre, and so near to them all.
    """
    directions = projected + 1e-6  # A text that shares nothing needs a direction too.
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return np.asarray(directions / lengths / np.maximum(lengths, _SHORTEST_PROJECTION))


def _distinct_in_anonymous_order(texts: Array) -> tuple[Array, Array]:
    """The distinct texts in the order of their hashes, which does not depend on the sides; and each text's place."""
    codes, distinct = pd.factorize(texts)
    order = np.argsort(pd.util.hash_array(distinct))
    return distinct[order], np.argsort(order)[codes]


def names_a_log(column: object) -> bool:
    """Whether a column of this name holds the lines of a log, whatever they look like."""
    return column == COLUMN and not as_first_released.get()


def is_a_log(texts: Array, column: object = None) -> bool:
    """Whether some texts, as a set, are read as the lines of a log. `column` is the name of theirs, if any."""
    if names_a_log(column) or as_first_released.get():
        return names_a_log(column)
    distinct, places = _distinct_in_anonymous_order(texts)
    return are_log_lines(distinct.tolist(), np.bincount(places).tolist())


def _kinds_of_lines(texts: Array) -> Array:
    codes, distinct = pd.factorize(texts)
    kinds = np.array([without_values(_shortened(text)) for text in distinct], object)
    return np.asarray(kinds[codes])


@attrs.frozen(eq=False, slots=False)
class NgramAxes:
    """What is learnt from some texts.

    Attributes:
        rarity: For each n-gram, its inverse document frequency.
        shared_ngrams: The n-grams that several of the texts have, or in a log any.
        axes: A line for each of those, and a column for each axis.
        reads_a_log: Whether the texts are lines of a log, and so are read `without_values`.
    """

    rarity: Array
    shared_ngrams: Array
    axes: Array
    reads_a_log: bool = False

    __setstate__ = with_defaults

    @classmethod
    def fit(cls, texts: Array, column: object = None) -> "NgramAxes":
        """Learn from the texts as a set. `column` is the name of theirs, if any."""
        _tell_of_long_texts(texts)
        reads_a_log = is_a_log(texts, column)
        distinct, _ = _distinct_in_anonymous_order(_kinds_of_lines(texts) if reads_a_log else texts)
        first_block = distinct[:_BLOCK]
        counts = _count_ngrams(first_block)
        axes = cls._of_counts(counts, reads_a_log=reads_a_log)
        axes.counted.append((first_block, counts))
        return axes

    @functools.cached_property
    def counted(self) -> list[tuple[Array, Any]]:
        """The texts that `fit` has counted, with their counts, until `of_distinct` has had the chance to use them."""
        return []

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    @classmethod
    def _of_counts(cls, counts: Any, *, reads_a_log: bool) -> "NgramAxes":
        """Learn from the counts of some distinct texts' n-grams."""
        from sklearn.utils.extmath import randomized_svd

        n_texts, n_ngrams = counts.shape
        n_texts_with_ngram = np.bincount(counts.indices, minlength=n_ngrams)
        rarity = np.log((1 + n_texts) / np.maximum(n_texts_with_ngram, 1)).astype(np.float32) + 1
        # A log's text stands for all lines of its kind, and a single word, such as a status, may set that kind apart.
        shared_ngrams = np.flatnonzero(n_texts_with_ngram > (0 if reads_a_log else 1))
        n_axes = min(MOST_AXES, len(shared_ngrams), n_texts)
        if not n_axes:
            return cls(rarity, shared_ngrams, np.zeros((len(shared_ngrams), 0)), reads_a_log)
        with one_blas_thread():
            axes = randomized_svd(_tf_idf(counts, rarity)[:, shared_ngrams], n_axes, n_iter=3, random_state=0)[2].T
        return cls(rarity, shared_ngrams, np.ascontiguousarray(axes), reads_a_log)

    @property
    def use(self) -> Use:
        """How a result says that the texts were read."""
        return USE_OF_A_LOG if self.reads_a_log else USE

    @property
    def width(self) -> int:
        """How many numbers a text gets."""
        return int(self.axes.shape[1]) + 3

    def of_distinct(self, texts: Array) -> Array:
        """What `transform` gives, but in blocks, and with exactly equal rows just for equal texts."""
        if not self.reads_a_log:
            return self._in_blocks(texts)
        # Lines that differ only in their values are no copies. So their last numbers differ, if by very little.
        features = self._in_blocks(_kinds_of_lines(texts))
        features[:, -1] += _MARK_OF_A_LINE * pd.util.hash_array(texts) / 2.0**64
        return features

    def _in_blocks(self, texts: Array) -> Array:
        distinct, places = _distinct_in_anonymous_order(texts)
        seen, counts = self.counted.pop() if self.counted else ((), None)
        features = [np.zeros((0, self.width))]
        for start in range(0, len(distinct), _BLOCK):
            block = distinct[start : start + _BLOCK]
            features.append(self._numbers(block, counts if np.array_equal(block, seen) else None))
        return np.concatenate(features)[places]

    def transform(self, texts: Array) -> Array:
        """A row of numbers for each text."""
        return self._in_blocks(_kinds_of_lines(texts)) if self.reads_a_log else self._numbers(texts)

    def _numbers(self, texts: Array, counts: Any = None) -> Array:
        """`counts` are those of the texts' n-grams, if they are at hand."""
        counts = _count_ngrams(texts) if counts is None else counts
        projected = np.asarray(_tf_idf(counts, self.rarity)[:, self.shared_ngrams] @ self.axes, np.float64)
        ngrams_per_text = np.asarray(counts.sum(axis=1)).ravel()
        mean_rarity = (counts @ self.rarity) / np.maximum(ngrams_per_text, 1)
        log_length = np.log1p([len(text.strip()) for text in texts])
        # The three extra columns are scaled to be about as wide as the axes.
        extra_columns = [np.linalg.norm(projected, axis=1), mean_rarity / 10, log_length / 10]
        return np.column_stack([_turned_outwards(projected), *extra_columns])
