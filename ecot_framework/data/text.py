"""Numbers for rows of text: the main axes of their character and word n-grams.

They are a function of the set of all texts in a run, whichever side each is on.
"""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecot_framework.errors import InputError, note, positions
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd

_AXES = 96
_MOST_FITTED = 5000
_BLOCK = 5000
_LEAST_SHARED = 0.05
USE = f"text, as up to {_AXES} axes of its character and word n-grams, its length and how unusual its n-grams are"


def cells_of(column: Any, whose: str) -> Array:
    """A column of text as an array, in which an empty cell is the empty text."""
    is_empty = np.asarray(column.isna())
    if is_empty.any():
        note(f"The {whose} rows' text is empty at {positions(np.flatnonzero(is_empty))}, and is tested as such.")
    return np.where(is_empty, "", column.to_numpy(object))


def as_text(rows: Array, whose: str) -> Array:
    """Strings with one Unicode form and one kind of line end, since those depend on where a text was stored."""
    if len(missing := np.flatnonzero([not isinstance(row, str) for row in rows])):
        raise InputError(f"The {whose} rows are text, but missing or no strings at {positions(missing)}. Fill them in.")
    return np.array([unicodedata.normalize("NFC", str(row)).replace("\r\n", "\n") for row in rows], object)


def _counts(texts: Sequence[str]) -> list[object]:
    from sklearn.feature_extraction.text import HashingVectorizer

    common = {"n_features": 2**18, "alternate_sign": False, "norm": None, "dtype": np.float32}
    kinds = {"analyzer": "char_wb", "ngram_range": (2, 4)}, {"ngram_range": (1, 2), "token_pattern": r"(?u)\w+"}
    return [HashingVectorizer(**common, **kind).transform(texts) for kind in kinds]


def _turned_outwards(projected: Array) -> Array:
    """Each text in its own direction along the axes, and the further out the less of it those explain.

    As it is projected, a text that shares little with the others lies at the centre, and so near to them all.
    """
    directions = projected + 1e-6  # A text that shares nothing needs a direction too.
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return np.asarray(directions / lengths / np.maximum(lengths, _LEAST_SHARED))


def features(texts: Array) -> Array:
    """A row of numbers for each text. Equal texts get exactly equal rows."""
    from scipy import sparse
    from sklearn.preprocessing import normalize
    from sklearn.utils.extmath import randomized_svd
    from threadpoolctl import threadpool_limits

    inverse, distinct = pd.factorize(texts)
    order = np.argsort(pd.util.hash_array(distinct))
    distinct, inverse = distinct[order], np.argsort(order)[inverse]
    sample = sparse.hstack(_counts(distinct[:_MOST_FITTED]), "csr")
    documents = np.bincount(sample.indices, minlength=sample.shape[1])
    rarity = np.log((1 + sample.shape[0]) / np.maximum(documents, 1)).astype(np.float32) + 1
    shared = np.flatnonzero(documents > 1)

    def weighted(counts: sparse.csr_matrix) -> sparse.csr_matrix:
        counts = counts.copy()
        counts.data = (1 + np.log(counts.data)) * rarity[counts.indices]
        return normalize(counts)

    result = []
    with threadpool_limits(1):  # The last bits must not depend on the number of cores.
        axes = np.zeros((len(shared), 0))
        if count := min(_AXES, len(shared), sample.shape[0]):
            axes = randomized_svd(weighted(sample)[:, shared], count, n_iter=3, random_state=0)[2].T
        for start in range(0, len(distinct), _BLOCK):
            block = distinct[start : start + _BLOCK]
            counts = sample if start == 0 else sparse.hstack(_counts(block), "csr")
            projected = np.asarray(weighted(counts)[:, shared] @ axes, np.float64)
            mean_rarity = (counts @ rarity) / np.maximum(np.asarray(counts.sum(axis=1)).ravel(), 1)
            length = np.log1p([len(text.strip()) for text in block])
            # The three extra columns are scaled to be about as wide as the axes.
            extras = [np.linalg.norm(projected, axis=1), mean_rarity / 10, length / 10]
            result.append(np.column_stack([_turned_outwards(projected), *extras]))
    return np.asarray(np.concatenate(result)[inverse])
