"""Read a store from version 0.1, which kept each cell's settings but no record of the study."""

import csv
import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from ecot_framework.harness.record import CellRecord, StudyRecord
from ecot_framework.harness.store import Store
from ecot_framework.harness.study import DEFAULT_TITLE


def _settings_and_versions(text: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Split a cell's JSON into its settings, which are numbers or text, and the versions of the software."""
    stored = json.loads(text)
    # The versions come last, and begin with Python's.
    names = list(stored)
    versions = {name: stored.pop(name) for name in names[names.index("Python") :]}
    n_null, n_non_null, n_test_null, n_test_non_null = stored.pop("counts")
    n_test = n_test_null + n_test_non_null
    stored |= {"null": n_null, "non_null": n_non_null, "test": n_test, "share": n_test_non_null / n_test}
    stored["options"] = stored.pop("method")
    settings = {name: value if isinstance(value, int | float) else str(value) for name, value in stored.items()}
    return settings, versions


def _guarantees_in_summary(folder: Path) -> dict[str, str]:
    """Return each method's guarantee, which version 0.1 wrote only into the summary beside its store."""
    try:
        with open(folder / "summary.csv", encoding="utf-8", newline="") as stream:
            return {row["method"].removeprefix("'"): row.get("guarantee") or "" for row in csv.DictReader(stream)}
    except (OSError, ValueError, KeyError, csv.Error):
        return {}


def _guarantee_in_options(options: str) -> str:
    """Return the guarantee that a method's options imply, or "" if they do not show it."""
    if "allow_invalid=True" in options:
        return "none"
    has_estimated_weights = re.search(r"weights=(estimate|\w+\()", options)
    return "approximate" if has_estimated_weights else ""


def infer_record(store: Store, folder: Path) -> StudyRecord:
    """Work out the record of a study from the cells in its store, and from the summary in its folder.

    The axes are the settings that vary for some method on some data set. Of cells with equal settings, the last counts.
    """
    latest_keys = {}
    values_seen: dict[tuple[str, str, str], set[Any]] = defaultdict(set)
    versions: dict[str, str] = {}
    seed = 0
    for key, dataset, method, text in store.cells():
        settings, versions = _settings_and_versions(text)
        seed = settings["seed"]
        latest_keys[dataset, method, tuple(settings.items())] = key
        for name, value in settings.items():
            values_seen[dataset, method, name].add(value)
    varying = [name for (_, _, name), values in values_seen.items() if len(values) > 1]
    axes = tuple(dict.fromkeys(varying))

    guarantees = _guarantees_in_summary(folder)
    draws_numbers: dict[tuple[Any, ...], int] = {}
    cells = []
    for (dataset, method, items), key in latest_keys.items():
        settings = dict(items)
        options = str(settings["options"])
        # Cells that differ only in their method and its options saw the same rows.
        draws = (dataset, *((name, value) for name, value in items if name != "options"))
        draws_numbers.setdefault(draws, len(draws_numbers))
        cell = CellRecord(
            dataset=dataset,
            method=method,
            point={axis: settings.get(axis, "") for axis in axes},
            key=key,
            draws=draws_numbers[draws],
            alpha=float(settings["alpha"]),
            guarantee=_guarantee_in_options(options) or guarantees.get(method, ""),
            is_oracle=options.startswith("oracle"),
        )
        cells.append(cell)
    replicates = store.most_replicates()
    return StudyRecord(
        cells=tuple(cells), replicates=replicates, axes=axes, title=DEFAULT_TITLE, seed=seed, versions=versions
    )
