"""The file of `ecot watch --state`, which `docs/streams.md` describes. Each batch of rows is one SQLite transaction.

It keeps the rows' scores and nothing that a rule or a bet has made of them. A monitor's answers do not depend on how
its stream was cut, so to go through those scores again restores it exactly.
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
from ecot_framework.numerics.arrays import Array

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"ECOW")
_TABLES = (
    "CREATE TABLE monitor (settings TEXT NOT NULL, calibration BLOB NOT NULL, header TEXT NOT NULL)",
    """CREATE TABLE batches (
        first_row INTEGER PRIMARY KEY, scores BLOB NOT NULL, checksums BLOB NOT NULL, lines BLOB NOT NULL,
        ids TEXT NOT NULL, starts_an_input INTEGER NOT NULL, is_cut_off INTEGER NOT NULL, n_events INTEGER NOT NULL
    )""",
)


@attrs.frozen(eq=False, kw_only=True)
class Batch:
    """Some consecutive rows of the stream, bad ones included.

    Attributes:
        first_row: How many rows came before.
        scores: Each row's score, or NaN for a bad row.
        checksums: Each row's checksum.
        lines: Each row's line in its input.
        ids: Each row's id, or None if the rows have none.
        starts_an_input: Whether the first row was the first of a file or a pipe.
        is_cut_off: Whether it is a single row, whose line had no end.
    """

    first_row: int
    scores: Array
    checksums: Array
    lines: Array
    ids: list[Any] | None
    starts_an_input: bool
    is_cut_off: bool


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
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            database.execute(
                "INSERT INTO monitor VALUES (?, ?, 'null')", (json.dumps(settings), _bytes(calibration, "<f8"))
            )

    @property
    def settings(self) -> dict[str, Any]:
        """All that the monitor was made from."""
        return dict(json.loads(self._one("SELECT settings FROM monitor")))

    @property
    def is_of_the_first_release(self) -> bool:
        """Whether it was begun by the release that read a stream by code of its own, and did not record the flags."""
        return not self.is_new and "--decimal" not in self.settings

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
            for first_row, scores, checksums, lines, ids, starts, is_cut_off, n_events in self._database.execute(
                "SELECT * FROM batches ORDER BY first_row"
            ):
                batch = Batch(
                    first_row=first_row,
                    scores=np.frombuffer(scores, "<f8").copy(),
                    checksums=np.frombuffer(checksums, "<u4"),
                    lines=np.frombuffer(lines, "<i8"),
                    ids=json.loads(ids),
                    starts_an_input=bool(starts),
                    is_cut_off=bool(is_cut_off),
                )
                yield batch, n_events

    def add(self, batch: Batch, n_events: int, header: list[str]) -> None:
        """Record a batch, whole or not at all."""
        arrays = _bytes(batch.scores, "<f8"), _bytes(batch.checksums, "<u4"), _bytes(batch.lines, "<i8")
        row = (
            batch.first_row,
            *arrays,
            json.dumps(batch.ids, default=str),
            batch.starts_an_input,
            batch.is_cut_off,
            n_events,
        )
        with self._transaction() as database:
            database.execute("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
            database.execute("UPDATE monitor SET header = ?1 WHERE header != ?1", (json.dumps(header),))

    def forget_last_batch(self) -> None:
        """Remove a row that was cut off, and that has now come whole."""
        with self._transaction() as database:
            database.execute("DELETE FROM batches WHERE first_row = (SELECT max(first_row) FROM batches)")


def _bytes(values: Array, dtype: str) -> bytes:
    return np.asarray(values, dtype).tobytes()
