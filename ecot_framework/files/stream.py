"""The way in for a stream: its rows with their values, batch by batch, typed together with the labelled rows' files."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs

from ecot_framework.data.order.embedding import frame_hashes
from ecot_framework.data.schema.encoding import kind_of
from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import InputError, listed
from ecot_framework.files import formats, limits, row_stream
from ecot_framework.files.grid import Ambiguous, Grid
from ecot_framework.files.later_typing import LaterTyping
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.run_columns import RunColumns
from ecot_framework.files.sheets import Sheet, is_a_total, is_text
from ecot_framework.files.stream_layout import StreamLayout, StreamRow, rows_of_a_log
from ecot_framework.files.table import Table, find, name_of, read_run
from ecot_framework.numerics.deferred import pa, pd

# So many rows are held back while they leave a decimal mark or the order of day and month unclear.
_MOST_HELD = 10_000
_BYTES_THAT_SHOW_A_FORMAT = 2**16


def read_labelled(sources: Sequence[str], stream: str, options: ReadOptions) -> tuple[list[Table], RunColumns]:
    """The tables of the labelled rows. A convention that they leave open is settled by a `stream` that is a file."""
    alone = None
    if not all(map(os.path.isfile, [*sources, stream])) or os.path.getsize(stream) > limits.FREE_BYTES:
        return read_run(sources, options, is_whole=False)
    with contextlib.suppress(Ambiguous):
        alone = read_run(sources, options, is_whole=False)
    if alone and not alone[1].has_guessed:
        return alone
    try:
        tables, run = read_run([*sources, stream], options, is_whole=False)
    except InputError as error:
        if alone is None or isinstance(error, Ambiguous):
            raise
        return alone  # The stream has a bad row, which will be named in its turn.
    return tables[:-1], run


class TableStream:
    """One input of rows that come later.

    Args:
        source: Its path, or "-" for standard input.
        run: The typed files of the labelled rows, of which the nulls' is the first.
        features: The nulls, with the columns that are to be typed.
        id_column: A further column, whose cell comes last in each row's `cells`.
        header: The columns that the input has if it names none. By default they are those of the nulls' file.
        options: What the user said about the files.
        tell: Takes a note for the user.
        may_go_on: Whether a later run may resume this one.
    """

    def __init__(
        self,
        source: str,
        run: RunColumns,
        features: Any,
        id_column: str | None,
        header: list[str] | None,
        options: ReadOptions,
        tell: Callable[[str], None],
        *,
        may_go_on: bool = False,
    ) -> None:
        self.name, self._source, self._options, self._tell = name_of(source), source, options, tell
        self._nulls, typed = next(iter(run.typed.items()))
        self._known_text = list(formats.sample_of_text(run.typed))
        # A column that is empty among the nulls may hold anything.
        self._kinds = {name: kind_of(cells) if cells.notna().any() else "text" for name, cells in features.items()}
        self._typing = LaterTyping(run, self._kinds, options)
        self._told: set[str] = set()
        header = header or list(typed.columns)
        by_name = {loose(name): cells for name, cells in typed.columns.items()}

        @functools.cache
        def has_total_as_a_value(column: str) -> bool:
            return any(is_a_total(str(cell)) for cell in by_name.get(loose(column), ()))

        self._layout = StreamLayout(
            name=self.name,
            needed=[*self._kinds, *filter(None, [id_column and (find(id_column, header) or id_column)])],
            header=header,
            with_numbers={loose(name) for name, kind in self._kinds.items() if kind == "number"},
            is_named=self._nulls.has_header,
            has_total_as_a_value=has_total_as_a_value,
            may_go_on=may_go_on,
            options=options,
            tell=lambda note: tell(f"{self.name}: {note}"),
        )

    @property
    def header(self) -> list[str]:
        """The columns under the latest header."""
        return self._layout.header

    def batches(self) -> Iterator[list[StreamRow]]:
        """The rows in the batches in which they arrive. Each has its values or a fault."""
        chunks = row_stream.chunks(self._source, self.name, len(self.header))
        first, chunks = row_stream.peek(chunks, _BYTES_THAT_SHOW_A_FORMAT if os.path.isfile(self._source) else 1)
        if not self._nulls.is_a_log and formats.must_be_read_whole(first):
            yield self._whole_table(limits.joined(self.name, chunks))
            return
        held: list[StreamRow] = []
        n_tried, lines = 0, row_stream.lines(chunks, self._options.encoding, self._known_text, self._layout.tell)
        is_a_log, fault = self._nulls.is_a_log, None
        rows = rows_of_a_log(lines, may_go_on=self._layout.may_go_on) if is_a_log else self._layout.rows(lines)
        try:
            for row in rows:
                if row is not None:
                    held.append(row)
                elif len(held) > n_tried:
                    if self._try_to_type(held, is_first_try=not n_tried):
                        yield held
                        held = []
                    n_tried = len(held)
        except InputError as error:
            fault = error  # It ends the input, but takes no earlier row with it.
        if held:
            yield self._typed(held, is_whole=True)
        if fault:
            raise fault

    def _try_to_type(self, rows: list[StreamRow], *, is_first_try: bool) -> bool:
        """Type some rows, unless they cannot be read yet and further rows may change that."""
        try:
            self._typed(rows, is_whole=len(rows) >= _MOST_HELD)
        except InputError as error:
            if len(rows) >= _MOST_HELD:
                raise
            if is_first_try and not os.path.isfile(self._source):
                self._tell(f"The rows are held back until more have come. {error}")
            return False
        return True

    def _typed(self, rows: list[StreamRow], *, is_whole: bool) -> list[StreamRow]:
        good = [row for row in rows if row.cells]
        if not good:
            return rows
        if absent := listed(map(repr, self._layout.unseen.values())):
            # In a file, a field that no record has is likely misnamed. A pipe cannot wait to find out.
            if os.path.isfile(self._source) and len(rows) < _MOST_HELD:
                raise InputError(f"{self.name} has no column {absent}. Write null for a missing value.")
            self._tell_once([f"{self.name}: no record so far has the field {absent}, so it is read as missing."])
        is_csv = bool(self._layout.delimiter)
        columns = {}
        for (name, kind), cells in zip(
            self._kinds.items(), zip(*(row.cells for row in good), strict=True), strict=False
        ):
            if is_csv or kind != "text":
                texts = cells if is_csv else ["" if cell is None else str(cell) for cell in cells]
                columns[name] = pa.chunked_array([pa.array(texts, pa.large_string())])
            else:
                columns[name] = pd.Series(cells, dtype=object)
        grid = Grid(None, [], int, semicolons=self._layout.delimiter == ";") if is_csv else None

        def place(row: int) -> str:
            return f"line {good[min(row, len(good) - 1)].line}"

        self._fill_in(
            good, Sheet(name=self.name, columns=columns, place=place, has_header=True, grid=grid), is_whole=is_whole
        )
        return rows

    def _fill_in(self, rows: list[StreamRow], sheet: Sheet, *, is_whole: bool) -> None:
        typed = self._typing.typed(sheet, len(rows), is_whole=is_whole)
        self._tell_once(typed.notes)
        table = pd.DataFrame(typed.columns, copy=False)
        for place, row in enumerate(rows):
            row.table, row.place, row.fault = table, place, (typed.faults or {}).get(place)

    def _tell_once(self, notes: Sequence[str]) -> None:
        for note in notes:
            if (topic := note.partition(", so ")[0]) not in self._told:
                self._told.add(topic)
                self._tell(note)

    def _whole_table(self, content: bytes) -> list[StreamRow]:
        """A file of a format that has no lines, as one batch."""
        try:
            sheet = formats.read_sheets({self.name: content}, self._options, like=self._nulls)[self.name]
        except InputError as error:
            raise InputError(f"{error!s:.400} Unless they are a whole table, rows must be CSV or JSON Lines.") from None
        self._tell_once(sheet.notes)
        names = [find(name, sheet.columns) for name in self._layout.needed]
        if absent := [repr(name) for name, found in zip(self._layout.needed, names, strict=True) if found is None]:
            raise InputError(f"{self.name} has no column {listed(absent)}. It has {listed(sheet.columns, 12):.400}.")
        columns = [sheet.columns[name] for name in filter(None, names)]
        frame = pd.DataFrame({k: cells.to_pandas() if is_text(cells) else cells for k, cells in enumerate(columns)})
        last_cells = frame.iloc[:, -1].astype(object).where(frame.iloc[:, -1].notna(), None).tolist()
        checksums = (frame_hashes(frame) % 2**32).tolist()
        rows = [StreamRow(k + 1, checksums[k], [cell]) for k, cell in enumerate(last_cells)]
        self._fill_in(rows, attrs.evolve(sheet, columns=dict(zip(self._kinds, columns, strict=False))), is_whole=True)
        return rows
