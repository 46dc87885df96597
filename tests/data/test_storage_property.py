"""Each side of a drawn table is stored in a way of its own, and the result is that of the clean table.

For a long run: ECOT_EXAMPLES=5000 pytest tests/data/test_storage_property.py
"""

import json
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import sparse

import ecot_framework as ecot
from ecot_framework.cli import main

METHOD = ecot.method("ecot-bi", learner="ridge")
SIDES = ("test", "null", "non_null")
# The clean numbers are float32 already, so that no type on offer loses anything.
KINDS = {
    "size": st.integers(-4000, 4000).map(lambda k: float(np.float32(k / 10))),
    "count": st.integers(0, 3000).map(float),
    "flag": st.booleans(),
    "town": st.sampled_from(["Zürich", "São Paulo", "new york", "Malmö"]),
    "code": st.sampled_from([1, 2, 10]),
    "wait": st.integers(0, 10**5).map(lambda k: pd.Timedelta(seconds=2 * k + 1)),
    "day": st.integers(0, 60).map(lambda k: pd.Timestamp("2024-01-01") + pd.Timedelta(days=k)),
}


@st.composite
def tables(draw, kinds, gaps=True):
    names = draw(st.lists(st.sampled_from(kinds), min_size=1, unique=True))
    sizes = [draw(st.integers(least, 14)) for least in (1, 4, 2)]
    columns = {}
    for name in names:
        values = draw(st.lists(KINDS[name], min_size=1, max_size=6)) + [None] * (gaps and draw(st.booleans()))
        column = draw(st.lists(st.sampled_from(values), min_size=sum(sizes) - 1, max_size=sum(sizes) - 1))
        columns[name] = pd.Series([*column[: sizes[0]], values[0], *column[sizes[0] :]], dtype=object)
    types = {"size": float, "count": float, "flag": float, "wait": "m8[s]", "day": "M8[s]", "code": "category"}
    table = pd.DataFrame(columns).astype({name: types.get(name, object) for name in names})
    table["x"] = np.arange(len(table)) % 7 / 4  # No row is empty, as a file could not hold it.
    ends = np.cumsum([0, *sizes])
    return [table[ends[k] : ends[k + 1]].reset_index(drop=True) for k in range(3)]


def typed(dtype):
    return lambda column: column.astype(dtype)


def whole(dtype):
    return lambda column: column if column.isna().any() else column.astype(dtype)


def spelt(change):
    return lambda column: column.map(change, "ignore").astype(object)


SPELLINGS = [
    *map(spelt, (str, str.upper, str.title, " {}  ".format, lambda name: unicodedata.normalize("NFD", name))),
    typed("string"),
    typed("category"),
]
IN_MEMORY = {
    "size": [*map(typed, (float, "float32", "Float32", "Float64", "float32[pyarrow]", object))],
    "count": [*map(typed, (float, "float32", "Int64", "Int16", "int64[pyarrow]")), whole(int), whole("uint16")],
    "flag": [typed(float), typed("boolean"), typed("Int8"), whole(bool), lambda c: c.astype("boolean").astype(object)],
    "town": [*SPELLINGS, lambda c: c.fillna(""), lambda c: c.astype("string").astype("category")],
    "code": [
        typed("category"),
        lambda column: column.astype(float).astype("category"),
        lambda column: column.astype("Int64").astype("string").astype("category"),
    ],
    "wait": [
        *map(typed, ("m8[s]", "m8[ms]", "m8[ns]", "duration[us][pyarrow]")),
        lambda c: c.astype("m8[ns]").astype(object),
    ],
    "day": [
        *map(typed, ("M8[s]", "M8[us]", "M8[ns]", "timestamp[ms][pyarrow]", object)),
        lambda column: column.dt.date,
        lambda column: column.dt.strftime("%Y-%m-%d"),
        lambda column: column.dt.strftime("%Y-%m-%dT%H:%M:%S"),
        lambda column: column.dt.tz_localize("UTC"),
    ],
    "x": [typed(float), typed("float32")],
}


def stored(draw, table, ways, keep_order):
    """The first table that a run reads sets the order of the columns, on which a learner's random choices depend."""
    names = list(table) if keep_order else draw(st.permutations(list(table)))
    rename = draw(st.sampled_from([str, str.upper, " {}".format]))
    return pd.DataFrame({rename(name): draw(st.sampled_from(ways[name]))(table[name]) for name in names})


