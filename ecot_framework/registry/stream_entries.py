"""The two steps of a monitor that a plugin can supply: the rule for findings, and the bet behind the alarm."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import attrs

from ecot_framework.errors import PluginError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.registry.entries import FDR, ErrorRate

RUNNING_RANKS, FIXED_CALIBRATION = "running-ranks", "fixed-calibration"


@attrs.frozen(kw_only=True, slots=False)
class OnlineRule:
    """A way from the p-values of a stream to findings. It starts afresh in each window of `horizon` rows.

    Attributes:
        name: What `rule=` asks for.
        start: `start(alpha, horizon, n_calibration)` is called as a window begins, and returns a function. That one is
            given the window's p-values in order, a few at a time, and returns the mask of those that it reports. A rule
            that may report a row later returns two arrays instead: the rows that it reports now, and for each the row
            at whose arrival that was settled. Both count from 0 at the start of the window.
        why: Why it controls its error rate over the window so far, in a sentence.
        needs: "positive-dependence" if its proof needs that, or "p-values" if it holds under any dependence. A monitor
            refuses any other, such as "independence", since its p-values share one calibration set.
        controls: Its error rate, as a name or an `ErrorRate`.
        takes_labels: Whether what `start` returns also has a method `reveal(rows, is_non_null)`. That gets the labels
            which `Monitor.reveal` is given for rows of the window, each once, by their places in the window.
    """

    name: str
    start: Callable[[float, int, int], Callable[[Array], Any]]
    why: str
    needs: str = "positive-dependence"
    controls: str | ErrorRate = FDR.name
    takes_labels: bool = False

    __setstate__ = with_defaults


@attrs.frozen(kw_only=True, slots=False)
class Bet:
    """A bet against "nothing has changed", under which a stream's running ranks are independent and uniform.

    Attributes:
        name: What `bet=` asks for.
        factors: Takes an array of p-values, and gives the factor by which each multiplies the capital. The factor is 0
            or more, and its mean over a uniform p-value is at most 1. With a column of factors for each of several
            bets, the capital is shared equally among them. For a bet that learns from the earlier p-values, give a
            class with `__call__`: each stream gets an instance of its own.
        why: Why its mean is at most 1, in a sentence.
        needs: "running-ranks", or "fixed-calibration" for p-values that rank each row among the calibration nulls
            alone. Those are not uniform, and the factor's mean must be at most 1 given the calibration set, after any
            earlier p-values. `factors` then gets the size of that set: a function as its second argument, and a class
            as the argument of its constructor.
        excess: With "fixed-calibration", the share of the calibration sets for which that mean may be above 1. It is
            taken from `false_alarm`.
    """

    name: str
    factors: Callable[..., Any]
    why: str
    needs: str = RUNNING_RANKS
    excess: float = 0.0

    __setstate__ = with_defaults

    def __attrs_post_init__(self) -> None:
        if self.needs not in (RUNNING_RANKS, FIXED_CALIBRATION):
            raise PluginError(
                f'The bet {self.name} needs {self.needs!r}. Say "{RUNNING_RANKS}" or "{FIXED_CALIBRATION}".'
            )
        if not 0 <= self.excess < 1 or (self.excess and not self.has_fixed_calibration):
            raise PluginError(f'The excess of the bet {self.name} is a chance, and only for "{FIXED_CALIBRATION}".')

    @property
    def has_fixed_calibration(self) -> bool:
        """Whether its p-values rank each row among the calibration nulls alone."""
        return self.needs == FIXED_CALIBRATION

    def for_a_stream(self, n_calibration: int | None = None) -> Callable[[Array], Any]:
        """Return the function that gives the factors of one stream with so many calibration nulls."""
        size = (n_calibration,) if self.has_fixed_calibration else ()
        if isinstance(self.factors, type):
            return cast(Callable[[Array], Any], self.factors(*size))
        return partial(_with_a_size, self.factors, *size) if size else self.factors


def _with_a_size(factors: Callable[..., Any], n_calibration: int | None, p_values: Array) -> Any:
    return factors(p_values, n_calibration)
