"""The file of `ecot watch --state`, which `docs/streams.md` describes. Each batch of rows is one SQLite transaction.

It keeps the rows' scores and nothing that a rule or a bet has made of them. A monitor's answers do not depend on how
its stream was cut, so to go through those scores again restores it exactly. It also keeps the latest rows, from which
the score in force is fitted again, and for which reasons may yet be given.
"""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import EcotError, InputError
from ecot_framework.files import stored_rows
from ecot_framework.numerics.arrays import Array, Rows

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"ECOW")
_TABLES = (
    "CREATE TABLE monitor (settings TEXT NOT NULL, calibration BLOB NOT NULL, header TEXT NOT NULL)",
    """CREATE TABLE batches (
        first_row INTEGER PRIMARY KEY, scores BLOB NOT NULL, checksums BLOB NOT NULL, lines BLOB NOT NULL,
        ids TEXT NOT NULL, starts_an_input INTEGER NOT NULL, is_cut_off INTEGER NOT NULL, n_events INTEGER NOT NULL
    )""",
)
# A new file is made in format 1 and then migrated too, so that both kinds are alike.
_TO_FORMAT_2 = (
    "ALTER TABLE batches ADD COLUMN learnt_scores BLOB",
    "ALTER TABLE batches ADD COLUMN p_values BLOB",
    "CREATE TABLE rows (n_good INTEGER PRIMARY KEY, first_row INTEGER NOT NULL, cells TEXT NOT NULL)",
    "PRAGMA user_version = 2",
)


@attrs.frozen(eq=False, kw_only=True)
class Batch:
    """Some consecutive rows of the stream, bad ones included.

    Attributes:
        first_row: How many rows came before.
        scores: Each row's first score, or NaN for a bad row.
        checksums: Each row's checksum.
        lines: Each row's line in its input.
        ids: Each row's id, or None if the rows have none.
        starts_an_input: Whether the first row was the first of a file or a pipe.
        is_cut_off: Whether it is a single row, whose line had no end.
        rows: The good rows as the monitor has read them, or None if they are not kept.
        learnt: If the score learns and the monitor has taken the batch, the good rows' scores and p-values.
    """

    first_row: int
    scores: Array
    checksums: Array
    lines: Array
    ids: list[Any] | None
    starts_an_input: bool
    is_cut_off: bool
    rows: Rows | None = None
    learnt: tuple[Array, Array] | None = None


