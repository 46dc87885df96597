"""Read a fitted estimator so that larger always means non-null."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array, Rows
from ecot_framework.scoring.learners.classes import named_classes
from ecot_framework.scoring.learners.inspection import comes_from, ends_frozen, final_of, steps_of


def through_steps(model: Any, rows: Rows) -> tuple[Any, Rows]:
    """Return the estimator that decides in a model, and the rows as its transformers hand them to that estimator."""
    transformers, final = steps_of(model)
    for step in transformers:
        rows = step.transform(rows)
    return final, rows


def _of_named_classes(model: Any, rows: Rows, non_null: Sequence[Any], probability: bool) -> Array:
    """A classifier's score for the named classes together, against all others."""
    is_non_null = np.array([name in non_null for name in model.classes_])
    has_margin = hasattr(model, "decision_function") and not probability
    if has_margin and len(is_non_null) == 2:
        sign = 1 if is_non_null[1] else -1  # The margin is that of the second class.
        return np.asarray(sign * model.decision_function(rows))
    if hasattr(model, "predict_proba"):
        probabilities = np.asarray(model.predict_proba(rows))
        return np.asarray(probabilities[:, is_non_null].sum(axis=1))
    if has_margin:
        margins = np.asarray(model.decision_function(rows))
        return np.asarray(margins[:, is_non_null].max(axis=1) - margins[:, ~is_non_null].max(axis=1))
    return np.isin(model.predict(rows), non_null)


def read_supervised(model: Any, rows: Rows, probability: bool) -> Any:
    """Score rows by a fitted classifier's evidence for the non-null class, or by a regressor's prediction.

    The non-null class is the second, unless it has been named. The evidence is the classifier's margin, or its
    probability if it has no margin or `probability` is set.
    """
    non_null = named_classes(model)
    if ends_frozen(model) or comes_from("pyod", final_of(model)):
        model, rows = through_steps(model, rows)
    if comes_from("pyod", model):
        return model.decision_function(rows)
    if non_null:
        return _of_named_classes(model, rows, non_null, probability)
    # A margin keeps its order far out, where a probability has rounded to 1.
    if hasattr(model, "decision_function") and not probability:
        return model.decision_function(rows)
    if hasattr(model, "predict_proba"):
        return model.predict_proba(rows)[:, 1]
    if hasattr(model, "inplace_predict"):  # The `predict` of XGBoost's booster takes only that library's matrices.
        return model.inplace_predict(rows)
    return model.predict(rows)


def read_detector(model: Any, rows: Rows) -> Any:
    """Score rows by a fitted detector, so that outliers score high. PyOD's do so, and scikit-learn's are negated."""
    final, rows = through_steps(model, rows)
    if comes_from("pyod", final):
        return final.decision_function(rows)
    if getattr(final, "novelty", None) is False:  # LocalOutlierFactor scores new rows only with this set.
        final = copy.copy(final)
        final.novelty = True
    for name in ("score_samples", "decision_function"):
        if hasattr(final, name):
            return -np.asarray(getattr(final, name)(rows))
    if hasattr(final, "kneighbors"):
        distances, _ = final.kneighbors(rows)
        return distances[:, -1]
    if hasattr(final, "cluster_centers_") and hasattr(final, "transform"):
        return final.transform(rows).min(axis=1)
    if hasattr(final, "mahalanobis"):
        return final.mahalanobis(rows)
    raise TypeError("it has no score_samples, decision_function or other way to score new rows")
