"""Refit a monitor's score between windows, from the latest rows before them.

A fit is a function of the `Fitter` and of those rows alone. Which rows they are, and when it is made, follows from
their positions. So it depends on no calibration row, no p-value, no finding and no label that was revealed.
"""

import math
import warnings

import attrs
import numpy as np

from ecot_framework.api.fixed_score import Fit, Fitter
from ecot_framework.api.streams.kept_rows import KeptRows
from ecot_framework.errors import EcotError, EcotNote, PluginError, warn
from ecot_framework.numerics.arrays import Array, Rows, stack, take
from ecot_framework.numerics.compute import on_cores
from ecot_framework.numerics.running_ranks import p_values_among

_FEWEST_BETWEEN_FITS = 400
# Each fit scores all calibration nulls, so that is done for at most so many of them for each row of the stream.
_NULLS_FOR_A_ROW = 4
# Beside the first fit, the latest ones are kept for the reasons.
_FITS_KEPT = 2
_ROWS_CHECKED = 64


@attrs.frozen(eq=False)
class Calibrated:
    """A fit, and its scores for the calibration nulls in rising order."""

    fit: Fit
    calibration: Array


class Learning:
    """The fits of a score that learns.

    Args:
        fitter: Makes them.
        first: The fit that has seen no row of the stream.
        calibration_rows: The calibration nulls, which each fit scores once it is made.
        kept: The monitor's rows.
        horizon: The number of rows in a window.
        n_jobs: The cores on which a fit runs.

    Attributes:
        period: The number of rows from one fit to the next, which is a whole number of windows.
        n_earlier: The most rows that a fit learns from.
    """

    def __init__(
        self,
        fitter: Fitter,
        first: Calibrated,
        calibration_rows: Rows,
        kept: KeptRows,
        horizon: int,
        n_jobs: int | None,
    ) -> None:
        fewest = max(_FEWEST_BETWEEN_FITS, len(first.calibration) / _NULLS_FOR_A_ROW)
        self.period = horizon * math.ceil(fewest / horizon)
        self._fitter, self._calibration_rows, self._kept, self._n_jobs = fitter, calibration_rows, kept, n_jobs
        self.n_earlier, self._fits = kept.size, {0: first}
        self._checked = np.arange(min(len(first.calibration), _ROWS_CHECKED))
        self._as_at_first = first.fit.score(take(calibration_rows, self._checked))

    def start_of_fit(self, position: int) -> int:
        """The first row that is served by the same fit as the row at a position."""
        return position - position % self.period

    def needs_rows_from(self, n_rows: int) -> int:
        """The first of the rows that a later fit may learn from, after so many have come."""
        start = self.start_of_fit(n_rows)
        return (n_rows if start in self._fits else start) - self.n_earlier

    def fit_at(self, position: int) -> Fit:
        """The fit that served a row, or if that is no longer kept, the latest."""
        return self._fits.get(self.start_of_fit(position), self._fits[max(self._fits)]).fit

    def caught_up(self, position: int) -> Fit:
        """The fit for the next row, at this position. It is made now if the earlier scores came from a record."""
        if (start := self.start_of_fit(position)) not in self._fits:
            self._fits[start] = self._refitted(self._kept.at(np.arange(max(0, start - self.n_earlier), start)), start)
        return self._fits[start].fit

    def scored(self, first: int, rows: Rows, first_scores: Array) -> tuple[Array, Array]:
        """The scores and p-values of the rows from the position `first` on. If that fails, nothing has changed."""
        end, fits = first + len(first_scores), dict(self._fits)
        scores, p_values = first_scores.copy(), np.empty(len(first_scores))
        for start in range(self.start_of_fit(first), end, self.period):
            if start not in fits:
                oldest = max(0, start - self.n_earlier)
                of_this_call = take(rows, np.arange(max(oldest, first), max(start, first)) - first)
                fits[start] = self._refitted(
                    stack(self._kept.at(np.arange(oldest, min(start, first))), of_this_call), start
                )
                fits = {each: fits[each] for each in (0, *sorted(fits)[-_FITS_KEPT:])}
            places = np.arange(max(start, first), min(start + self.period, end)) - first
            if fits[start] is not fits[0]:
                scores[places] = fits[start].fit.score(take(rows, places))
            p_values[places] = p_values_among(fits[start].calibration, scores[places])
        self._fits = fits
        return scores, p_values

    def _refitted(self, earlier: Rows, start: int) -> Calibrated:
        """A builder that fits one shared model in place would change the alarm's score too, and void its guarantee."""
        refitted, first = self._fit_or_first(earlier, start), self._fits[0].fit
        if not np.allclose(first.score(take(self._calibration_rows, self._checked)), self._as_at_first, 1e-4, 1e-4):
            raise PluginError(
                f"A refit of {self._fitter.builder.label} has changed its first score, which the alarm keeps. Let each "
                "call fit a model of its own, as sklearn.base.clone gives one."
            )
        return refitted

    def _fit_or_first(self, earlier: Rows, start: int) -> Calibrated:
        """A fit that fails would fail again at each later call, and so stop the stream for good."""
        fitter, every_row = self._fitter, np.arange(len(self._fits[0].calibration))
        try:
            # The notes on how rows are read were given with the first fit.
            with on_cores(self._n_jobs), warnings.catch_warnings(action="ignore", category=EcotNote):
                # The training rows come first, since a score may only look up an earlier row, whatever its batch.
                fit = fitter.fit(fitter.joined(earlier), examples=fitter.joined(fitter.training, earlier))
                if fit is not None:
                    return Calibrated(fit, np.sort(fit.score(take(self._calibration_rows, every_row))))
        except EcotError as error:
            warn(f"The refit after {start:,} rows failed, so the first score serves the next {self.period:,}. {error}")
        return self._fits[0]
