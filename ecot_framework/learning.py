"""Fit any scikit-learn estimator or PyOD detector, and read it so that larger always means non-null."""

import contextlib
import copy
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from ecot_framework.arrays import Array, Rows, is_frame, is_sparse, stack
from ecot_framework.builders import ScoreFunction, describe
from ecot_framework.configure import named_learner
from ecot_framework.errors import EcotError, InputError, NanScores
from ecot_framework.records import Learner
from ecot_framework.registry import catalogue
from ecot_framework.sharing import shared


def _final(estimator: Any) -> Any:
    """The estimator that decides, inside any pipelines and parameter searches."""
    while hasattr(estimator, "steps") or hasattr(estimator, "refit"):
        estimator = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator.estimator
    return estimator


def _comes_from(package: str, estimator: object) -> bool:
    return any(cls.__module__.partition(".")[0] == package for cls in type(estimator).__mro__)


def is_supervised(learner: Any) -> bool:
    """Whether a learner is a classifier or a regressor, and not a detector."""
    estimator = _estimator(learner)
    final = _final(estimator)
    if _comes_from("pyod", final):
        return False
    with contextlib.suppress(AttributeError):
        if kind := final.__sklearn_tags__().estimator_type:
            return kind in ("classifier", "regressor")
    return hasattr(final, "predict_proba") or getattr(final, "_estimator_type", None) in ("classifier", "regressor")


def _estimator(learner: Any) -> Any:
    learner = named_learner(learner)
    if isinstance(learner, Learner):
        return learner.make()
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise InputError(f"learner must be a name or an estimator, such as IsolationForest(); got {learner!r}.")
    return learner


def _fresh(learner: Any, seed: int) -> Any:
    """An unfitted copy, with every seed that the user left open set."""
    from sklearn.base import clone

    estimator = _estimator(learner)
    try:
        estimator = clone(estimator)
    except (TypeError, RuntimeError, AttributeError):
        estimator = copy.deepcopy(estimator)
    parts = [estimator]
    with contextlib.suppress(AttributeError):
        parts += [part for part in estimator.get_params().values() if hasattr(part, "fit")]
    for part in parts:
        if getattr(part, "random_state", 0) is None:
            part.random_state = seed
    if getattr(_final(estimator), "novelty", None) is False:
        _final(estimator).novelty = True
    return estimator


@contextlib.contextmanager
def _guarded(estimator: Any, name: str, seed: int) -> Iterator[None]:
    """Name the learner in its errors. Some detectors draw from NumPy's global state: seed that, and put it back."""
    state = None if type(_final(estimator)).__module__.startswith("sklearn.") else np.random.get_state()  # noqa: NPY002
    try:
        if state:
            np.random.seed(seed)  # noqa: NPY002
        yield
    except (EcotError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"The learner {name} failed with {type(error).__name__}: {error}") from error
    finally:
        if state:
            np.random.set_state(state)  # noqa: NPY002


def _applied(function: Callable[..., Any], rows: Rows, *arguments: Any) -> Any:
    """Call a learner's method. The few that write to their input get a copy, since views are read-only."""
    try:
        return function(rows, *arguments)
    except ValueError as error:
        if "read-only" not in str(error):
            raise
    return function(rows.copy(), *arguments)


def _read_supervised(model: Any, rows: Rows, probability: bool) -> Any:
    # A margin keeps its order far out, where a probability has rounded to 1.
    if hasattr(model, "decision_function") and not probability:
        return model.decision_function(rows)
    return model.predict_proba(rows)[:, 1] if hasattr(model, "predict_proba") else model.predict(rows)


def _read_detector(model: Any, rows: Rows) -> Any:
    final = _final(model)
    if hasattr(model, "steps"):
        for _, step in model.steps[:-1]:
            rows = rows if step in (None, "passthrough") else step.transform(rows)
        return _read_detector(model.steps[-1][1], rows)
    if _comes_from("pyod", final):
        return model.decision_function(rows)
    for name in ("score_samples", "decision_function"):
        if hasattr(model, name):
            return -np.asarray(getattr(model, name)(rows))
    if hasattr(model, "kneighbors"):
        return model.kneighbors(rows)[0][:, -1]
    if hasattr(model, "cluster_centers_") and hasattr(model, "transform"):
        return model.transform(rows).min(axis=1)
    if hasattr(model, "mahalanobis"):
        return model.mahalanobis(rows)
    raise TypeError("it has no score_samples, decision_function or other way to score new rows")


