"""Type the batches of a stream by the code that types whole files."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.files.column_typing import as_text, type_as
from ecot_framework.files.number_columns import FEWEST, check_units, marks_shown
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.run_columns import FileColumn, RunColumns, TypedSheet, as_arrow_text
from ecot_framework.files.sheets import Sheet, is_text
from ecot_framework.files.values import TextColumn, trimmed
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pc, pd

# Once so many cells of a stream's column have shown how it is written, a cell that is written otherwise is a mistake.
_ENOUGH_SHOWN = 3


class LaterTyping:
    """Types the batches of a stream, each as a further file of the labelled rows' run, which is not changed.

    A column has the kind that it has among the nulls. A few of its cells are kept from batch to batch, so that what
    they have shown of its decimal mark, its sign or its order of day and month holds for the whole input.

    Args:
        run: The typed files of the labelled rows.
        kinds: The `kind_of` each column that is to be typed.
        options: What the user said about decimal marks and dates.
    """

    def __init__(self, run: RunColumns, kinds: Mapping[str, str], options: ReadOptions) -> None:
        self._run, self._kinds, self._options = run, kinds, options
        self._namesakes = {namesakes[0].name: namesakes for namesakes in reversed(run.by_name)}
        self._kept: dict[str, list[str]] = {name: [] for name in kinds}
        self._n_shown = dict.fromkeys(kinds, 0)

    def typed(self, sheet: Sheet, n_rows: int, *, is_whole: bool) -> TypedSheet:
        """Type a batch. It is an `InputError` if the batch leaves a convention unclear, or contradicts another file."""
        faults: dict[int, str] = {}
        typed = TypedSheet(dict(sheet.columns), {}, [], faults=faults)
        settled = {own: attrs.evolve(each, notes=[], is_settled=True) for own, each in self._run.typed.items()}
        run = RunColumns([], settled | {sheet: typed}, is_whole)
        for name, cells in sheet.columns.items():
            if self._kinds[name] == "text":
                typed.columns[name] = as_text(trimmed(cells)) if is_text(cells) else cells
            elif is_text(cells) or pd.api.types.infer_dtype(cells) == "string":
                column = self._without_stray_cells(run, sheet, name, trimmed(as_arrow_text(cells)))
                run.by_name.append([*self._namesakes.get(name, ()), column])
            elif name in self._namesakes:
                check_units(run, self._namesakes[name])
        typed.marks = marks_shown(run, sheet)
        # JSON has numbers of its own, with a point.
        options = self._options if sheet.grid else attrs.evolve(self._options, decimal=".")
        for namesakes in run.by_name:
            name = namesakes[-1].name
            type_as(self._kinds[name], run, namesakes, options)
            if self._kinds[name] == "number" and len(self._kept[name]) < FEWEST:
                check_units(run, namesakes)
        is_good = ~np.isin(np.arange(n_rows), list(faults))
        for *_, column in run.by_name:
            typed.columns[column.name] = typed.columns[column.name][:n_rows]
            self._keep_cells(column, is_good)
        return typed

    def _without_stray_cells(self, run: RunColumns, sheet: Sheet, name: str, written: Any) -> FileColumn:
        """A batch's cells and then the kept ones. Any that is not written as most of the others are makes a bad row."""
        kind, kept, n_rows = self._kinds[name], self._kept[name], len(written)
        written = pa.chunked_array([*written.chunks, pa.array(kept, written.type)])
        column = FileColumn(sheet, name, TextColumn.of(written))
        if kind == "number" and column.text.marks and len(column.text.sign) <= 1:
            return column
        is_settled = self._n_shown[name] >= _ENOUGH_SHOWN
        masks = column.text.spellings(kind)
        fits = max(masks, key=lambda mask: (is_settled and mask[n_rows:].all(), mask.sum()))
        is_stray = ~fits & np.asarray(pc.is_valid(column.text.cells))
        if not is_stray.any():
            return column
        run.refuse(column, np.flatnonzero(is_stray).tolist(), f"is not a {kind} like the rest of the column", "")
        return FileColumn(sheet, name, TextColumn.of(pc.if_else(is_stray, "", written)))

    def _keep_cells(self, column: FileColumn, is_good: Array) -> None:
        """Keep a column's first few cells, and the first few that can be read in only one way."""
        name, text, kept = column.name, column.text, self._kept[column.name]
        if self._n_shown[name] >= _ENOUGH_SHOWN and len(kept) >= FEWEST:
            return
        is_usable = is_good & np.asarray(pc.is_valid(text.cells))[: len(is_good)]
        shows = is_usable & text.has_one_reading(self._kinds[name])[: len(is_good)]
        showing = np.flatnonzero(shows)[: max(0, _ENOUGH_SHOWN - self._n_shown[name])]
        rows = np.union1d(showing, np.flatnonzero(is_usable)[: max(0, FEWEST - len(kept))])
        kept += text.written.take(rows).to_pylist()
        self._n_shown[name] += len(showing)
