"""A calibration row that comes again in another container, or in a file, gets exactly the score that it had.

The tables and the ways to store them are those of the batch tests.
"""

import collections
import dataclasses
import itertools
import json
import sqlite3
import types

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ecot_framework.cli import main
from tests import replay
from tests.data import test_storage as storage
from tests.data import test_storage_property as drawn
from tests.replay import scores_of

quickly = settings(phases=[Phase.generate])


def check(null, again):
    monitor = replay.monitor_of(null)
    replay.assert_replayed(monitor, scores_of(monitor, again))


def repeated(tables):
    """One table with each row several times, so that the training rows show all of its values."""
    return pd.concat(tables * 12, ignore_index=True)


@quickly
@given(drawn.tables(list(drawn.KINDS)), st.data())
def test_tables_in_memory(clean, data):
    first, second = (drawn.stored(data.draw, repeated(clean), drawn.IN_MEMORY, order) for order in (True, False))
    check(drawn.in_container(data.draw, first), drawn.in_container(data.draw, second))


@given(drawn.tables(["size", "count", "flag"], gaps=False), st.data())
def test_arrays(clean, data):
    rows = repeated(clean).to_numpy()
    check(*(data.draw(st.sampled_from(drawn.ARRAYS))(rows) for _ in range(2)))


@pytest.mark.parametrize("side", [0, 1], ids=["the nulls", "the later rows"])
@pytest.mark.parametrize("name", storage.ROUNDINGS)
def test_tied_values_of_which_one_side_is_rounded(name, side):
    sides = [np.vstack(storage.tied())] * 2
    sides[side] = storage.ROUNDINGS[name](sides[side])
    check(*sides)


@pytest.mark.parametrize("store", [np.float32, lambda rows: np.float32(rows).tolist(), storage.as_frame("float32")])
def test_decimals_that_seldom_repeat(store):
    rows = np.random.default_rng(0).normal(100, 30, (200, 2)).round(2)
    check(rows, store(rows))


def from_sqlite(frame):
    database = sqlite3.connect(":memory:")
    frame.to_sql("rows", database, index=False)
    database.row_factory = sqlite3.Row
    rows = database.execute("SELECT * FROM rows").fetchall()
    database.close()
    return rows


def as_dataclasses(frame):
    row_class = dataclasses.make_dataclass("Row", list(frame))
    return [row_class(*row) for row in frame.itertuples(index=False)]


ROWS_WITH_NAMES = {
    "dicts": lambda frame: frame.to_dict("records"),
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
    "records": lambda frame: frame.to_records(index=False),
    "a list of records": lambda frame: list(frame.to_records(index=False)),
    "Series": lambda frame: [row for _, row in frame.iterrows()],
    "SQLite": from_sqlite,
    "dataclasses": as_dataclasses,
    "attrs": lambda frame: list(itertools.starmap(attrs.make_class("Row", list(frame)), frame.to_numpy())),
    "namespaces": lambda frame: [types.SimpleNamespace(**row) for row in frame.to_dict("records")],
}


@pytest.mark.parametrize("make", ROWS_WITH_NAMES.values(), ids=ROWS_WITH_NAMES)
def test_rows_that_name_their_cells_go_by_those_names(make):
    null = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("abc"))
    rows, monitor = make(null[["c", "a", "b"]]), replay.monitor_of(null)
    replay.assert_replayed(monitor, np.concatenate([scores_of(monitor, row) for row in rows]))
    check(null, rows)
    check(rows, null)


@pytest.mark.parametrize(
    "make",
    [
        lambda frame: collections.deque(frame.itertuples(index=False)),
        lambda frame: pa.RecordBatch.from_pandas(frame),
    ],
    ids=["a deque of named tuples", "a record batch"],
)
def test_containers_that_name_their_columns_go_by_those_names(make):
    null = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("abc"))
    check(null, make(null[["c", "a", "b"]]))
    check(make(null[["c", "a", "b"]]), null)


def test_series_go_by_names_that_are_numbers():
    null = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)))
    check(null, [row for _, row in null[[2, 0, 1]].iterrows()])


def test_a_dict_may_lack_only_a_key_that_a_null_lacks():
    null = [{"a": k / 7} | ({"b": k % 5, "kind": "x"} if k % 3 else {}) for k in range(40)]
    monitor = replay.monitor_of(null)
    replay.assert_replayed(monitor, np.concatenate([scores_of(monitor, row) for row in null]))
    with pytest.raises(ValueError, match="no column 'a'"):
        scores_of(monitor, {"b": 1})


def test_a_field_that_no_tuple_can_name_goes_by_its_position():
    null = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["fare", "trip distance"])
    check(null, list(null.itertuples(index=False)))
    with pytest.raises(ValueError, match="no column 'trip distance'"):
        check(null, [collections.namedtuple("Row", "km fare")(1, 2)])


def write_json_lines(frame, path):
    """A missing value is an absent key."""
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("timedelta"), str))
    records = json.loads(frame.to_json(orient="records", date_format="iso"))
    lines = ({key: value for key, value in record.items() if value is not None} for record in records)
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))


@pytest.mark.slow
@quickly
@given(drawn.tables(list(drawn.KINDS)), st.data())
def test_files(tmp_path_factory, clean, data):
    folder, table = tmp_path_factory.mktemp("replay"), repeated(clean)
    table = table.astype({name: float for name in table if name == "code"})
    table = table.assign(**{name: table[name].round(1) for name in table if name == "size"})
    for name, writers in (("null", drawn.WRITERS), ("rows", [*drawn.WRITERS, write_json_lines])):
        frame = drawn.stored(data.draw, table, drawn.IN_FILES, name == "null")
        data.draw(st.sampled_from(writers))(frame, folder / f"{name}.xlsx")
    files = [str(folder / "rows.xlsx"), "--null", str(folder / "null.xlsx"), "--state", str(folder / "state")]
    method = ["--plugin", replay.__file__, "--method", "fingerprint"]
    outcome = CliRunner().invoke(main, ["watch", *files, *method], catch_exceptions=False)
    if outcome.exit_code:
        assert "day'" in outcome.stderr.lower(), outcome.stderr  # The order of day and month may be left open.
        return
    database = sqlite3.connect(folder / "state")
    calibration = np.frombuffer(database.execute("SELECT calibration FROM monitor").fetchone()[0])
    scores = np.frombuffer(b"".join(scores for (scores,) in database.execute("SELECT scores FROM batches")))
    database.close()
    assert len(scores) == len(table) and np.isin(calibration, scores).all()


def test_the_check_sees_a_row_that_is_read_otherwise():
    null = pd.DataFrame({"x": np.arange(40.0)})
    with pytest.raises(AssertionError):
        check(null, null + 0.5)
