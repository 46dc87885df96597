"""The surprise of a table's numbers: their scale, what the categories tell of them, and their gaps."""

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.relations.cells import Table, spread_of
from ecot_plugins.relations.mixture import Mixture, fit_mixture

Precision = type[np.floating]

_FURTHEST = 1e4
# A category helps to predict a number if it takes this share off the number's mean deviation.
_LEAST_HELP = 0.1
_FEWEST_FOR_A_MEDIAN = 3
# A number is predicted from logarithms if that leaves at most this share of its typical error.
_ERROR_LEFT_BY_LOGARITHMS = 0.8
# A column is skewed if its upper tail is so many times as long as its lower one.
_SKEW = 2
_FILLING_STEPS = 2
# The other columns tell of a number if they leave at most this share of its deviation from the median.
_ERROR_LEFT_BY_A_RELATION = 0.8
_ROWS_FOR_ERRORS = 400


@attrs.frozen(eq=False)
class _Scale:
    """What a mixture gets of a table.

    Attributes:
        knees: For each number, the size from which its logarithm is taken. It is infinite for one that stays as it is.
        medians: For each number that a category helps to predict: the category, and the number's median by its code.
            These are further columns.
        centre: What is subtracted from each column.
        spread: What it is then divided by.
    """

    knees: Array
    medians: list[tuple[int, Array]] = attrs.field(factory=list)
    centre: Array | float = 0.0
    spread: Array | float = 1.0

    def unscaled(self, table: Table) -> Array:
        """The columns, with NaN where a number is missing or a category is too rare to have a median."""
        values, is_bent = table.numbers, np.isfinite(self.knees)
        if is_bent.any():
            values = values.copy()
            values[:, is_bent] = np.arcsinh(values[:, is_bent] / self.knees[is_bent])
        if self.medians:
            values = np.column_stack(
                [values, *(by_code[table.categories[:, place]] for place, by_code in self.medians)]
            )
        return values

    def of(self, table: Table) -> Array:
        """Those columns, centred and with a spread of about 1."""
        furthest = _FURTHEST * self.spread
        return np.asarray((self.unscaled(table) - self.centre).clip(-furthest, furthest) / self.spread)

    def undone(self, columns: Array) -> Array:
        """The numbers for which `of` gives these columns."""
        numbers, is_bent = (columns * self.spread + self.centre)[:, : len(self.knees)], np.isfinite(self.knees)
        numbers[:, is_bent] = self.knees[is_bent] * np.sinh(numbers[:, is_bent].clip(-300, 300))
        return np.asarray(numbers)


