"""The worst dependence among many rows, where a linear programme over all laws is out of reach.

For each k there is a largest p-value at which k null rows are reported together. Let a random set of k nulls have that
value as often as validity allows. For BH this is the worst case of Guo and Rao (2008), at any number of rows.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ecot_framework.audit.inputs import hard_cases
from ecot_framework.audit.inputs.recipes import Recipe
from ecot_framework.audit.judging.cuts import changes
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.worst_cases.dependence import RANKS, Promise, given_ranks
from ecot_framework.audit.worst_cases.subjects import Subject
from ecot_framework.errors import counted

_MOST_STEPS = 16


def _cut(subject: Subject, promise: Promise, alpha: Fraction, m: int, n_non_null: int, count: int) -> int:
    """The largest rank at which so many null rows give a loss together, or 0."""
    truth = np.arange(m) < n_non_null

    def has_a_loss(rank: int) -> bool:
        ranks = np.repeat([1, rank, RANKS], [n_non_null, count, m - n_non_null - count])
        return subject.loss(alpha, given_ranks(subject, promise, ranks), truth, np.random.default_rng(0)) > 0

    return next(changes(has_a_loss, 1, RANKS), 0)


def _recipe(subject: Subject, promise: Promise, alpha: Fraction, m: int, n_non_null: int) -> Recipe | None:
    n_null = m - n_non_null
    counts = np.unique(np.geomspace(1, n_null, 2 * _MOST_STEPS).round().astype(int))
    ranks = np.maximum.accumulate([_cut(subject, promise, alpha, m, n_non_null, count) for count in counts.tolist()])
    if promise.is_of_e_values:  # One constraint on the means is best spent on a single step.
        chances = np.minimum((m if promise is Promise.E_VALUES else n_null) * ranks / RANKS / counts, 1)
        chances *= np.arange(len(counts)) == (chances * counts / (counts + n_non_null)).argmax()
    else:
        chances = np.diff(ranks, prepend=0) / RANKS * n_null / counts
    is_used = chances > 0
    if not is_used.any():
        return None
    steps = {"counts": counts[is_used].tolist(), "ranks": ranks[is_used].tolist(), "shares": chances[is_used].tolist()}
    arguments = {"n": RANKS - 1, "m": m, "non_nulls": n_non_null} | steps
    values = "large e-value" if promise.is_of_e_values else "small p-value"
    words = (
        f"{counted(m, 'test row')}, {n_non_null or 'none'} of them non-null, in which a random set of nulls shares one "
        f"{values} as often as is valid"
    )
    recipe = Recipe(words, ((hard_cases.in_steps, arguments),), m + RANKS // 4, min(1.0, float(chances.sum())))
    more = {
        key: value for key, value in given_ranks(subject, promise, np.ones(m, int)).items() if key not in ("ranks", "n")
    }
    return recipe.then("", hard_cases.with_more, more=more) if more else recipe


def with_shared_values(subject: Subject, promise: Promise, alpha: Fraction, sizes: list[int]) -> Iterator[Recipe]:
    """For each number of test rows, the case with no non-nulls and the one with half."""
    for m in sizes:
        for n_non_null in sorted({0, m // 2}):
            try:
                recipe = _recipe(subject, promise, alpha, m, n_non_null)
            except Declined:
                continue
            if recipe:
                yield recipe
