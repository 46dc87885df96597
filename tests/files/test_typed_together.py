"""The files of one run are typed together."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ecot_framework.cli import main
from ecot_framework.errors import InputError
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import read_tables
from tests.support import gaussian, real_draw


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def parquet(**columns):
    pd.DataFrame(columns).to_parquet(stream := io.BytesIO())
    return stream.getvalue()


def read(*contents, **options):
    for k, content in enumerate(contents):
        Path(f"file{k}").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_tables([f"file{k}" for k in range(len(contents))], ReadOptions(**options))


def ecot(*arguments):
    result = CliRunner().invoke(main, ["run", "--seed", "0", "--json", *arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


EUROPEAN = "a;b\n7.015,50;1\n5.900,25;2\n"
FEBRUARY = [pd.Timestamp("2024-02-01", tz="UTC")]
CZECH = "a,b\nPlzeň,1\nDěčín,2\n"


@pytest.mark.parametrize(
    ("first", "second", "expected", "note"),
    [
        (EUROPEAN, "a;b\n6.216;1\n", [6216], "decimal comma, like file0, so '6.216' is 6216"),
        (EUROPEAN, "a,b\n6.216,1\n", [6216], "decimal comma, like file0"),
        ("a;b\n7,5;1\n", "a,b\n6.216,1\n", [6.216], "decimal point, as the sizes"),
        (EUROPEAN, "a,b\n6.216,1.5\n", [6.216], ""),
        ("a,b\n7015.5,1\n", 'a,b\n"6,216",1\n', [6216], "decimal point, like file0"),
        ("a,b\n13/01/2024,1\n", "a,b\n01/02/2024,1\n", FEBRUARY, "the day first, like column 'a' of file0"),
        ("b,a\n1,01/13/2024\n", "A,b\n02/01/2024,1\n", FEBRUARY, "the month first"),
        ("a,b\nx,1\ny,1\nz,1\n", "a,b\n07,1\n", ["07"], ""),
        ("a,b\nmaybe,1\n", "a,b\nno,1\n", ["no"], ""),
        ("a,b\n007,1\n", parquet(a=["008"], b=[1]), [8], ""),
        (CZECH, CZECH.encode("cp1250"), ["Plzeň", "Děčín"], "read as cp1250"),
        (parquet(a=["Plzeň"], b=[1]), CZECH.encode("cp1250"), ["Plzeň", "Děčín"], "read as cp1250"),
        (parquet(**{"a": [1], "5": [2]}), "a,5\n3,4\n7,8\n", [3, 7], ""),
        ("5,a\n1,2\n1,2\n", "a,5\n3,4\n7,8\n", [3, 7], ""),
        (parquet(**{"20": [1], "10": [2]}), "10,20\n3,4\n7,8\n", [3, 7], ""),
    ],
)
def test_one_file_shows_what_another_needs(first, second, expected, note):
    table = read(first, second)[1]
    assert table.frame.iloc[:, 0].tolist() == expected
    assert note in "".join(table.notes)
    assert bool(note) == bool(table.notes)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (["a,b\n13/01/2024,1\n", "a,b\n01/13/2024,1\n"], "'a' has the day first in file0 but the month first in file1"),
        ([EUROPEAN, "a,b\n7015.5,1\n", "a;b\n6.216;1\n"], "file2, line 2, column 'a'.*it is 6.216 or 6216"),
        ([parquet(a=[7015.5], b=[1]), "a,b\n" + "6.216,1\n" * 5], "file1, line 2, column 'a'.*it is 6.216 or 6216"),
        (["a,b\n24.02.2024,1\n", "a,b\n01/02/2024,1\n"], "file1, line 2, column 'a': the date '01/02/2024' is ambig"),
        (["a,b\n$5,1\n", "a,b\n€5,1\n"], r"'a' is in \$ in file0 but in € in file1"),
        (["a,b\n5%,1\n", parquet(a=[0.05], b=[1])], "'a' is in per cent in file0"),
        (["a,b\n1,1\n2,1\n", "a,b\nx,1\n"], "file1, line 2, column 'a': 'x' is not a number"),
    ],
)
def test_files_that_conflict_are_named(contents, message):
    with pytest.raises(InputError, match=message):
        read(*contents)


def test_an_encoding_applies_to_the_files_that_need_it():
    first, second = read(CZECH, CZECH.encode("cp1250"), encoding="cp1250")
    assert first.frame["a"].tolist() == second.frame["a"].tolist() == ["Plzeň", "Děčín"]


def test_local_times_beside_times_with_no_zone():
    Path("null").write_text("at,x\n2024-01-01 10:00:00+01:00,1\n")
    Path("test").write_text("at,x\n2024-01-01 10:00:00,1\n")
    result = CliRunner().invoke(main, ["run", "--test", "test", "--null", "null"])
    assert (result.exit_code, "'at' has times in the zone UTC+01:00 in the null rows" in result.stderr) == (2, True)


@pytest.mark.parametrize("null", ["null.npz", "null.npy", "null.csv"])
def test_the_truth_in_an_npz_file_is_no_feature(null):
    draw = gaussian(0, null=400, test_null=450, test_non_null=50, shift=0)
    np.savez("test.npz", X=draw.test, y=draw.truth)
    np.savez("null.npz", X=draw.null, y=np.zeros(400))
    np.save("null.npy", draw.null)
    pd.DataFrame(draw.null, columns=list("abc")).assign(outlier=0).to_csv("null.csv", index=False)
    found = ecot("--test", "test.npz", "--null", null)
    assert (found["n_rejected"], found["columns"]["outlier"]) == (0, "not used: the labels y")


@pytest.mark.parametrize("indexed", [(True, True), (True, False), (False, True)])
def test_a_saved_index_is_no_feature_and_columns_match_by_name(indexed):
    draw, method = gaussian(0), ["--method", "fullnd", "--set", "learner=knn"]
    test, null = (pd.DataFrame(rows, columns=list("abc")) for rows in (draw.test, draw.null))
    test.to_csv("clean", index=False)
    null.to_csv("plain", index=False)
    test[["c", "a", "b"]].to_csv("test", index=indexed[0])
    null.to_csv("null", index=indexed[1])
    found = ecot("--test", "test", "--null", "null", *method)
    assert found["p_values"] == ecot("--test", "clean", "--null", "plain", *method)["p_values"]
    assert found["columns"]["column1"] == "not used: a saved index"


@pytest.mark.parametrize("name", ["mammography", "creditcard"])
def test_float32_parquet_beside_csv_gives_the_findings_of_one_type(name):
    draw = real_draw(name, 0)
    for side in ("test", "null", "non_null"):
        frame = pd.DataFrame(getattr(draw, side)).add_prefix("x")
        frame.to_csv(f"{side}.csv", index=False)
        frame.astype("float32").to_parquet(f"{side}.parquet")
    mixed = ecot("--test", "test.csv", "--null", "null.parquet", "--non-null", "non_null.csv")
    alike = ecot("--test", "test.parquet", "--null", "null.parquet", "--non-null", "non_null.parquet")
    assert (mixed["p_values"], mixed["rejected"]) == (alike["p_values"], alike["rejected"])