def _medians_by_code(values: Array, codes: Array, n_codes: int) -> Array:
    """The last entry is for a code that is new."""
    counts = np.bincount(codes, minlength=n_codes + 1)
    ordered = values[np.lexsort([values, codes])]
    middles = np.maximum(np.cumsum(counts) - 1 - counts // 2, 0)
    return np.where(counts >= _FEWEST_FOR_A_MEDIAN, ordered[middles], np.nan)


def _helpful_medians(column: Array, categories: Array) -> list[tuple[int, Array]]:
    """The category that predicts a column best, with its medians, if any does so well enough."""
    is_present = ~np.isnan(column)
    values, codes = column[is_present], categories[is_present]
    values = values.clip(*np.quantile(values, [0.01, 0.99]))
    deviations = np.abs(values - np.median(values))
    # The share of the variance that each category explains is quick to find, and only the best is looked at closely.
    explained = [_explained(values - values.mean(), of_category) for of_category in codes.T]
    best = int(np.argmax(explained))
    medians = _medians_by_code(values, codes[:, best], categories[:, best].max() + 1)
    errors = np.abs(values - medians[codes[:, best]])
    error = np.where(np.isnan(errors), deviations, errors).sum() / max(1, len(values) - np.isfinite(medians).sum())
    return [(best, medians)] if error < (1 - _LEAST_HELP) * deviations.mean() else []


def _explained(centred: Array, codes: Array) -> float:
    """The sum of squares between the codes, less what chance would give."""
    counts = np.bincount(codes)
    between = (np.square(np.bincount(codes, centred)) / np.maximum(counts, 1)).sum()
    return float(between - np.count_nonzero(counts) * (np.square(centred).sum() - between) / len(codes))


def _judged(
    scale: _Scale,
    mixture: Mixture,
    table: Table,
    shares: Array | None = None,
    *,
    predicts: bool = False,
    dtype: Precision = np.float64,
) -> tuple[Array, Array]:
    """See `Mixture.judge`. A missing number has no surprise, and a prediction takes its place for the others."""
    columns = scale.of(table).astype(dtype, copy=False)
    is_missing = np.isnan(columns)
    if len(with_gaps := np.flatnonzero(is_missing.any(axis=1))):
        columns[is_missing] = 0
        for _ in range(_FILLING_STEPS):
            _, predicted = mixture.judge(columns[with_gaps], predicts=True)
            columns[with_gaps] = np.where(is_missing[with_gaps], predicted, columns[with_gaps])
    surprises, suggested = mixture.judge(columns, shares, predicts=predicts)
    surprises[is_missing] = 0
    return surprises[:, : len(scale.knees)], scale.undone(suggested) if predicts else suggested


def _fit(table: Table, knees: Array, rng: np.random.Generator) -> tuple[_Scale, Mixture, Array, Array]:
    """The scale, its mixture, the held-out surprises, and each number's typical error in a held-out prediction."""
    scale = _Scale(knees)
    if table.categories.size:
        medians = [each for column in scale.unscaled(table).T for each in _helpful_medians(column, table.categories)]
        scale = _Scale(knees, medians)
    columns = scale.unscaled(table)
    centre = np.nanmedian(columns, axis=0)
    scale = attrs.evolve(scale, centre=centre, spread=spread_of(np.where(np.isnan(columns), centre, columns)))
    columns = scale.of(table)
    # Rows with gaps would blur an exact relation, so they are left out where enough others remain.
    is_whole: Array = ~np.any(np.isnan(columns), axis=1)
    trains = is_whole if 3 * is_whole.sum() >= len(columns) else np.ones(len(columns), bool)
    mixture, of_training_rows = fit_mixture(np.nan_to_num(columns[trains]), rng)
    shares = np.zeros((len(of_training_rows), len(columns)))
    shares[:, trains] = of_training_rows * is_whole[trains]
    some = slice(None, None, max(1, len(columns) // _ROWS_FOR_ERRORS))
    sample = Table(table.numbers[some], table.categories[some])
    _, predicted = _judged(scale, mixture, sample, shares[:, some], predicts=True)
    return scale, mixture, _judged(scale, mixture, table, shares)[0], _typical_size(predicted - sample.numbers)


def _typical_size(errors: Array) -> Array:
    """For each column, the mean size of the errors but the largest twentieth. That of a missing number is 0."""
    sizes = np.sort(np.nan_to_num(np.abs(errors)), axis=0)
    return np.asarray(sizes[: len(sizes) - len(sizes) // 20].mean(axis=0))


def _knees(numbers: Array) -> Array:
    """A skewed column that is seldom negative gets a quarter of its small values."""
    knees = np.full(numbers.shape[1], np.inf)
    for place, column in enumerate(numbers.T):
        low, middle, high = np.quantile(column[~np.isnan(column)], [0.02, 0.5, 0.98])
        if low >= 0 and high - middle > _SKEW * (middle - low):
            knees[place] = np.quantile(column[column > 0], 0.02) / 4
    return knees


@attrs.frozen(eq=False)
class Numbers:
    """One mixture for the numbers as they are, which finds sums, and perhaps one for logarithms, which finds products.

    Attributes:
        fits: Each mixture, after its scale.
        choices: For each number, which of them predicts it.
        is_related: For each number, whether the other columns tell much of it.
    """

    fits: list[tuple[_Scale, Mixture]]
    choices: Array
    is_related: Array

    def surprises(self, table: Table, dtype: Precision) -> Array:
        """Return the surprise of each number."""
        found = [_judged(*fit, table, dtype=dtype)[0] for fit in self.fits]
        return found[0] if len(found) == 1 else np.where(self.choices, *found[::-1])

    def suggested(self, table: Table) -> Array:
        """Return for each number the value that the rest of its row suggests."""
        return np.asarray(np.choose(self.choices, [_judged(*fit, table, predicts=True)[1] for fit in self.fits]))


def fit_numbers(table: Table, rng: np.random.Generator) -> tuple[Numbers, Array]:
    """Return the model of a table's numbers, and their held-out surprises."""
    knees = _knees(table.numbers)
    # A product has at least two factors.
    tried = [np.full(len(knees), np.inf), knees][: 1 + (np.isfinite(knees).sum() > 1)]
    fits = ecot.threaded(lambda job: _fit(table, *job), zip(tried, rng.spawn(2), strict=False))
    errors = [error for *_, error in fits]
    choices = (errors[-1] < _ERROR_LEFT_BY_LOGARITHMS * errors[0]).astype(np.intp)
    deviations = _typical_size(table.numbers - np.nanmedian(table.numbers, axis=0))
    is_related = np.choose(choices, errors) < _ERROR_LEFT_BY_A_RELATION * deviations
    numbers = Numbers([fit[:2] for fit in fits[: choices.max() + 1]], choices, is_related)
    return numbers, np.choose(choices, [fit[2] for fit in fits])
