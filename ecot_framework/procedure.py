"""The two ways in: rows, or scores that were made elsewhere."""

import functools
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ecot_framework import compute, configure, diagnostics, sharing
from ecot_framework.arrays import Array, unsorted
from ecot_framework.builders import Builder, describe
from ecot_framework.data.anonymous import Stream, anonymise, digest_of
from ecot_framework.data.inputs import Data, prepare
from ecot_framework.data.scores import comparable_scores, comparable_weights
from ecot_framework.decision import Decision
from ecot_framework.errors import InputError, NanScores, note, warn
from ecot_framework.fitting import IN_BAG
from ecot_framework.learning import check_unseen
from ecot_framework.levels import exact
from ecot_framework.plan import Route, needs_random_labels, options_of, route, settings_of
from ecot_framework.problem import Problem
from ecot_framework.registry import Catalogue, catalogue
from ecot_framework.result import Result
from ecot_framework.scores.measures import Weights
from ecot_framework.scores.shared import SharedScores
from ecot_framework.scoring.anatomy import holds_frozen, is_fitted, needs_no_fit
from ecot_framework.scoring.conventions import reads_tables
from ecot_framework.scoring.trained import estimators_in
from ecot_framework.weights import checked, effective_size, weights_by_position

Seed = int | np.random.Generator | np.random.SeedSequence | None

_GIVEN_SCORES = Builder(function=lambda view, rng: None, name="given scores", symmetry="fixed", resolved=True)


def seed_from(rng: Seed) -> int:
    """One integer, from which every random choice of a test follows."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise InputError(f"rng must be None, a seed of 0 or more, or a NumPy Generator; got {rng!r}.") from None


def _any_frames(builder: Builder) -> bool:
    auxiliary = builder.null_proportion and builder.null_proportion.auxiliary
    return builder.wants_frames or any(map(_any_frames, [*builder.parts, *([auxiliary] if auxiliary else [])]))


def check_models(builder: Builder, data: Data) -> None:
    """Refuse a trained model that has seen the calibration rows, and note a fitted one that will be refitted."""
    for estimator in {id(own): own for own in estimators_in(options_of(builder))}.values():
        if needs_no_fit(estimator):
            as_tables = data.tables and (reads_tables(estimator) or hasattr(estimator, "steps"))
            null, non_null, test = data.tables if as_tables else data.parts.values()
            check_unseen(estimator, "null", null, test)
            if builder.label_integrated and non_null.shape[0]:
                check_unseen(estimator, "non-null", non_null, test)
        elif is_fitted(estimator) and not holds_frozen(estimator):
            note(
                f"The learner {describe(estimator)} is fitted already, but a copy of it is refitted here. To keep it "
                "as it is, pass sklearn.frozen.FrozenEstimator(model)."
            )


def pose(chosen: Route, data: Data, seed: int, weights: Any = None) -> tuple[Problem, Array]:
    """The problem for a calibrator, and for each of its positions the row's number as given."""
    task, builder = chosen.task, chosen.task.builder
    bag, origin = anonymise(
        data, seed, train=builder.train, label_integrated=builder.label_integrated, frames=_any_frames(builder)
    )
    start = len(origin) - task.n_calibration - task.n_test
    is_test = origin[start:] >= len(origin) - task.n_test
    calibration = np.flatnonzero(~is_test) + start
    if builder.label_integrated:
        # As given, the nulls come before the non-nulls, and that order is not exchangeable.
        calibration = Stream.GIVEN.of(seed).permutation(calibration)
    else:
        calibration = calibration[np.argsort(origin[calibration])]
    by_position = None if weights is None else weights_by_position(weights, task, data, bag, origin)
    return Problem(task, calibration, np.flatnonzero(is_test) + start, bag, by_position), origin


