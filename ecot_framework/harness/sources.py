"""Where a study's draws come from: a plugin, a file, or rows in memory.

Each data set comes with a digest of its content or its code, so that stored results are reused only for the same data.
"""

import fnmatch
import glob
import os
import re
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.draws import Dataset, Draw
from ecot_framework.data.schema.containers import as_rows
from ecot_framework.errors import InputError, unknown
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import read_table
from ecot_framework.harness.fingerprint import fingerprint
from ecot_framework.harness.study import Entry, Study, as_list
from ecot_framework.numerics.arrays import Array, Rows, is_frame
from ecot_framework.numerics.levels import exact
from ecot_framework.numerics.reals import numbers, refuse_masked
from ecot_framework.registry.plugins import catalogue

# The options of an entry that say how to read its file. Any others are for its draws.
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
    "side",
    "cluster",
)
_FORMAT_SUFFIX = r"\.(csv|tsv|txt|xlsx|parquet|feather|arrow|orc|dta|npz|npy|mtx|mat|arff|jsonl|ndjson)"
_COMPRESSION_SUFFIX = r"\.(gz|bz2|xz|zip)"
# The default sizes of a draw from a data set with a response.
_RESPONSE_SIZES = {"null": 300, "test": 500}


def _labelled_dataset(name: str, rows: Rows, truth: Array, **beside: Any) -> Dataset:
    if is_frame(rows):
        # A copy joins a frame's columns into blocks, from which rows are drawn faster.
        rows = rows.copy()
    return Dataset(name, partial(Draw.from_labelled, rows, truth, **beside))


def _responses_and_threshold(name: str, rows: Rows, response: Any, above: Any, top: Any) -> tuple[Array, float]:
    """Check a data set's responses, and return them with the threshold above which a row is non-null.

    The user gives either that threshold, as `above`, or the share of the rows that exceed it, as `top`.
    """
    responses = numbers(response, f"responses of {name}")
    given = [number for number in (above, top) if number is not None]
    if len(given) != 1 or not isinstance(given[0], Real):
        raise InputError(f"{name} has a response, so it needs one number: a threshold `above`, or a share `top`.")
    if len(responses) != rows.shape[0]:
        raise InputError(f"{name} has {len(responses):,} responses for {rows.shape[0]:,} rows. Give one a row.")
    if above is None:
        above = np.quantile(responses, 1 - float(exact(top, "top")))
    return responses, float(above)


def _response_dataset(name: str, rows: Rows, responses: Array, threshold: float, **beside: Any) -> Dataset:
    return Dataset(name, partial(Draw.from_response, rows, responses, threshold, **beside), sizes=_RESPONSE_SIZES)


def _words(given: Any) -> list[str]:
    """Return an option that may be missing, one word or a list of words, as a list."""
    if given is None:
        return []
    return [str(word) for word in as_list(given)]


def _name_of_file(path: Path) -> str:
    name = re.sub(rf"({_FORMAT_SUFFIX})?({_COMPRESSION_SUFFIX})?$", "", path.name, flags=re.IGNORECASE)
    return "standard input" if name == "-" else name


def _from_file(path: Path, file_options: dict[str, Any], study: Study) -> tuple[Dataset, str]:
    """Return the data set in a file, and its digest. The truth comes from a column of labels or of responses."""
    reading = dict(file_options)
    label = str(reading.pop("label", study.label))
    null_words = _words(reading.pop("null_label", study.null_label))
    dropped = _words(reading.pop("drop", None))
    response = reading.pop("response", None)
    above, top = reading.pop("above", None), reading.pop("top", None)
    side, cluster = _words(reading.pop("side", None)), _words(reading.pop("cluster", None))
    if len(cluster) > 1 or (cluster and response):
        raise InputError("cluster names one column of a data set with labels, and does not combine with a response.")

    # Labels and dropped columns are read as they are written, with no attempt to find numbers or dates in them.
    text_columns = [*dropped, *cluster, *_words(reading.pop("text", None))]
    if not response:
        text_columns.insert(0, label)
    table = read_table(str(path), ReadOptions(**reading, text=tuple(text_columns), unread=tuple(dropped)))
    truth_column = table.column(str(response or label))
    not_features = {truth_column, *map(table.column, [*dropped, *side, *cluster]), *table.aside}
    rows = table.frame.drop(columns=list(not_features))
    beside: dict[str, Any] = {}
    if cluster:
        beside["clusters"] = table.frame[table.column(cluster[0])].to_numpy()
    if side:
        beside["side"] = {column: table.frame[table.column(column)].to_numpy() for column in side}
    columns = [*rows.columns, *(f"side={column}" for column in side), *(f"cluster={column}" for column in cluster)]

    name = _name_of_file(path)
    if response:
        responses, threshold = _responses_and_threshold(name, rows, table.frame[truth_column], above, top)
        digest = fingerprint([table.digest, responses, threshold, columns])
        return _response_dataset(name, rows, responses, threshold, **beside), digest
    truth = table.truth(label, null_words)
    return _labelled_dataset(name, rows, truth, **beside), fingerprint([table.digest, truth, columns])


