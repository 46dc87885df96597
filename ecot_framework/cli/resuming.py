"""Resume `ecot watch` from its state: check that it is the same monitor, and skip the rows that were seen before."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ecot_framework.api.monitor import Monitor, calibration_of, memory_of
from ecot_framework.api.streams.released import changes_to_the_nulls_alone
from ecot_framework.cli.stream_batches import scored
from ecot_framework.cli.terminal import say
from ecot_framework.cli.watching import Watcher
from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import InputError, counted, listed
from ecot_framework.files.run_columns import RunColumns
from ecot_framework.files.stream_layout import StreamRow
from ecot_framework.files.watch_state import Batch, WatchState
from ecot_framework.numerics.arrays import Array

# An input that has so many different rows in the order of an earlier one is that input, and does not do so by chance.
_ROWS_THAT_IDENTIFY = 10
# They are looked for among so many of its rows.
_ROWS_SEARCHED = 200
_AFRESH = "To go on with the guarantee, name a new state file, and give the stream from its start."
Batches = Iterator[list[StreamRow]]


def _if_of_the_first_release(state: WatchState) -> str:
    is_old = state.is_of_the_first_release
    return f" If nothing has changed, the earlier release that wrote it misread rows. {_AFRESH}" if is_old else ""


def refusal(state: WatchState, difference: str) -> InputError:
    """The error for a state that another monitor wrote."""
    return InputError(
        f"{state.path} was written with {difference}. It was left alone. Use the same files and flags as then, or name "
        f"a new state file to start afresh.{_if_of_the_first_release(state)}"
    )


def _as_it_was(name: str, value: Any) -> str:
    if name == "learns":
        return "a score that learns" if value else "a fixed score"
    if name.startswith("--"):
        return f"{name} {value}" if value else f"no {name}"
    return f"other {name}" if name.endswith("nulls") else f"the {name} {value}"


def check_settings(state: WatchState, settings: Mapping[str, Any]) -> None:
    """Refuse a state that was written with other nulls, another method or other flags."""
    stored = state.settings
    changed = [name for name in settings if stored.get(name) != settings[name]]
    if changed:
        raise refusal(state, listed(_as_it_was(name, stored.get(name)) for name in changed))


def _are_close(stored: Array, scores: Array, calibration: Array) -> Array:
    """The last bits of a score may differ between machines."""
    finite = calibration[np.isfinite(calibration)]
    return np.isclose(stored, scores, rtol=1e-12, atol=1e-6 * np.ptp(finite) if len(finite) else 0)


def check_scores(state: WatchState, calibration: Array) -> None:
    """Refuse a state whose method had the same name, but other code."""
    if (
        state.calibration.shape != calibration.shape
        or not _are_close(state.calibration, calibration, calibration).all()
    ):
        raise refusal(state, "a method that gave the nulls other scores, as an edited plugin or another release may")


def restore(watcher: Watcher, state: WatchState) -> None:
    """Go through the recorded rows again without a word, and make the fit that was in force."""
    for batch, n_events in state.batches():
        if len(watcher.take(batch)[1]) != n_events:
            raise refusal(state, "a rule or a bet that gave other answers, as an edited plugin may")
    monitor, memory = watcher.monitor, memory_of(watcher.monitor)
    if not memory or not memory.learning:
        return
    n_rows, learning = monitor.n_rows, memory.learning
    needed = np.arange(max(0, learning.needs_rows_from(n_rows)), n_rows)
    if not memory.kept.has(needed).all():
        raise InputError(f"{state.path} lacks rows that its score has learnt from. It was left alone. {_AFRESH}")
    of_the_window = needed[needed >= n_rows - n_rows % monitor.plan.horizon][-_ROWS_SEARCHED:]
    if len(of_the_window):
        recorded = monitor.scores[of_the_window]
        scores = learning.caught_up(n_rows).score(memory.kept.at(of_the_window))
        if not _are_close(recorded, scores, recorded).all():
            say(
                "Warning: The refit gives the open window's rows other scores than before, as an edited plugin, "
                "another release or another machine may. That window's findings have no guarantee. Later ones do."
            )


class MisreadRows:
    """Finds the scores that the first release recorded for rows which it had misread."""

    def __init__(self, state: WatchState, monitor: Monitor, run: RunColumns) -> None:
        self._state, self._monitor, self._is_old = state, monitor, state.is_of_the_first_release
        self._lines: list[int] = []
        self._n_compared = 0
        self._causes = changes_to_the_nulls_alone(monitor.warnings)
        if any("," in typed.marks and sheet.grid and not sheet.grid.semicolons for sheet, typed in run.typed.items()):
            self._causes.append("It read no decimal comma in a stream with commas between its cells.")

    def compare(self, rows: list[StreamRow], recorded: Array) -> None:
        """Score rows that have come again, and compare that with what is recorded for them."""
        if self._is_old:
            is_right = _are_close(recorded, scored(self._monitor, rows), calibration_of(self._monitor))
            self._lines += [rows[place].line for place in np.flatnonzero(~is_right & ~np.isnan(recorded))]
            self._n_compared += len(rows)

    def tell(self) -> None:
        """Warn of those that were found. If the rows did not come again, warn where that release is known to fail."""
        if self._lines:
            what = f"misread {counted(len(self._lines), 'row')}, the first on line {self._lines[0]}."
        elif self._is_old and self._causes and self._n_compared < self._state.n_rows:
            what = f"may have misread rows. {' '.join(self._causes)}"
        else:
            return
        say(
            f"Warning: The earlier release that wrote {self._state.path} {what} Such scores stay recorded, so the "
            f"alarm and the findings of their windows have no guarantee. {_AFRESH}"
        )


def _repeated_runs(new: Array, recorded: Array) -> Iterator[tuple[int, int]]:
    """Where a run of different values starts among the `new` ones, and where it was `recorded` in just that order."""
    runs = {tuple(new[start : start + _ROWS_THAT_IDENTIFY].tolist()): start for start in range(len(new))}
    runs = {run: start for run, start in runs.items() if len(set(run)) == _ROWS_THAT_IDENTIFY}
    for start in np.flatnonzero(np.isin(recorded, [run[0] for run in runs])).tolist():
        if (run := tuple(recorded[start : start + _ROWS_THAT_IDENTIFY].tolist())) in runs:
            yield runs[run], start


def _repeats_rows(rows: list[StreamRow], recorded: list[Batch], monitor: Monitor, *, has_ids: bool) -> bool:
    """Whether a run of rows was recorded. A file that was saved again has other text, but the same scores and ids."""
    rows = [row for row in rows[:_ROWS_SEARCHED] if not row.is_empty]
    if any(_repeated_runs(np.array([row.checksum for row in rows]), _joined(recorded, "checksums"))):
        return True
    ids = [each for batch in recorded for each in batch.ids or [None] * len(batch.scores)] if has_ids else []
    return any(
        not has_ids or ids[old] is None or loose(ids[old]) == loose(rows[new].cells[-1])
        for new, old in _repeated_runs(scored(monitor, rows), _joined(recorded, "scores"))
    )


def _joined(recorded: list[Batch], field: str) -> Array:
    return np.concatenate([getattr(batch, field) for batch in recorded])


def unseen_rows(
    state: WatchState, batches: Batches, name: str, monitor: Monitor, check: MisreadRows, *, has_ids: bool
) -> tuple[Batches, bool]:
    """The rows of an input that the state has not recorded, and whether those are all its rows.

    An input either starts again where an earlier one did, as a file that has grown does, or holds only new rows.
    The `check` gets the rows that have come again, with their recorded scores.
    """
    recorded = [batch for batch, _ in state.batches()]
    checksums, scores = _joined(recorded, "checksums"), _joined(recorded, "scores")
    starts, last = [batch.first_row for batch in recorded if batch.starts_an_input], len(checksums) - 1
    n_matched = 0
    distinct: set[int] = set()
    matched: list[StreamRow] = []

    def skip_matched(start: int) -> None:
        check.compare(matched, scores[start + n_matched - len(matched) : start + n_matched])
        matched.clear()

    for batch in batches:
        for place, row in enumerate(batch):
            matching = [start for start in starts if checksums[start + n_matched] == row.checksum]
            if row.is_empty and not matching:  # Only the first release recorded empty rows.
                continue
            is_whole_now = last - n_matched not in matching or (np.isnan(scores[last]) and not row.is_cut_off)
            if n_matched and last - n_matched in starts and recorded[-1].is_cut_off and is_whole_now:
                skip_matched(last - n_matched)
                state.forget_last_batch()
                say(f"Row {last + 1:,} was cut off before, and is read again.")
                return itertools.chain([batch[place:]], batches), False
            is_known = len(distinct) >= _ROWS_THAT_IDENTIFY
            if not matching and (is_known or _repeats_rows(batch[place:], recorded, monitor, has_ids=has_ids)):
                raise InputError(
                    f"{name} repeats an earlier input, but differs from it at line {row.line}. Its rows would count "
                    f"twice, so {state.path} was left alone. Send only the rows from {last + 2:,} on, or name a new "
                    f"state file to start afresh. If they are new, pass --all-new.{_if_of_the_first_release(state)}"
                )
            if not matching:
                return itertools.chain([matched + batch[place:]], batches), True
            starts, n_matched = matching, n_matched + 1
            matched.append(row)
            if len(distinct) < _ROWS_THAT_IDENTIFY:
                distinct.add(row.checksum)
            if last + 1 - n_matched in starts:
                skip_matched(last + 1 - n_matched)
                _say_skipped(name, n_matched)
                return itertools.chain([batch[place + 1 :]], batches), False
        if len(distinct) >= _ROWS_THAT_IDENTIFY:
            skip_matched(starts[-1])
    if n_matched:
        skip_matched(starts[-1])
        _say_skipped(name, n_matched)
    return iter([]), False


def _say_skipped(name: str, n_rows: int) -> None:
    say(f"Skipped the first {counted(n_rows, 'row')} of {name}, as seen before. If they are new, pass --all-new.")