@attrs.frozen(eq=False)
class _Model:
    """A fitted learner as a score function. It always scores rows as new data, never from stored training scores."""

    estimator: Any
    name: str
    seed: int
    supervised: bool
    probability: bool = False
    token: str = attrs.field(factory=lambda: uuid.uuid4().hex)

    def __call__(self, rows: Rows) -> Array:
        return shared(lambda: self._score(rows), self.token, rows) if rows.shape[0] else np.zeros(0)

    def _read(self, rows: Rows) -> Any:
        if self.supervised:
            return _read_supervised(self.estimator, rows, self.probability)
        return _read_detector(self.estimator, rows)

    def _score(self, rows: Rows) -> Array:
        with _guarded(self.estimator, self.name, self.seed):
            scores = np.array(_applied(self._read, rows), np.float64).reshape(rows.shape[0])
        if (bad := np.isnan(scores)).any():
            raise NanScores(f"The learner {self.name}", np.flatnonzero(bad), len(scores))
        scores.flags.writeable = False
        return scores


def _fit(learner: Any, seed: int, negative: Rows, positive: Rows | None, probability: bool = False) -> _Model:
    estimator, name = _fresh(learner, seed), describe(learner)
    if not negative.shape[0]:
        raise InputError(f"The learner {name} was given no rows to train on. Pass more nulls, or set train=0.5.")
    with _guarded(estimator, name, seed):
        if positive is None:
            _applied(estimator.fit, negative)
        else:
            _applied(
                estimator.fit, stack(negative, positive), np.repeat([0, 1], [negative.shape[0], positive.shape[0]])
            )
    return _Model(estimator, name, seed, positive is not None, probability)


def _constant(rows: Rows) -> Array:
    return np.zeros(rows.shape[0])


def fit_classifier(
    learner: Any, *, negative: Rows, positive: Rows, rng: np.random.Generator, probability: bool = False
) -> ScoreFunction:
    """Fit a copy of `learner` to tell `positive` from `negative`. The score is larger for rows like `positive`.

    A detector is fitted to `negative` alone. With no positive row there is nothing to learn, and every score is 0.
    `probability` asks for `predict_proba` even where there is a margin.
    """
    if not is_supervised(learner):
        return fit_detector(learner, negative, rng=rng)
    seed = int(rng.integers(2**31))
    if not positive.shape[0]:
        return _constant
    inputs = learner, seed, negative, positive, probability
    return shared(lambda: _fit(*inputs), "classifier", *inputs)


def fit_detector(learner: Any, rows: Rows, *, rng: np.random.Generator) -> ScoreFunction:
    """Fit a copy of `learner` to `rows`. The score is larger for rows unlike them.

    A classifier or regressor learns to tell them from as many rows drawn uniformly from a box around them.
    """
    seed, noise = int(rng.integers(2**31)), None
    if is_supervised(learner) and rows.shape[0]:
        if is_sparse(rows) or (is_frame(rows) and rows.select_dtypes("number").shape != rows.shape):
            raise InputError(f"{describe(learner)} is a classifier, and this method needs a detector for such rows.")
        low, high = np.min(np.asarray(rows), axis=0), np.max(np.asarray(rows), axis=0)
        noise = low + (high - low) * np.random.default_rng(seed).uniform(-0.1, 1.1, rows.shape)
        noise = type(rows)(noise, columns=rows.columns) if is_frame(rows) else noise
    return shared(lambda: _fit(learner, seed, rows, noise), "detector", learner, seed, rows)


def leave_one_out(learner: Any) -> Callable[[Array, Array | None], Array] | None:
    """The learner's exact leave-one-out form, from the hook `ecot_leave_one_out`, or None if it has none."""
    estimator = _fresh(learner, 0)
    form = catalogue().first("ecot_leave_one_out", estimator=estimator)

    def scores(rows: Array, labels: Array | None) -> Array:
        with _guarded(estimator, describe(learner), 0):
            return np.asarray(form(rows, labels), np.float64)

    return scores if form else None


def make_learner(learner: Any) -> Any:
    """An unfitted estimator from a name, or a copy of an estimator."""
    return _fresh(learner, 0)
