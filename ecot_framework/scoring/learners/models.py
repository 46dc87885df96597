"""Fit any scikit-learn estimator or PyOD detector, or take one that is trained, and make a score function of it."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import EcotError, InputError, NanScores, warn
from ecot_framework.numerics.arrays import Array, Rows, ScoreFunction, is_frame, is_sparse, stack, take
from ecot_framework.numerics.reuse import shared
from ecot_framework.scoring.describing import describe
from ecot_framework.scoring.learners import classes
from ecot_framework.scoring.learners.conventions import Conventions, starts_trained
from ecot_framework.scoring.learners.inspection import ends_frozen, final_of, learns_from_labels, needs_no_fit
from ecot_framework.scoring.learners.offsets import recentring, with_recentring, within_float32
from ecot_framework.scoring.learners.overlap import seen_rows
from ecot_framework.scoring.learners.reading import read_detector, read_supervised
from ecot_framework.scoring.learners.seeding import draws_globally, global_seed, seeded_copy

_OVERLAP_SAMPLE = 2000
# With fewer known non-nulls than this, their looking like class 0 may be chance.
_FEWEST_FOR_A_WARNING = 10
# A classifier that stands in for a detector learns against noise that reaches this share past each column's range.
_NOISE_MARGIN = 0.1


@attrs.frozen
class Learner:
    """A name that users can give as `learner=`. A plugin returns these from the hook `ecot_learners`.

    Attributes:
        name: The name.
        make: A function of no arguments that returns a new, unfitted estimator.
        summary: One line about the learner, for `ecot plugins`.

    Examples:
        >>> from sklearn.neighbors import NearestNeighbors
        >>> learner = Learner("3-nn", lambda: NearestNeighbors(n_neighbors=3), "The distance to the third neighbour.")
        >>> learner.make()
        NearestNeighbors(n_neighbors=3)
    """

    name: str
    make: Callable[[], Any]
    summary: str = ""


def estimator_of(learner: Any) -> Any:
    """Return the estimator that a `Learner` makes. An estimator is returned as it is, and all else is refused."""
    if isinstance(learner, Learner):
        return learner.make()
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise InputError(f"learner must be a name or an estimator, such as IsolationForest(); got {learner!r}.")
    return learner


@contextlib.contextmanager
def _guarded(name: str, seed: int | None) -> Iterator[None]:
    """Name the learner in its errors. With a seed, the global generators are seeded too, and put back."""
    seeding = contextlib.nullcontext() if seed is None else global_seed(seed)
    try:
        with seeding:
            yield
    except (EcotError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"The learner {name} failed with {type(error).__name__}: {error}") from error


def _call_on_rows(function: Callable[..., Any], rows: Rows, *arguments: Any) -> Any:
    """Call a learner's method. The few that write to their input get a copy, since views are read-only."""
    try:
        return function(rows, *arguments)
    except ValueError as error:
        if "read-only" not in str(error):
            raise
    return function(rows.copy(), *arguments)


@attrs.frozen(eq=False)
class _Model:
    """A fitted learner as a score function. It always scores rows as new data, never from stored training scores.

    Attributes:
        estimator: The fitted estimator.
        name: What errors call it.
        seed: The seed of the global generators while it runs, or None if it does not draw from them.
        supervised: Whether it is a classifier or a regressor, and not a detector.
        probability: Whether a classifier's probability is wanted, even if it has a margin.
        token: Tells this fit from all others, so that candidates can share its scores.
    """

    estimator: Any
    name: str
    seed: int | None
    supervised: bool
    probability: bool = False
    token: str = attrs.field(factory=lambda: uuid.uuid4().hex)

    def __call__(self, rows: Rows) -> Array:
        if not rows.shape[0]:
            return np.zeros(0)
        return shared(lambda: self._score(rows), self.token, rows)

    def _read(self, rows: Rows) -> Any:
        if self.supervised:
            return read_supervised(self.estimator, rows, self.probability)
        return read_detector(self.estimator, rows)

    def _score(self, rows: Rows) -> Array:
        with _guarded(self.name, self.seed):
            output = _call_on_rows(self._read, _as_expected(self.estimator, rows))
            scores = np.ma.array(output, np.float64, copy=True).filled(np.nan)
        if scores.size != rows.shape[0] or (scores.ndim > 1 and scores.shape[0] != rows.shape[0]):
            raise InputError(
                f"The learner {self.name} gave an output of shape {scores.shape} for {rows.shape[0]:,} rows. It must "
                f"give one number for each row. Have {type(final_of(self.estimator)).__name__} give one column."
            )
        scores = scores.reshape(rows.shape[0])
        if len(nan_rows := np.flatnonzero(np.isnan(scores))):
            raise NanScores(f"The learner {self.name}", nan_rows, len(scores))
        scores.flags.writeable = False
        return np.asarray(scores)

    def with_estimator(self, estimator: Any) -> "_Model":
        """Return a model that reads another estimator in the same way."""
        return _Model(estimator, self.name, self.seed, self.supervised, self.probability)


