"""results.sqlite: each replicate is committed as it finishes. `docs/comparing.md` describes the format."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs

from ecot_framework.errors import EcotError, InputError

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
        self._one(
            "INSERT INTO results VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET (rejections, fdp, power, "
            "seconds, error) = (excluded.rejections, excluded.fdp, excluded.power, excluded.seconds, excluded.error) "
            "WHERE error IS NOT NULL",
            key,
            replicate,
            *attrs.astuple(outcome),
        )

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


def _prepare(connection: sqlite3.Connection, path: Path | str) -> None:
    def value(query: str) -> Any:
        return connection.execute(query).fetchone()[0]

    # The write lock comes first, so that of two runs which start together only one creates the tables.
    connection.execute("BEGIN IMMEDIATE")
    statements: Sequence[str] = ()
    if not value("SELECT COUNT(*) FROM sqlite_master"):
        statements = (*_TABLES, f"PRAGMA application_id = {_APPLICATION_ID}", f"PRAGMA user_version = {FORMAT_VERSION}")
    elif value("PRAGMA application_id") != _APPLICATION_ID:
        raise InputError(f"{path} belongs to another program, and was left as it is. Choose another folder.")
    elif (version := value("PRAGMA user_version")) != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade ecot.")
    for statement in (*statements, "COMMIT"):
        connection.execute(statement)


@contextlib.contextmanager
def open_store(path: Path | None) -> Iterator[Store]:
    """The database at `path`, created if need be; or a temporary one."""
    try:
        with contextlib.closing(sqlite3.connect(path or "", timeout=120, isolation_level=None)) as connection:
            _prepare(connection, path or "")
            yield Store(connection)
    except sqlite3.OperationalError as error:
        raise Interrupted(
            f"Cannot write {path}: {error}. What had finished is kept. Free some space, and run the same command again."
        ) from None
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{path} is not a sound results file ({error}), and was left as it is. Move it away."
        ) from None
