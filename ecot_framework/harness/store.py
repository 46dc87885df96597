"""results.sqlite: each replicate is committed as it finishes. `docs/comparing.md` describes the format."""

import contextlib
import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import EcotError, InputError
from ecot_framework.numerics.arrays import Array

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
_FURTHER_TABLES = (
    "CREATE TABLE IF NOT EXISTS study (only INTEGER PRIMARY KEY, record TEXT NOT NULL)",
    """CREATE TABLE IF NOT EXISTS findings (
        key TEXT NOT NULL, replicate INTEGER NOT NULL, masks BLOB NOT NULL, PRIMARY KEY (key, replicate)
    ) WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS measures (
        key TEXT NOT NULL, metric TEXT NOT NULL, replicate INTEGER NOT NULL, value REAL, error TEXT,
        PRIMARY KEY (key, metric, replicate)
    ) WITHOUT ROWID""",
)
_MEASURED = "FROM measures WHERE key = ? AND metric = ? AND replicate < ?"
_DONE = "FROM results WHERE key = ? AND replicate < ? AND error IS NULL"


class Interrupted(EcotError):
    """A study could not go on. What had finished is kept."""


@attrs.frozen
class Outcome:
    """One replicate of one cell: its figures, or its `error`. Power is None where no test row is non-null."""

    rejections: int | None = None
    fdp: float | None = None
    power: float | None = None
    seconds: float | None = None
    error: str | None = None
    masks: bytes | None = None


def packed(rejected: Array, truth: Array) -> bytes:
    """Both masks, as one compressed byte for each test row: 1 if it was rejected, plus 2 if it is non-null."""
    return zlib.compress((rejected + 2 * truth).astype(np.uint8).tobytes())


