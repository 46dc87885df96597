"""Which rows of a stream are non-null? Run an online rule afresh in each window of `horizon` rows."""

from typing import Any

import numpy as np

from ecot_framework.errors import InputError, PluginError, blamed
from ecot_framework.numerics.arrays import NO_ROWS, Array
from ecot_framework.registry.stream_entries import OnlineRule

# To find out how many rows must stand out, a rule is shown at most so many.
_MOST_TRIED = 100_000


class Windows:
    """The findings of a stream of p-values.

    Attributes:
        is_reported: A byte for each row so far, which is 1 if it has been reported.
    """

    def __init__(self, rule: OnlineRule, alpha: float, horizon: int, n_calibration: int) -> None:
        self.is_reported = bytearray()
        self._rule, self._horizon, self._arguments = rule, horizon, (alpha, horizon, n_calibration)
        self._start_a_window()

    def _start_a_window(self) -> None:
        self._decide: Any = self._rule.start(*self._arguments)
        self._labels: dict[int, bool] = {}
        if self._rule.takes_labels and not callable(getattr(self._decide, "reveal", None)):
            raise PluginError(f"The rule {self._rule.name} takes labels, so `start` must return what has `reveal`.")

    def reveal(self, rows: Array, is_non_null: Array) -> None:
        """Give a rule that takes labels those of its window that it has not had. The rows must have arrived."""
        start = len(self.is_reported) - len(self.is_reported) % self._horizon
        if not self._rule.takes_labels:
            return
        new: dict[int, bool] = {}
        for row, label in zip(rows[rows >= start].tolist(), is_non_null[rows >= start].tolist(), strict=True):
            if (self._labels[row] if row in self._labels else new.setdefault(row, label)) != label:
                raise InputError(f"Row {row} is called both null and non-null. None of this call's labels was taken.")
        self._labels |= new
        if new:
            with blamed(f"The rule {self._rule.name}"):
                self._decide.reveal(np.array(list(new)) - start, np.array(list(new.values())))

    def advance(self, p_values: Array) -> tuple[Array, Array]:
        """Take the next p-values. Return the rows that are reported now, and the row at whose arrival each was."""
        first_new, n_new = len(self.is_reported), len(p_values)
        n_earlier = first_new % self._horizon
        if n_earlier + n_new > self._horizon:
            cuts = range(self._horizon - n_earlier, n_new, self._horizon)
            rows, times = zip(*map(self.advance, np.split(p_values, cuts)), strict=True)
            return np.concatenate(rows), np.concatenate(times)
        answer = self._decide(p_values)
        self.is_reported += bytes(n_new)
        if n_earlier + n_new == self._horizon:
            self._start_a_window()
        if not isinstance(answer, tuple):
            answer = self._from_a_mask(answer, n_earlier, n_new)
        if not len(answer[0]):
            return NO_ROWS, NO_ROWS
        return self._recorded(answer, first_new - n_earlier, first_new)

    def _recorded(self, answer: Any, start_of_window: int, first_new: int) -> tuple[Array, Array]:
        """Check what a rule has reported, and mark it. Return it as positions in the stream, in the order of time."""
        rows, times = (start_of_window + np.asarray(places, np.intp) for places in answer)
        is_in_time = (start_of_window <= rows) & (rows <= times) & (first_new <= times)
        if not is_in_time.all() or times.max() >= len(self.is_reported):
            raise PluginError(f"The rule {self._rule.name} reported a row before it came, or at an earlier call's row.")
        is_reported = np.frombuffer(self.is_reported, bool)
        is_repeated = is_reported[rows].any() or len(np.unique(rows)) < len(rows)
        is_reported[rows] = True
        del is_reported  # The bytes cannot grow while an array points at them.
        if is_repeated:
            raise PluginError(f"The rule {self._rule.name} reported a row twice.")
        order = np.lexsort([rows, times])
        return rows[order], times[order]

    def _from_a_mask(self, answer: Any, n_earlier: int, n_new: int) -> tuple[Array, Array]:
        mask = np.asarray(answer)
        if mask.shape != (n_new,) or mask.dtype != bool:
            raise PluginError(
                f"The rule {self._rule.name} must return True or False for each of the {n_new} new p-values, or a pair "
                "of arrays: the rows that it reports, and when."
            )
        rows = n_earlier + mask.nonzero()[0]
        return rows, rows


def with_labels(windows: Windows, p_values: Array, truth: Array, delay: int = 0, *, of_findings: bool = False) -> Array:
    """The findings of a simulated stream, in which a label comes `delay` rows after its row or its finding."""
    due: list[Array] = [NO_ROWS] * min(delay, len(p_values))
    for row in range(len(p_values)):
        found, _ = windows.advance(p_values[row : row + 1].copy())
        due.append(found if of_findings else np.array([row]))
        windows.reveal(due[row], truth[due[row]])
    return np.frombuffer(windows.is_reported, bool)


def fewest_standing_out(rule: OnlineRule, alpha: float, horizon: int, n_calibration: int) -> int | None:
    """How many rows must score above all calibration rows before a rule reports any, or None if it never does."""
    smallest_p_values = np.full(min(horizon, _MOST_TRIED), 1 / (n_calibration + 1))
    _, times = Windows(rule, alpha, horizon, n_calibration).advance(smallest_p_values)
    return int(times[0]) + 1 if len(times) else None
