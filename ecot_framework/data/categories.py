"""Give each category one spelling and one type on every side.

The spelling is chosen from the counts over all sides together, so it does not depend on which rows are tested.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ecot_framework.data.spelling import MISSING, category
from ecot_framework.errors import InputError, listed
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd

# A value with its type, since 1, 1.0 and True are equal in Python.
Spelling = tuple[type, Any]
# How often each side has each spelling.
Counts = Mapping[str, Counter[Spelling]]
StayApart = Callable[[list[Spelling], Counts], bool]
_GAP: Spelling = (type(None), None)
# Two spellings with this many rows each cannot fall on different sides by chance.
_COMMON = 12
_FALSE_ALARM = 1e-6


def is_categorical(values: Any) -> bool:
    """Whether a column has pandas' type for categories."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def _plain(value: Any) -> Any:
    """A Python value. A float32 becomes the decimal that it prints as."""
    if isinstance(value, np.floating):
        return float(str(value))
    return value.item() if isinstance(value, np.integer | np.bool_ | np.str_) else value


def levels(values: Any) -> tuple[Array, list[Any]]:
    """Each row's position in the list of a column's distinct values, or -1 where it is missing, and that list."""
    if is_categorical(values):
        codes, distinct = values.cat.codes.to_numpy(), values.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(values)
        except (TypeError, NotImplementedError):  # Lists and dicts cannot be hashed.
            codes, distinct = pd.factorize(pd.Series(list(map(str, values))).where(values.notna().to_numpy()))
    return codes, list(map(_plain, np.asarray(distinct) if distinct.dtype.kind == "f" else distinct.tolist()))


def _in_order(name: object, columns: Mapping[str, Any], spelling: Mapping[Spelling, Any]) -> Any:
    """One list of categories. It is sorted, unless a side declares an order that covers them all."""

    def distinct(values: Iterable[Any]) -> list[Any]:
        return [value for value in dict.fromkeys(values) if value is not np.nan]

    orders = {
        whose: distinct(spelling[type(value), value] for value in levels(values)[1])
        for whose, values in columns.items()
        if is_categorical(values) and values.cat.ordered
    }
    longest = max(orders, key=lambda whose: len(orders[whose]), default="")
    full, every = orders.get(longest, []), distinct(spelling.values())
    for whose, order in orders.items():
        if [value for value in full if value in order] != [value for value in order if value in full]:
            raise InputError(
                f"Column {name!r} orders its categories as {listed(full)} in the {longest} rows, but as "
                f"{listed(order)} in the {whose} rows. Give it one order everywhere."
            )
    if orders and len(full) == len(every):
        return pd.CategoricalDtype(full, ordered=True)
    return pd.CategoricalDtype(sorted(every))


def _has_one_gap(columns: Mapping[str, Any]) -> bool:
    """Whether the missing cells all hold the same object, and not None here and NaN there."""
    gaps = (values[values.isna()] for values in columns.values() if values.dtype == object)
    return len({type(gap) for own in gaps for gap in own}) <= 1


def _are_distinct(spellings: list[Spelling], counts: Counts) -> bool:
    """Whether spellings such as "mW" and "MW" are categories of their own: each is common, and on both sides alike.

    Which side a row is on counts only when chance cannot explain it. A rule that merged whenever one side lacked a
    spelling would give a test row a score that depends on its being a test row.
    """
    from scipy.stats import hypergeom

    if not {kind for kind, _ in spellings} <= {str, _GAP[0]}:
        return False
    null, test = (np.array([counts.get(whose, Counter())[own] for own in spellings]) for whose in ("null", "test"))
    if (null + test).min() < _COMMON:
        return False
    law = hypergeom((null + test).sum(), null + test, test.sum())
    return bool(np.minimum(law.cdf(test), law.sf(test - 1)).min() > _FALSE_ALARM)


def are_on_one_side(spellings: list[Spelling], counts: Counts) -> bool:
    """Whether one side has two of the spellings, so that they cannot be two sources' ways to write one value."""
    texts = [{str(value) for _, value in spellings if side[type(value), value]} for side in counts.values()]
    has_text = any(kind is str for kind, _ in spellings)
    return has_text and any(len(own) > 1 for own in texts)


def _merges(counts: Counts, stay_apart: StayApart) -> list[list[Spelling]]:
    """The groups of spellings that are one category. The missing value and the words for it may be one of them."""
    groups: dict[str, list[Spelling]] = {}
    for spelling in dict.fromkeys(spelling for own in counts.values() for spelling in own):
        key = "" if spelling == _GAP else category(spelling[1])
        groups.setdefault("" if key in MISSING else key, []).append(spelling)
    return [group for group in groups.values() if len(group) > 1 and not stay_apart(group, counts)]


def _counted(codes: Array, distinct: list[Any]) -> Counter[Spelling]:
    gaps, *counts = np.bincount(codes + 1, minlength=len(distinct) + 1).tolist()
    found = Counter({(type(value), value): count for value, count in zip(distinct, counts, strict=True)})
    if gaps:
        found[_GAP] = gaps
    return found


def _respelling(counts: Counts, merges: list[list[Spelling]]) -> dict[Spelling, Any]:
    """What each spelling becomes: the commonest of its group, a whole number if one is among them, or NaN."""
    total: Counter[Spelling] = Counter()
    for own in counts.values():
        total.update(own)
    result = {spelling: spelling[1] for spelling in total if spelling != _GAP}
    for group in merges:
        chosen = min(group, key=lambda each: (each[0] is not int, -total[each], repr(each[1])))[1]
        result |= dict.fromkeys(group, np.nan if chosen is None or category(chosen) in MISSING else chosen)
    kinds = {type(value) for value in result.values() if value is not np.nan}
    if len(kinds) > 1 and not kinds <= {int, float, bool}:  # An encoder cannot sort text among numbers.
        return {own: value if value is np.nan else str(value) for own, value in result.items()}
    return result


def one_spelling(
    name: object, columns: Mapping[str, Any], stay_apart: StayApart = _are_distinct
) -> tuple[dict[str, Any], str]:
    """A column of categories with one type and spelling on every side, and a note if any value had several.

    `stay_apart` says whether values that differ only in their spelling are categories of their own.
    """
    first, *rest = columns.values()
    one_type = all(values.dtype == first.dtype for values in rest)
    if one_type and is_categorical(first):
        # The user has declared one list for all sides, so what it keeps apart stays apart.
        return {whose: values.cat.set_categories(first.cat.categories) for whose, values in columns.items()}, ""
    coded = {whose: levels(values) for whose, values in columns.items()}
    counts = {whose: _counted(*own) for whose, own in coded.items()}
    merges = _merges(counts, stay_apart)
    if one_type and not is_categorical(first) and not merges and _has_one_gap(columns):
        return dict(columns), ""
    spelling = _respelling(counts, merges)
    dtype = _in_order(name, columns, spelling) if any(map(is_categorical, columns.values())) else object
    result = {}
    for whose, (codes, distinct) in coded.items():
        spelt = pd.Series([*(spelling[type(value), value] for value in distinct), np.nan], dtype=object)
        result[whose] = spelt.astype(dtype).iloc[codes]
    shown = [" and ".join("NaN" if own == _GAP else repr(own[1]) for own in group) for group in merges]
    return result, f"one category was made of {listed(shown, 3)}" if merges else ""
