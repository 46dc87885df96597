"""results.sqlite: each replicate is committed as it finishes. `docs/comparing.md` describes the format.

A cell is known here by its `key`, and a metric by its `metric_key`. A method that takes `replicates` looks only at the
replicates whose numbers are below it, since an earlier study may have left more.
"""

import contextlib
import json
import math
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import EcotError, InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.report.estimate import Estimate

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"ECOT")
_TABLES = (
    "CREATE TABLE cells (key TEXT PRIMARY KEY, dataset TEXT NOT NULL, method TEXT NOT NULL, settings TEXT NOT NULL)",
    """CREATE TABLE results (
        key TEXT NOT NULL REFERENCES cells, replicate INTEGER NOT NULL,
        rejections INTEGER, fdp REAL, power REAL, seconds REAL, error TEXT,
        PRIMARY KEY (key, replicate)
    ) WITHOUT ROWID""",
)
# Version 0.1 knows nothing of these, and reads a file that has them all the same. So they need no new format.
_FURTHER_TABLES = {
    "study": "CREATE TABLE IF NOT EXISTS study (only INTEGER PRIMARY KEY, record TEXT NOT NULL)",
    "findings": """CREATE TABLE IF NOT EXISTS findings (
        key TEXT NOT NULL, replicate INTEGER NOT NULL, masks BLOB NOT NULL, PRIMARY KEY (key, replicate)
    ) WITHOUT ROWID""",
    "measures": """CREATE TABLE IF NOT EXISTS measures (
        key TEXT NOT NULL, metric TEXT NOT NULL, replicate INTEGER NOT NULL, value REAL, error TEXT,
        PRIMARY KEY (key, metric, replicate)
    ) WITHOUT ROWID""",
}
_FROM_MEASURES = "FROM measures WHERE key = ? AND metric = ? AND replicate < ?"
_FROM_SUCCESSES = "FROM results WHERE key = ? AND replicate < ? AND error IS NULL"
# What `Store.results` gives for each replicate.
RESULT_COLUMNS = ("replicate", "rejections", "fdp", "power", "seconds", "error")
# The key under which the table `measures` holds the loss of a method whose own error rate is not the FDR.
LOSS = "loss"
# The bits of a test row's byte in the table `findings`.
_REJECTED, _NON_NULL = 1, 2


class Interrupted(EcotError):
    """A study could not go on. What had finished is kept."""


@attrs.frozen
class Outcome:
    """One replicate of one cell: either its figures or its error.

    Attributes:
        rejections: The number of test rows that were reported.
        fdp: The share of those that are null.
        power: The share of the non-null test rows that were reported, or None if there are none.
        seconds: The time that the test took, or None if it was run elsewhere.
        error: Why the replicate failed. A traceback may follow, after a blank line.
        masks: The reported rows and the non-null rows, from `pack_masks`.
        measures: What was worked out from the whole result, by the key of its metric: a value or None, and any error.
    """

    rejections: int | None = None
    fdp: float | None = None
    power: float | None = None
    seconds: float | None = None
    error: str | None = None
    masks: bytes | None = None
    measures: Mapping[str, tuple[float | None, str | None]] = attrs.field(factory=dict)


def pack_masks(rejected: Array, truth: Array) -> bytes:
    """Compress the masks of the rejected and of the non-null test rows, from one byte for each row."""
    codes = np.where(rejected, _REJECTED, 0) + np.where(truth, _NON_NULL, 0)
    return zlib.compress(codes.astype(np.uint8).tobytes())


def _unpack_masks(packed: bytes) -> tuple[Array, Array]:
    codes = np.frombuffer(zlib.decompress(packed), np.uint8)
    return (codes & _REJECTED) > 0, (codes & _NON_NULL) > 0


def storable(text: str) -> str:
    """Replace the characters that UTF-8 cannot hold, which SQLite refuses. A file's name can have them."""
    return text.encode("utf-8", "replace").decode()


