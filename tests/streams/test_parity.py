"""Two files of one table, each saved in a way of its own. The batch tests' own files are checked by `conftest.py`."""

import csv
import gzip
import io
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecot_framework.files.csv_rows import split_rows
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import read_table
from tests import parity
from tests.files.test_reading import CSV, VARIANTS

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "fare": RNG.gamma(2, 900, 40).round(3),
        "share": RNG.uniform(1, 30, 40).round(1),
        "town": RNG.choice(["Zürich", "São Paulo", "a, b", 'say "hi"', "two\nlines", "none", None], 40),
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(28, size=40), "D"),
        "paid": RNG.choice(["yes", "no"], 40),
    }
)


def saved(table=TABLE, encoding="utf-8", before="", **options):
    return (before + table.to_csv(index=False, **options)).encode(encoding)


def as_records(change=dict):
    records = json.loads(TABLE.to_json(orient="records", date_format="iso"))
    return "".join(json.dumps(change(record), ensure_ascii=False) + "\n" for record in records).encode()


SAVED = {
    "plain": saved(),
    "quoted decimal commas": saved(decimal=","),
    "semicolons": saved(sep=";", decimal=",", date_format="%d.%m.%Y", encoding="cp1252", lineterminator="\r\n"),
    "thousands": saved(TABLE.assign(fare=TABLE["fare"].map("{:,.3f}".format)), date_format="%d %b %Y"),
    "signs": saved(TABLE.assign(fare=TABLE["fare"].map("${}".format), share=TABLE["share"].map("{} %".format))),
    "tabs": saved(sep="\t", encoding="utf-16", na_rep="NA", date_format="%d/%m/%Y"),
    "a title and another order": saved(TABLE.iloc[:, ::-1], "utf-8-sig", "Trips, second wave\n,,,,\n"),
    "a heading of two lines": saved(TABLE.rename(columns={"fare": "Fare\n", "town": "\ntown"})),
    "names for groups of columns": saved(before="Money,,Trip,,\n"),
    "empty rows": saved().replace(b"yes\n", b"yes\n,,,,\n\n"),
    "two files joined": saved(TABLE[:25], "utf-8-sig") + saved(TABLE[25:], "utf-8-sig"),
    "a comma after each row": saved().replace(b"yes\n", b"yes,\n").replace(b"no\n", b"no,\n"),
    "an empty record": as_records().replace(b"}\n", b"}\n{}\n", 3),
    "a saved index": gzip.compress(TABLE.to_csv().encode()),
    "JSON Lines": as_records(),
    "absent keys": as_records(lambda record: {key: value for key, value in record.items() if value is not None}),
    "a JSON array": TABLE.to_json(orient="records", date_format="iso", indent=1).encode(),
}


@pytest.fixture
def check(tmp_path):
    def checker(null, rows, **options):
        for name, content in (("null", null), ("rows", rows)):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        parity.check(str(tmp_path / "null"), str(tmp_path / "rows"), ReadOptions(**options), chunks=(2**16, 150))

    return checker


@pytest.mark.slow
@pytest.mark.parametrize(("null", "rows"), list(itertools.product(SAVED, repeat=2)))
def test_every_pair_of_ways_to_save_a_table(check, null, rows):
    check(SAVED[null], SAVED[rows])


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_beside_the_clean_file(check, variant):
    check(CSV, VARIANTS[variant])
    check(VARIANTS[variant], CSV)


@pytest.mark.parametrize("null", ["plain", "JSON Lines", "semicolons"])
@pytest.mark.parametrize("rows", ["plain", "JSON Lines", "semicolons"])
def test_a_named_encoding_is_for_the_files_that_are_not_unicode(check, null, rows):
    check(SAVED[null], SAVED[rows], encoding="cp1252")


def test_nested_objects(check):
    nested = as_records(lambda record: record | {"meta": {"paid": record["paid"]}, "v": [record["fare"], 1]})
    check(nested, nested)


FAULTS = {
    "a word among numbers": b"high,1.5,x,2024-01-20,no\n",
    "another decimal mark": b'"1,5",1.5,x,2024-01-20,no\n',
    "another currency": "€5,1.5,x,2024-01-20,no\n".encode(),
    "an infinite number": b"inf,1.5,x,2024-01-20,no\n",
    "a day that does not exist": b"1,1.5,x,2024-02-30,no\n",
    "too few cells": b"1,1.5\n",
    "too many cells": b"1,1.5,x,2024-01-20,no,9\n",
    "a stray byte": b"1,1.5,\xff,2024-01-20,no\n",
    "a stray quote": b'1,1.5,"x,2024-01-20,no\n' + b"1,1.5,x,2024-01-20,no\n" * 9 + b'1,1.5,x",2024-01-20,no\n',
    "totals": b"Total,600,,,\n",
    "totals that are named in a later cell": b",600,Sum:,,\n",
    "a grand total": b"Grand Total,600,,,\n",
}


@pytest.mark.parametrize("line", FAULTS.values(), ids=FAULTS)
def test_a_fault_is_refused_for_the_same_cause(check, tmp_path, line):
    check(SAVED["plain"], SAVED["plain"] + line)
    _, frame, faults = parity.streamed(str(tmp_path / "null"), str(tmp_path / "rows"), ReadOptions(), 150)
    assert (len(faults), len(frame)) == (1, len(TABLE) + line.count(b"\n") - 1)


def test_a_category_that_is_called_total_is_no_row_of_totals(check, tmp_path):
    rows = saved(TABLE.assign(fare=[1.0] * 39 + [None], town=["partial", "total"] * 20))
    check(rows, rows)
    assert len(read_table(str(tmp_path / "rows")).frame) == 40


def test_a_repeated_header_is_skipped_and_later_lines_keep_their_numbers(tmp_path):
    (tmp_path / "joined").write_text("a,b\n1,2\n3,4\na,b\n5,6\n")
    table = read_table(str(tmp_path / "joined"))
    assert table.frame["a"].tolist() == [1, 3, 5] and table.place(2) == "line 5"
    assert "skipped a repeated header on line 4" in table.notes[0]


def test_the_check_sees_a_stream_that_is_read_otherwise(check, monkeypatch):
    monkeypatch.setattr(parity, "streamed", lambda *_: (TABLE[["fare"]], TABLE[["fare"]] * 1000, []))
    with pytest.raises(AssertionError, match="fare"):
        check(SAVED["plain"], SAVED["plain"])


@given(st.lists(st.lists(st.text('ab ,"\n', max_size=5).map("x{}".format), min_size=2, max_size=2), max_size=5))
def test_valid_csv_is_split_as_the_standard_library_splits_it(rows):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    assert [row.cells for row in split_rows(text.getvalue().splitlines(keepends=True), ",")] == rows
