"""The test as a scikit-learn estimator."""

from functools import partial
from typing import Any, Self

import attrs
import cloudpickle
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ecot_framework.api.checks import check_models
from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.result import Result
from ecot_framework.calibration.posing import pose
from ecot_framework.calibration.problem import Problem
from ecot_framework.data import diagnostics, text
from ecot_framework.data.anonymous import seed_from
from ecot_framework.data.containers import as_rows, check_order, index_of
from ecot_framework.data.encoding import Encoder, kind_of
from ecot_framework.data.inputs import Data, prepare
from ecot_framework.errors import InputError, warn
from ecot_framework.numerics.arrays import Array, Rows, ScoreFunction, is_frame, is_sparse, take
from ecot_framework.numerics.compute import on_cores
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import refuse_masked
from ecot_framework.planning import options as configure
from ecot_framework.planning.planner import plan_steps
from ecot_framework.scoring.builder import Builder, needs_random_labels, option_values
from ecot_framework.scoring.learners.conventions import as_categorical, respelt
from ecot_framework.scoring.learners.inspection import needs_no_fit
from ecot_framework.scoring.learners.trained import frozen_in


class _Kept:
    """A builder's function that returns a score fitted earlier. It pickles even where the score is a closure.

    A batch may spell a category in another way, so a score that reads tables gets its training rows' `spellings`.
    """

    def __init__(self, score: ScoreFunction, encoder: Encoder | None, spellings: dict[Any, Any] | None = None) -> None:
        self.score, self.encoder, self.spellings = score, encoder, spellings or {}

    def __call__(self, view: object, rng: object) -> ScoreFunction:
        return lambda rows: self.score(self.encoder.transform(rows) if self.encoder else self._respelt(rows))

    def _respelt(self, rows: Rows) -> Rows:
        rows = rows.copy(deep=False) if self.spellings else rows
        for name, known in self.spellings.items():
            rows[name] = values = respelt(rows[name], [known])
            if hasattr(known, "categories"):
                # A category that no training row has is missing, whether a calibration row or a test row has it.
                rows[name] = as_categorical(values.where(values.isin(known)), known.categories, ordered=known.ordered)
        return rows

    def __reduce__(self) -> Any:
        return partial(_restored, cloudpickle.dumps((self.score, self.encoder, self.spellings))), ()


def _spellings(frame: Any) -> dict[Any, Any]:
    """The distinct values of each column of text."""
    return {name: frame[name].dropna().unique() for name in frame if kind_of(frame[name]) == "text"}


def _is_table(rows: Rows) -> bool:
    """Whether the rows are a frame or a matrix of numbers, and not text, images or times."""
    return is_frame(rows) or (rows.ndim == 2 and rows.dtype.kind in "fiub")


def _restored(state: bytes) -> _Kept:
    return _Kept(*cloudpickle.loads(state))