@attrs.frozen
class Store:
    """An open database. Sums are taken in SQL, in the order of the replicates, so memory does not grow with them."""

    _connection: sqlite3.Connection

    def _execute(self, statement: str, *values: object) -> sqlite3.Cursor:
        return self._connection.execute(statement, values)

    def _first_row(self, query: str, *values: object) -> Any:
        return self._execute(query, *values).fetchone()

    def _estimate(self, column: str, source: str, *values: object) -> Estimate:
        """Average a column over the rows of `source`, a FROM clause. Rows in which it is NULL do not count."""
        query = f"SELECT COUNT({column}), TOTAL({column}), TOTAL({column} * {column}) {source}"
        return Estimate.from_sums(*self._first_row(query, *values))

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit all the writes of a `with` block, or none of them."""
        self._execute("BEGIN IMMEDIATE")
        with self._connection:
            yield

    # The study and its cells.

    def set_record(self, record: str) -> None:
        """Keep the record of the latest study, which is JSON."""
        self._execute("INSERT OR REPLACE INTO study VALUES (0, ?)", record)

    def record(self) -> str | None:
        """Return the record of the latest study, or None if there is none. Version 0.1 kept none."""
        row = self._first_row("SELECT record FROM study")
        return row[0] if row else None

    def add_cell(self, key: str, dataset: str, method: str, settings: dict[str, Any]) -> None:
        """Keep what a key stands for: the titles of its data set and its method, and its settings."""
        values = key, storable(dataset), storable(method), json.dumps(settings, default=str)
        self._execute("INSERT OR REPLACE INTO cells VALUES (?, ?, ?, ?)", *values)

    def cells(self) -> list[tuple[str, str, str, str]]:
        """Return every cell's key, data set, method and settings as JSON, the oldest first."""
        return self._execute("SELECT * FROM cells ORDER BY rowid").fetchall()

    def most_replicates(self) -> int:
        """Return the largest number of replicates that any cell has."""
        return int(self._first_row("SELECT COALESCE(MAX(replicate) + 1, 0) FROM results")[0])

    # The outcomes of a cell's replicates.

    def add(self, key: str, replicate: int, outcome: Outcome) -> None:
        """Commit an outcome. It replaces an earlier failure, and never a success."""
        with self.transaction():
            self.add_in_a_transaction(key, replicate, outcome)

    def add_in_a_transaction(self, key: str, replicate: int, outcome: Outcome) -> None:
        """As `add`, for many outcomes that are committed together."""
        for metric_key, (value, error) in outcome.measures.items():
            self.add_metric_value(key, metric_key, replicate, value, error)
        if self.has_succeeded(key, replicate):
            return
        values = key, replicate, outcome.rejections, outcome.fdp, outcome.power, outcome.seconds, outcome.error
        self._execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?, ?, ?, ?, ?)", *values)
        if outcome.masks is not None:
            self._execute("INSERT OR REPLACE INTO findings VALUES (?, ?, ?)", key, replicate, outcome.masks)

    def has_succeeded(self, key: str, replicate: int) -> bool:
        """Tell whether a replicate has finished with no error."""
        query = "SELECT 1 FROM results WHERE key = ? AND replicate = ? AND error IS NULL"
        return self._first_row(query, key, replicate) is not None

    def count_successes(self, key: str, replicates: int) -> int:
        """Count the replicates that have finished with no error."""
        return int(self._first_row(f"SELECT COUNT(*) {_FROM_SUCCESSES}", key, replicates)[0])

    def failures(self, key: str, replicates: int) -> tuple[int, str | None]:
        """Return how many replicates failed, and the error of the first."""
        # With MIN in a query, SQLite takes a bare column such as `error` from the row that has the minimum.
        query = "SELECT COUNT(*), error, MIN(replicate) FROM results WHERE key = ? AND replicate < ? AND error NOT NULL"
        count, first_error, _ = self._first_row(query, key, replicates)
        return count, first_error

    def results(self, key: str, replicates: int) -> Iterator[Any]:
        """Return a tuple of the `RESULT_COLUMNS` for each finished replicate, in order."""
        query = f"SELECT {', '.join(RESULT_COLUMNS)} FROM results WHERE key = ? AND replicate < ? ORDER BY replicate"
        return self._execute(query, key, replicates)

    def masks(self, key: str, replicate: int) -> tuple[Array, Array] | None:
        """Return the masks of the rejected and of the non-null test rows. None if the replicate has not succeeded."""
        row = self._first_row("SELECT masks FROM findings WHERE key = ? AND replicate = ?", key, replicate)
        return _unpack_masks(row[0]) if row else None

    def mean(self, key: str, replicates: int, column: str) -> Estimate:
        """Average one of the `RESULT_COLUMNS` over the replicates that succeeded."""
        return self._estimate(column, _FROM_SUCCESSES, key, replicates)

    def mean_gain(self, key: str, baseline_key: str, replicates: int) -> Estimate:
        """Average a cell's power less that of a baseline cell, over the replicates that both have."""
        paired_gains = """
            SELECT cell.power - baseline.power AS gain FROM results cell JOIN results baseline USING (replicate)
            WHERE cell.key = ? AND baseline.key = ? AND replicate < ? ORDER BY replicate
        """
        return self._estimate("gain", f"FROM ({paired_gains})", key, baseline_key, replicates)

    def median_seconds(self, key: str, replicates: int) -> float:
        """Return the median time of a replicate, or NaN. Unlike the mean, it is not swayed by a worker's start."""
        middle = (self.count_successes(key, replicates) - 1) // 2
        query = f"SELECT seconds {_FROM_SUCCESSES} ORDER BY seconds LIMIT 1 OFFSET ?"
        row = self._first_row(query, key, replicates, middle)
        return float(row[0]) if row and row[0] is not None else math.nan

    # The values of further metrics.

    def add_metric_value(
        self, key: str, metric_key: str, replicate: int, value: float | None, error: str | None
    ) -> None:
        """Keep a metric's value for one replicate, or the error that it raised."""
        values = key, metric_key, replicate, value, storable(error) if error else None
        self._execute("INSERT OR REPLACE INTO measures VALUES (?, ?, ?, ?, ?)", *values)

    def has_metric_value(self, key: str, metric_key: str, replicate: int) -> bool:
        """Tell whether a metric has been worked out for a replicate with no error."""
        query = "SELECT 1 FROM measures WHERE key = ? AND metric = ? AND replicate = ? AND error IS NULL"
        return self._first_row(query, key, metric_key, replicate) is not None

    def metric_values(self, key: str, metric_key: str, replicates: int) -> dict[int, float | None]:
        """Return a metric's values, by replicate."""
        return dict(self._execute(f"SELECT replicate, value {_FROM_MEASURES}", key, metric_key, replicates))

    def metric_mean(self, key: str, metric_key: str, replicates: int) -> Estimate:
        """Average a metric over the replicates for which it has a value."""
        return self._estimate("value", _FROM_MEASURES, key, metric_key, replicates)

    def metric_quantile(self, key: str, metric_key: str, replicates: int, quantile: float) -> float:
        """Return the least value of a metric that the share `quantile` of its values do not exceed, or NaN."""
        count = self.metric_mean(key, metric_key, replicates).count
        # In floating point 0.07 * 100 is just above 7, so the product is rounded first.
        rank = math.ceil(round(quantile * count, 9))
        query = f"SELECT value {_FROM_MEASURES} AND value NOT NULL ORDER BY value LIMIT 1 OFFSET ?"
        row = self._first_row(query, key, metric_key, replicates, max(rank - 1, 0))
        return float(row[0]) if row else math.nan

    def metric_error(self, key: str, metric_key: str, replicates: int) -> str | None:
        """Return one of the errors that a metric raised, or None if it raised none."""
        error: str | None = self._first_row(f"SELECT MIN(error) {_FROM_MEASURES}", key, metric_key, replicates)[0]
        return error


