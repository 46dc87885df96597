"""Hand rows to a trained model under the column names, the order and the categories that it was fitted with."""

import contextlib
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.spelling import category, loose
from ecot_framework.errors import InputError, listed
from ecot_framework.numerics.arrays import Rows, is_frame, is_sparse
from ecot_framework.numerics.deferred import pd
from ecot_framework.scoring.learners.anatomy import comes_from, is_frozen, is_pipeline, needs_no_fit, parts_of, steps_of


def _first_step(estimator: Any) -> Any:
    head, final = steps_of(estimator)
    if not head:
        return final
    first = head[0]
    return _first_step(first) if is_frozen(first) or is_pipeline(first) else first


def starts_trained(estimator: Any) -> bool:
    """Whether the first step that rows reach is trained already, inside any wrappers that hand them straight on."""
    if needs_no_fit(estimator):
        return True
    inner = estimator.steps[0][1] if is_pipeline(estimator) else getattr(estimator, "estimator", None)
    return inner is not None and starts_trained(inner)


def _reader(estimator: Any) -> Any:
    """The trained step that reads the rows."""
    first = _first_step(estimator)
    inner = getattr(first, "estimator", None)
    return _reader(inner) if is_frozen(inner) and not hasattr(first, "n_features_in_") else first


def _names(step: Any) -> list[str] | None:
    """The names of the columns that a step was fitted on. Boosters make up names where they were given none."""
    found = (getattr(step, name, None) for name in ("feature_names_in_", "feature_names_", "feature_names"))
    names = step.feature_name() if hasattr(step, "feature_name") else next((n for n in found if n is not None), None)
    if names is None or list(names) in ([f"{prefix}{k}" for k in range(len(names))] for prefix in ("Column_", "")):
        return None
    return list(names)


def reads_tables(estimator: Any) -> bool:
    """Whether a trained model should get the user's own columns, and not our encoding of them."""
    if not starts_trained(estimator):
        return False
    step = _reader(estimator)
    return _names(step) is not None or hasattr(step, "n_features_in_") or type(step).__name__ == "Booster"


def _booster_categories(step: Any) -> dict[int, list[Any]]:
    """By position, the columns that LightGBM or XGBoost wants as pandas categoricals, with their categories."""
    if comes_from("lightgbm", step):
        booster = getattr(step, "booster_", step)
        places = booster.params.get("categorical_column") or booster.params.get("categorical_feature") or ()
        lists = booster.pandas_categorical or ()
        return dict(zip(places, lists, strict=True)) if len(places) == len(lists) else {}
    if comes_from("xgboost", step):
        booster = step.get_booster() if hasattr(step, "get_booster") else step
        with contextlib.suppress(AttributeError, ValueError):  # Before version 3.1 it kept no categories.
            found = booster.get_categories(export_to_arrow=True).to_arrow()
            return {k: own.to_pylist() for k, (_, own) in enumerate(found) if own is not None}
    return {}


def respelt(values: Any, lists: Sequence[Sequence[Any]]) -> Any:
    """A column in the spelling of whichever of some lists of categories holds most of its values."""
    present = values.dropna().unique().tolist()
    keys = {value: category(value) for value in present}
    tables = [{category(value): value for value in own} for own in lists]
    best = max(range(len(lists)), key=lambda k: sum(key in tables[k] for key in keys.values()))
    known, table = set(lists[best]), tables[best]
    changes = {value: table[key] for value, key in keys.items() if key in table and value not in known}
    if not changes:
        return values
    result = values.astype(object).map(lambda value: changes.get(value, value))
    return result.astype("category") if values.dtype == "category" else result


def _is_text(values: Any) -> bool:
    return bool(values.dtype.kind in "OU")


@attrs.frozen(eq=False)
class Conventions:
    """What a trained model expects of its rows.

    Attributes:
        names: Its columns, in its order, or None if it was fitted on an array.
        wants_array: It was fitted on an array, and says so.
        picks_columns: It takes what it needs by name, so a column that it drops may be absent.
        spellings: The lists of categories that its encoders know.
        categorical: By position, the categories of the columns that it needs as pandas categoricals.
    """

    names: list[str] | None
    wants_array: bool
    picks_columns: bool
    spellings: list[list[Any]]
    categorical: dict[int, list[Any]]

    @classmethod
    def of(cls, estimator: Any) -> "Conventions":
        """Read them off an estimator whose first step is trained."""
        step = _reader(estimator)
        names = _names(step)
        encoders = [part for part in parts_of(estimator, into_frozen=True) if "categories_" in _attributes(part)]
        spellings = [list(own) for encoder in encoders for own in encoder.categories_]
        categorical = _booster_categories(step)
        wants_array = names is None and reads_tables(estimator) and not categorical
        return cls(names, wants_array, hasattr(step, "transformers_"), spellings, categorical)

    def __call__(self, rows: Rows) -> Rows:
        """The rows as the model expects them."""
        if is_sparse(rows) or (not is_frame(rows) and self.names is None):
            return rows
        frame = self._named(rows)
        for k in range(frame.shape[1]):
            values = frame.iloc[:, k]
            if k in self.categorical:
                frame.isetitem(k, as_categorical(respelt(values, [self.categorical[k]]), self.categorical[k]))
            elif self.spellings and _is_text(values):
                frame.isetitem(k, respelt(values, self.spellings))
        if not self.wants_array:
            return frame
        is_numeric = all(dtype.kind in "fiub" for dtype in frame.dtypes)
        return frame.to_numpy(np.float64, na_value=np.nan) if is_numeric else frame.to_numpy(object)

    def _named(self, rows: Rows) -> Any:
        if self.names is None:
            return rows.copy(deep=False)
        if not is_frame(rows) or (rows.columns.inferred_type == "integer" and "0" not in self.names):
            if rows.shape[1] != len(self.names):
                raise InputError(
                    f"The trained model takes the {len(self.names)} columns {listed(self.names)}, and the rows have "
                    f"{rows.shape[1]} with no names. Pass DataFrames with those columns."
                )
            return pd.DataFrame(rows).set_axis(self.names, axis=1)
        spare = {_key(name): name for name in rows.columns if name not in self.names}
        found = {name: name if name in rows.columns else spare.get(_key(name)) for name in self.names}
        absent = [name for name, match in found.items() if match is None]
        if absent and not self.picks_columns:
            raise InputError(
                f"The trained model was fitted with the column {listed(map(repr, absent))}, which the rows lack. "
                f"They have {listed(map(repr, rows.columns))}: add it, or rename one."
            )
        present = {name: match for name, match in found.items() if match is not None}
        return rows.loc[:, list(present.values())].set_axis(list(present), axis=1)


def _attributes(part: object) -> Any:
    return getattr(part, "__dict__", ())


def _key(name: object) -> str:
    """LightGBM writes the spaces in a name as underscores."""
    return loose(name).replace(" ", "_")


def as_categorical(values: Any, categories: Sequence[Any], *, ordered: bool = False) -> Any:
    """A column with a model's own list of categories. One that the model never saw is missing to it."""
    return pd.Categorical.from_codes(pd.Index(categories).get_indexer(values.astype(object)), categories, ordered)
