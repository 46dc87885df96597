"""One result as a page. Its size does not grow with the number of rows, and users' text stays text."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.outputs import in_words
from ecot_framework.errors import InputError
from ecot_framework.files.output import atomic, check_target
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse
from ecot_framework.reasons.reason import Reason
from ecot_framework.report.findings_figures import ScoresOfBothSides, captioned_figures
from ecot_framework.report.findings_opening import opening_of
from ecot_framework.report.provenance import Provenance
from ecot_framework.report.reasons import image_of, marked, strip_of
from ecot_framework.report.rendering import render
from ecot_framework.report.tables import printable

# The page shows at most this many rows. Where there are no reasons, it shows so many of the user's columns.
MOST_ROWS = 100
_MOST_COLUMNS = 30
_MOST_CHARACTERS = 160
# If no row is reported, the page shows this many of the strongest.
_ROWS_IF_NONE_REPORTED = 5
_MOST_GROUPS = 30


@attrs.frozen(eq=False, kw_only=True)
class Entry:
    """One row or cluster on the page.

    Attributes:
        position: Its position in the result.
        name: What the user calls it.
        reasons: Its reasons, from the strongest.
        content: Its text or its image, or None.
        cells: Its first columns as text, for a page that has no reasons.
    """

    position: int
    name: Any
    reasons: Sequence[Reason]
    content: Any
    cells: Mapping[str, str]


@attrs.frozen(eq=False)
class PageContent:
    """What the page of one result shows.

    Attributes:
        result: The `Result`.
        facts: The lines of its summary, by their titles.
        scores: Those of its calibration and test rows, or None if one score does not rank them all.
        entries: The rows to show, from the strongest.
        why_no_reasons: Why they have no reasons, or None.
        provenance: Where the result comes from. One from an earlier release does not say.
    """

    result: Any
    facts: Mapping[str, str]
    scores: ScoresOfBothSides | None
    entries: Sequence[Entry]
    why_no_reasons: str | None
    provenance: Provenance | None


def _cell_text(value: object) -> str:
    """Return a value as one short line. A missing value is blank."""
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        # A large number may be an id or a time, which rounding would spoil.
        digits = 6 if abs(float(value)) < 1e6 else 15
        return "" if np.isnan(value) else f"{value:.{digits}g}"
    text = printable(value)
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 3] + "..."


def strongest(p_values: Array, scores: Array, count: int) -> Array:
    """Return the positions of the `count` strongest rows, in order: by p-value, and among equal p-values by score."""
    # A partition finds the few rows that need sorting.
    largest_p_value = np.partition(p_values, count - 1)[count - 1] if len(p_values) > count else np.inf
    candidates = np.flatnonzero(p_values <= largest_p_value)
    order = np.lexsort([-scores[candidates], p_values[candidates]])
    return candidates[order[:count]]


@attrs.frozen(eq=False)
class Cells(Mapping[int, Mapping[str, str]]):
    """A copy of the first columns of a few test rows. `cells[position]` is that row as text, by column name.

    The values are turned into text only when they are looked up, since most results never get a page.
    """

    _positions: list[int]
    _names: list[str]
    _rows: Rows

    @classmethod
    def of(cls, rows: Rows, positions: Array) -> "Cells":
        """From the rows that stand at these positions: a frame, a matrix or texts. Images give no columns."""
        if is_frame(rows):
            frame: Rows = rows.iloc[:, :_MOST_COLUMNS]
            return cls(positions.tolist(), [str(name) for name in frame.columns], frame)
        chosen = rows
        if chosen.ndim == 1:
            texts = np.array([_cell_text(text) for text in chosen], object)
            return cls(positions.tolist(), ["text"], texts[:, None])
        if chosen.ndim > 2:
            return cls(positions.tolist(), [], np.empty((len(chosen), 0)))
        first_columns = chosen[:, :_MOST_COLUMNS]
        matrix = first_columns.toarray() if is_sparse(first_columns) else first_columns.copy()
        return cls(positions.tolist(), [str(number) for number in range(matrix.shape[1])], matrix)

    def __getitem__(self, position: int) -> Mapping[str, str]:
        if position not in self._positions:
            raise KeyError(position)
        row = self._positions.index(position)
        # A frame is read cell by cell, because taking a whole row would give all its values one type.
        table = self._rows.iloc if is_frame(self._rows) else self._rows
        return {_cell_text(name): _cell_text(table[row, column]) for column, name in enumerate(self._names)}

    def __iter__(self) -> Iterator[int]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)


def positions_to_show(result: Any) -> Array:
    """Return the reported rows from the strongest, or a few of the strongest rows if none is reported."""
    if result.rejected.any():
        positions = np.flatnonzero(result.rejected)
    else:
        positions = strongest(result.p_values, result.scores, _ROWS_IF_NONE_REPORTED)
    order = np.argsort(result.ranks[positions])
    return positions[order[:MOST_ROWS]]


def _as_shown(entry: Entry, result: Any) -> dict[str, Any]:
    """An entry in the form that the template reads."""
    is_an_image = isinstance(entry.content, np.ndarray)
    words = [reason.value for reason in entry.reasons if reason.kind == "word"]
    return {
        "rank": int(result.ranks[entry.position]),
        "name": _cell_text(entry.name),
        "group": None if result.groups is None else _cell_text(result.groups[entry.position]),
        "p_value": f"{result.p_values[entry.position]:.2g}",
        "reasons": [(printable(reason.what), printable(reason.against), strip_of(reason)) for reason in entry.reasons],
        "image": image_of(entry.content, entry.reasons) if is_an_image else None,
        "text": marked(entry.content, words) if isinstance(entry.content, str) else None,
        "cells": entry.cells,
        "outputs": {
            printable(name): _cell_text(in_words(values[entry.position], 4)) for name, values in result.outputs.items()
        },
    }


def _by_group(result: Any) -> list[tuple[str, int, int, int]]:
    if result.groups is None:
        return []
    table = result.by_group().sort_values("rejected", ascending=False, kind="stable")[:_MOST_GROUPS]
    return [(_cell_text(line.Index), line.rejected, line.test, line.calibration) for line in table.itertuples()]


def as_html(content: PageContent, *, whole_page: bool = False) -> str:
    """Return the content as HTML: a fragment for a notebook, or with `whole_page` a document."""
    result = content.result
    entries = [_as_shown(entry, result) for entry in content.entries]
    return render(
        "findings.html.j2",
        content=content,
        facts=content.facts,
        result=result,
        plan=result.plan,
        n_reported=int(result.rejected.sum()),
        opening=opening_of(content),
        entries=entries,
        has_strips=any(strip and "low" in strip for entry in entries for _, _, strip in entry["reasons"]),
        has_shares=any(strip and "share" in strip for entry in entries for _, _, strip in entry["reasons"]),
        by_group=_by_group(result),
        figures=captioned_figures(result, content.scores),
        closing=content.provenance.lines(result.plan) if content.provenance else {},
        whole_page=whole_page,
    )


def write_page(content: PageContent, target: Path) -> None:
    """Write the page to the file `target`. If that fails, the file is left as it was."""
    check_target(target, ())
    page = as_html(content, whole_page=True)
    try:
        with atomic(target) as path:
            path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. It was left as it was.") from None
