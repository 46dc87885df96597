"""Which class of a trained classifier is the non-null one."""

import copy
from typing import Any

import numpy as np

from ecot_framework.data.spelling import category
from ecot_framework.errors import InputError, listed
from ecot_framework.numerics.arrays import Array
from ecot_framework.scoring.learners.anatomy import final_of, is_frozen, is_pipeline

# The known non-nulls settle the class if they outscore other rows on it in this share of the pairs.
_CLEAR = 0.65


def frozen_core(estimator: Any) -> Any:
    """The frozen model at the end of a pipeline or inside a wrapper such as a calibrated classifier, or None."""
    if estimator is None or is_frozen(estimator):
        return estimator
    return frozen_core(estimator.steps[-1][1] if is_pipeline(estimator) else getattr(estimator, "estimator", None))


def classes_of(estimator: Any) -> list[Any]:
    """The classes of the frozen classifier in an estimator, if it has one."""
    return list(np.asarray(getattr(final_of(frozen_core(estimator)), "classes_", ())).tolist())


def named_classes(estimator: Any) -> tuple[Any, ...]:
    """The non-null classes that `with_classes` has named."""
    return tuple(getattr(frozen_core(estimator), "__dict__", {}).get("non_null_classes", ()))


def with_classes(estimator: Any, wanted: Any) -> Any:
    """A copy that knows its non-null class, or a list of them. The mark is on the wrapper, which cloning keeps."""
    if is_frozen(estimator):
        marked = type(estimator)(estimator.estimator)
        marked.non_null_classes = _matched(classes_of(estimator), wanted)
        return marked
    marked = copy.copy(estimator)
    if is_pipeline(estimator):
        name, last = estimator.steps[-1]
        marked.steps = [*estimator.steps[:-1], (name, with_classes(last, wanted))]
    else:
        marked.estimator = with_classes(estimator.estimator, wanted)
    return marked


def _matched(classes: list[Any], wanted: Any) -> tuple[Any, ...]:
    spellings = {category(name): name for name in classes}
    names = wanted if isinstance(wanted, list | tuple | set) else [wanted]
    found = tuple(name if name in classes else spellings.get(category(name)) for name in names)
    if not found or None in found or set(found) == set(classes):
        raise InputError(
            f"non_null_class={wanted!r} must name some, and not all, of the trained model's classes: "
            f"{listed(map(repr, classes), 12)}."
        )
    return found


def favoured(non_null: Array, others: Array) -> int | None:
    """Given scores for the second of two classes: 1 if non-nulls clearly score higher, 0 if lower, or else None."""
    if not len(non_null) or not len(others):
        return None
    ordered = np.sort(others)
    share = np.mean([np.searchsorted(ordered, non_null, side) for side in ("left", "right")]) / len(ordered)
    return 1 if share >= _CLEAR else 0 if share <= 1 - _CLEAR else None


def unclear(name: str, classes: list[Any]) -> InputError:
    """The error for a classifier whose non-null class nothing settles."""
    return InputError(
        f"The trained model {name} has the classes {listed(map(repr, classes), 12)}, and it is not clear which is "
        f"non-null. Name it with the method's option non_null_class, as in non_null_class={classes[0]!r}."
    )
