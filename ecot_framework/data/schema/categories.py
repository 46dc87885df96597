"""Give each category one spelling and one type on every side.

The spelling is chosen from the counts over all sides together, so it does not depend on which rows are tested.
Here `columns` is one column of the tables: a dict from each side to its Series.
"""

import datetime
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.spelling import MISSING, category, is_a_code
from ecot_framework.errors import BadRows, InputError, listed
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd

# A value with its type, since 1, 1.0 and True are equal in Python.
Spelling = tuple[type, Any]
# How often each side has each spelling.
Counts = Mapping[str, Counter[Spelling]]
# Says whether some spellings of one value are to be kept as different categories.
StayApart = Callable[[list[Spelling], Counts], bool]
_MISSING_CELL: Spelling = (type(None), None)
# Two spellings with this many rows each cannot fall on different sides by chance.
_COMMON = 12
_FALSE_ALARM = 1e-6


def is_categorical(column: Any) -> bool:
    """Whether a column has pandas' type for categories."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def categorical_as_in(model: Any, rows: Any) -> Any:
    """Make those columns of a table categorical that are so in `model`, with their values in the order of the rows.

    Tables that list other categories lose that type when they are joined, and a stream comes as many such tables.
    """
    rows = rows.copy()
    for name in (name for name in model if is_categorical(model[name])):
        codes, categories = pd.factorize(rows[name].to_numpy(object))
        rows[name] = pd.Categorical.from_codes(codes, pd.Index(categories, object))
    return rows


def _plain(value: Any) -> Any:
    """A Python value. A float32 becomes the decimal that it prints as."""
    if isinstance(value, np.floating):
        return float(str(value))
    return value.item() if isinstance(value, np.integer | np.bool_ | np.str_) else value


def levels(column: Any) -> tuple[Array, list[Any]]:
    """Number a column's distinct values.

    Returns:
        For each row the number of its value, or -1 where it is missing; and the distinct values as Python objects.
    """
    if is_categorical(column):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):  # Lists and dicts cannot be hashed.
            as_text = pd.Series(list(map(str, column))).where(column.notna().to_numpy())
            codes, distinct = pd.factorize(as_text)
    # `tolist` would turn a float32 into a float64 with other digits.
    values = np.asarray(distinct) if distinct.dtype.kind == "f" else distinct.tolist()
    return codes, list(map(_plain, values))


def holds_only_words(column: Any) -> bool:
    """Whether a column has values, and each is a text that spells no number."""
    _, distinct = levels(column)
    return bool(distinct) and all(isinstance(value, str) and not is_a_code(value) for value in distinct)


def refuse_quantities(column: Any, side: str) -> None:
    """Refuse the rows that have a number or a time in a column of words. Each would pass for a new category."""
    if pd.api.types.infer_dtype(column) in ("string", "empty"):
        return
    codes, distinct = levels(column)
    strays = [k for k, value in enumerate(distinct) if isinstance(value, Number | datetime.date | datetime.timedelta)]
    if len(rows := np.flatnonzero(np.isin(codes, strays))):
        example = distinct[codes[rows[0]]]
        fault = f"Column {column.name!r} is text in the null rows, but the {side} rows have {example!s:.60}{{at}}."
        raise BadRows(f"{fault} Give it one type everywhere.", rows)


def _distinct(values: Iterable[Any]) -> list[Any]:
    return [value for value in dict.fromkeys(values) if value is not np.nan]


def _categorical_type(name: object, columns: Mapping[str, Any], respelling: Mapping[Spelling, Any]) -> Any:
    """One type for all sides. Its categories are sorted, unless a side declares an order that covers them all."""
    orders = {}
    for side, column in columns.items():
        if is_categorical(column) and column.cat.ordered:
            _, declared = levels(column)
            orders[side] = _distinct(respelling[type(value), value] for value in declared)
    longest_side = max(orders, key=lambda side: len(orders[side]), default="")
    longest = orders.get(longest_side, [])
    for side, order in orders.items():
        if [value for value in longest if value in order] != [value for value in order if value in longest]:
            raise InputError(
                f"Column {name!r} orders its categories as {listed(longest)} in the {longest_side} rows, but as "
                f"{listed(order)} in the {side} rows. Give it one order everywhere."
            )
    categories = _distinct(respelling.values())
    if orders and len(longest) == len(categories):
        return pd.CategoricalDtype(longest, ordered=True)
    return pd.CategoricalDtype(sorted(categories))


def _missing_cells_are_alike(columns: Mapping[str, Any]) -> bool:
    """Whether the missing cells all hold the same object, and not None here and NaN there."""
    missing_types: set[type] = set()
    for column in columns.values():
        if column.dtype == object:
            missing_types.update(map(type, column[column.isna()]))
    return len(missing_types) <= 1


def _are_common_on_both_sides(spellings: list[Spelling], counts: Counts) -> bool:
    """Whether spellings such as "mW" and "MW" are different categories: each is common, and on both sides alike.

    Which side a row is on counts only when chance cannot explain it. A rule that merged whenever one side lacked a
    spelling would give a test row a score that depends on its being a test row.
    """
    from scipy.stats import hypergeom

    if not all(value_type in (str, type(None)) for value_type, _ in spellings):
        return False
    in_null = np.array([counts.get("null", Counter())[spelling] for spelling in spellings])
    in_test = np.array([counts.get("test", Counter())[spelling] for spelling in spellings])
    in_both = in_null + in_test
    if in_both.min() < _COMMON:
        return False
    by_chance = hypergeom(in_both.sum(), in_both, in_test.sum())
    tail_probabilities = np.minimum(by_chance.cdf(in_test), by_chance.sf(in_test - 1))
    return bool(tail_probabilities.min() > _FALSE_ALARM)


def are_on_one_side(spellings: list[Spelling], counts: Counts) -> bool:
    """Whether one side has two of the spellings, so that they cannot be two sources' ways to write one value."""
    if not any(value_type is str for value_type, _ in spellings):
        return False
    for side_counts in counts.values():
        texts = {str(value) for value_type, value in spellings if side_counts[value_type, value]}
        if len(texts) > 1:
            return True
    return False


