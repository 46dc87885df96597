"""Predict a category from the one or two other cells of its row that tell most of it, by counting."""

import math

import attrs
import numpy as np

from ecot_framework import Array

_MOST_PARTNERS = 2
# A partner must raise the mean held-out log likelihood by so much.
_LEAST_GAIN = 0.02
# Codes lie below this number, so that a context of two and a value fit into one integer.
_BASE = 2**20
_PARTNERS_TRIED = 4
_ROWS_SCREENED = 1000
_CODES_SCREENED = 256
_PRIOR_ROWS = 4


@attrs.frozen(eq=False)
class Tally:
    """How often each of some numbers occurs."""

    keys: Array
    counts: Array

    @classmethod
    def of(cls, keys: Array) -> "Tally":
        """Count some numbers."""
        return cls(*np.unique(keys, return_counts=True))

    def places(self, keys: Array) -> Array:
        """Return each number's place among the distinct ones, or their number if it is none of them."""
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, places, len(self.keys))

    def __getitem__(self, keys: Array) -> Array:
        return np.asarray(np.append(self.counts, 0)[self.places(keys)])


@attrs.frozen(eq=False)
class _Level:
    """The counts of a category's values within each context, which is the codes of the partners so far.

    Attributes:
        partner: The column of codes that this level adds to the context.
        contexts: The counts of the contexts.
        pairs: Those of each context with each value.
        n_values: For each context, how many different values it has.
    """

    partner: int
    contexts: Tally
    pairs: Tally
    n_values: Array


def _level(partner: int, contexts: Array, values: Array) -> _Level:
    pairs = Tally.of(contexts * _BASE + values)
    return _Level(partner, Tally.of(contexts), pairs, np.append(Tally.of(pairs.keys // _BASE).counts, 0))


def _refined(chances: Array, level: _Level, contexts: Array, values: Array, own: int) -> Array:
    """Witten and Bell's estimate: the more different values a context has, the more the coarser `chances` count."""
    places = level.contexts.places(contexts)
    n_alike, n_rows = level.pairs[contexts * _BASE + values] - own, np.append(level.contexts.counts, 0)[places] - own
    prior_rows = np.maximum(level.n_values[places] - own * (n_alike == 0), 1)
    return np.asarray((n_alike + prior_rows * chances) / (n_rows + prior_rows))


@attrs.frozen(eq=False)
class Counts:
    """The law of one column of codes given its partners.

    Attributes:
        target: That column.
        values: The counts of its codes.
        levels: The counts by the first partner, and then by both.
    """

    target: int
    values: Tally
    levels: tuple[_Level, ...]

    def chances(self, codes: Array, own: int = 0) -> Array:
        """Return the chance of each row's value. `own` is 1 for the rows that were counted, to leave each out."""
        columns = [codes[:, column] for column in (self.target, *(level.partner for level in self.levels))]
        sizes = [int(column.max(initial=0)) + 1 for column in columns]
        if math.prod(sizes) >= len(codes):
            return self._chances(columns, own)
        # There are fewer combinations of codes than rows. One that no row has may have a count of -1, and is not read.
        with np.errstate(divide="ignore", invalid="ignore"):
            of_combinations = self._chances(list(np.indices(sizes).reshape(len(sizes), -1)), own)
        return np.asarray(of_combinations[np.ravel_multi_index(columns, sizes)])

    def _chances(self, columns: list[Array], own: int) -> Array:
        values, *partners = columns
        contexts = np.zeros(len(values), np.int64)
        chances = (self.values[values] - own + 0.5) / (self.values.counts.sum() - own + 1)
        for level, partner in zip(self.levels, partners, strict=True):
            contexts = contexts * _BASE + partner
            chances = _refined(chances, level, contexts, values, own)
        return np.asarray(chances)

    def likeliest(self, codes: Array) -> Array:
        """Return for each row the code that has over half of the chance, or -1 if none has."""
        likeliest, trial = np.full(len(codes), -1), codes.copy()
        for code in self.values.keys if self.levels else ():
            trial[:, self.target] = code
            likeliest[self.chances(trial) > 0.5] = code
        return likeliest


def _promising(codes: Array, target: int) -> list[int]:
    """The few columns that tell most of the target, by a rough form of the same estimate for all columns at once."""
    codes = codes[:_ROWS_SCREENED] % _CODES_SCREENED
    values, sizes = codes[:, target], codes.max(axis=0) + 1
    contexts = codes + (np.cumsum(sizes) - sizes)
    n_with_pair = np.bincount((contexts * sizes[target] + values[:, None]).ravel())
    pairs = np.flatnonzero(n_with_pair)
    n_alike, (context, value) = n_with_pair[pairs], np.divmod(pairs, sizes[target])
    chances, n_rows = (np.bincount(values)[value] - 0.5) / len(values), np.bincount(context, n_alike)[context]
    log_ratios = np.log(((n_alike - 1) / chances + _PRIOR_ROWS) / (n_rows - 1 + _PRIOR_ROWS))
    gains = np.bincount(np.searchsorted(np.cumsum(sizes), context, "right"), n_alike * log_ratios)
    gains[target] = 0
    return [int(column) for column in np.argsort(-gains, kind="stable")[:_PARTNERS_TRIED] if gains[column] > 0]


def count(codes: Array, target: int) -> Counts:
    """Choose a column's partners among the other columns, one after the other, by the held-out likelihood."""
    values, contexts = codes[:, target], np.zeros(len(codes), np.int64)
    counts, others = Counts(target, Tally.of(values), ()), _promising(codes, target)

    def log_likelihood(trial: Counts) -> float:
        return float(np.log(trial.chances(codes, own=1)).mean())

    for _ in range(min(_MOST_PARTNERS, len(others))):
        # The screening has already ranked the columns as first partners, so only the best two are tried for that.
        tried = others if counts.levels else others[:2]
        levels = [_level(partner, contexts * _BASE + codes[:, partner], values) for partner in tried]
        best = max((attrs.evolve(counts, levels=(*counts.levels, level)) for level in levels), key=log_likelihood)
        if log_likelihood(best) < log_likelihood(counts) + _LEAST_GAIN:
            break
        counts, partner = best, best.levels[-1].partner
        contexts = contexts * _BASE + codes[:, partner]
        others.remove(partner)
    return counts
