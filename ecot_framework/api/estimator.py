"""The test as a scikit-learn estimator."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, Self
from warnings import catch_warnings

import attrs
import numpy as np
import sklearn
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ecot_framework.api.checks import check_models
from ecot_framework.api.first_fit import fit_fixed_score, reads_rows_itself, schema_for_later_rows
from ecot_framework.api.fixed_score import as_it_is, table_to_matrix
from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.reading import read
from ecot_framework.api.result import Result, with_all_nulls
from ecot_framework.data import diagnostics
from ecot_framework.data.inputs import Data, Labelled
from ecot_framework.data.order.anonymous import seed_from
from ecot_framework.data.schema.containers import as_rows, check_order, index_of
from ecot_framework.data.schema.encoding import kind_of
from ecot_framework.data.schema.uses import Form
from ecot_framework.errors import InputError, warn
from ecot_framework.numerics import pickling
from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows, ScoreFunction, is_frame, is_sparse, take
from ecot_framework.numerics.compute import on_cores
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import refuse_masked
from ecot_framework.planning import options as configure
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_sizes
from ecot_framework.planning.settings import settings_of
from ecot_framework.planning.task import Task, rests_on_random_labels
from ecot_framework.registry.entries import ErrorRate
from ecot_framework.scoring.builder import Builder, ScoreBuilder, option_values
from ecot_framework.scoring.learners.conventions import as_trained_on
from ecot_framework.scoring.learners.inspection import needs_no_fit, steps_fitted_before
from ecot_framework.scoring.learners.trained import frozen_in

# Before version 1.9, scikit-learn's scorers call the `decision_function` of classifiers and outlier detectors alone.
_SCORERS_NEED_A_TYPE = tuple(map(int, re.findall(r"\d+", sklearn.__version__)[:2])) < (1, 9)


@attrs.frozen(eq=False)
class _Kept:
    """A builder's function that returns a score fitted earlier. It pickles even where the score is a closure."""

    read: Callable[[Any], Rows]
    score: ScoreFunction

    def __call__(self, view: object, rng: object) -> ScoreFunction:
        return lambda rows: self.score(self.read(rows))

    def __reduce__(self) -> Any:
        return _restored, pickling.dumps((self.read, self.score))


def _restored(state: bytes, python: str | None = None) -> _Kept:
    if python:
        return _Kept(*pickling.loads(state, python))
    score, encoder, *spellings = pickling.loads(state)  # An earlier release kept these.
    spelt_alike = partial(as_trained_on, spellings=spellings[0] if spellings else {})
    return _Kept(partial(table_to_matrix, encoder) if encoder else spelt_alike, score)


def _is_table(rows: Rows) -> bool:
    """Whether the rows are a frame or a matrix of numbers, and not text, images or times."""
    return is_frame(rows) or (rows.ndim == 2 and rows.dtype.kind in "fiub")


def _has_a_fixed_score(task: Task) -> bool:
    """Whether the resolved method's score, and the nulls that calibrate it, are the same for every batch."""
    builder = task.builder
    is_fixed = isinstance(builder, ScoreBuilder) and builder.symmetry == "fixed"
    return is_fixed and not rests_on_random_labels(task) and not task.weighted


def _is_trained(builder: Builder) -> bool:
    return any(map(needs_no_fit, frozen_in(option_values(builder))))


def _needs_its_batch(builder: ScoreBuilder, data: Data) -> bool:
    """Whether rows must be read with their batch: to learn an encoding from it, or to keep dates as written."""
    if not reads_rows_itself(builder, data):
        has_texts = any(use.form is Form.FREE_TEXT for use in data.uses.values())
        return has_texts or (bool(data.tables) and not builder.train)
    return any(column.dtype.kind != "M" and kind_of(column) == "date" for _, column in data.tables[0].items())


