"""MATLAB, ARFF and JSON Lines."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

import ecot_framework as ecot
from ecot_framework.files import limits
from ecot_framework.files.table import read_table

ROWS, LABELS = np.arange(12.0).reshape(4, 3) + 0.125, np.array([0, 0, 1, 0])
DAMI = """% A comment, with a comma.
@RELATION 'an example'

@ATTRIBUTE 'size in m' real
@attribute kind {plain, 'with, comma', "it's"}
@attribute note string
@ATTRIBUTE 'id' real
@ATTRIBUTE 'outlier' {'no','yes'}
@DATA
1.234, plain, 'a \\'b\\' \u00e9', 1, 'no'
% Another one.
?,'with, comma',?,2,'yes'
{0 3, 2 "x y", 3 3}
"""


def read(tmp_path, content):
    (tmp_path / "rows").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(str(tmp_path / "rows"))


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("packed", [False, True])
def test_matlab_as_odds_saves_it(tmp_path, form, packed):
    savemat(tmp_path / "a.mat", {"X": form(ROWS), "y": LABELS[:, None], "about": "text"}, do_compression=packed)
    table = read_table(str(tmp_path / "a.mat"))
    assert table.frame.drop(columns=list(table.aside)).to_numpy().tolist() == ROWS.tolist()
    assert table.truth("outlier").tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": ROWS, "b": ROWS}, "Save the rows as X"),
        ({"X": {"field": 1}}, "struct array"),
        ({"X": ROWS, "y": LABELS[:2]}, "2 labels y for 4 rows"),
        ({"X": np.zeros((4000, 100))}, "expands to more than"),
        ({"X": sparse.csc_array((10**6, 1000))}, "too large"),
    ],
)
def test_matlab_files_that_are_refused(tmp_path, monkeypatch, variables, message):
    monkeypatch.setattr(limits, "FREE_BYTES", 10**6)
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    with pytest.raises(ecot.InputError, match=message):
        read_table(str(tmp_path / "a.mat"))


@pytest.mark.parametrize(
    "saved", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig"))]
)
def test_arff_with_quotes_gaps_and_sparse_rows(tmp_path, saved):
    table = read(tmp_path, saved(DAMI))
    np.testing.assert_array_equal(table.frame["size in m"], [1.234, np.nan, 3])
    assert table.frame["kind"].tolist() == ["plain", "with, comma", "plain"]
    assert table.frame["note"].dropna().tolist() == ["a 'b' \u00e9", "x y"]
    assert (set(table.aside), table.truth("outlier").tolist()) == ({"id", "outlier"}, [False, True, False])


def test_json_lines_as_pandas_saves_them(tmp_path):
    frame = pd.DataFrame({"x": [1.234, None, 3] * 500, "kind": ["a", "b,\n", "c"] * 500, "outlier": [0, 1, 0] * 500})
    table = read(tmp_path, frame.to_json(orient="records", lines=True) + '\n{"outlier": 1, "late": 2}\n')
    np.testing.assert_array_equal(table.frame["x"][:-1], frame["x"])
    assert table.frame["kind"][:-1].tolist() == frame["kind"].tolist()
    assert (table.truth("outlier").sum(), table.frame["late"].count()) == (501, 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file" + bytes(600), "save.file, '-v7'"),
        (b"MATLAB 5.0 MAT-file" + bytes(20), "is damaged"),
        (DAMI + "1,2\n", "line 14: there are 2 cells"),
        (DAMI + "much,plain,a,4,no\n", "line 14: a numeric attribute holds text"),
        (DAMI + "{9 1}\n", "line 14: '9 1' is not the number of a column"),
        ("@relation a\n@attribute bag relational\n@data\n", "line 2"),
        ('{"a": 1}\n{"a": \n', "line 2: this is not JSON"),
        ('{"a": 1}\n{"a": [1]}\n', "line 2, column 'a': it holds a list"),
        ('{"a": 1}\n3\n', "line 2: this is not a record"),
        ('[{"a": 1}', "begins as a JSON array"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_fault_is_named_with_its_place(tmp_path, content, message):
    with pytest.raises(ecot.InputError, match=message):
        read(tmp_path, content)


def test_records_are_under_the_limit_on_columns(tmp_path):
    with pytest.raises(ecot.InputError, match="too large"):
        read(tmp_path, "{" + ", ".join(f'"c{k}": 1' for k in range(limits.MOST_COLUMNS + 1)) + "}")


@pytest.mark.parametrize("layout", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y"])
def test_dates_in_json_are_read_as_they_are_in_csv(tmp_path, layout):
    days = pd.Series(pd.to_datetime(["2024-01-31", None, "2024-02-01"], utc=True))
    records = pd.DataFrame({"day": days.dt.strftime(layout), "version": ["1.2.10", "1.2.11", "1.3.10"]})
    records.to_json(tmp_path / "rows.jsonl", orient="records", lines=True)
    frame = read_table(str(tmp_path / "rows.jsonl")).frame
    assert frame["day"].tolist() == days.tolist()
    assert frame["version"].tolist() == records["version"].tolist()


def test_ambiguous_dates_in_json_are_refused(tmp_path):
    with pytest.raises(ecot.InputError, match="row 1, column 'day': the date '01/02/2024' is ambiguous"):
        read(tmp_path, '{"day": "01/02/2024"}\n{"day": "03/04/2024"}\n')
