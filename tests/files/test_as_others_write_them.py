"""Files as other programs write them, and files that would crash or stall a run."""

import csv
import io
import json
import signal
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from scipy import io as scipy_io
from scipy import sparse

import ecot_framework as ecot
from ecot_framework.cli import main, run
from ecot_framework.files import limits
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import read_table, read_tables
from tests.support import gaussian

MATRIX = np.random.default_rng(0).normal(size=(12, 3)).round(4).clip(0)
FRAME = pd.DataFrame(MATRIX, columns=list("abc"))


def _stream(path):
    table = pa.Table.from_pandas(FRAME)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


WRITERS = {
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(MATRIX)),
    "coo.npz": lambda path: sparse.save_npz(path, sparse.coo_matrix(MATRIX), compressed=False),
    "dense.mtx": lambda path: scipy_io.mmwrite(path, MATRIX),
    "sparse.mtx": lambda path: scipy_io.mmwrite(path, sparse.coo_matrix(MATRIX)),
    "sparse.mat": lambda path: scipy_io.savemat(path, {"X": sparse.csc_matrix(MATRIX)}),
    "a.txt": lambda path: np.savetxt(path, MATRIX, header="a b c"),
    "a.csv": lambda path: np.savetxt(path, MATRIX, delimiter=",", header="a,b,c"),
    "a.feather": FRAME.to_feather,
    "a.arrows": _stream,
    "a.orc": FRAME.to_orc,
    "a.dta": FRAME.to_stata,
    "new.dta": lambda path: FRAME.to_stata(path, version=118),
    **{f"a.csv.{packing}": FRAME.to_csv for packing in ("bz2", "xz", "zip")},
    **{
        f"{layout}.json": lambda path, layout=layout: FRAME.to_json(path, orient=layout, indent=1)
        for layout in ("columns", "records", "split", "index", "table", "values")
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_a_dependency_writes(name, tmp_path):
    WRITERS[name](str(tmp_path / name))
    table = read_table(str(tmp_path / name))
    frame = table.frame.drop(columns=list(table.aside))
    assert frame.to_numpy().tolist() == MATRIX.tolist()
    assert list(frame) in (list("abc"), ["column1", "column2", "column3"])
    assert (list(frame) == list("abc")) == name.startswith(("a.", "new", "col", "rec", "split", "index", "table"))


def read(tmp_path, content, **options):
    (path := tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(str(path), ReadOptions(**options))


def test_a_label_in_any_spelling_of_0_and_1(tmp_path):
    spellings = ["0.000000000000000000e+00", "1.000000000000000000e+00", "-0.0", "+1", "0E0", "1.", "TRUE", ""]
    table = read(tmp_path, "x,y\n" + "".join(f"{k},{word}\n" for k, word in enumerate(spellings)), text=("y",))
    assert table.labels("y").tolist() == [0, 1, 0, 1, 0, 1, 1, -1]


def command(*arguments):
    outcome = CliRunner().invoke(main, ["run", *map(str, arguments)], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    return outcome


QUICK = ("--method", "ecot-bi", "--set", "learner=ridge", "--seed", "0", "--label", "y")
DRAW = gaussian(0, null=100)
ROWS, LABELS = np.vstack([DRAW.null, DRAW.non_null, DRAW.test]), [0] * 100 + [1] * 20 + [None] * 40
EXPECTED = ecot.conformal_test(
    DRAW.test, DRAW.null, DRAW.non_null, method=ecot.method("ecot-bi", learner="ridge"), rng=0
)


def test_json_as_services_write_it(tmp_path):
    ids = [None, *(2**63 - 1000 + k for k in range(159))]
    records = [
        {"id": row_id, "a": str(row[0]), "v": row[1:], "y": label, "meta": {"tags": ["x", k]}}
        for k, (row_id, row, label) in enumerate(zip(ids, ROWS.tolist(), LABELS, strict=True))
    ]
    (path := tmp_path / "a.jsonl").write_text("# exported today\n" + "\n".join(map(json.dumps, records)))
    outcome = command(path, *QUICK, "--id", "id", "--drop", "meta", "--json", "--out", tmp_path / "out.csv")
    found = json.loads(outcome.stdout)
    assert found["p_values"] == EXPECTED.p_values.tolist()
    assert found["found"] == [str(ids[120 + row]) for row in np.flatnonzero(EXPECTED.rejected)] != []
    assert pd.read_csv(tmp_path / "out.csv", dtype=str)["id"].tolist() == list(map(str, ids[120:]))
    assert "skipped a comment on line 1" in outcome.stderr


def test_json_with_a_word_for_a_missing_number_and_a_fence(tmp_path):
    frame = read(tmp_path, '```json\n{"a": "n/a", "b": "none"}\n{"a": 1.5, "b": "none"}\n```\n').frame
    assert frame.fillna(-1).to_dict("list") == {"a": [-1, 1.5], "b": ["none", "none"]}


def test_json_keeps_codes_as_text_and_mends_half_of_a_character(tmp_path):
    table = read(tmp_path, '{"zip": "007", "t": "a\\ud83d"}\n{"zip": "120", "t": "\\ud83d\\ude00"}\n')
    assert table.frame.to_dict("list") == {"zip": ["007", "120"], "t": ["a\ufffd", "😀"]}
    assert "half of a character" in table.notes[0]


@pytest.mark.parametrize("suffix", ["parquet", "feather", "csv"])
def test_a_column_of_vectors_in_a_file(tmp_path, suffix):
    frame = pd.DataFrame({"a": ROWS[:, 0], "v": ROWS[:, 1:].tolist(), "y": LABELS, "meta": [{"k": 1}] * 160})
    getattr(frame, f"to_{suffix}")(tmp_path / "file")
    outcome = command(tmp_path / "file", *QUICK, "--drop", "meta", "--json", "--out", tmp_path / "out.csv")
    assert json.loads(outcome.stdout)["p_values"] == EXPECTED.p_values.tolist()
    assert json.loads(pd.read_csv(tmp_path / "out.csv")["v"][0]) == DRAW.test[0, 1:].tolist()


def test_arff_as_weka_reads_it(tmp_path):
    text = """% A comment
@RELATION r % another
@attribute 'a b'\tREAL % a third
@attribute kind{x,'y, z'}
@attribute day date "dd.MM.yyyy"
@attribute bag relational
  @attribute inner numeric
@end bag
@DATA % here they come
1.5,x,01.02.2024,'1\\n2' % after a row
2\t'y, z'\t? "50% off"
3 , x , 03.02.2024 , ? , {0.5}
{0 4,2 04.02.2024 3 b}, {2}
"""
    frame = read(tmp_path, text).frame
    assert frame["a b"].tolist() == [1.5, 2, 3, 4]
    assert frame["kind"].tolist() == ["x", "y, z", "x", "x"]
    assert frame["day"].dt.day.fillna(0).tolist() == [1, 0, 3, 4]
    assert frame["bag"].fillna("").tolist() == ["1\n2", "50% off", "", "b"]


def test_a_sparse_arff_file_past_the_limit_is_refused_before_a_row_is_built(tmp_path):
    header = "@relation r\n" + "".join(f"@attribute a{k} numeric\n" for k in range(19_000))
    with pytest.raises(ecot.InputError, match="14,000 rows or more by 19,000 columns"):
        read(tmp_path, header + "@data\n{0 text}\n" + "{0 1}\n" * 13_999)


def workbook(rows, change=lambda sheet: None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(content)
    return content.getvalue()


def test_per_cents_in_two_formats(tmp_path):
    def as_per_cents(sheet):
        for (cell,) in sheet["A2:A9"]:
            cell.number_format = "0%"

    (tmp_path / "null").write_bytes(workbook([["rate", "n"], *([k / 100, k] for k in range(5, 13))], as_per_cents))
    (tmp_path / "test").write_text("rate,n\n" + "".join(f"{k}%,{k}\n" for k in range(5, 13)))
    null, test = read_tables([str(tmp_path / "null"), str(tmp_path / "test")], ReadOptions())
    assert null.frame["rate"].tolist() == test.frame["rate"].tolist() == list(range(5, 13))
    assert read_table(str(tmp_path / "null")).frame["rate"][0] == 0.05


@pytest.mark.parametrize("corner", ["A1048576", "XFD3"])
def test_an_empty_cell_with_a_format_does_not_count(tmp_path, corner, monkeypatch):
    monkeypatch.setattr(limits, "MOST_SHEET_CELLS", 100)
    content = workbook([list("abc"), *MATRIX.tolist()], lambda sheet: setattr(sheet[corner], "number_format", "0.00"))
    assert read(tmp_path, content).frame.to_numpy().tolist() == MATRIX.tolist()


def test_formulas_with_no_stored_value(tmp_path):
    content = workbook([["x", "y"], [1, 1], [2, "=0"], [3, 0]])
    with pytest.raises(ecot.InputError, match=r"cell B3: its formula has no stored value\. Open the file"):
        read(tmp_path, content)
    assert read(tmp_path, content, text=("y",), unread=("y",)).frame["x"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("row", [5, 300])
def test_a_long_cell_is_read_and_a_later_error_names_its_line(tmp_path, row):
    lines = ["x,t", *(f"{k},word" for k in range(400))]
    lines[row] = f'1,"{"a" * 140_000}"'
    limit = csv.field_size_limit()
    assert read(tmp_path, "\n".join(lines)).frame["t"].str.len().max() == 140_000
    for wrong, message in (("oops,word", "line 351, column 'x'"), ("1,2,3", "line 351: 3 cells")):
        with pytest.raises(ecot.InputError, match=message):
            read(tmp_path, "\n".join([*lines[:350], wrong, *lines[351:]]))
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("units", ["-,-,-", "[kg],(m),-"])
def test_a_row_of_units_is_no_row_of_data(tmp_path, units):
    table = read(tmp_path, FRAME.to_csv(index=False).replace("\n", f"\n{units}\n", 1))
    assert table.frame.to_numpy().tolist() == MATRIX.tolist()
    assert (table.place(0), "skipped a row of units on line 2" in table.notes[0]) == ("line 3", True)


def test_a_date_far_away_in_a_file(tmp_path):
    table = read(tmp_path, "end,x\n9999-12-31,1\n2024-01-31,2\n")
    assert table.frame["end"].dt.year.tolist() == [9999, 2024]


def test_standard_input_past_the_limit_is_refused_before_it_is_held(monkeypatch):
    import tracemalloc

    class Endless:
        def read(self, size):
            return b"1" * 2**20

    monkeypatch.setattr(limits, "MOST_BYTES", 2**26)
    monkeypatch.setattr(limits, "FREE_BYTES", 2**21)
    monkeypatch.setattr(sys, "stdin", type("Input", (), {"buffer": Endless()}))
    tracemalloc.start()
    try:
        with pytest.raises(ecot.InputError, match="standard input is too large"):
            read_table("-")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_running_out_of_memory_is_one_line(monkeypatch):
    def exhausted(**_):
        raise MemoryError

    monkeypatch.setattr(run, "conformal_test", exhausted)
    outcome = CliRunner().invoke(main, ["run"], catch_exceptions=False)
    assert (outcome.exit_code, outcome.stderr.splitlines()[-1][:33]) == (2, "Error: there is not enough memory")


def test_ctrl_c_while_the_command_loads_prints_nothing():
    program = """
import os, signal, sys, ecot_command

class Interrupting:
    def find_spec(self, name, *_):
        if name == "numpy":
            os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupting())
ecot_command.main()
"""
    outcome = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (outcome.returncode, outcome.stderr) == (-signal.SIGINT, "")