def _run(chosen: Route, data: Data, seed: int, weights: Any, alpha: float) -> Result:
    builder, m = chosen.task.builder, chosen.task.n_test
    fields: dict[str, Any] = {"columns": data.uses, "index": data.index}
    if not m:
        nothing = SharedScores(np.zeros(0), np.zeros(0))
        return Decision(plan=chosen.plan, scores=nothing, tester=chosen.tester, seed=seed, fields=fields)(alpha)
    problem, origin = pose(chosen, data, seed, weights)
    if (own := problem.weights) is not None:
        fields["effective_sample_size"] = effective_size(own.calibration, alpha)
    back = unsorted(np.arange(m), origin[problem.test] - (len(origin) - m))
    share = builder.null_proportion
    try:
        with compute.setting(sharing.store, {} if builder.parts or (share and share.auxiliary) else None):
            scores = problem.scores(chosen.calibrator)
            shares = share.estimate(problem, scores) if share else None
        return Decision(
            plan=chosen.plan,
            scores=scores,
            tester=chosen.tester,
            seed=seed,
            digest=problem._bag.digest,
            shares=shares,
            weights=own,
            back=back,
            repeatable=not builder.uses_alpha,
            fields={**fields, "details": problem.notes},
        )(alpha)
    except NanScores as error:
        if error.batch != IN_BAG:
            raise
        raise InputError(
            f"{error.source} gave NaN scores for {data.locate(origin[error.rows])}. Duplicate rows or constant columns "
            "are the usual cause: use a learner that copes with them."
        ) from None


def conformal_test(
    test: Any,
    null: Any,
    non_null: Any = None,
    *,
    method: str | Builder = "auto",
    alpha: float = 0.1,
    weights: Any = None,
    reduction: str | None = None,
    tester: str | None = None,
    pruning: str = "homogeneous",
    rng: Seed = None,
    n_jobs: int | None = None,
    allow_invalid: bool = False,
    max_fits: int | None = None,
) -> Result:
    """Report the non-null test rows, with the false discovery rate at most `alpha` in finite samples.

    The bound needs the known nulls and the null test rows to be exchangeable (Huo, Wu, Zou and Ren, Theorem 1).

    Args:
        test: The rows to test: an array, a list, a sparse matrix, or a pandas or Polars frame.
        null: Rows that are known to be null.
        non_null: Rows that are known to be non-null, if there are any.
        method: A name, the value of `method()`, or a builder.
        alpha: The bound on the FDR.
        weights: For covariate shift, the density ratio of test to labelled rows: a function of rows; arrays, as
            `{"test": ..., "null": ..., "non_null": ...}` or a tuple in that order; "estimate"; or a classifier.
        reduction: Force a more general reduction, or a calibrator by name.
        tester: Force a tester.
        pruning: For conditional calibration: "homogeneous", "heterogeneous" or "deterministic".
        rng: A seed or a Generator. A seed gives the same findings whatever the order of the rows or `n_jobs`.
        n_jobs: The cores to use, or -1 for all. With None, per-row fits stay in this process, and the bundled
            learners use a thread on each core.
        allow_invalid: Run a combination that has no guarantee. Every output then says so.
        max_fits: Refuse a plan that needs more fits than this (10,000 by default).

    >>> draw = np.random.default_rng(0).normal
    >>> test = np.vstack([draw(4, size=(30, 5)), draw(size=(170, 5))])
    >>> result = conformal_test(test, draw(size=(300, 5)), draw(4, size=(20, 5)), rng=0)
    >>> bool(result.rejected[:30].all())
    True
    """
    compute.check_jobs(n_jobs)
    builder, seed, data = configure.method(method), seed_from(rng), prepare(test, null, non_null)
    settings = settings_of(
        builder,
        weights=weights,
        reduction=reduction,
        tester=tester,
        pruning=None if pruning == "homogeneous" else pruning,
        allow_invalid=allow_invalid or None,
        max_fits=max_fits,
    )
    chosen = route(builder, data.sizes, alpha, settings)
    if chosen.plan.refusal:
        raise InputError(chosen.plan.refusal)
    if not chosen.plan.guarantee:
        warn(f"{chosen.plan.method} has no guarantee on the FDR: {chosen.plan.flaw}.")
    filled = [name for name, use in data.uses.items() if "missing (NaN)" in use]
    if filled and not (data.tables and chosen.task.builder.wants_frames):
        warn(f"Missing values (NaN) in {', '.join(map(repr, filled))} were set to the column's median, and flagged.")
    diagnostics.check_exchangeable(data, weighted=chosen.task.weighted)
    if needs_random_labels(chosen.task.builder) and not chosen.task.weighted:
        diagnostics.check_label_shares(data)
    with compute.setting(compute.jobs, compute.jobs.get() if n_jobs is None else int(n_jobs)):
        check_models(chosen.task.builder, data)
        return _run(chosen, data, seed, settings.get("weights"), alpha)


