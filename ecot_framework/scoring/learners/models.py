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
from ecot_framework.scoring.learners.anatomy import ends_frozen, learns_from_labels, needs_no_fit
from ecot_framework.scoring.learners.conventions import Conventions, starts_trained
from ecot_framework.scoring.learners.offsets import recentring, with_recentring, within_float32
from ecot_framework.scoring.learners.overlap import seen_rows
from ecot_framework.scoring.learners.reading import read_detector, read_supervised
from ecot_framework.scoring.learners.seeding import draws_globally, global_seed, seeded_copy

_OVERLAP_SAMPLE = 2000


@attrs.frozen
class Learner:
    """A name for `learner=`. `make()` returns an unfitted estimator."""

    name: str
    make: Callable[[], Any]
    summary: str = ""


def estimator_of(learner: Any) -> Any:
    """The estimator that a `Learner` makes, or the one that was given."""
    if isinstance(learner, Learner):
        return learner.make()
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise InputError(f"learner must be a name or an estimator, such as IsolationForest(); got {learner!r}.")
    return learner


@contextlib.contextmanager
def _guarded(name: str, seed: int | None) -> Iterator[None]:
    """Name the learner in its errors. With a seed, the global generators are seeded too, and put back."""
    try:
        with contextlib.nullcontext() if seed is None else global_seed(seed):
            yield
    except (EcotError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"The learner {name} failed with {type(error).__name__}: {error}") from error


def _applied(function: Callable[..., Any], rows: Rows, *arguments: Any) -> Any:
    """Call a learner's method. The few that write to their input get a copy, since views are read-only."""
    try:
        return function(rows, *arguments)
    except ValueError as error:
        if "read-only" not in str(error):
            raise
    return function(rows.copy(), *arguments)


@attrs.frozen(eq=False)
class _Model:
    """A fitted learner as a score function. It always scores rows as new data, never from stored training scores."""

    estimator: Any
    name: str
    seed: int | None
    supervised: bool
    probability: bool = False
    token: str = attrs.field(factory=lambda: uuid.uuid4().hex)

    def __call__(self, rows: Rows) -> Array:
        return shared(lambda: self._score(rows), self.token, rows) if rows.shape[0] else np.zeros(0)

    def _read(self, rows: Rows) -> Any:
        if self.supervised:
            return read_supervised(self.estimator, rows, self.probability)
        return read_detector(self.estimator, rows)

    def _score(self, rows: Rows) -> Array:
        with _guarded(self.name, self.seed):
            output = _applied(self._read, _as_expected(self.estimator, rows))
            scores = np.ma.array(output, np.float64, copy=True).filled(np.nan)
        if scores.size != rows.shape[0] or (scores.ndim > 1 and scores.shape[0] != rows.shape[0]):
            raise InputError(
                f"The learner {self.name} gave an output of shape {scores.shape} for {rows.shape[0]:,} rows. "
                "It must give one number for each row."
            )
        scores = scores.reshape(rows.shape[0])
        if (bad := np.isnan(scores)).any():
            raise NanScores(f"The learner {self.name}", np.flatnonzero(bad), len(scores))
        scores.flags.writeable = False
        return np.asarray(scores)

    def reading(self, estimator: Any) -> "_Model":
        """The same, for another estimator."""
        return _Model(estimator, self.name, self.seed, self.supervised, self.probability)


def _as_expected(estimator: Any, rows: Rows) -> Rows:
    rows = Conventions.of(estimator)(rows) if starts_trained(estimator) else rows
    return within_float32(estimator, rows)


def _oriented(model: _Model, non_null: Rows | None, others: Rows) -> _Model:
    """A trained classifier that knows its non-null class: the one named, or 1, or the one that known non-nulls get."""
    known = classes.classes_of(model.estimator)
    if not known or classes.named_classes(model.estimator):
        return model
    place = None
    if len(known) == 2 and non_null is not None and non_null.shape[0]:
        second = model.reading(classes.with_classes(model.estimator, known[1]))
        place = classes.favoured(second(non_null), second(others))
    if known == [0, 1]:
        if place == 0 and non_null is not None and non_null.shape[0] >= 10:
            warn(f"Class 1 of {model.name} is taken as non-null, but the non-nulls look like 0. Set non_null_class.")
        place = 1
    if place is None:
        raise classes.unclear(model.name, known)
    return model.reading(classes.with_classes(model.estimator, known[place]))


@attrs.frozen(eq=False)
class _OrientedByBatch:
    """A trained classifier with no training nulls. The known non-nulls are compared with the anonymous batch."""

    model: _Model
    non_null: Rows

    def __call__(self, rows: Rows) -> Array:
        return _oriented(self.model, self.non_null, rows)(rows)


def _fit(learner: Any, seed: int, negative: Rows, positive: Rows | None, probability: bool = False) -> ScoreFunction:
    estimator, name = seeded_copy(estimator_of(learner), seed), describe(learner)
    is_global = draws_globally(estimator) or needs_no_fit(estimator)
    model = _Model(estimator, name, seed if is_global else None, learns_from_labels(estimator), probability)
    if needs_no_fit(estimator):
        if positive is not None and positive.shape[0] and not negative.shape[0]:
            return _OrientedByBatch(model, positive)
        return _oriented(model, positive, negative)
    if not negative.shape[0]:
        raise InputError(f"The learner {name} was given no rows to train on. Pass more nulls, or set train=0.5.")
    rows = negative if positive is None else stack(negative, positive)
    labels = [] if positive is None else [np.repeat([0, 1], [negative.shape[0], positive.shape[0]])]
    if ends_frozen(estimator):
        with _guarded(name, model.seed):
            _applied(estimator[:-1].fit, _as_expected(estimator, rows), *labels)
        return _oriented(model, positive, negative)
    if known := classes.classes_of(estimator):
        # A wrapper around a trained classifier, which calibrates it for instance, is fitted with that one's classes.
        inner = _oriented(model.reading(classes.frozen_core(estimator)), positive, negative).estimator
        non_null = classes.named_classes(inner)
        names = np.array([next(name for name in known if name not in non_null), non_null[0]])
        estimator, labels = classes.with_classes(estimator, non_null), [names[own] for own in labels]
    with _guarded(name, model.seed):
        if not starts_trained(estimator):
            estimator = with_recentring(estimator, rows)
        _applied(estimator.fit, _as_expected(estimator, rows), *labels)
    return model.reading(estimator)


