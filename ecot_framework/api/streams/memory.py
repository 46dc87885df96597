"""What a monitor does with the rows themselves: it keeps some, learns from them, and explains its answers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecot_framework.api.first_fit import FirstFit
from ecot_framework.api.fixed_score import Fit
from ecot_framework.api.streams.kept_rows import KeptRows
from ecot_framework.api.streams.learning import Calibrated, Learning
from ecot_framework.data.schema.objects import are_objects
from ecot_framework.numerics.arrays import Array, is_frame, take
from ecot_framework.reasons.later_rows import LaterReasons
from ecot_framework.reasons.moved import Moved, moved_columns
from ecot_framework.reasons.reason import Reason


class Memory:
    """The rows and the fits of one monitor.

    Attributes:
        kept: The latest rows, and the latest of those that were reported, may yet be, or led to an alarm.
        learning: The refits, if the score learns.
        has_columns: Whether the rows have columns or words, which objects for an embedding do not.
    """

    def __init__(self, first: FirstFit, horizon: int, n_jobs: int | None, *, learn: bool) -> None:
        fitter, nulls = first.fitter, first.nulls
        self.kept, self.learning, self._first, self._nulls = KeptRows(nulls), None, first.fit, nulls
        self._of_the_last_fit: tuple[Fit, LaterReasons] | None = None
        self.has_columns = not are_objects(nulls)
        if learn and first.fit.learns:
            rows = take(nulls, first.calibration[first.calibration < nulls.shape[0]])
            calibrated = Calibrated(first.fit, np.sort(first.fixed.calibration))
            self.learning = Learning(fitter, calibrated, rows, self.kept, horizon, n_jobs)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_of_the_last_fit": None}

    def _reasons_by(self, fit: Fit) -> LaterReasons:
        """It is kept for the next call, since to make it encodes all nulls."""
        if self._of_the_last_fit is None or self._of_the_last_fit[0] is not fit:
            encoding = fit.encoding
            encode = encoding.encode if encoding.labels is not None and is_frame(self._nulls) else None
            self._of_the_last_fit = fit, LaterReasons(self._nulls, encoding.uses, encode, encoding.labels or [])
        return self._of_the_last_fit[1]

    def drop_rows(
        self, n_rows: int, is_reported: Array, may_be_reported: Array, alarms: Sequence[tuple[int, int]]
    ) -> None:
        """Drop what is no longer needed after so many rows. The masks are of `kept.positions`."""
        positions = self.kept.positions
        began, ended = np.reshape(alarms[-self.kept.size :], (-1, 2)).T
        # A row is in an alarm's stretch if more stretches have begun by then than have ended before it.
        led_to_an_alarm = np.searchsorted(began, positions, "right") > np.searchsorted(ended, positions)
        before = self.learning.needs_rows_from(n_rows) if self.learning else n_rows - self.kept.size
        self.kept.drop(before, is_reported, may_be_reported, led_to_an_alarm)

    def reasons(self, positions: Array, top: int) -> list[list[Reason]]:
        """Up to `top` reasons for each of some rows that are kept."""
        fits = [self.learning.fit_at(position) if self.learning else self._first for position in positions.tolist()]
        found: dict[int, list[Reason]] = {}
        for fit in dict.fromkeys(fits):
            places = np.flatnonzero([each is fit for each in fits])
            reasons = self._reasons_by(fit).of(self.kept.at(positions[places]), fit.score, fit.suggests, top)
            found.update(zip(places.tolist(), reasons, strict=True))
        return [found[place] for place in range(len(positions))]

    def moved(self, began: int, at: int) -> list[Moved]:
        """The columns that have moved in the rows from a change to its alarm, if those are still kept."""
        positions = np.arange(max(began, at + 1 - self.kept.size), at + 1)
        if not self.has_columns or not self.kept.has(positions).all():
            return []
        return moved_columns(self.kept.at(positions), self._nulls, self._first.encoding.uses)