class WatchState:
    """An open state file. No other run can use it meanwhile."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._errors():
            self._database = sqlite3.connect(path, timeout=0.5, isolation_level=None)
        try:
            self._check_format()
        except EcotError:
            self.close()
            raise

    def _check_format(self) -> None:
        with self._errors():
            self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
            self._database.executescript("BEGIN EXCLUSIVE; COMMIT")
            self.is_new = not self._one("SELECT count(*) FROM sqlite_master")
            if not self.is_new and self._one("PRAGMA application_id") != _APPLICATION_ID:
                raise InputError(f"{self.path} is no state of `ecot watch`, and was left alone. Name another file.")
            if (version := self._one("PRAGMA user_version")) > FORMAT_VERSION:
                raise InputError(f"{self.path} has the format {version}, from a later release. Upgrade to use it.")

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            if name == "SQLITE_BUSY":
                raise InputError(f"Another run is using {self.path}. Stop it, or name another file.") from None
            if name in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                raise InputError(
                    f"{self.path} is no state of `ecot watch`, or is damaged. It was left alone."
                ) from None
            raise EcotError(f"Cannot use {self.path}: {error}. What it had recorded is kept.") from None

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._errors(), self._database:
            self._database.execute("BEGIN")
            yield self._database

    def _one(self, query: str) -> Any:
        with self._errors():
            row = self._database.execute(query).fetchone()
        return None if row is None else row[0]

    def close(self) -> None:
        """Let other runs use the file."""
        self._database.close()

    def begin(self, settings: Mapping[str, Any], calibration: Array) -> None:
        """Fill a new file."""
        with self._transaction() as database:
            for table in _TABLES:
                database.execute(table)
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._migrate()
            database.execute(
                "INSERT INTO monitor VALUES (?, ?, 'null')", (json.dumps(settings), _bytes(calibration, "<f8"))
            )

    @property
    def _is_in_format_1(self) -> bool:
        return bool(self._one("PRAGMA user_version") < 2)

    def _migrate(self) -> None:
        """This is part of the first change to a file, so one that is refused stays as it was."""
        for statement in _TO_FORMAT_2 if self._is_in_format_1 else ():
            self._database.execute(statement)

    @property
    def settings(self) -> dict[str, Any]:
        """All that the monitor was made from."""
        return dict(json.loads(self._one("SELECT settings FROM monitor")))

    @property
    def is_of_the_first_release(self) -> bool:
        """Whether it was begun by the release that read a stream by code of its own, and did not record the flags."""
        return not self.is_new and "--decimal" not in self.settings

    @property
    def began_in_format_1(self) -> bool:
        """Whether it was begun by a release in which no score learnt."""
        return not self.is_new and "learns" not in self.settings

    @property
    def calibration(self) -> Array:
        """The scores of the calibration nulls, in rising order."""
        return np.frombuffer(self._one("SELECT calibration FROM monitor"), "<f8")

    @property
    def header(self) -> list[str] | None:
        """The columns of the latest input."""
        header: list[str] | None = json.loads(self._one("SELECT header FROM monitor"))
        return header

    @property
    def n_rows(self) -> int:
        """The number of rows that are recorded."""
        return int(self._one("SELECT first_row + length(scores) / 8 FROM batches ORDER BY first_row DESC") or 0)

    def batches(self) -> Iterator[tuple[Batch, int]]:
        """Each batch, with the number of findings and alarms that it brought."""
        with self._errors():
            kept = {} if self._is_in_format_1 else dict(self._database.execute("SELECT first_row, cells FROM rows"))
            for record in self._database.execute("SELECT * FROM batches ORDER BY first_row"):
                first_row, scores, checksums, lines, ids, starts, is_cut_off, n_events, *of_format_2 = record
                learnt = [np.frombuffer(values, "<f8").copy() for values in of_format_2 if values is not None]
                batch = Batch(
                    first_row=first_row,
                    scores=np.frombuffer(scores, "<f8").copy(),
                    checksums=np.frombuffer(checksums, "<u4"),
                    lines=np.frombuffer(lines, "<i8"),
                    ids=json.loads(ids),
                    starts_an_input=bool(starts),
                    is_cut_off=bool(is_cut_off),
                    rows=self._rows(kept[first_row]) if first_row in kept else None,
                    learnt=(learnt[0], learnt[1]) if learnt else None,
                )
                yield batch, n_events

    def _rows(self, text: str) -> Rows:
        try:
            return stored_rows.from_json(text)
        except (ValueError, TypeError, KeyError):
            raise InputError(f"The rows in {self.path} are damaged. It was left alone.") from None

    def add(self, batch: Batch, n_events: int, header: list[str], needed: range) -> None:
        """Record a batch, whole or not at all. Of the good rows so far, those at the `needed` positions stay."""
        arrays = _bytes(batch.scores, "<f8"), _bytes(batch.checksums, "<u4"), _bytes(batch.lines, "<i8")
        row = (
            batch.first_row,
            *arrays,
            json.dumps(batch.ids, default=str),
            batch.starts_an_input,
            batch.is_cut_off,
            n_events,
            *([_bytes(values, "<f8") for values in batch.learnt] if batch.learnt else [None, None]),
        )
        with self._transaction() as database:
            self._migrate()
            database.execute("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            if batch.rows is not None and needed:
                cells = stored_rows.as_json(batch.rows)
                database.execute("INSERT INTO rows VALUES (?, ?, ?)", (needed.stop, batch.first_row, cells))
            database.execute("DELETE FROM rows WHERE n_good <= ?", (needed.start,))
            database.execute("UPDATE monitor SET header = ?1 WHERE header != ?1", (json.dumps(header),))

    def forget_last_batch(self) -> None:
        """Remove a row that was cut off, and that has now come whole."""
        with self._transaction() as database:
            self._migrate()
            for table in ("rows", "batches"):
                database.execute(f"DELETE FROM {table} WHERE first_row = (SELECT max(first_row) FROM batches)")


def _bytes(values: Array, dtype: str) -> bytes:
    return np.asarray(values, dtype).tobytes()
