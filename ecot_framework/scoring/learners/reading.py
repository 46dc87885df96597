"""Read a fitted estimator so that larger always means non-null."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array, Rows
from ecot_framework.scoring.learners.anatomy import comes_from, ends_frozen, final_of, steps_of
from ecot_framework.scoring.learners.classes import named_classes


def through_steps(model: Any, rows: Rows) -> tuple[Any, Rows]:
    """The estimator that decides, and the rows as they reach it."""
    head, final = steps_of(model)
    for step in head:
        rows = step.transform(rows)
    return final, rows


def _of_named_classes(model: Any, rows: Rows, non_null: Sequence[Any], probability: bool) -> Array:
    wanted = np.array([name in non_null for name in model.classes_])
    has_margin = hasattr(model, "decision_function") and not probability
    if has_margin and len(wanted) == 2:
        return np.asarray(model.decision_function(rows) * (1 if wanted[1] else -1))
    if hasattr(model, "predict_proba"):
        return np.asarray(np.asarray(model.predict_proba(rows))[:, wanted].sum(axis=1))
    if has_margin:
        margins = np.asarray(model.decision_function(rows))
        return np.asarray(margins[:, wanted].max(axis=1) - margins[:, ~wanted].max(axis=1))
    return np.isin(model.predict(rows), non_null)


def read_supervised(model: Any, rows: Rows, probability: bool) -> Any:
    """The margin or the probability of the non-null class, which is the second unless it is named; or a prediction."""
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
    return getattr(model, "inplace_predict", model.predict)(rows)


def read_detector(model: Any, rows: Rows) -> Any:
    """PyOD's scores are larger for outliers, and scikit-learn's for inliers."""
    final, rows = through_steps(model, rows)
    if comes_from("pyod", final):
        return final.decision_function(rows)
    if getattr(final, "novelty", None) is False:
        final = copy.copy(final)
        final.novelty = True
    for name in ("score_samples", "decision_function"):
        if hasattr(final, name):
            return -np.asarray(getattr(final, name)(rows))
    if hasattr(final, "kneighbors"):
        return final.kneighbors(rows)[0][:, -1]
    if hasattr(final, "cluster_centers_") and hasattr(final, "transform"):
        return final.transform(rows).min(axis=1)
    if hasattr(final, "mahalanobis"):
        return final.mahalanobis(rows)
    raise TypeError("it has no score_samples, decision_function or other way to score new rows")