class ConformalDetector(BaseEstimator):  # type: ignore[misc]
    """`fit` on the labelled rows, then `predict` a batch with its FDR at most `alpha`.

    The guarantee is for each batch, and a row's verdict depends on its batch. A "fixed" score is fitted once, in
    `fit`. Any other trains on the batch too, so it is fitted in each call. `null_label` is the null class of `y`: by
    default 0, or the lowest of positive classes. The other parameters are `conformal_test`'s.

    Do not put it last in a `Pipeline`: the earlier steps would be fitted to the known nulls alone, which voids the
    guarantee. Pass them as `method("auto", embed=PCA())`, or inside the method's `learner`.

    >>> draw = np.random.default_rng(0).normal
    >>> detector = ConformalDetector(configure.method("cp-oc", learner="knn"), random_state=0).fit(draw(size=(400, 2)))
    >>> detector.predict([[9, 9], [0, 0]]).tolist()
    [1, 0]
    """

    def __init__(
        self,
        method: str | Builder = "auto",
        *,
        alpha: float = 0.1,
        null_label: Any = None,
        random_state: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.method = method
        self.alpha = alpha
        self.null_label = null_label
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, X: Any, *, reset: bool) -> Rows:
        """The rows as `conformal_test` reads them. scikit-learn only notes their shape, and checks plain matrices."""
        is_embedded = "embed" in configure.settings_of(configure.method(self.method))
        rows = as_rows(X, "given", keep_objects=is_embedded)
        rows = rows.tocsr() if is_sparse(rows) else rows
        if is_frame(rows) and reset:
            has_names = any(isinstance(name, str) for name in rows.columns)
            validate_data(self, rows[:0].rename(columns=str) if has_names else rows, skip_check_array=True)
        elif not is_frame(rows) and rows.ndim <= 2 and rows.dtype.kind in "fiub":
            validate_data(self, rows, reset=reset, accept_sparse=True, ensure_min_samples=int(reset))
        return rows.copy() if reset else rows

    def _is_null(self, labels: Array, size: int) -> Array:
        if len(labels) != size or pd.isna(labels).any():
            raise InputError(f"y must hold a label, and no NaN, for each of the {size} rows.")
        null_label = 0 if self.null_label is None else self.null_label
        # As in scikit-learn, the lowest class is the negative one. But -1 means an outlier there, so it must be named.
        if self.null_label is None and labels.dtype.kind in "iuf" and 0 < labels.min() < labels.max():
            null_label = labels.min()
        if not (is_null := labels == null_label).any():
            raise InputError(f"No y is {null_label!r} among {size} sample(s). Set null_label to the null class.")
        return np.asarray(is_null)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the labelled rows. Those whose `y` is not the null label are non-nulls; without `y`, all are nulls."""
        rows = self._rows(X, reset=True)
        refuse_masked(y, "labels")
        check_order(y, X, "labels")
        is_null = np.ones(rows.shape[0], bool) if y is None else self._is_null(column_or_1d(y), rows.shape[0])
        self.null_, self.non_null_ = take(rows, is_null), take(rows, ~is_null)
        self.warning_: str | None = None
        self.null_index_ = np.flatnonzero(is_null) if index_of(X) is None else X.index[is_null]
        self.method_, self.seed_ = configure.method(self.method), seed_from(self.random_state)
        with on_cores(self.n_jobs or None):
            # Rows with groups or an embedding, text and images are encoded together with each batch.
            if _is_table(self.null_) and not {"groups", "embed"} & set(configure.settings_of(self.method_)):
                data = prepare([], self.null_, self.non_null_)
                self._warn_of_earlier_steps(data)
                self._fit_if_fixed(data)
        return self

    def _warn_of_earlier_steps(self, data: Data) -> None:
        """scikit-learn does not tell a step that it is in a pipeline, but a fitted step leaves traces in the rows."""
        self.warning_ = diagnostics.exact_scaling(data)
        if self.warning_:
            warn(self.warning_)

    def _fit_if_fixed(self, data: Data) -> None:
        given = self.method_
        steps = plan_steps(given, (*data.sizes[:2], 1), self.alpha)
        builder = steps.task.builder
        if given.composition or builder.symmetry != "fixed" or needs_random_labels(builder) or steps.task.weighted:
            return
        check_models(builder, data)
        if any(map(needs_no_fit, frozen_in(option_values(builder)))) or text.USE in data.uses.values():
            return
        if any(use.startswith("vector") for use in data.uses.values()):
            return
        posed = pose(attrs.evolve(steps.task, n_test=0), data, seed_from(self.seed_))
        problem, origin = posed.problem, posed.origin
        encoder, spellings, training = None, None, np.delete(origin, problem.calibration)
        if data.frame is not None and builder.wants_frames:
            spellings = _spellings(take(data.frame, training))
        elif data.frame is not None:
            # The encoding is part of the score, so it may not learn from the calibration rows either.
            if not len(training):
                return
            encoder = Encoder.fit(take(data.frame, training))
            matrix = encoder.transform(take(data.frame, origin))
            problem = Problem(problem.task, problem.calibration, problem.test, attrs.evolve(posed.rows, matrix=matrix))
        kept = _Kept(problem.fit().output, encoder, spellings)
        self.null_ = take(self.null_, origin[problem.calibration])
        self.null_index_ = self.null_index_[origin[problem.calibration]]
        self.method_ = given.replace(function=kept, train=0.0, options={}, fits=0, frames=data.frame is not None)

    def test(self, X: Any) -> Result:
        """The whole result for a batch."""
        check_is_fitted(self)
        rows = self._rows(X, reset=False)
        method = self.method_.replace(assumes=(*self.method_.declaration.assumes, "unseen-by-pipeline"))
        result = conformal_test(
            rows, self.null_, self.non_null_, method=method, alpha=self.alpha, rng=self.seed_, n_jobs=self.n_jobs
        )
        # A detector that an earlier release pickled has neither attribute.
        warnings = dict.fromkeys(filter(None, [getattr(self, "warning_", None), *result.warnings]))
        return attrs.evolve(result, warnings=tuple(warnings), null_index=getattr(self, "null_index_", None))

    def predict(self, X: Any) -> Array:
        """1 for each row of the batch that is reported as non-null, and 0 for the others."""
        return self.test(X).rejected.astype(int)

    def decision_function(self, X: Any) -> Array:
        """A score for each row of the batch, larger for outliers as in PyOD.

        If the rows of a batch were tested with different scores, which do not compare, it is minus the p-value.
        """
        result = self.test(X)
        has_one_score = result.selected is None or len(set(result.selected)) <= 1
        return np.nan_to_num(result.scores) if has_one_score and result.groups is None else -result.p_values

    def p_values(self, X: Any) -> Array:
        """The batch's conformal p-values."""
        return self.test(X).p_values
