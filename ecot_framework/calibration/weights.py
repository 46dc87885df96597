"""Weights for covariate shift: given as a function or as arrays, or estimated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ecot_framework.data.inputs import Data
from ecot_framework.data.order.anonymous import AnonymousRows, Stream
from ecot_framework.data.schema.scores import comparable_weights
from ecot_framework.errors import InputError, listed, positions, warn
from ecot_framework.numerics.arrays import Array, Rows, is_sparse, take
from ecot_framework.numerics.reals import masked_rows
from ecot_framework.planning.task import Task
from ecot_framework.scoring.builder import needs_random_labels
from ecot_framework.scoring.learners.conventions import reads_tables
from ecot_framework.scoring.learners.models import fit_classifier

_FOLDS = 5
_FORMS = 'a function of rows, a dict of arrays with the keys "test", "null" and maybe "non_null", or "estimate"'


def checked(values: Array, size: int, side: str) -> Array:
    """One finite, non-negative weight for each of the `size` rows of a side, and not all of them zero."""
    if len(values) != size:
        raise InputError(f"There are {len(values):,} {side} weights for {size:,} {side} rows. Give one a row.")
    largest = values.max(initial=0)
    if not (values.min(initial=0) >= 0 and largest < np.inf):
        bad = np.flatnonzero((values < 0) | np.isinf(values))
        raise InputError(
            f"The {side} weights are negative or infinite at {positions(bad)}. Weights are density ratios."
        )
    if size and not largest:
        raise InputError(f"The {side} weights are all zero. At least one must be positive.")
    return values


def effective_size(weights: Array, alpha: float) -> float:
    """Kish's effective number of calibration rows, with a warning when it is too small."""
    largest = weights.max(initial=0)
    if not largest:
        raise InputError("The calibration rows' weights are all zero. At least one must be positive.")
    scaled = weights / largest
    size = float(scaled.sum() ** 2 / np.square(scaled).sum())
    is_too_small_for_the_level = size < min(len(weights) / 2, max(1 / alpha, 20))
    if is_too_small_for_the_level or size < len(weights) / 10:
        warn(
            f"The weights leave an effective sample size of {size:.1f} out of {len(weights):,} calibration rows, so "
            "little can be found. Collect nulls that are more like the test rows."
        )
    return size


def _default_classifier(sparse: bool) -> Any:
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    # From scikit-learn 1.10 on, the strength of the penalty is given as alpha, which is 1 / C.
    penalty = {"alpha": 1 / 0.3} if "alpha" in LogisticRegression().get_params() else {"C": 0.3}
    return make_pipeline(StandardScaler(with_mean=not sparse), LogisticRegression(**penalty, max_iter=500))


def _estimated(classifier: Any, rows: Rows, seed: int, is_test: Array, is_labelled: Array) -> Array:
    """The odds of being a test row, cross-fitted, so that no row's weight has seen which side it is on."""
    if min(is_test.sum(), is_labelled.sum()) < _FOLDS:
        raise InputError(f"Estimating weights needs at least {_FOLDS} labelled and {_FOLDS} test rows. Pass weights.")
    if isinstance(classifier, str):
        classifier = _default_classifier(is_sparse(rows))
    elif not hasattr(classifier, "predict_proba"):
        raise InputError("A classifier for weights= needs predict_proba. Wrap it in CalibratedClassifierCV.")
    rng = Stream.WEIGHTS.of(seed)
    fold = np.empty(len(is_test), int)
    for side in (is_test, is_labelled, ~is_test & ~is_labelled):
        fold[side] = rng.permutation(side.sum()) % _FOLDS
    chance = np.empty(len(fold))
    for k in range(_FOLDS):
        labelled, test = take(rows, is_labelled & (fold != k)), take(rows, is_test & (fold != k))
        model = fit_classifier(classifier, negative=labelled, positive=test, rng=rng, probability=True)
        chance[fold == k] = model(take(rows, fold == k))
    chance = np.clip(chance, 1 / (len(fold) + 1), len(fold) / (len(fold) + 1))
    return np.asarray(chance / (1 - chance))