def _from_labels(name: str, given_rows: Any, labels: Any) -> tuple[Dataset, str]:
    """Return the data set of rows in memory with a label for each, and its digest."""
    refuse_masked(labels, "data set's labels")
    rows = as_rows(given_rows, "data set's", keep_objects=True)
    labels = np.asarray(labels)
    if labels.shape != rows.shape[:1] or not np.isin(labels, (0, 1)).all():
        raise InputError("A data set in memory is a pair (rows, labels), with a label of 0 or 1 for each row.")
    return _labelled_dataset(name, rows, labels == 1), fingerprint([rows, labels])


def _from_responses(name: str, given_rows: Any, response: Any, above: Any, top: Any) -> tuple[Dataset, str]:
    """Return the data set of rows in memory with a response for each, and its digest."""
    rows = as_rows(given_rows, "data set's", keep_objects=True)
    responses, threshold = _responses_and_threshold(name, rows, response, above, top)
    return _response_dataset(name, rows, responses, threshold), fingerprint([rows, responses, threshold])


def installed_dataset(name: str, study: Study) -> Dataset | None:
    """The installed data set of a name. One with a slash, such as adbench/wilt, may be in any case, or be a path."""
    installed: dict[str, Dataset] = catalogue().entries["dataset"]
    if "/" not in name:
        return installed.get(name)
    if os.path.exists(study.path_of(name)):
        return None
    return installed.get(name) or next((each for key, each in installed.items() if key.lower() == name.lower()), None)


def _existing_path(name: str, study: Study) -> Path:
    """Return the path of a data set's file. The name "-" stands for standard input."""
    if name == "-":
        return Path(name)
    path = study.path_of(name)
    if not os.path.exists(path):
        raise unknown("data set", name, catalogue().entries["dataset"], f" Nor is there a file {path}.")
    return path


def open_source(entry: Entry, study: Study) -> tuple[Dataset, str, dict[str, Any]]:
    """Open one data set of a study. The entry is a registered name, a `Dataset`, a pair (rows, labels) or a path.

    Returns:
        The data set, its digest, and those of the entry's options that are left for its draws.
    """
    what, options = entry.what, dict(entry.options)
    if isinstance(what, str):
        what = installed_dataset(what, study) or what

    if isinstance(what, Dataset):
        dataset, digest = what, fingerprint(what)
    elif isinstance(what, tuple) and len(what) == 2:
        name = entry.title or "data"
        rows, labels_or_responses = what
        if "above" in options or "top" in options:
            above, top = options.pop("above", None), options.pop("top", None)
            dataset, digest = _from_responses(name, rows, labels_or_responses, above, top)
        else:
            dataset, digest = _from_labels(name, rows, labels_or_responses)
    elif isinstance(what, str):
        file_options = {key: options.pop(key) for key in _FILE_OPTIONS if key in options}
        dataset, digest = _from_file(_existing_path(what, study), file_options, study)
    else:
        raise InputError(
            f"A data set is a name, a path, a Dataset or a pair (rows, labels); got {type(what).__name__}."
        )
    return dataset, digest, options


def _is_data_file(name: str) -> bool:
    """Tell whether a file in a folder holds data. Hidden files and Excel's lock files do not."""
    if name.startswith((".", "~$")):
        return False
    return re.search(rf"{_FORMAT_SUFFIX}({_COMPRESSION_SUFFIX})?$", name, re.IGNORECASE) is not None


def suite_of(entry: Entry, study: Study) -> list[Entry] | None:
    """Expand a suite, which is a folder or a pattern such as "odds/*.mat", into an entry for each of its data files.

    A pattern that matches no file may match installed names, as "adbench/*" does.

    Returns:
        The entries, in the order of their paths; or None if the entry is a single data set.
    """
    if not isinstance(entry.what, str) or installed_dataset(entry.what, study):
        return None
    root = study.folder.absolute()
    name = os.path.expandvars(entry.what)
    has_wildcard = re.search(r"[*?[]", name)
    if name and os.path.isdir(root / name):
        paths = [root / name / file_name for file_name in os.listdir(root / name) if _is_data_file(file_name)]
    elif has_wildcard and not os.path.exists(root / name):
        paths = [root / match for match in glob.glob(name, root_dir=root, recursive=True)]
    else:
        return None
    files = sorted(path for path in paths if os.path.isfile(path))
    members = [str(path) for path in files] or fnmatch.filter(catalogue().entries["dataset"], name)
    if not members:
        raise InputError(f"There is no data file in {entry.what}. Check the path.")
    return [attrs.evolve(entry, what=member, title=None) for member in members]
