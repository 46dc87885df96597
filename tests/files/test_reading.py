"""A table as people save it reads as the clean one does, or stops with a message that names the cause."""

import csv
import gzip
import io
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.output import as_text, atomic, column_as_text, write_csv
from ecot_framework.files.table import read_table

CLEAN = pd.DataFrame(
    {"size": [1234.5, -0.25, 3.0], "count": [12000.0, 7.0, np.nan], "town": ["Zürich", "São Paulo", "a;b"]}
)
CSV = "size,count,town\n1234.5,12000,Zürich\n-0.25,7,São Paulo\n3,,a;b\n"
EUROPEAN = 'size;count;town\n1.234,5;12.000;Zürich\n-0,25;7;São Paulo\n3;;"a;b"\n'


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(tmp_path / "table"), ReadOptions(**options))

    return reader


def without_bytes(value):
    """A workbook holds the time at which it was written, and the workers must agree on each test's name."""
    return "bytes" if isinstance(value, bytes) else None


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


VARIANTS = {
    **{name: CSV.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no last line end": CSV[:-1],
    "tabs": CSV.replace(",", "\t"),
    "european": EUROPEAN,
    "declared": "sep=;\n" + EUROPEAN,
    "thousands": CSV.replace("1234.5,12000", '"1,234.5","12,000"'),
    "spaced thousands": EUROPEAN.replace("1.234,5;12.000", "1 234,5;12\u00a0000"),
    "empty rows": "\n" + CSV.replace("\n-", "\n\n,,\n  \n-") + ",,\n\n",
    "title": "Survey, second wave\n\n" + CSV,
    "padded title": "Survey;;\n;;\n" + EUROPEAN,
    "spaces": CSV.replace(",", " , "),
    "quoted": '"size", "count", "town"\n"1234.5", "12000", "Zürich"\n"-0.25", "7", "São Paulo"\n"3", "", "a;b"\n',
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "missing words": CSV.replace("3,,", "3,N/A,").replace("-0.25", "\u22120.25"),
    "accounts": CSV.replace("-0.25", "(0.25)").replace("o P", "o\u00a0P"),
    "trailing minus": CSV.replace("-0.25", "0.25-"),
    "gzip": gzip.compress(CSV.encode()),
    "excel": saved(lambda stream: CLEAN.to_excel(stream, index=False, startrow=2, startcol=1)),
    "parquet": saved(CLEAN.to_parquet),
}


@pytest.mark.parametrize("variant", list(VARIANTS))
def test_a_variant_reads_as_the_clean_table(read, variant):
    frame = read(VARIANTS[variant]).frame
    pd.testing.assert_frame_equal(frame.astype({"town": str}), CLEAN.astype({"town": str}))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5,2\n3,4\n", {"column1": [1.5, 3], "column2": [2, 4]}),
        ("1.5e0 2.0e0\n3.0e0 4.0e0\n", {"column1": [1.5, 3], "column2": [2, 4]}),
        ("0,1\n1.5,2\n3,4\n", {"0": [1.5, 3], "1": [2, 4]}),
        ("x\n1,5\n2,25\n3\n", {"x": [1.5, 2.25, 3]}),
        ("1,5;2,5\n3,5;4,5\n", {"column1": [1.5, 3.5], "column2": [2.5, 4.5]}),
        ("a,b\n$1.50,10%\n$2,5%\n", {"a": [1.5, 2], "b": [10, 5]}),
        ("a,b\nYes,1\nFALSE,2\n", {"a": [1, 0], "b": [1, 2]}),
        ("a,b\n1,x;y\n2,z;w\n", {"a": [1, 2], "b": ["x;y", "z;w"]}),
        ("a,b\n", {"a": [], "b": []}),
        (
            "a;b\nМосква и область;1\nНижний Новгород;2\n".encode("cp1251"),  # noqa: RUF001
            {"a": ["Москва и область", "Нижний Новгород"], "b": [1, 2]},
        ),
        (saved(lambda s: np.save(s, [[1.0, 2.0]])), {"column1": [1], "column2": [2]}),
        (saved(lambda s: np.savez(s, X=[[1.0], [2.0]], y=[0, 1])), {"column1": [1, 2], "outlier": [0, 1]}),
    ],
)
def test_other_shapes(read, content, expected):
    assert read(content).frame.to_dict("list") == expected


@pytest.mark.parametrize(
    "dates",
    [("2024-02-13", "2024-03-01"), ("13.02.2024", "1.3.2024"), ("2/13/24", "3/1/24"), ("13 Feb 2024", "1 Mar 2024")],
)
def test_dates(read, dates):
    assert read("day,x\n{},1\n{},2\n".format(*dates)).frame["day"].dt.strftime("%m%d").tolist() == ["0213", "0301"]


