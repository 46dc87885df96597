"""Hand rows to a trained model under the column names, the order and the categories that it was fitted with."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.categories import is_categorical
from ecot_framework.data.schema.encoding import kind_of
from ecot_framework.data.schema.spelling import category, loose
from ecot_framework.data.schema.vectors import holds_objects
from ecot_framework.errors import InputError, listed
from ecot_framework.numerics.arrays import Rows, is_frame, is_sparse
from ecot_framework.numerics.deferred import pd
from ecot_framework.scoring.learners.inspection import (
    comes_from,
    is_frozen,
    is_pipeline,
    needs_no_fit,
    parts_of,
    steps_of,
)


def _first_step(estimator: Any) -> Any:
    """The step that rows reach first, inside any pipelines."""
    transformers, final = steps_of(estimator)
    if not transformers:
        return final
    first = transformers[0]
    return _first_step(first) if is_frozen(first) or is_pipeline(first) else first


def starts_trained(estimator: Any) -> bool:
    """Tell whether the first step that rows reach is trained already, inside any wrappers that hand them on."""
    if needs_no_fit(estimator):
        return True
    if is_pipeline(estimator):
        _, inner = estimator.steps[0]
    else:
        inner = getattr(estimator, "estimator", None)
    return inner is not None and starts_trained(inner)


def _reading_step(estimator: Any) -> Any:
    """The trained step that reads the rows. An unfitted wrapper of a frozen model is not that step."""
    first = _first_step(estimator)
    inner = getattr(first, "estimator", None)
    if is_frozen(inner) and not hasattr(first, "n_features_in_"):
        return _reading_step(inner)
    return first


def _column_names(step: Any) -> list[str] | None:
    """The names of the columns that a step was fitted on, or None if they had none."""
    if hasattr(step, "feature_name"):  # LightGBM's booster.
        names = step.feature_name()
    else:
        attributes = (getattr(step, name, None) for name in ("feature_names_in_", "feature_names_", "feature_names"))
        names = next((value for value in attributes if value is not None), None)
    if names is None:
        return None
    names = list(names)
    # Boosters make up names where they were given none.
    numbers = [str(place) for place in range(len(names))]
    is_made_up = names == numbers or names == [f"Column_{number}" for number in numbers]
    return None if is_made_up else names


def reads_tables(estimator: Any) -> bool:
    """Tell whether an estimator is a trained model that should get the user's columns, and not our encoding of them."""
    if not starts_trained(estimator):
        return False
    step = _reading_step(estimator)
    return _column_names(step) is not None or hasattr(step, "n_features_in_") or type(step).__name__ == "Booster"


def _booster_categories(step: Any, frame: Any) -> dict[int, list[Any]]:
    """By position, the columns that LightGBM or XGBoost wants as pandas categoricals, with their categories."""
    if comes_from("lightgbm", step):
        booster = getattr(step, "booster_", step)
        places = booster.params.get("categorical_column") or booster.params.get("categorical_feature") or ()
        lists = booster.pandas_categorical or ()
        if len(lists) > len(places):
            # It keeps the categories of an ordered column but not its place, so the rows must show that.
            places = sorted({*places, *(place for place, dtype in enumerate(frame.dtypes) if dtype.kind in "OU")})
        return dict(zip(places, lists, strict=True)) if len(places) == len(lists) else {}
    if comes_from("xgboost", step):
        booster = step.get_booster() if hasattr(step, "get_booster") else step
        with contextlib.suppress(AttributeError, ValueError):  # Before version 3.1 it kept no categories.
            columns = booster.get_categories(export_to_arrow=True).to_arrow()
            return {place: known.to_pylist() for place, (_, known) in enumerate(columns) if known is not None}
    return {}


