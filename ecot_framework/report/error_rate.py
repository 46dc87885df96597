"""What a comparison calls the error rates that it measures. Its tables, figures and flags take their words from here.

Every summary has the FDR. If some method controls another rate, or has a bound other than alpha, the summary also has
the columns `OWN_COLUMNS`: each method's own rate by name, its estimate with the standard error, and its bound.
"""

from typing import Any

from ecot_framework.registry.entries import FDR

FDR_NAME = FDR.abbreviation
NAME, RATE, RATE_SE, BOUND = OWN_COLUMNS = ("rate_name", "rate", "rate_se", "bound")
_ABOVE = (" above alpha", " above its bound")


def has_own_rates(summary: Any) -> bool:
    """Whether a summary has the columns for each method's own rate. A metric alone may have one of their names."""
    return all(column in summary for column in OWN_COLUMNS)


def column_of(summary: Any) -> str:
    """The column that holds the rate which each method controls."""
    return RATE if has_own_rates(summary) else "fdr"


def title_of(summary: Any) -> str:
    """What to call that column."""
    names = summary[NAME].unique() if has_own_rates(summary) else [FDR_NAME]
    return str(names[0]) if len(names) == 1 else "own error rate"


def flag(rate_name: str, *, bound_is_alpha: bool) -> str:
    """The flag of a method whose rate is significantly above its bound."""
    return rate_name + _ABOVE[0 if bound_is_alpha else 1]


def is_flagged(flags: str) -> bool:
    """Whether a row's flags hold such a one."""
    return any(each.endswith(_ABOVE) for each in flags.split("; "))