def two_sheets(stream):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("More")):
        sheet.append(["a"])
        sheet.append([len(sheet.title)])
    book.save(stream)


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ('a,b\n7,1\n"1,234",2\n', "line 3, column 'a': '1,234' is ambiguous.*--decimal", {"decimal": "."}, 1234),
        ("a;b\n\n1.234;2\n", "line 3, column 'a': '1.234' is ambiguous", {"decimal": ","}, 1234),
        ("a,b\n01/02/2024,1\n", "line 2, column 'a'.*--dates", {"dates": "dmy"}, pd.Timestamp("2024-02-01", tz="UTC")),
        ('a,b\n1,"x\ny"\n2,z\n3O,z\n', "line 5, column 'a': '3O' is not a number", {"text": ("a",)}, "3O"),
        ("a,5\n1,2\n3,4\n", "line 1, column 1: cannot tell", {"header": True}, 3),
        (saved(two_sheets), "sheets 'Sheet', 'More'", {"sheet": "More"}, 4),
    ],
    ids=without_bytes,
)
def test_an_ambiguity_is_named_and_an_option_settles_it(read, content, message, options, value):
    with pytest.raises(InputError, match=f"table.*{message}"):
        read(content)
    assert read(content, **options).frame["a"].iloc[-1] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n3\n4,5\n", "line 3: 1 cells"),
        ("a,b\n1,2,3\n4,5,6\n", "line 1: there are 2 cells here and 3"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quote is not closed"),
        ("a,a\n1,2\n", "more than one column is named 'a'"),
        ("a,b\n1,2\ninf,3\n", "line 3, column 'a'.*infinite"),
        ("a,b\nx,1\ny,2\nTotal,3\n", "line 4.*totals"),
        (b"a,b\n\xc3\xa9,1\n\xe9,2\n", "line 3: not valid UTF-8"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "damaged gzip"),
        (VARIANTS["excel"][:200], "damaged"),
        (pickle.dumps(CLEAN), "pickle"),
        (saved(lambda s: np.save(s, np.array([{}], object))), "pickled"),
    ],
    ids=without_bytes,
)
def test_a_bad_file_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("words", "null_words"),
    [
        (("0", "1"), ()),
        (("0.0", "1.00"), ()),
        (("FALSE", " true"), ()),
        (("No", "yes"), ()),
        (("Fine", "fraud"), ["fine"]),
    ],
)
def test_labels(read, words, null_words):
    table = read("x, Label\n1,{}\n2,{}\n3,\n4,NA\n".format(*words), text=("label",))
    assert table.labels("label", null_words).tolist() == [0, 1, -1, -1]


def test_labels_are_never_guessed(read):
    table = read("x,y\n1,1\n2,-1\n", text=("y",))
    with pytest.raises(InputError, match=r"line 3, column 'y'.*--null-label"):
        table.labels("y")
    with pytest.raises(InputError, match="no label is 'ok'"):
        table.labels("y", ["ok"])


def huge_sheet(stream):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(stream)


def huge_member(stream):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("X.npy", bytes(2 * limits.FREE_BYTES))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(b"0,0\n" * 2**22) * 300,
        lambda: saved(huge_sheet),
        lambda: saved(huge_member),
        lambda: saved(pd.DataFrame({"a": pd.Categorical.from_codes([0] * 1000, ["x" * 10**6])}).to_parquet),
        lambda: saved(
            lambda s: np.lib.format.write_array_header_1_0(
                s, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 9)}
            )
        ),
    ],
)
def test_a_file_that_expands_hugely_is_refused_in_little_memory(tmp_path, make):
    (tmp_path / "bomb").write_bytes(make())
    code = (
        "import sys; from ecot_framework.files.table import read_table\n"
        "try: read_table(sys.argv[1])\n"
        "except ValueError as error: print(error, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "bomb"], text=True)
    assert "limit" in output
    assert int(output.split()[-1]) < 500_000


WORDS = st.text("abcxyzé ,;\"'\n", min_size=1, max_size=8).map(lambda word: f"w{word}w")
CELLS = st.tuples(st.integers(-(10**9), 10**9), st.integers(-(10**6), 10**6), WORDS)


@settings(max_examples=200)
@given(
    rows=st.lists(CELLS, min_size=1, max_size=6),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
@example(rows=[(0, 0, "w\n,w"), (0, 1000, "w;w")], dialect=(";", "."), ending="\n", encoding="utf-8", flags=(1, 0, 0))
def test_any_dialect_round_trips(tmp_path_factory, rows, dialect, ending, encoding, flags):
    (delimiter, mark), (grouped, quoted, titled) = dialect, flags
    marks = str.maketrans(".,", ",." if mark == "," else ".,")
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator=ending, quoting=csv.QUOTE_ALL if quoted else csv.QUOTE_MINIMAL
    )
    writer.writerows([["A title"], []] * titled + [["a", "b", "c"]])
    style = "," * grouped
    writer.writerows([f"{a / 100:{style}.2f}".translate(marks), f"{b:{style}}".translate(marks), c] for a, b, c in rows)
    path = tmp_path_factory.getbasetemp() / "dialect"
    path.write_bytes(text.getvalue().encode(encoding))
    assert read_table(str(path)).frame.to_numpy().tolist() == [[a / 100, b, c] for a, b, c in rows]


@pytest.mark.no_table
@settings(max_examples=400)
@given(st.binary(max_size=40) | st.text('01.,;"\n\r -aé/%', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(content)
    try:
        assert isinstance(read_table(str(path)).frame, pd.DataFrame)
    except InputError as error:
        assert str(path) in str(error)


@given(st.lists(st.text("=+-@.1e a\t\r\n\u00a0", max_size=4), max_size=3))
@example(["-1", "-1\n"])
@example(["-1+1"])
def test_a_column_is_kept_as_text_just_as_its_cells_are(cells):
    assert column_as_text(cells) == [as_text(cell) for cell in cells]


def test_formulas_stay_text(tmp_path):
    write_csv(tmp_path / "out.csv", ["=h"], [["=1+1"], ["@x"], ["+49"], ["-a"], ["\tx"], ["-1.5"], ["007"]])
    assert (tmp_path / "out.csv").read_text().split("\n") == [
        "'=h",
        "'=1+1",
        "'@x",
        "'+49",
        "'-a",
        "'\tx",
        "-1.5",
        "007",
        "",
    ]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(OSError, match="full"), atomic(tmp_path / "out") as path:
        path.write_text("half")
        raise OSError("full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out", "old")]