def _constant(rows: Rows) -> Array:
    return np.zeros(rows.shape[0])


def fit_classifier(
    learner: Any, *, negative: Rows, positive: Rows, rng: np.random.Generator, probability: bool = False
) -> ScoreFunction:
    """See `ecot.fit_classifier`. The learner is no name here, but a `Learner` or an estimator."""
    estimator = estimator_of(learner)
    if not learns_from_labels(estimator):
        return fit_detector(learner, negative, rng=rng)
    seed = int(rng.integers(2**31))
    if not positive.shape[0] and not ends_frozen(estimator):
        return _constant
    inputs = learner, seed, negative, positive, probability
    return shared(lambda: _fit(*inputs), "classifier", *inputs)


def fit_detector(learner: Any, rows: Rows, *, rng: np.random.Generator) -> ScoreFunction:
    """See `ecot.fit_detector`. The learner is no name here, but a `Learner` or an estimator."""
    estimator, seed, noise = estimator_of(learner), int(rng.integers(2**31)), None
    if learns_from_labels(estimator) and rows.shape[0] and not ends_frozen(estimator):
        if is_sparse(rows) or (is_frame(rows) and rows.select_dtypes("number").shape != rows.shape):
            raise InputError(f"{describe(learner)} is a classifier, and this method needs a detector for such rows.")
        low, high = np.min(np.asarray(rows), axis=0), np.max(np.asarray(rows), axis=0)
        noise = low + (high - low) * np.random.default_rng(seed).uniform(-0.1, 1.1, rows.shape)
        noise = type(rows)(noise, columns=rows.columns) if is_frame(rows) else noise
    return shared(lambda: _fit(learner, seed, rows, noise), "detector", learner, seed, rows)


def fit_regressor(learner: Any, rows: Rows, response: Array, *, rng: np.random.Generator) -> ScoreFunction:
    """See `ecot.fit_regressor`. The learner is no name here, but a `Learner` or an estimator."""
    seed, name = int(rng.integers(2**31)), describe(learner)
    estimator = seeded_copy(estimator_of(learner), seed)
    is_binary = bool(np.isin(response, (0, 1)).all())
    if ends_frozen(estimator) or not learns_from_labels(estimator) or (is_binary and _classifies(estimator)):
        is_high = response > np.median(response) if not is_binary and len(response) else response == 1
        return fit_classifier(learner, negative=take(rows, ~is_high), positive=take(rows, is_high), rng=rng)
    if _classifies(estimator):
        raise InputError(f"{name} is a classifier, and this method predicts a response. Pass a regressor.")
    if not rows.shape[0]:
        raise InputError(f"The learner {name} was given no rows to train on. Pass more rows, or set train=0.5.")
    model = _Model(estimator, name, seed if draws_globally(estimator) else None, supervised=True)
    with _guarded(name, model.seed):
        estimator = estimator if starts_trained(estimator) else with_recentring(estimator, rows)
        _applied(estimator.fit, _as_expected(estimator, rows), np.array(response))
    return model.reading(estimator)


def _classifies(estimator: Any) -> bool:
    return hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")


def _of_trained(learner: Any, rows: Rows, labels: Array | None) -> Array:
    """Leaving a row out changes nothing for a model that is not fitted."""
    return _fit(learner, 0, rows, None if labels is None else take(rows, labels == 1))(rows)


def leave_one_out(learner: Any, find_form: Callable[[Any], Any]) -> Callable[[Array, Array | None], Array] | None:
    """The learner's exact leave-one-out form, as `find_form` gives it for an estimator, or None if it has none."""
    estimator = seeded_copy(estimator_of(learner), 0)
    if needs_no_fit(estimator):
        return lambda rows, labels: _of_trained(learner, rows, labels)
    form = find_form(estimator)

    def scores(rows: Array, labels: Array | None) -> Array:
        with _guarded(describe(learner), 0 if draws_globally(estimator) else None):
            step = recentring(estimator, rows)
            return np.asarray(form(step.transform(rows) if step else rows, labels), np.float64)

    return scores if form else None


def check_unseen(estimator: Any, whose: str, calibration: Rows, test: Rows) -> None:
    """Refuse a trained model that has kept rows which are about to calibrate it."""
    name = describe(estimator)
    samples = [take(rows, slice(None, None, max(1, rows.shape[0] // _OVERLAP_SAMPLE))) for rows in (calibration, test)]
    with _guarded(name, 0):
        seen = seen_rows(estimator, *(_as_expected(estimator, rows).copy() for rows in samples))
    if seen:
        raise InputError(
            f"The trained model {name} has seen the calibration rows: {seen:,} of the {samples[0].shape[0]:,} {whose} "
            "rows that were checked overlap with its training rows. It scores those as more normal than new rows, so "
            "the FDR would not be held. Pass rows that it was not trained on, or an unfrozen learner to be refitted."
        )