class ConformalDetector(BaseEstimator):  # type: ignore[misc]
    """`fit` on the labelled rows, then `predict` a batch with its error rate at most `alpha`.

    The guarantee is for each batch, and a row's verdict depends on its batch. A "fixed" score such as cp-oc's is
    fitted once, in `fit`, to rows of numbers, categories, dates or vectors. With images, free text, side data, weights
    or an embedding it is fitted in each call, as is any score that trains on the batch too.

    Do not put it last in a `Pipeline`: the earlier steps would be fitted to the known nulls alone, which voids the
    guarantee. Pass them as `method("auto", embed=PCA())`, or inside the method's `learner`.

    Args:
        method: A name, the value of `method()`, or a builder.
        alpha: The bound on the error rate.
        error_rate: As in `conformal_test`. By default, the FDR.
        null_label: The null class of `y`: by default 0, or the lowest of positive classes.
        random_state: The seed.
        n_jobs: The cores to use, as in `conformal_test`.

    >>> draw = np.random.default_rng(0).normal
    >>> detector = ConformalDetector(configure.method("cp-oc", learner="knn"), random_state=0).fit(draw(size=(400, 2)))
    >>> detector.predict([[9, 9], [0, 0]]).tolist()
    [1, 0]
    """

    error_rate: str | ErrorRate | None = None  # A detector that an earlier release pickled has none of its own.

    def __init__(
        self,
        method: str | Builder = "auto",
        *,
        alpha: float = 0.1,
        null_label: Any = None,
        random_state: int | None = None,
        n_jobs: int | None = None,
        error_rate: str | ErrorRate | None = None,
    ) -> None:
        self.method = method
        self.alpha = alpha
        self.null_label = null_label
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.error_rate = error_rate

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        if _SCORERS_NEED_A_TYPE and hasattr(self, "method_"):
            # Only a fitted one says so, since the checks of an outlier detector would ask for predictions of -1 and 1.
            tags.estimator_type = "outlier_detector"
        return tags

    def _rows(self, X: Any, *, reset: bool) -> Rows:
        """The rows as `conformal_test` reads them. scikit-learn only notes their shape, and checks plain matrices."""
        is_embedded = settings_of(configure.method(self.method)).embed is not None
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
        is_null = labels == null_label
        if not is_null.any():
            raise InputError(f"No y is {null_label!r} among {size} sample(s). Set null_label to the null class.")
        return np.asarray(is_null)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the labelled rows, and fit the score now if it is a fixed one.

        Args:
            X: The labelled rows, in any form that `conformal_test` takes.
            y: Their labels. Rows whose label is not the null label are non-nulls. Without `y`, all rows are nulls.

        Returns:
            The detector itself.
        """
        rows = self._rows(X, reset=True)
        refuse_masked(y, "labels")
        check_order(y, X, "labels")
        is_null = np.ones(rows.shape[0], bool) if y is None else self._is_null(column_or_1d(y), rows.shape[0])
        self.null_, self.non_null_ = take(rows, is_null), take(rows, ~is_null)
        self.all_nulls_: Rows = None
        self.warning_ = diagnostics.fitted_steps(steps_fitted_before(self))
        self.null_index_ = np.flatnonzero(is_null) if index_of(X) is None else X.index[is_null]
        self.method_, self.seed_ = configure.method(self.method), seed_from(self.random_state)
        settings = settings_of(self.method_)
        with on_cores(self.n_jobs or None):
            # Rows with side data or an embedding, text and images are encoded together with each batch.
            beside_features = (settings.groups, settings.clusters, settings.side, settings.embed)
            if _is_table(self.null_) and all(setting is None for setting in beside_features):
                labelled = Labelled.read(self.null_, self.non_null_, will_embed=False)
                self.warning_ = diagnostics.exact_scaling(labelled.data) or self.warning_
                task = task_for_sizes(self.method_, (*labelled.data.sizes[:2], 1), self.alpha)
                task = resolve_task(task, error_rate=self.error_rate)
                make_plan(task)  # A method that cannot run is refused now, and not at the first batch.
                if isinstance(self.method_, ScoreBuilder) and _has_a_fixed_score(task):
                    self._keep_the_score(task, labelled)
        if self.warning_:
            warn(self.warning_)
        return self

    def _keep_the_score(self, task: Task, labelled: Labelled) -> None:
        """Put the fitted score in the method's place, and keep only the nulls that it was not trained on."""
        builder, data = task.builder, labelled.data
        # With no training rows, a batch shows best how to read it. But one threshold must serve every batch.
        keeps_a_schema = bool(builder.train and not _is_trained(builder)) or task.error_rate.is_for_each_row
        if _is_trained(builder) or _needs_its_batch(builder, data):
            check_models(builder, data)
            if keeps_a_schema and not _needs_its_batch(builder, data):
                schema = schema_for_later_rows(labelled, NO_ROWS, is_for_a_learner=True)
                self.method_ = self.method_.replace(tags={**builder.tags, "schema": schema})
            return
        first = fit_fixed_score(task, labelled, seed_from(self.seed_), is_for_a_stream=False)
        fixed, schema, calibration = first.fixed, first.schema, first.calibration
        self.all_nulls_ = self.null_
        self.null_, self.null_index_ = take(self.null_, calibration), self.null_index_[calibration]
        self.method_ = self.method_.replace(
            function=_Kept(fixed.read if keeps_a_schema else as_it_is, fixed.score),
            train=0.0,
            options={},
            fits=0,
            frames=bool(data.tables),
            tags={**builder.tags, "schema": schema if keeps_a_schema else None},
        )

    def test(self, X: Any) -> Result:
        """Test the batch of rows `X`, and return the whole result."""
        check_is_fitted(self)
        rows = self._rows(X, reset=False)
        method = self.method_.replace(assumes=(*self.method_.assumes, "unseen-by-pipeline"))
        settings: dict[str, Any] = {
            "alpha": self.alpha,
            "error_rate": self.error_rate,
            "rng": self.seed_,
            "n_jobs": self.n_jobs,
        }
        result = conformal_test(rows, self.null_, self.non_null_, method=method, **settings)
        # A detector that an earlier release pickled has none of these three attributes.
        if (all_nulls := getattr(self, "all_nulls_", None)) is not None:
            result = with_all_nulls(result, partial(read, method, [], all_nulls, None))
        warnings = dict.fromkeys(filter(None, [getattr(self, "warning_", None), *result.warnings]))
        return attrs.evolve(result, warnings=tuple(warnings), null_index=getattr(self, "null_index_", None))

    @property
    def threshold_(self) -> float:
        """The value of `decision_function` above which a row is reported, whatever batch it comes in.

        It exists for the error rate "fpr", with a score that was fitted in `fit` or is trained already, and that does
        not compare a row with its batch. It is infinite if there are too few nulls to report any row.
        """
        check_is_fitted(self)
        if isinstance(self.method_.function, _Kept) or (_is_trained(self.method_) and _is_table(self.null_)):
            with catch_warnings(action="ignore"):
                beside_all = self.test(self.null_)
                highest = np.argsort(beside_all.scores)[-max(1, len(beside_all.scores) // 10) :]
                beside_few = self.test(take(self.null_, highest))
            ignores_its_batch = np.allclose(beside_few.scores, beside_all.scores[highest], rtol=1e-6, atol=0)
            if beside_few.threshold is not None and beside_few.plan.symmetry == "fixed" and ignores_its_batch:
                return beside_few.threshold
        raise AttributeError(
            'threshold_ needs error_rate="fpr" and a method of the symmetry "fixed" that scores each row of a table by '
            "itself, such as a trained model. With any other, whether a row is reported depends on its batch."
        )

    def predict(self, X: Any) -> Array:
        """Return 1 for each row of the batch `X` that is reported as non-null, and 0 for the others."""
        return self.test(X).rejected.astype(int)

    def decision_function(self, X: Any) -> Array:
        """Return a score for each row of the batch `X`, larger for outliers as in PyOD.

        If the rows of a batch were tested with different scores, which do not compare, it is minus the p-value.
        """
        result = self.test(X)
        has_one_score = result.selected is None or len(set(result.selected)) <= 1
        return np.nan_to_num(result.scores) if has_one_score and result.groups is None else -result.p_values

    def p_values(self, X: Any) -> Array:
        """Return the conformal p-values of the batch `X`."""
        return self.test(X).p_values
