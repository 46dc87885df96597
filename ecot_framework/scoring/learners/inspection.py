"""Find out what an estimator is made of: its steps, the one that decides, and the parts that are trained already."""

import contextlib
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

_WAYS_TO_SCORE = ("score_samples", "decision_function", "kneighbors", "mahalanobis", "transform")


def comes_from(package: str, estimator: object) -> bool:
    """Tell whether the estimator's class, or one that it inherits from, is a package's."""
    modules = (cls.__module__ for cls in type(estimator).__mro__)
    return any(module == package or module.startswith(f"{package}.") for module in modules)


def is_frozen(estimator: object) -> bool:
    """Tell whether this is scikit-learn's `FrozenEstimator`. None can exist before its module is imported."""
    module = sys.modules.get("sklearn.frozen")
    return module is not None and isinstance(estimator, module.FrozenEstimator)


def is_pipeline(estimator: object) -> bool:
    """Tell whether this is a pipeline, and not a frozen one, which passes on the attributes of what it holds."""
    return not is_frozen(estimator) and hasattr(estimator, "steps")


def last_step(pipeline: Any) -> Any:
    """Return the estimator of a pipeline's last step."""
    _, estimator = pipeline.steps[-1]
    return estimator


def steps_of(estimator: Any) -> tuple[list[Any], Any]:
    """Return the transformers that a row passes and the estimator that decides, inside any pipelines and wrappers."""
    if is_frozen(estimator):
        return steps_of(estimator.estimator)
    if is_pipeline(estimator):
        *head, last = (step for _, step in estimator.steps)
        inner, final = steps_of(last)
        # A step with no `transform` is "passthrough", or resamples the training rows.
        transformers = [step for step in head if hasattr(step, "transform")]
        return transformers + inner, final
    is_search = hasattr(estimator, "refit") and hasattr(estimator, "estimator")
    if is_search:  # It tunes parameters or a threshold. Once fitted, it holds the estimator that it chose.
        for name in ("best_estimator_", "estimator_", "estimator"):
            if hasattr(estimator, name):
                return steps_of(getattr(estimator, name))
    return [], estimator


def final_of(estimator: Any) -> Any:
    """Return the estimator that decides, inside any pipelines and wrappers."""
    _, final = steps_of(estimator)
    return final


def parts_of(value: object, *, into_frozen: bool = False) -> Iterator[Any]:
    """Yield `value` and every object in its attributes, lists and dicts, at any depth, once each.

    The inside of a frozen estimator is skipped, unless `into_frozen` is set.
    """
    waiting = [value]
    seen = {}  # It holds the objects, so that none of their ids is used again.
    while waiting:
        part = waiting.pop()
        if isinstance(part, str | bytes | int | float | type | types.ModuleType | None) or id(part) in seen:
            continue
        seen[id(part)] = part
        if isinstance(part, list | tuple | dict):
            waiting += reversed(part.values() if isinstance(part, dict) else part)
            continue
        yield part
        is_pandas = hasattr(type(part), "iloc")
        if inspect.isroutine(part) or is_pandas:
            continue
        if into_frozen or not is_frozen(part):
            waiting += reversed(getattr(part, "__dict__", {}).values())


def holds_frozen(estimator: object) -> bool:
    """Tell whether any part of an estimator is frozen."""
    if "sklearn.frozen" not in sys.modules or not hasattr(estimator, "fit"):
        return False
    return any(is_frozen(part) for part in parts_of(estimator))


def is_fitted(estimator: Any) -> bool:
    """Tell whether an estimator can be used as it is: it was fitted, or needs no fit."""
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
    # By scikit-learn's convention, the name of what a fit has learnt ends in an underscore.
    return any(name.endswith("_") and not name.startswith("_") for name in getattr(estimator, "__dict__", ()))


def ends_frozen(estimator: Any) -> bool:
    """Tell whether the estimator is frozen, or is a pipeline whose last step is."""
    if is_pipeline(estimator):
        return ends_frozen(last_step(estimator))
    return is_frozen(estimator)


def needs_no_fit(estimator: Any) -> bool:
    """Tell whether the last step is frozen and the others are fitted.

    Those must then not be refitted, or they would hand the frozen step rows on another scale.
    """
    return ends_frozen(estimator) and is_fitted(estimator)


def _needs_labels(estimator: Any) -> bool:
    """Whether `fit` has a second parameter that must be given."""
    parameters = list(inspect.signature(estimator.fit).parameters.values())
    if len(parameters) < 2:
        return False
    labels = parameters[1]
    return labels.default is labels.empty and labels.kind not in (labels.VAR_POSITIONAL, labels.VAR_KEYWORD)


def learns_from_labels(estimator: Any) -> bool:
    """Tell whether an estimator is a classifier or a regressor, and not a detector."""
    final = final_of(estimator)
    if comes_from("pyod", final):
        labels = inspect.signature(final.fit).parameters.get("y")
        return labels is not None and labels.default is labels.empty
    if type(final).__name__ == "Booster":  # XGBoost's or LightGBM's.
        return True
    with contextlib.suppress(AttributeError):
        if kind := final.__sklearn_tags__().estimator_type:
            return kind in ("classifier", "regressor")
    if hasattr(final, "predict_proba") or getattr(final, "_estimator_type", None) in ("classifier", "regressor"):
        return True
    # A class that declares nothing is a detector if it has a detector's way to score rows, and needs no labels.
    if not hasattr(final, "predict"):
        return False
    if not any(hasattr(final, name) for name in _WAYS_TO_SCORE):
        return True
    return hasattr(final, "decision_function") and _needs_labels(final)


def _learns(step: Any) -> bool:
    """Whether a step of a pipeline keeps anything of the rows that it is fitted to."""
    from sklearn.utils import get_tags

    if step is None or isinstance(step, str) or is_frozen(step):
        return False
    for attribute in ("steps", "transformer_list", "transformers"):
        if isinstance(parts := getattr(step, attribute, None), list):
            return any(_learns(part[1]) for part in parts) or _learns(getattr(step, "remainder", None))
    return not hasattr(step, "__sklearn_tags__") or bool(get_tags(step).requires_fit)


def steps_fitted_before(estimator: object) -> list[str]:
    """The names of the steps that learn from the rows, in any pipeline that is now calling the estimator's `fit`.

    scikit-learn does not tell a step that it is in a pipeline, so the pipeline is looked for among the callers.
    """
    names, frame = [], inspect.currentframe()
    while frame:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "fit" else None
        if is_pipeline(caller) and last_step(caller) is estimator:
            names += [name for name, step in vars(caller)["steps"][:-1] if _learns(step)]
            estimator = caller
        frame = frame.f_back
    return names
