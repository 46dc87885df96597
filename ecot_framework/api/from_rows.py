"""The test, from rows to findings."""

from collections.abc import Mapping
from typing import Any

from ecot_framework.api.checks import check_result, check_rows
from ecot_framework.api.finishing import for_the_user
from ecot_framework.api.reading import read
from ecot_framework.api.result import Result
from ecot_framework.api.steps import calibrate, make_result, rank
from ecot_framework.data.order.anonymous import Seed, repeatable, seed_from
from ecot_framework.data.schema.containers import as_rows, check_order
from ecot_framework.decision.deciding import decide
from ecot_framework.errors import InputError, collecting
from ecot_framework.numerics.compute import on_cores
from ecot_framework.planning import options
from ecot_framework.planning.planner import task_for_data, tester_of
from ecot_framework.planning.remembering import planned
from ecot_framework.planning.sampling import sample_size, way_in
from ecot_framework.registry.entries import ErrorRate, Tester
from ecot_framework.report.provenance import Provenance
from ecot_framework.scoring.builder import Builder


def conformal_test(
    test: Any,
    null: Any = None,
    non_null: Any = None,
    *,
    method: str | Builder = "auto",
    alpha: float = 0.1,
    weights: Any = None,
    groups: Any = None,
    reduction: str | None = None,
    tester: str | Tester | None = None,
    pruning: str = "homogeneous",
    rng: Seed = None,
    n_jobs: int | None = None,
    allow_invalid: bool = False,
    max_fits: int | None = None,
    error_rate: str | ErrorRate | None = None,
    clusters: Any = None,
    side: Any = None,
    auxiliary: Mapping[str, Any] | None = None,
) -> Result:
    """Report the non-null test rows, with an error rate, by default the FDR, at most `alpha` in finite samples.

    The bound needs the known nulls and the null test rows to be exchangeable (Huo, Wu, Zou and Ren, Theorem 1).

    Args:
        test: The rows to test: an array of any shape, a list, a list of strings, a sparse matrix, or a frame.
        null: Rows that are known to be null. Without any, the error says how large a sample to have checked.
        non_null: Rows that are known to be non-null, if there are any.
        method: A name, the value of `method()`, or a builder.
        alpha: The bound on the error rate.
        error_rate: What is kept at or below `alpha`: "fdr" (the default), "fwer", "fpr", or the value of
            `error_rate()`, as for "k-fwer" and "fdx".
        weights: For covariate shift, the density ratio of test to labelled rows: a function of rows; arrays, as
            `{"test": ..., "null": ..., "non_null": ...}` or a tuple in that order; "estimate"; or a classifier.
        groups: If rows are exchangeable only within sites, seasons or devices: the name of that column, which is then
            no feature; or the labels, as `{"test": ..., "null": ..., "non_null": ...}`.
        clusters: If several rows come from one source, such as a patient: that column's name, or the labels as for
            `groups`. The clusters are then tested, the error rate is over them, and each row gets its cluster's answer.
        side: Side data for the method to read: the names of columns, or a dict from each name to a column's name or to
            `{"test": ..., "null": ..., "non_null": ...}`. Leave out "null" for data that only test rows have.
        auxiliary: Further sets of rows by name, such as `{"synthetic": rows}`, for a method or a tester that asks for
            them. They may have any distribution, and do not change how the other rows are read.
        reduction: Force a more general reduction, or a calibrator by name.
        tester: A `Tester`, its name or the value of `tester()`. By default, the cheapest that controls the error rate.
        pruning: For conditional calibration: "homogeneous", "heterogeneous" or "deterministic".
        rng: A seed or a Generator. A seed gives the same findings whatever the order of the rows or `n_jobs`.
        n_jobs: The cores to use, or -1 for all. With None, per-row fits stay in this process, and the bundled
            learners use a thread on each core.
        allow_invalid: Run a combination that has no guarantee. Every output then says so.
        max_fits: Refuse a plan that needs more fits than this (10,000 by default).

    Returns:
        The findings, in the order of the test rows, with the plan that was followed.

    >>> import numpy as np
    >>> draw = np.random.default_rng(0).normal
    >>> test = np.vstack([draw(4, size=(30, 5)), draw(size=(170, 5))])
    >>> result = conformal_test(test, draw(size=(300, 5)), draw(4, size=(20, 5)), rng=0)
    >>> bool(result.rejected[:30].all())
    True
    """
    rng = repeatable(rng)
    beside_rows = {"groups": groups, "clusters": clusters, "side": side, "auxiliary": auxiliary}
    settings = {"reduction": reduction, "tester": tester, "error_rate": error_rate, "allow_invalid": allow_invalid}
    settings["pruning"] = pruning
    with on_cores(n_jobs), collecting() as warnings:
        builder, seed = options.method(method), seed_from(rng)
        if _has_no_rows(null):
            raise _no_nulls(test, builder, alpha, error_rate)
        data = read(builder, test, null, non_null, **beside_rows, tester=tester, error_rate=error_rate)
        if isinstance(weights, Mapping):
            check_order(weights.get("test"), test, "test weights")
            check_order(weights.get("null"), null, "null weights")

        task, plan = planned(task_for_data(builder, data, alpha), weights=weights, max_fits=max_fits, **settings)
        looks_exchangeable = check_rows(task, plan, data)

        calibrated = calibrate(task, plan, data, seed)
        evidence = rank(task, plan, calibrated)
        rejected = decide(plan, tester_of(task, plan), evidence, calibrated.seed)
        result = make_result(task, plan, calibrated, evidence, rejected)
        check_result(result, with_scores=looks_exchangeable)

    rows = "test, null, non_null" if data.sizes[1] else "test, null"
    given = {"weights": weights, **beside_rows, **settings}
    call = Provenance.of_a_call("conformal_test", rows, data.sizes, rng, builder, given)
    return for_the_user(result, data, warnings, call)


def _has_no_rows(rows: Any) -> bool:
    is_an_empty_list = isinstance(rows, list | tuple) and not rows
    return rows is None or is_an_empty_list or tuple(getattr(rows, "shape", ()))[:1] == (0,)


def _no_nulls(test: Any, builder: Builder, alpha: float, error_rate: Any) -> InputError:
    n_rows = as_rows(test, "test", keep_objects=True).shape[0]
    try:
        size = sample_size(n_rows, builder, alpha, error_rate)
    except InputError:  # The method needs more than nulls, so no size can be worked out for it.
        return InputError("The null rows are empty. Pass known nulls, such as those of a checked random sample.")
    how = (
        f"Draw it with np.random.default_rng().choice({n_rows}, {size}, replace=False), and pass its ordinary rows as "
        "null and its faulty ones as non_null."
    )
    return InputError(f"The null rows are empty. {way_in(n_rows, size, how)}")
