"""What an estimator is made of: its steps, the one that decides, and the parts that are trained already."""

import contextlib
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

_WAYS_TO_SCORE = ("score_samples", "decision_function", "kneighbors", "mahalanobis", "transform")


def comes_from(package: str, estimator: object) -> bool:
    """Whether the estimator's class, or one that it inherits from, is a package's."""
    return any(cls.__module__.partition(".")[0] == package for cls in type(estimator).__mro__)


def is_frozen(estimator: object) -> bool:
    """Whether this is scikit-learn's `FrozenEstimator`. None can exist before its module is imported."""
    return "sklearn.frozen" in sys.modules and isinstance(estimator, sys.modules["sklearn.frozen"].FrozenEstimator)


def is_pipeline(estimator: object) -> bool:
    """Whether this is a pipeline, and not a frozen one, which passes on the attributes of what it holds."""
    return not is_frozen(estimator) and hasattr(estimator, "steps")


def steps_of(estimator: Any) -> tuple[list[Any], Any]:
    """The transformers that a row passes, and the estimator that decides, inside any pipelines and wrappers."""
    if is_frozen(estimator):
        return steps_of(estimator.estimator)
    if is_pipeline(estimator):
        *head, last = (step for _, step in estimator.steps)
        inner, final = steps_of(last)
        # A step with no `transform` is "passthrough", or resamples the training rows.
        return [step for step in head if hasattr(step, "transform")] + inner, final
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        return steps_of(getattr(estimator, "best_estimator_", getattr(estimator, "estimator_", estimator.estimator)))
    return [], estimator


def final_of(estimator: Any) -> Any:
    """The estimator that decides."""
    return steps_of(estimator)[1]


def parts_of(value: object, *, into_frozen: bool = False) -> Iterator[Any]:
    """`value` and every object in its attributes, lists and dicts, at any depth, once each."""
    waiting, seen = [value], {}
    while waiting:
        part = waiting.pop()
        if isinstance(part, str | bytes | int | float | type | types.ModuleType | None) or id(part) in seen:
            continue
        seen[id(part)] = part
        if isinstance(part, list | tuple | dict):
            waiting += reversed(part.values() if isinstance(part, dict) else part)
            continue
        yield part
        if (into_frozen or not is_frozen(part)) and not inspect.isroutine(part) and not hasattr(type(part), "iloc"):
            waiting += reversed(getattr(part, "__dict__", {}).values())


def holds_frozen(estimator: object) -> bool:
    """Whether any part of an estimator is frozen."""
    return "sklearn.frozen" in sys.modules and hasattr(estimator, "fit") and any(map(is_frozen, parts_of(estimator)))


def is_fitted(estimator: Any) -> bool:
    """Whether an estimator can be used as it is: it was fitted, or needs no fit."""
    if is_frozen(estimator):
        return True
    if is_pipeline(estimator):
        return all(is_fitted(step) for _, step in estimator.steps if hasattr(step, "fit"))
    if comes_from("pyod", estimator):
        return hasattr(estimator, "decision_scores_")
    for name in ("__sklearn_is_fitted__", "is_fitted"):
        if callable(check := getattr(estimator, name, None)):
            return bool(check())
    with contextlib.suppress(AttributeError):
        if hasattr(estimator, "transform") and not estimator.__sklearn_tags__().requires_fit:
            return True
    return any(name.endswith("_") and not name.startswith("_") for name in getattr(estimator, "__dict__", ()))


def ends_frozen(estimator: Any) -> bool:
    """Whether the estimator is frozen, or is a pipeline whose last step is."""
    return is_frozen(estimator) or (is_pipeline(estimator) and ends_frozen(estimator.steps[-1][1]))


def needs_no_fit(estimator: Any) -> bool:
    """Whether the last step is frozen and the others are fitted. A refit would hand that step rows on another scale."""
    return ends_frozen(estimator) and is_fitted(estimator)


def _needs_labels(estimator: Any) -> bool:
    parameters = list(inspect.signature(estimator.fit).parameters.values())
    return len(parameters) > 1 and parameters[1].default is parameters[1].empty and "*" not in str(parameters[1])


def learns_from_labels(estimator: Any) -> bool:
    """Whether an estimator is a classifier or a regressor, and not a detector."""
    final = final_of(estimator)
    if comes_from("pyod", final):
        labels = inspect.signature(final.fit).parameters.get("y")
        return labels is not None and labels.default is labels.empty
    if type(final).__name__ == "Booster":
        return True
    with contextlib.suppress(AttributeError):
        if kind := final.__sklearn_tags__().estimator_type:
            return kind in ("classifier", "regressor")
    if hasattr(final, "predict_proba") or getattr(final, "_estimator_type", None) in ("classifier", "regressor"):
        return True
    # A class that declares nothing is a detector if it has a detector's way to score rows, and needs no labels.
    can_score = any(hasattr(final, name) for name in _WAYS_TO_SCORE)
    return hasattr(final, "predict") and (
        not can_score or (hasattr(final, "decision_function") and _needs_labels(final))
    )