def respelt(values: Any, lists: Sequence[Sequence[Any]]) -> Any:
    """Return a column with its categories spelt as a model spells them.

    Args:
        values: The column, as a pandas Series.
        lists: The lists of categories that the model knows. The one that holds most of the column's values is used.
    """
    keys = {value: category(value) for value in values.dropna().unique().tolist()}

    def n_held(categories: Sequence[Any]) -> int:
        held = {category(name) for name in categories}
        return sum(key in held for key in keys.values())

    best_list = max(lists, key=n_held)
    known = set(best_list)
    spellings = {category(name): name for name in best_list}
    changes = {value: spellings[key] for value, key in keys.items() if key in spellings and value not in known}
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
        step: The trained step that reads the rows.
    """

    names: list[str] | None
    wants_array: bool
    picks_columns: bool
    spellings: list[list[Any]]
    step: Any

    @classmethod
    def of(cls, estimator: Any) -> "Conventions":
        """Read the conventions off an estimator whose first step is trained."""
        step = _reading_step(estimator)
        names = _column_names(step)
        parts = parts_of(estimator, into_frozen=True)
        encoders = [part for part in parts if "categories_" in getattr(part, "__dict__", ())]
        spellings = [list(categories) for encoder in encoders for categories in encoder.categories_]
        wants_array = names is None and reads_tables(estimator)
        picks_columns = hasattr(step, "transformers_")  # It is a ColumnTransformer.
        return cls(names, wants_array, picks_columns, spellings, step)

    def __call__(self, rows: Rows) -> Rows:
        """Return the rows as the model expects them."""
        if is_sparse(rows) or (not is_frame(rows) and self.names is None):
            return rows
        frame = self._with_model_columns(rows)
        categorical = _booster_categories(self.step, frame)
        for place in range(frame.shape[1]):
            values = frame.iloc[:, place]
            if place in categorical:
                categories = categorical[place]
                frame.isetitem(place, as_categorical(respelt(values, [categories]), categories))
            elif self.spellings and _is_text(values):
                frame.isetitem(place, respelt(values, self.spellings))
        if categorical or not self.wants_array:
            return frame
        is_numeric = all(dtype.kind in "fiub" for dtype in frame.dtypes)
        return frame.to_numpy(np.float64, na_value=np.nan) if is_numeric else frame.to_numpy(object)

    def _with_model_columns(self, rows: Rows) -> Any:
        """The rows as a new frame that has the model's columns, in its order."""
        if self.names is None:
            return rows.copy(deep=False)
        # Numbers are no names of columns, unless the model's columns were numbered too.
        has_names = is_frame(rows) and (rows.columns.inferred_type != "integer" or "0" in self.names)
        if not has_names:
            if rows.shape[1] != len(self.names):
                raise InputError(
                    f"The trained model takes the {len(self.names)} columns {listed(self.names)}, and the rows have "
                    f"{rows.shape[1]} with no names. Pass DataFrames with those columns."
                )
            return pd.DataFrame(rows).set_axis(self.names, axis=1)
        unclaimed = {_loose_name(name): name for name in rows.columns if name not in self.names}
        matches = {name: name if name in rows.columns else unclaimed.get(_loose_name(name)) for name in self.names}
        absent = [name for name, match in matches.items() if match is None]
        if absent and not self.picks_columns:
            raise InputError(
                f"The trained model was fitted with the column {listed(map(repr, absent))}, which the rows lack. "
                f"They have {listed(map(repr, rows.columns))}: add it, or rename one."
            )
        present = {name: match for name, match in matches.items() if match is not None}
        return rows.loc[:, list(present.values())].set_axis(list(present), axis=1)


def _loose_name(name: object) -> str:
    """A form of a column's name that its other spellings share. LightGBM writes the spaces in a name as underscores."""
    return loose(name).replace(" ", "_")


def spellings_of(training: Any, declared: Any) -> dict[Any, Any]:
    """The distinct values of each column of text in some training rows, in the type that the frame `declared` has."""
    names = [name for name in training if kind_of(declared[name]) == "text" and not holds_objects(declared[name])]
    types = {name: declared[name].dtype if is_categorical(declared[name]) else object for name in names}
    return {name: training[name].dropna().astype(dtype).unique() for name, dtype in types.items()}


def as_trained_on(rows: Any, spellings: Mapping[Any, Any]) -> Any:
    """Return a frame whose categories are spelt as `spellings_of` found them in a learner's training rows."""
    rows = rows.copy(deep=False) if spellings else rows
    for name, known in spellings.items():
        if len(known):
            rows[name] = respelt(rows[name], [known])
        if hasattr(known, "categories") and len(known):
            # A category that no training row has is missing, whether a calibration row or a test row has it.
            values = rows[name].where(rows[name].isin(known))
            rows[name] = as_categorical(values, known.categories, ordered=known.ordered)
        elif hasattr(known, "categories"):
            rows[name] = as_categorical(rows[name], known.categories, ordered=known.ordered)
    return rows


def as_categorical(values: Any, categories: Sequence[Any], *, ordered: bool = False) -> Any:
    """Return a column as a pandas categorical with a model's categories. A value that is none of them is missing."""
    codes = pd.Index(categories).get_indexer(values.astype(object))
    return pd.Categorical.from_codes(codes, categories, ordered)