def _total(counts: Counts) -> Counter[Spelling]:
    """The counts of all sides together. A category that is declared and never occurs is among them."""
    total: Counter[Spelling] = Counter()
    for side_counts in counts.values():
        total.update(side_counts)
    return total


def _merges(counts: Counts, stay_apart: StayApart) -> list[list[Spelling]]:
    """The sets of spellings that are one category. The missing value and the words for it may be one such set."""
    by_category: dict[str, list[Spelling]] = {}
    for spelling in _total(counts):
        key = "" if spelling == _MISSING_CELL else category(spelling[1])
        by_category.setdefault("" if key in MISSING else key, []).append(spelling)
    return [spellings for spellings in by_category.values() if len(spellings) > 1 and not stay_apart(spellings, counts)]


def _count_spellings(codes: Array, distinct: list[Any]) -> Counter[Spelling]:
    n_missing, *n_rows = np.bincount(codes + 1, minlength=len(distinct) + 1).tolist()
    counts = Counter({(type(value), value): count for value, count in zip(distinct, n_rows, strict=True)})
    if n_missing:
        counts[_MISSING_CELL] = n_missing
    return counts


def _respelling(counts: Counts, merges: list[list[Spelling]]) -> dict[Spelling, Any]:
    """What each spelling becomes: a whole number if it is merged with one, or else the commonest spelling, or NaN."""
    total = _total(counts)

    def preference(spelling: Spelling) -> tuple[bool, int, str]:
        value_type, value = spelling
        return value_type is not int, -total[spelling], repr(value)

    respelling = {spelling: spelling[1] for spelling in total if spelling != _MISSING_CELL}
    for spellings in merges:
        _, chosen = min(spellings, key=preference)
        means_missing = chosen is None or category(chosen) in MISSING
        respelling |= dict.fromkeys(spellings, np.nan if means_missing else chosen)
    types = {type(value) for value in respelling.values() if value is not np.nan}
    if len(types) > 1 and not types <= {int, float, bool}:  # An encoder cannot sort text among numbers.
        return {spelling: value if value is np.nan else str(value) for spelling, value in respelling.items()}
    return respelling