def _as_expected(estimator: Any, rows: Rows) -> Rows:
    """The rows in the form that the estimator can take."""
    if starts_trained(estimator):
        conventions = Conventions.of(estimator)
        rows = conventions(rows)
    return within_float32(estimator, rows)


def _oriented(model: _Model, non_null: Rows | None, others: Rows) -> _Model:
    """A trained classifier that knows its non-null class: the one named, or 1, or the one that known non-nulls get."""
    known = classes.classes_of(model.estimator)
    if not known or classes.named_classes(model.estimator):
        return model
    n_non_null = 0 if non_null is None else non_null.shape[0]
    place = None
    if len(known) == 2 and n_non_null:
        second_class_score = model.with_estimator(classes.with_classes(model.estimator, known[1]))
        place = classes.favoured(second_class_score(non_null), second_class_score(others))
    if known == [0, 1]:
        if place == 0 and n_non_null >= _FEWEST_FOR_A_WARNING:
            warn(f"Class 1 of {model.name} is taken as non-null, but the non-nulls look like 0. Set non_null_class.")
        place = 1
    if place is None:
        raise classes.unclear(model.name, known)
    return model.with_estimator(classes.with_classes(model.estimator, known[place]))


@attrs.frozen(eq=False)
class _OrientedByBatch:
    """A trained classifier with no training nulls. The known non-nulls are compared with the anonymous batch."""

    model: _Model
    non_null: Rows

    def __call__(self, rows: Rows) -> Array:
        score = _oriented(self.model, self.non_null, rows)
        return score(rows)


def _fit(learner: Any, seed: int, negative: Rows, positive: Rows | None, probability: bool = False) -> ScoreFunction:
    """Fit whatever in the learner is not trained yet. With `positive` as None it gets no labels, as a detector does."""
    name = describe(learner)
    estimator = seeded_copy(estimator_of(learner), seed)
    is_trained = needs_no_fit(estimator)
    seed_for_globals = seed if is_trained or draws_globally(estimator) else None
    model = _Model(estimator, name, seed_for_globals, learns_from_labels(estimator), probability)
    if is_trained:
        if positive is not None and positive.shape[0] and not negative.shape[0]:
            return _OrientedByBatch(model, positive)
        return _oriented(model, positive, negative)
    if not negative.shape[0]:
        raise InputError(f"The learner {name} was given no rows to train on. Pass more nulls, or set train=0.5.")
    rows, labels = negative, None
    if positive is not None:
        rows = stack(negative, positive)
        labels = np.repeat([0, 1], [negative.shape[0], positive.shape[0]])
    if ends_frozen(estimator):
        with _guarded(name, model.seed):
            transformers = estimator[:-1]
            _call_fit(transformers, _as_expected(estimator, rows), labels)
        return _oriented(model, positive, negative)
    if known := classes.classes_of(estimator):
        # A wrapper around a trained classifier, which calibrates it for instance, is fitted with that one's classes.
        inner_model = model.with_estimator(classes.frozen_core(estimator))
        non_null_classes = classes.named_classes(_oriented(inner_model, positive, negative).estimator)
        null_class = next(label for label in known if label not in non_null_classes)
        estimator = classes.with_classes(estimator, non_null_classes)
        if labels is not None:
            labels = np.array([null_class, non_null_classes[0]])[labels]
    return _trained(model, estimator, rows, labels)


def _trained(model: _Model, estimator: Any, rows: Rows, labels: Array | None) -> _Model:
    """Fit an estimator, behind a step that centres the rows if it needs one, and read it as `model` would."""
    with _guarded(model.name, model.seed):
        if not starts_trained(estimator):
            estimator = with_recentring(estimator, rows)
        _call_fit(estimator, _as_expected(estimator, rows), labels)
    return model.with_estimator(estimator)


def _call_fit(estimator: Any, rows: Rows, labels: Array | None) -> None:
    if labels is None:  # A detector's `fit` may have no second parameter.
        _call_on_rows(estimator.fit, rows)
    else:
        _call_on_rows(estimator.fit, rows, labels)


def _constant(rows: Rows) -> Array:
    """The score of a classifier that had no non-nulls to learn from."""
    return np.zeros(rows.shape[0])


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))  # Every library takes a seed of this size.


def fit_classifier(
    learner: Any, *, negative: Rows, positive: Rows, rng: np.random.Generator, probability: bool = False
) -> ScoreFunction:
    """Fit a learner to tell the positive rows from the negative ones, and return its score function.

    This is `ecot.fit_classifier`, but the learner must be a `Learner` or an estimator, and not a name.
    """
    estimator = estimator_of(learner)
    if not learns_from_labels(estimator):
        return fit_detector(learner, negative, rng=rng)
    seed = _draw_seed(rng)
    if not positive.shape[0] and not ends_frozen(estimator):
        return _constant
    inputs = learner, seed, negative, positive, probability
    return shared(lambda: _fit(*inputs), "classifier", *inputs)