def in_container(draw, frame):
    container = draw(st.sampled_from(["pandas", "indexed", "arrow", "polars"]))
    if container in ("arrow", "polars"):
        table = pa.Table.from_pandas(frame).replace_schema_metadata()
        has_codes = any(
            pa.types.is_dictionary(kind) and not pa.types.is_string(kind.value_type) for kind in table.schema.types
        )
        return pl.from_arrow(table) if container == "polars" and not has_codes else table
    return frame.set_axis(frame.index[::-1] + 100) if container == "indexed" else frame


def p_values(sides):
    return ecot.conformal_test(*sides, method=METHOD, rng=0).p_values.tolist()


@settings(phases=[Phase.generate])
@given(tables(list(KINDS)), st.data())
def test_tables_in_memory(clean, data):
    frames = [stored(data.draw, table, IN_MEMORY, side == "null") for side, table in zip(SIDES, clean, strict=True)]
    sides = [in_container(data.draw, frame) for frame in frames]
    assert p_values(sides) == p_values(clean), sides


ARRAYS = [
    *(np.float32, np.asfortranarray, np.ndarray.tolist, np.ma.array, sparse.csr_array, sparse.coo_matrix),
    *(pd.DataFrame, lambda rows: rows.astype(">f8"), lambda rows: rows.astype(object), lambda rows: list(rows)),
]


@given(tables(["size", "count", "flag"], gaps=False), st.data())
def test_arrays(clean, data):
    clean = [table.to_numpy() for table in clean]
    sides = [data.draw(st.sampled_from(ARRAYS))(rows) for rows in clean]
    method = ecot.score(symmetry="joint")(lambda view, rng: view.pool @ rng.integers(1, 9, view.pool.shape[1]))
    found, expected = (ecot.conformal_test(*rows, method=method, rng=0).p_values for rows in (sides, clean))
    assert found.tolist() == expected.tolist()


IN_FILES = {
    **{name: IN_MEMORY[name][:2] for name in ("count", "x")},
    "size": [typed(float)],
    "flag": [typed(float), typed("boolean"), spelt(lambda flag: "yes" if flag else "no")],
    "town": SPELLINGS,
    "code": [typed(float), typed("Int64")],
    "wait": IN_MEMORY["wait"][:3],
    "day": [
        typed("M8[s]"),
        *(lambda c, form=form: c.dt.strftime(form) for form in ("%d.%m.%Y", "%m/%d/%Y", "%d %b %Y")),
    ],
}
WRITERS = [
    lambda frame, path: frame.to_csv(path, index=False),
    lambda frame, path: frame.to_csv(path, na_rep="NA"),
    lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16"),
    lambda frame, path: frame.to_csv(path, index=False, sep="\t", compression="gzip", encoding="utf-8-sig"),
    lambda frame, path: frame.to_parquet(path),
    lambda frame, path: frame.astype(dict.fromkeys(frame.select_dtypes("timedelta"), str)).to_excel(path, index=False),
]


def run(folder, frames, writers):
    arguments = ["run", "--method", "ecot-bi", "--set", "learner=ridge", "--seed", "0", "--json"]
    for side, frame, write in zip(SIDES, frames, writers, strict=True):
        write(frame, folder / f"{side}.xlsx")  # The content tells the format.
        arguments += [f"--{side.replace('_', '-')}", str(folder / f"{side}.xlsx")]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.mark.slow
@settings(phases=[Phase.generate])  # Shrinking a failure would take minutes.
@given(tables(list(KINDS)), st.data())
def test_files(tmp_path_factory, clean, data):
    folder = tmp_path_factory.getbasetemp()
    # A file has no type for codes, and a spreadsheet keeps only 16 digits.
    clean = [table.astype({name: float for name in table if name == "code"}) for table in clean]
    clean = [table.assign(**{name: table[name].round(1) for name in table if name == "size"}) for table in clean]
    frames = [stored(data.draw, table, IN_FILES, side == "null") for side, table in zip(SIDES, clean, strict=True)]
    found = run(folder, frames, [data.draw(st.sampled_from(WRITERS)) for _ in SIDES])
    if found.exit_code:
        # Only the order of day and month, and words that Parquet holds as text, are open to two readings here.
        assert found.exit_code == 2
        assert any(cause in found.stderr.lower() for cause in ("day'", "flag'")), found.stderr
        return
    assert json.loads(found.stdout)["p_values"] == p_values(clean), frames
