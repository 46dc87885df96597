"""Which class of a trained classifier is the non-null one."""

import copy
from typing import Any

import numpy as np

from ecot_framework.data.schema.spelling import category
from ecot_framework.errors import InputError, listed
from ecot_framework.numerics.arrays import Array
from ecot_framework.scoring.learners.inspection import final_of, is_frozen, is_pipeline, last_step

# The known non-nulls settle the class if they outscore other rows on it in this share of the pairs.
_CLEAR = 0.65
_MOST_LISTED = 12


def frozen_core(estimator: Any) -> Any:
    """Return the frozen model at the end of a pipeline or in a wrapper such as a calibrated classifier, or None."""
    if estimator is None or is_frozen(estimator):
        return estimator
    if is_pipeline(estimator):
        return frozen_core(last_step(estimator))
    return frozen_core(getattr(estimator, "estimator", None))


def classes_of(estimator: Any) -> list[Any]:
    """Return the classes of the frozen classifier in an estimator. The list is empty if there is none."""
    classifier = final_of(frozen_core(estimator))
    classes = getattr(classifier, "classes_", ())
    return list(np.asarray(classes).tolist())


def named_classes(estimator: Any) -> tuple[Any, ...]:
    """Return the non-null classes that `with_classes` has named, if it has named any."""
    # A frozen estimator passes other look-ups on to what it holds, so its attributes are read directly.
    attributes = getattr(frozen_core(estimator), "__dict__", {})
    return tuple(attributes.get("non_null_classes", ()))


def with_classes(estimator: Any, wanted: Any) -> Any:
    """Return a copy of a trained classifier that knows which of its classes are non-null.

    `wanted` is a class or a list of them. They are noted on the frozen wrapper, which cloning keeps as it is.
    """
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
    """The wanted classes, as the classifier spells them."""
    spellings = {category(name): name for name in classes}
    names = wanted if isinstance(wanted, list | tuple | set) else [wanted]
    found = tuple(name if name in classes else spellings.get(category(name)) for name in names)
    leaves_no_null = set(found) == set(classes)
    if not found or None in found or leaves_no_null:
        raise InputError(
            f"non_null_class={wanted!r} must name some, and not all, of the trained model's classes: "
            f"{listed(map(repr, classes), _MOST_LISTED)}."
        )
    return found


def favoured(non_null: Array, others: Array) -> int | None:
    """Return the place of the class that the known non-nulls clearly favour, 0 or 1, or None if that is not clear.

    The arguments are the scores for the second of two classes: those of the known non-nulls, and those of other rows.
    """
    if not len(non_null) or not len(others):
        return None
    ordered = np.sort(others)
    n_below = np.searchsorted(ordered, non_null, "left")
    n_at_or_below = np.searchsorted(ordered, non_null, "right")
    share_outscored = np.mean([n_below, n_at_or_below]) / len(ordered)  # A tie counts as a half.
    if share_outscored >= _CLEAR:
        return 1
    if share_outscored <= 1 - _CLEAR:
        return 0
    return None


def unclear(name: str, classes: list[Any]) -> InputError:
    """Return the error for a classifier whose non-null class nothing settles."""
    return InputError(
        f"The trained model {name} has the classes {listed(map(repr, classes), _MOST_LISTED)}, and it is not clear "
        f"which is non-null. Name it with the method's option non_null_class, as in non_null_class={classes[0]!r}."
    )
