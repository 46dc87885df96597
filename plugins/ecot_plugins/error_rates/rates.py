"""The error rates themselves: what each says, and the loss of one run whose mean it is."""

from fractions import Fraction
from numbers import Integral, Real

import ecot_framework as ecot


def as_typed(share: float) -> Fraction:
    """A share as the decimal or the simple fraction that was meant, so that 0.3 of 10 rows is exactly 3."""
    return Fraction(float(share)).limit_denominator(10**6)


def _n_false(result: ecot.Result, truth: ecot.Array) -> int:
    return int((result.rejected & ~truth).sum())


def _any_false(result: ecot.Result, truth: ecot.Array) -> float:
    return float(_n_false(result, truth) >= 1)


def _k_or_more_false(result: ecot.Result, truth: ecot.Array, *, k: int) -> float:
    return float(_n_false(result, truth) >= k)


def _share_exceeded(result: ecot.Result, truth: ecot.Array, *, share: float) -> float:
    return float(_n_false(result, truth) > as_typed(share) * int(result.rejected.sum()))


def _share_of_nulls_reported(result: ecot.Result, truth: ecot.Array) -> float:
    return _n_false(result, truth) / max(1, int((~truth).sum()))


def _objection_to_k(k: object) -> str | None:
    is_valid = isinstance(k, Integral) and not isinstance(k, bool) and int(k) >= 1
    return None if is_valid else "k must be a whole number of at least 1"


def _objection_to_share(share: object) -> str | None:
    is_valid = isinstance(share, Real) and not isinstance(share, bool) and 0 <= float(share) < 1
    return None if is_valid else "share must be a number from 0 to below 1, such as 0.2"


FWER = ecot.ErrorRate(name="fwer", abbreviation="FWER", statement="the chance of any false finding", loss=_any_false)
K_FWER = ecot.ErrorRate(
    name="k-fwer",
    abbreviation="{k}-FWER",
    statement="the chance of {k} or more false findings",
    loss=_k_or_more_false,
    refuses=_objection_to_k,
    examples=[{"k": 2}, {"k": 7}],
)
FDX = ecot.ErrorRate(
    name="fdx",
    abbreviation="FDX({share})",
    statement="the chance that a share of more than {share} of the findings is false",
    loss=_share_exceeded,
    refuses=_objection_to_share,
    examples=[{"share": 0.2}],
)
FPR = ecot.ErrorRate(
    name="fpr",
    abbreviation="FPR",
    statement="the chance that a given null row is reported",
    loss=_share_of_nulls_reported,
    is_for_each_row=True,
)