def _describe_merge(spellings: list[Spelling]) -> str:
    return " and ".join("NaN" if spelling == _MISSING_CELL else repr(spelling[1]) for spelling in spellings)


def _describe(merges: list[list[Spelling]]) -> str:
    return f"one category was made of {listed(map(_describe_merge, merges), 3)}" if merges else ""


@attrs.frozen(eq=False)
class Categories:
    """How a column of categories is read.

    Attributes:
        respelling: What each known spelling becomes. It is None if all rows are spelt alike already.
        dtype: The type that the column gets. With None and a `respelling`, it is categorical and takes any value.
        change: A phrase that tells which spellings were merged, which is empty if none were.
        by_category: For later rows, what any other spelling of a known category becomes. "" stands for a missing value.
    """

    respelling: Mapping[Spelling, Any] | None
    dtype: Any = None
    change: str = ""
    by_category: Mapping[str, Any] = attrs.field(factory=dict)
    kind = "text"

    @classmethod
    def learn(
        cls, name: object, columns: Mapping[str, Any], stay_apart: StayApart = _are_common_on_both_sides
    ) -> "Categories":
        """Find one type for a column, and one spelling for each of its values, on every side.

        Args:
            name: What the column is called in messages.
            columns: Each side's Series.
            stay_apart: Says whether values that differ only in their spelling are different categories.
        """
        first, *others = columns.values()
        has_one_type = all(column.dtype == first.dtype for column in others)
        if has_one_type and is_categorical(first):
            # The user has declared one list for all sides, so what it keeps apart stays apart.
            return cls(None, first.dtype)
        counts = {side: _count_spellings(*levels(column)) for side, column in columns.items()}
        merges = _merges(counts, stay_apart)
        if has_one_type and not merges and _missing_cells_are_alike(columns):
            return cls(None)
        respelling = _respelling(counts, merges)
        dtype = _categorical_type(name, columns, respelling) if any(map(is_categorical, columns.values())) else object
        return cls(respelling, dtype, _describe(merges))

    def for_later_rows(self, training: Any, *, restores_ties: bool) -> "Categories":
        """The spellings of the `training` rows alone."""
        counts = {"null": _count_spellings(*levels(training))}
        is_declared = self.respelling is None and self.dtype is not None
        merges = [] if is_declared else _merges(counts, _are_common_on_both_sides)
        respelling = _respelling(counts, merges)
        rarest_first = [spelling for spelling, _ in counts["null"].most_common()[::-1] if spelling != _MISSING_CELL]
        by_category = {category(spelling[1]): respelling[spelling] for spelling in rarest_first}
        words_for_missing = [value for key, value in by_category.items() if key in MISSING]
        if counts["null"][_MISSING_CELL] or words_for_missing:
            missing = np.nan if counts["null"][_MISSING_CELL] else by_category.get("", words_for_missing[-1])
            by_category = dict.fromkeys(MISSING, missing) | by_category | {"": missing}
        return Categories(respelling, None, _describe(merges), by_category)

    def apply(self, column: Any, side: str) -> Any:
        """Read a Series."""
        if self.respelling is None:
            return column if self.dtype is None else column.cat.set_categories(self.dtype.categories)
        codes, distinct = levels(column)
        values = []
        for value in distinct:
            spelling = type(value), value
            values.append(self.respelling[spelling] if spelling in self.respelling else self._unknown(value))
        # The code -1 of a missing cell picks the value at the end.
        cells = pd.Series([*values, self.by_category.get("", np.nan)], dtype=object)
        if self.dtype is not None:
            return cells.astype(self.dtype).iloc[codes]
        new_codes, categories = pd.factorize(cells.to_numpy())
        return pd.Categorical.from_codes(new_codes[codes], pd.Index(categories, object), validate=False)

    def _unknown(self, value: Any) -> Any:
        return self.by_category.get(category(value), value)
