"""Where a study's draws come from: a plugin, a file, or rows in memory."""

import glob
import os
import re
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.containers import as_rows
from ecot_framework.data.draws import Dataset, Draw
from ecot_framework.errors import InputError, unknown
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import read_table
from ecot_framework.harness.fingerprint import fingerprint
from ecot_framework.harness.study import Entry, Study
from ecot_framework.numerics.arrays import Array, Rows, is_frame
from ecot_framework.numerics.levels import exact
from ecot_framework.numerics.reals import numbers, refuse_masked
from ecot_framework.registry.plugins import catalogue

_FILE_OPTIONS = (
    "label",
    "null_label",
    "drop",
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "sheet",
    "dates",
    "text",
    "response",
    "above",
    "top",
)
_SUFFIX = r"\.(csv|tsv|txt|xlsx|parquet|feather|arrow|orc|dta|npz|npy|mtx|mat|arff|jsonl|ndjson)"
_RESPONSE_SIZES = {"null": 300, "test": 500}


def _labelled(name: str, rows: Rows, truth: Array) -> Dataset:
    rows = rows.copy() if is_frame(rows) else rows  # A copy joins a frame's columns into blocks, which draw faster.
    return Dataset(name, partial(Draw.from_labelled, rows, truth))


def _words(value: Any) -> list[str]:
    return [] if value is None else list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]


def _with_response(name: str, rows: Rows, response: Any, above: Any, top: Any) -> tuple[Dataset, list[Any]]:
    """A data set whose non-nulls are the rows with a response `above` a number, or in the `top` share."""
    values = numbers(response, f"responses of {name}")
    if (above is None) == (top is None) or not isinstance(top if above is None else above, Real):
        raise InputError(f"{name} has a response, so it needs one number: a threshold `above`, or a share `top`.")
    if len(values) != rows.shape[0]:
        raise InputError(f"{name} has {len(values):,} responses for {rows.shape[0]:,} rows. Give one a row.")
    above = float(np.quantile(values, 1 - float(exact(top, "top"))) if above is None else above)
    return Dataset(name, partial(Draw.from_response, rows, values, above), sizes=_RESPONSE_SIZES), [values, above]


def _from_file(path: Path, options: dict[str, Any], study: Study) -> tuple[Dataset, str]:
    given = dict(options)
    label, drop = str(given.pop("label", study.label)), _words(given.pop("drop", None))
    null_words = _words(given.pop("null_label", study.null_label))
    response, above, top = (given.pop(key, None) for key in ("response", "above", "top"))
    verbatim = (*([] if response else [label]), *drop, *_words(given.get("text")))
    table = read_table(str(path), ReadOptions(**{**given, "text": verbatim, "unread": tuple(drop)}))
    rows = table.frame.drop(columns=list({*map(table.column, (str(response or label), *drop)), *table.aside}))
    name = re.sub(rf"({_SUFFIX})?(\.gz|\.bz2|\.xz|\.zip)?$", "", path.name, flags=re.IGNORECASE)
    name = "standard input" if name == "-" else name
    if response:
        dataset, content = _with_response(name, rows, table.frame[table.column(str(response))], above, top)
        return dataset, fingerprint([table.digest, *content, list(rows)])
    truth = table.truth(label, null_words)
    return _labelled(name, rows, truth), fingerprint([table.digest, truth, list(rows)])


def suite_of(entry: Entry, study: Study) -> list[Entry] | None:
    """An entry for each data file in a folder, or that a pattern matches. None if the entry is one data set."""
    if not isinstance(entry.what, str) or entry.what in catalogue().entries["dataset"]:
        return None
    folder, what = study.folder.absolute(), os.path.expandvars(entry.what)
    if what and os.path.isdir(folder / what):
        names = [
            own
            for own in os.listdir(folder / what)
            if re.search(rf"{_SUFFIX}(\.gz|\.bz2|\.xz|\.zip)?$", own, re.IGNORECASE)
        ]
        paths = [folder / what / name for name in names if not name.startswith((".", "~$"))]
    elif re.search(r"[*?[]", what) and not os.path.exists(folder / what):
        paths = [folder / own for own in glob.glob(what, root_dir=folder, recursive=True)]
    else:
        return None
    if not (paths := sorted(filter(os.path.isfile, paths))):
        raise InputError(f"There is no data file in {entry.what}. Check the path.")
    return [attrs.evolve(entry, what=str(path), title=None) for path in paths]


def open_source(entry: Entry, study: Study) -> tuple[Dataset, str, dict[str, Any]]:
    """The data set, a digest of its content or code, and the entry's options that are left for its draws."""
    what, options = entry.what, dict(entry.options)
    if isinstance(what, str) and what in catalogue().entries["dataset"]:
        what = catalogue().get("dataset", what)
    if isinstance(what, Dataset):
        return what, fingerprint(what), options
    if isinstance(what, tuple) and len(what) == 2:
        if {"above", "top"} & set(options):
            rows, rule = (
                as_rows(what[0], "data set's", keep_objects=True),
                (options.pop("above", None), options.pop("top", None)),
            )
            dataset, content = _with_response(entry.title or "data", rows, what[1], *rule)
            return dataset, fingerprint([rows, *content]), options
        refuse_masked(what[1], "data set's labels")
        rows, truth = as_rows(what[0], "data set's", keep_objects=True), np.asarray(what[1])
        if truth.shape != rows.shape[:1] or not np.isin(truth, (0, 1)).all():
            raise InputError("A data set in memory is a pair (rows, labels), with a label of 0 or 1 for each row.")
        return _labelled(entry.title or "data", rows, truth == 1), fingerprint([rows, truth]), options
    if not isinstance(what, str):
        raise InputError(
            f"A data set is a name, a path, a Dataset or a pair (rows, labels); got {type(what).__name__}."
        )
    path = Path("-") if what == "-" else study.folder / os.path.expandvars(what)
    if what != "-" and not os.path.exists(path):
        raise unknown("data set", what, catalogue().entries["dataset"], f" Nor is there a file {path}.")
    return *_from_file(path, {key: options.pop(key) for key in _FILE_OPTIONS if key in options}, study), options