@functools.lru_cache(maxsize=32)
def _route_for_scores(plugins: Catalogue, n: int, m: int, alpha: Any, weighted: bool, pruning: str) -> Route:
    """Kept for each set of plugins, since a simulation asks for one plan again and again."""
    chosen = route(_GIVEN_SCORES, (n, 0, m), alpha, {"weights": weighted or None, "pruning": pruning})
    premise = "The scores come from a function that treats calibration and test rows alike."
    return attrs.evolve(chosen, plan=attrs.evolve(chosen.plan, assumptions=(*chosen.plan.assumptions, premise), fits=0))


def from_scores(
    test_scores: ArrayLike,
    calibration_scores: ArrayLike,
    *,
    alpha: float = 0.1,
    test_weights: ArrayLike | None = None,
    calibration_weights: ArrayLike | None = None,
    pruning: str = "homogeneous",
    rng: Seed = None,
) -> Result:
    """Test with scores that were made elsewhere: p_j = (1 + #{i: S_i >= S_j}) / (n + 1), then BH.

    With weights, the p-values are weighted and conditional calibration follows. Nothing here can check that the
    score treated calibration and test rows alike, and the guarantee rests on that.

    >>> from_scores([9], [1, 2, 3, 4, 5, 6], alpha=0.2).p_values * 7
    array([1.])
    """
    scores = SharedScores(*comparable_scores(calibration_scores, test_scores))
    n, m = len(scores.calibration), len(scores.test)
    if not n:
        raise InputError("There are no calibration scores. Pass the scores of rows that are known to be null.")
    if (test_weights is None) != (calibration_weights is None):
        raise InputError("Give both test_weights and calibration_weights, or neither.")
    fields: dict[str, Any] = {"index": getattr(test_scores, "index", None) if hasattr(test_scores, "iloc") else None}
    weights = None
    if test_weights is not None:
        alike = comparable_weights({"calibration": calibration_weights, "test": test_weights})
        given = checked(alike["calibration"], n, "calibration"), checked(alike["test"], m, "test")
        largest = max(part.max(initial=0) for part in given)
        weights = Weights(given[0] / largest, given[1] / largest)
    chosen = _route_for_scores(catalogue(), n, m, exact(alpha), weights is not None, str(pruning))
    if weights:
        fields["effective_sample_size"] = effective_size(weights.calibration, alpha)
    back: Array | slice = slice(None)
    if weights and pruning == "heterogeneous":
        # Each row draws its own epsilon, so the rows need an order that is not the one they came in.
        order = np.lexsort([weights.test, scores.test])
        scores, weights = (
            SharedScores(scores.calibration, scores.test[order]),
            Weights(weights.calibration, weights.test[order]),
        )
        back = np.argsort(order)
    return Decision(
        plan=chosen.plan,
        scores=scores,
        tester=chosen.tester,
        seed=seed_from(rng),
        digest=digest_of([scores.calibration, scores.test], [weights.calibration, weights.test] if weights else ()),
        weights=weights,
        back=back,
        fields=fields,
    )(alpha)