def fit_detector(learner: Any, rows: Rows, *, rng: np.random.Generator) -> ScoreFunction:
    """Fit a learner to rows that are mostly null, and return its score function. A classifier tells them from noise.

    This is `ecot.fit_detector`, but the learner must be a `Learner` or an estimator, and not a name.
    """
    estimator = estimator_of(learner)
    seed = _draw_seed(rng)
    noise = None
    if learns_from_labels(estimator) and rows.shape[0] and not ends_frozen(estimator):
        has_other_columns = is_frame(rows) and rows.select_dtypes("number").shape != rows.shape
        if is_sparse(rows) or has_other_columns:
            raise InputError(f"{describe(learner)} is a classifier, and this method needs a detector for such rows.")
        noise = _uniform_noise(rows, seed)
    return shared(lambda: _fit(learner, seed, rows, noise), "detector", learner, seed, rows)


def _uniform_noise(rows: Rows, seed: int) -> Rows:
    """As many rows again, spread evenly over a box that is a little larger than that of the given rows."""
    values = np.asarray(rows)
    low, high = values.min(axis=0), values.max(axis=0)
    shares = np.random.default_rng(seed).uniform(-_NOISE_MARGIN, 1 + _NOISE_MARGIN, rows.shape)
    noise = low + (high - low) * shares
    return type(rows)(noise, columns=rows.columns) if is_frame(rows) else noise


def fit_regressor(learner: Any, rows: Rows, response: Array, *, rng: np.random.Generator) -> ScoreFunction:
    """Fit a learner to predict the response, and return its score function.

    This is `ecot.fit_regressor`, but the learner must be a `Learner` or an estimator, and not a name.
    """
    seed = _draw_seed(rng)
    name = describe(learner)
    estimator = seeded_copy(estimator_of(learner), seed)
    is_binary = bool(np.isin(response, (0, 1)).all())
    learns_no_response = ends_frozen(estimator) or not learns_from_labels(estimator)
    if learns_no_response or (is_binary and _classifies(estimator)):
        is_high = response == 1 if is_binary else response > np.median(response)
        return fit_classifier(learner, negative=take(rows, ~is_high), positive=take(rows, is_high), rng=rng)
    if _classifies(estimator):
        raise InputError(f"{name} is a classifier, and this method predicts a response. Pass a regressor.")
    if not rows.shape[0]:
        raise InputError(f"The learner {name} was given no rows to train on. Pass more rows, or set train=0.5.")
    seed_for_globals = seed if draws_globally(estimator) else None
    model = _Model(estimator, name, seed_for_globals, supervised=True)
    return _trained(model, estimator, rows, np.array(response))


def _classifies(estimator: Any) -> bool:
    return hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")


def _of_trained(learner: Any, rows: Rows, labels: Array | None) -> Array:
    """The leave-one-out form of a trained model. It is not fitted, so leaving a row out changes nothing."""
    non_null = None if labels is None else take(rows, labels == 1)
    score = _fit(learner, 0, rows, non_null)
    return score(rows)


def leave_one_out(learner: Any, find_form: Callable[[Any], Any]) -> Callable[[Array, Array | None], Array] | None:
    """Return the learner's exact leave-one-out form, or None if it has none.

    The form takes rows and their labels, and gives each row's score from a fit to the other rows.

    Args:
        learner: A `Learner` or an estimator.
        find_form: Asks the plugins for an estimator's form, and returns None if none has one.
    """
    estimator = seeded_copy(estimator_of(learner), 0)
    if needs_no_fit(estimator):
        return lambda rows, labels: _of_trained(learner, rows, labels)
    form = find_form(estimator)
    if not form:
        return None

    def scores(rows: Array, labels: Array | None) -> Array:
        seed_for_globals = 0 if draws_globally(estimator) else None
        with _guarded(describe(learner), seed_for_globals):
            if step := recentring(estimator, rows):
                rows = step.transform(rows)
            return np.asarray(form(rows, labels), np.float64)

    return scores


def check_unseen(estimator: Any, whose: str, calibration: Rows, test: Rows) -> None:
    """Raise an `InputError` if a trained model has kept rows from its training that are about to calibrate it.

    Args:
        estimator: The trained model.
        whose: What the message calls the calibration rows, such as "null".
        calibration: Those rows.
        test: The test rows. A model that has seen both alike is valid, and passes.
    """
    name = describe(estimator)
    calibration, test = _evenly_sampled(calibration), _evenly_sampled(test)
    with _guarded(name, 0):
        # The model's steps get copies, since some write to their input.
        seen = seen_rows(estimator, _as_expected(estimator, calibration).copy(), _as_expected(estimator, test).copy())
    if seen:
        raise InputError(
            f"The trained model {name} has seen the calibration rows: {seen:,} of the {calibration.shape[0]:,} {whose} "
            "rows that were checked overlap with its training rows. It scores those as more normal than new rows, so "
            "the guarantee would fail. Pass rows that it was not trained on, or an unfrozen learner to be refitted."
        )


def _evenly_sampled(rows: Rows) -> Rows:
    step = max(1, rows.shape[0] // _OVERLAP_SAMPLE)
    return take(rows, slice(None, None, step))
