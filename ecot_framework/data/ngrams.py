"""Numbers for texts: the main axes of their character and word n-grams, as in latent semantic analysis.

They are a function of the set of all texts in a run, whichever side each is on.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd

MOST_AXES = 96
# The axes are fitted to so many texts, and the others are projected on them in blocks of the same size.
_BLOCK = 5000
_SHORTEST_PROJECTION = 0.05


def _count_ngrams(texts: Sequence[str]) -> Any:
    """A sparse matrix with a row for each text: the counts of its hashed character n-grams, then its word n-grams."""
    from scipy import sparse
    from sklearn.feature_extraction.text import HashingVectorizer

    options = {"n_features": 2**18, "alternate_sign": False, "norm": None, "dtype": np.float32}
    characters = HashingVectorizer(analyzer="char_wb", ngram_range=(2, 4), **options)
    words = HashingVectorizer(ngram_range=(1, 2), token_pattern=r"(?u)\w+", **options)
    return sparse.hstack([characters.transform(texts), words.transform(texts)], "csr")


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


def ngram_features(texts: Array) -> Array:
    """A row of numbers for each text. Equal texts get exactly equal rows."""
    from sklearn.utils.extmath import randomized_svd
    from threadpoolctl import threadpool_limits

    # In the order of their hashes, the texts that the axes are fitted to do not depend on the sides.
    codes, distinct = pd.factorize(texts)
    order = np.argsort(pd.util.hash_array(distinct))
    distinct = distinct[order]
    codes = np.argsort(order)[codes]

    fitted_counts = _count_ngrams(distinct[:_BLOCK])
    n_fitted, n_ngrams = fitted_counts.shape
    n_texts_with_ngram = np.bincount(fitted_counts.indices, minlength=n_ngrams)
    rarity = np.log((1 + n_fitted) / np.maximum(n_texts_with_ngram, 1)).astype(np.float32) + 1
    shared_ngrams = np.flatnonzero(n_texts_with_ngram > 1)
    n_axes = min(MOST_AXES, len(shared_ngrams), n_fitted)

    blocks = []
    with threadpool_limits(1):  # The last bits must not depend on the number of cores.
        axes = np.zeros((len(shared_ngrams), 0))
        if n_axes:
            weights = _tf_idf(fitted_counts, rarity)[:, shared_ngrams]
            axes = randomized_svd(weights, n_axes, n_iter=3, random_state=0)[2].T
        for start in range(0, len(distinct), _BLOCK):
            block = distinct[start : start + _BLOCK]
            counts = fitted_counts if start == 0 else _count_ngrams(block)
            projected = np.asarray(_tf_idf(counts, rarity)[:, shared_ngrams] @ axes, np.float64)
            ngrams_per_text = np.asarray(counts.sum(axis=1)).ravel()
            mean_rarity = (counts @ rarity) / np.maximum(ngrams_per_text, 1)
            log_length = np.log1p([len(text.strip()) for text in block])
            # The three extra columns are scaled to be about as wide as the axes.
            extra_columns = [np.linalg.norm(projected, axis=1), mean_rarity / 10, log_length / 10]
            blocks.append(np.column_stack([_turned_outwards(projected), *extra_columns]))
    return np.asarray(np.concatenate(blocks)[codes])
