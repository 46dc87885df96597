"""Parity: `ecot run` and `ecot watch` read the same values from the same two files, or refuse them for one cause.

`tests/conftest.py` calls `check` on the files of every test that reads some, so a new case covers streams too.
"""

import re
from unittest import mock

import numpy as np
import pandas as pd

from ecot_framework.data.schema.encoding import as_numbers, kind_of
from ecot_framework.data.schema.spelling import MISSING, category
from ecot_framework.errors import InputError
from ecot_framework.files import row_stream
from ecot_framework.files.stream import TableStream, read_labelled
from ecot_framework.files.table import read_tables

# Each cause of a refusal, as either command words it.
CAUSES = [
    "is ambiguous|cannot tell",
    "is not a number|among numbers",
    "is not a date",
    "is infinite",
    "quote is not closed",
    r"cells?, where|cells here",
    "row of totals",
    "not (valid )?UTF-8",
    "not JSON|not a record",
    "the day first in",
    "Convert it to one unit",
    "is in per cent in",
    "has no column",
    "damaged|pickle|past the limit|too large",
]


def causes_in(message):
    return {cause for cause in CAUSES if re.search(cause, message)}


def values_of(column, kind):
    if kind != "text":
        return np.nan_to_num(as_numbers(column, kind) if column.notna().any() else [np.nan] * len(column), nan=-9e99)
    names = ["" if np.isscalar(pd.isna(cell)) and pd.isna(cell) else category(cell) for cell in column]
    return ["" if name in MISSING else name for name in names]


def streamed(null, rows, options, chunk):
    """The nulls' features, the stream's rows as one frame, and the stream's faults."""
    (table,), run = read_labelled([null], rows, options)
    left_out = {*table.aside, *filter(None, map(table.find, options.text + options.unread))}
    features = table.frame.drop(columns=list(left_out))
    with mock.patch.object(row_stream, "_CHUNK", chunk):
        batches = TableStream(rows, run, features, None, None, options, print).batches()
        found = [row for batch in batches for row in batch if not row.is_empty]
    cells = [row.table.iloc[row.place].tolist() for row in found if not row.fault]
    frame = pd.DataFrame(cells, columns=features.columns, dtype=object)
    return features, frame, [f"line {row.line}: {row.fault}" for row in found if row.fault]


def check(null, rows, options, chunks=(2**16, 23)):
    """Compare the two ways of reading, with the stream in one batch and in many. The files are given by their paths."""
    try:
        tables, refusal = read_tables([null, rows], options), None
    except InputError as error:
        tables, refusal = None, str(error)
    for chunk in chunks:
        try:
            features, frame, faults = streamed(null, rows, options, chunk)
        except InputError as error:
            features, frame, faults = None, None, [str(error)]
        if refusal:
            assert faults, f"Only the batch is refused: {refusal}"
            assert refusal in faults or causes_in(refusal) & causes_in(" ".join(faults)), (refusal, faults)
            continue
        if "half of a character" in "".join(faults):
            assert "half of a character" in "".join(tables[1].notes)  # A batch mends it, and a stream skips its row.
            continue
        assert not faults, f"Only the stream is refused: {faults}"
        for name in features:
            kind = kind_of(features[name]) if features[name].notna().any() else "text"
            for whole, read in zip(tables, (features, frame), strict=True):
                expected = whole.frame[whole.find(name) or whole.frame.columns[list(features).index(name)]]
                np.testing.assert_array_equal(values_of(read[name], kind), values_of(expected, kind), err_msg=name)