def _check_format(connection: sqlite3.Connection, path: Path | str) -> None:
    (application_id,) = connection.execute("PRAGMA application_id").fetchone()
    if application_id != _APPLICATION_ID:
        raise InputError(f"{path} belongs to another program, and was left as it is. Choose another folder.")
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade ecot.")


def _prepare_for_writing(connection: sqlite3.Connection, path: Path | str) -> None:
    """Check the format of the database, and create the tables that it lacks."""
    # The write lock comes first, so that of two runs which start together only one creates the tables.
    connection.execute("BEGIN IMMEDIATE")
    (n_tables,) = connection.execute("SELECT COUNT(*) FROM sqlite_master").fetchone()
    if n_tables == 0:
        for statement in _TABLES:
            connection.execute(statement)
        connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    else:
        _check_format(connection, path)
    for statement in _FURTHER_TABLES.values():
        connection.execute(statement)
    connection.execute("COMMIT")


def _prepare_for_reading(connection: sqlite3.Connection, path: Path | str) -> None:
    """A table that an older file lacks is stood in for by an empty one, which is not written to the file."""
    _check_format(connection, path)
    present = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    for name, statement in _FURTHER_TABLES.items():
        if name not in present:
            connection.execute(statement.replace("CREATE TABLE", "CREATE TEMP TABLE"))


@contextlib.contextmanager
def open_store(path: Path | None, *, reading: bool = False) -> Iterator[Store]:
    """Open a store for the length of a `with` block.

    Args:
        path: The database, which is created if need be. None gives a temporary one.
        reading: The database must exist, and opening it changes nothing in it.
    """
    if reading and not (path and path.is_file()):
        raise InputError(f"There is no {path}. Name the folder that a comparison was written to.")
    # SQLite makes a temporary database when it is given an empty name.
    name = path or ""
    try:
        with contextlib.closing(sqlite3.connect(name, timeout=120, isolation_level=None)) as connection:
            if reading:
                _prepare_for_reading(connection, name)
            else:
                _prepare_for_writing(connection, name)
            yield Store(connection)
    except sqlite3.OperationalError as error:
        raise Interrupted(
            f"Cannot write {path}: {error}. What had finished is kept. Free some space, and run the same command again."
        ) from None
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{path} is not a sound results file ({error}), and was left as it is. Move it away."
        ) from None