@attrs.frozen
class Store:
    """An open database. Sums are taken in SQL, in the order of the replicates, so memory does not grow with them."""

    _connection: sqlite3.Connection

    def _one(self, query: str, *values: object) -> Any:
        return self._connection.execute(query, values).fetchone()

    def describe(self, key: str, dataset: str, method: str, settings: dict[str, Any]) -> None:
        """Record what a key stands for."""
        texts = [text.encode("utf-8", "replace").decode() for text in (dataset, method)]
        self._one("INSERT OR REPLACE INTO cells VALUES (?, ?, ?, ?)", key, *texts, json.dumps(settings, default=str))

    def add(self, key: str, replicate: int, outcome: Outcome) -> None:
        """Commit an outcome. It replaces an earlier failure, and never a success."""
        *figures, masks = attrs.astuple(outcome)
        with self.transaction():
            if not self.has(key, replicate):
                self._one("INSERT OR REPLACE INTO results VALUES (?, ?, ?, ?, ?, ?, ?)", key, replicate, *figures)
                if masks is not None:
                    self._one("INSERT OR REPLACE INTO findings VALUES (?, ?, ?)", key, replicate, masks)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """All of a block's writes, or none."""
        self._one("BEGIN IMMEDIATE")
        with self._connection:
            yield

    def set_record(self, record: str) -> None:
        """Keep the record of the latest study."""
        self._one("INSERT OR REPLACE INTO study VALUES (0, ?)", record)

    def record(self) -> str | None:
        """The record of the latest study. Version 0.1 kept none."""
        row = self._one("SELECT 1 FROM sqlite_master WHERE name = 'study'") and self._one("SELECT record FROM study")
        return row[0] if row else None

    def cells(self) -> tuple[list[Any], int]:
        """Every cell's key, data set, method and settings, oldest first, and the most replicates that one has."""
        rows = self._connection.execute("SELECT * FROM cells ORDER BY rowid").fetchall()
        return rows, self._one("SELECT COALESCE(MAX(replicate) + 1, 0) FROM results")[0]

    def results(self, key: str, replicates: int) -> Iterator[Any]:
        """A cell's replicates, each with its number, rejections, FDP, power, seconds and error."""
        query = "SELECT replicate, rejections, fdp, power, seconds, error FROM results WHERE key = ? AND replicate < ?"
        return self._connection.execute(f"{query} ORDER BY replicate", (key, replicates))

    def findings(self, key: str, replicate: int) -> list[Array]:
        """The masks of the rejected rows and of the non-nulls, or none if the replicate has not succeeded."""
        row = self._one("SELECT masks FROM findings WHERE key = ? AND replicate = ?", key, replicate)
        return [np.frombuffer(zlib.decompress(row[0]), np.uint8) & bit > 0 for bit in (1, 2)] if row else []

    def add_measure(self, key: str, metric: str, replicate: int, value: float | None, error: str | None) -> None:
        """Keep a metric's value, or why it has none."""
        error = error and error.encode("utf-8", "replace").decode()
        self._one("INSERT OR REPLACE INTO measures VALUES (?, ?, ?, ?, ?)", key, metric, replicate, value, error)

    def has_measure(self, key: str, metric: str, replicate: int) -> bool:
        """Whether a metric has been worked out with no error."""
        query = "SELECT 1 FROM measures WHERE key = ? AND metric = ? AND replicate = ? AND error IS NULL"
        return bool(self._one(query, key, metric, replicate))

    def measures(self, key: str, metric: str, replicates: int) -> dict[int, float | None]:
        """A metric's values, by replicate."""
        return dict(self._connection.execute(f"SELECT replicate, value {_MEASURED}", (key, metric, replicates)))

    def measure_moments(self, key: str, metric: str, replicates: int) -> Any:
        """The count, sum and sum of squares of a metric's values, and one of its errors."""
        query = f"SELECT COUNT(value), TOTAL(value), TOTAL(value * value), MIN(error) {_MEASURED}"
        return self._one(query, key, metric, replicates)

    def measure_at(self, key: str, metric: str, replicates: int, rank: int) -> float:
        """A metric's value of this rank, from 1 for the smallest."""
        query = f"SELECT value {_MEASURED} AND value NOT NULL ORDER BY value LIMIT 1 OFFSET ?"
        row = self._one(query, key, metric, replicates, max(rank - 1, 0))
        return float(row[0] if row else "nan")

    def has(self, key: str, replicate: int) -> bool:
        """Whether a replicate has succeeded."""
        return bool(
            self._one("SELECT 1 FROM results WHERE key = ? AND replicate = ? AND error IS NULL", key, replicate)
        )

    def moments(self, key: str, replicates: int, column: str) -> tuple[int, float, float]:
        """The count, sum and sum of squares of a figure."""
        query = f"SELECT COUNT({column}), TOTAL({column}), TOTAL({column} * {column}) {_DONE}"
        return self._one(query, key, replicates)  # type: ignore[no-any-return]

    def paired_moments(self, key: str, baseline: str, replicates: int) -> tuple[int, float, float]:
        """The same for the difference in power from another cell, over the replicates that both have."""
        return self._one(  # type: ignore[no-any-return]
            "SELECT COUNT(d), TOTAL(d), TOTAL(d * d) FROM (SELECT a.power - b.power AS d FROM results a JOIN results b "
            "USING (replicate) WHERE a.key = ? AND b.key = ? AND replicate < ? ORDER BY replicate)",
            key,
            baseline,
            replicates,
        )

    def median_seconds(self, key: str, replicates: int, done: int) -> float:
        """The median, which a worker's first imports do not sway."""
        row = self._one(f"SELECT seconds {_DONE} ORDER BY seconds LIMIT 1 OFFSET ?", key, replicates, (done - 1) // 2)
        return float(row[0] if row else "nan")

    def failures(self, key: str, replicates: int) -> tuple[int, str | None]:
        """How many replicates failed, and the error of the first."""
        query = "SELECT COUNT(*), error, MIN(replicate) FROM results WHERE key = ? AND replicate < ? AND error NOT NULL"
        return self._one(query, key, replicates)[:2]  # type: ignore[no-any-return]


def _prepare(connection: sqlite3.Connection, path: Path | str, *, reading: bool) -> None:
    def value(query: str) -> Any:
        return connection.execute(query).fetchone()[0]

    # The write lock comes first, so that of two runs which start together only one creates the tables.
    connection.execute("BEGIN" if reading else "BEGIN IMMEDIATE")
    statements: Sequence[str] = ()
    if not reading and not value("SELECT COUNT(*) FROM sqlite_master"):
        statements = (*_TABLES, f"PRAGMA application_id = {_APPLICATION_ID}", f"PRAGMA user_version = {FORMAT_VERSION}")
    elif value("PRAGMA application_id") != _APPLICATION_ID:
        raise InputError(f"{path} belongs to another program, and was left as it is. Choose another folder.")
    elif (version := value("PRAGMA user_version")) != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade ecot.")
    for statement in (*statements, *(() if reading else _FURTHER_TABLES), "COMMIT"):
        connection.execute(statement)


@contextlib.contextmanager
def open_store(path: Path | None, *, reading: bool = False) -> Iterator[Store]:
    """The database at `path`, created if need be; or a temporary one. `reading` changes nothing in it."""
    if reading and not (path and path.is_file()):
        raise InputError(f"There is no {path}. Name the folder that a comparison was written to.")
    try:
        with contextlib.closing(sqlite3.connect(path or "", timeout=120, isolation_level=None)) as connection:
            _prepare(connection, path or "", reading=reading)
            yield Store(connection)
    except sqlite3.OperationalError as error:
        raise Interrupted(
            f"Cannot write {path}: {error}. What had finished is kept. Free some space, and run the same command again."
        ) from None
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{path} is not a sound results file ({error}), and was left as it is. Move it away."
        ) from None