def _estimated_in_groups(
    classifier: Any, rows: Rows, anonymous: AnonymousRows, is_test: Array, is_labelled: Array
) -> Array:
    """An estimate for each group. One over all rows would mistake the groups' shares for a shift within each group."""
    groups, values, too_small = np.asarray(anonymous.side.groups), np.ones(len(is_test)), []
    for group in np.unique(groups[is_test]).tolist():
        members = np.flatnonzero(groups == group)
        tested, labelled = is_test[members], is_labelled[members]
        if min(tested.sum(), labelled.sum()) < _FOLDS:
            too_small.append(repr(anonymous.side.group_names[group]))
            continue
        odds = _estimated(classifier, take(rows, members), anonymous.seed, tested, labelled)
        values[members] = odds / odds[labelled].mean()
    if too_small:
        warn(
            f"No shift can be estimated in the group {listed(too_small)}, for want of {_FOLDS} labelled and {_FOLDS} "
            "test rows. Its rows get equal weights, which is right only if they have not shifted. Merge small groups, "
            "or pass the weights."
        )
    return values


def _estimated_by_position(task: Task, data: Data, anonymous: AnonymousRows, origin: Array) -> Array:
    classifier = task.settings.weights
    n_null, n_non_null, _ = data.sizes
    is_test = origin >= n_null + n_non_null
    is_labelled = ~is_test if needs_random_labels(task.builder) else origin < n_null
    rows = take(data.frame, origin) if data.tables and reads_tables(classifier) else anonymous.matrix
    if task.grouped:
        return _estimated_in_groups(classifier, rows, anonymous, is_test, is_labelled)
    return _estimated(classifier, rows, anonymous.seed, is_test, is_labelled)


def _from_a_function(function: Any, data: Data, anonymous: AnonymousRows, origin: Array) -> dict[str, Array]:
    """Each side's weights, from one call on all rows, so that a function which normalises its batch has one scale."""
    as_passed = data.frame if data.unembedded is None else data.unembedded
    rows = anonymous.matrix if as_passed is None else take(as_passed, origin)
    try:
        output = function(rows)
        weights = np.asarray(output, np.float64)
    except Exception as error:
        raise InputError(f"The weight function raised {type(error).__name__}: {error}") from error
    masked = masked_rows(output)
    if len(masked):
        raise InputError(f"The weight function gave masked weights for {data.locate(origin[masked])}.")
    if weights.shape not in ((len(origin),), (len(origin), 1)):
        raise InputError(f"The weight function gave shape {weights.shape} for {len(origin)} rows. Give one a row.")
    n_null, n_non_null, _ = data.sizes
    null, non_null, test = np.split(weights[np.argsort(origin)], [n_null, n_null + n_non_null])
    return {"null": null, "non_null": non_null, "test": test}


def _in_one_array(weights: Any, task: Task, data: Data) -> Array:
    """The weights of the nulls, the non-nulls and the test rows, in that order. Rows that are not weighed get 0."""
    if isinstance(weights, tuple | list) and len(weights) in (2, 3):
        weights = dict(zip(("test", "null", "non_null"), weights, strict=False))
    if not isinstance(weights, Mapping) or not {"test", "null"} <= set(weights) <= {"test", "null", "non_null"}:
        raise InputError(f"weights must be {_FORMS}.")
    weighs_non_nulls = needs_random_labels(task.builder) and data.sizes[1] > 0
    if weighs_non_nulls and "non_null" not in weights:
        raise InputError(f'{task.builder.label} weighs the known non-nulls too. Add their weights, under "non_null".')
    keys = ["null", "non_null", "test"] if weighs_non_nulls else ["null", "test"]
    by_side = comparable_weights({key.replace("_", "-"): weights[key] for key in keys})
    sizes = zip(("null", "non-null", "test"), data.sizes, strict=True)
    return np.concatenate([checked(by_side[side], n, side) if side in by_side else np.zeros(n) for side, n in sizes])


def weights_by_position(task: Task, data: Data, anonymous: AnonymousRows, origin: Array) -> Array:
    """The weight that the task's settings give to each of the anonymous rows, scaled so that the largest is 1."""
    weights = task.settings.weights
    if task.settings.estimates_weights:
        values = _estimated_by_position(task, data, anonymous, origin)
    else:
        by_side = _from_a_function(weights, data, anonymous, origin) if callable(weights) else weights
        values = _in_one_array(by_side, task, data)[origin]
    return np.asarray(values / values.max())
