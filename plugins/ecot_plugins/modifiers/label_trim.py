"""Label-Trim (Bashari, Sesia and Romano): have the most suspect nulls checked, and drop the confirmed outliers.

A few outliers among the calibration rows take the top ranks, and then no p-value can be small. To drop the top scores
unchecked would drop true nulls too, and void the guarantee. If only outliers are dropped, a p-value is at least
(n0 + 1) / (n + 1) times the one among the n0 true nulls, which bounds the false positive rate. Nobody knows n0, so the
plan gives that bound in words and not as a number. Nothing is proved of the FDR.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

import ecot_framework as ecot

_NAME = "label-trim"
_USUAL_BUDGET = 50


def none_is_an_outlier(suspects: Sequence[Any]) -> list[bool]:
    """The answers for nulls that are all sound."""
    return [False] * len(suspects)


def _answers(problem: ecot.Problem, source: str | Callable[..., Any], suspects: ecot.Array) -> ecot.Array:
    """1 for each suspect that is an outlier, 0 for a null, and NaN if it was not checked."""
    if isinstance(source, str):
        labels = problem.side(source).calibration
        if labels is None:
            raise ecot.InputError(f'label_trim reads the side data {source!r}, so give them under "null".')
        given: Any = labels[suspects]
    else:
        try:
            given = source(problem.null_ids(problem.calibration[suspects]))
        except ecot.EcotError:
            raise
        except Exception as error:
            raise ecot.InputError(f"The function of label_trim raised {type(error).__name__}: {error}") from error
    try:
        answers = np.array(given, float)
    except (TypeError, ValueError):
        answers = np.array(np.inf)
    if answers.shape != suspects.shape or not np.isin(answers[~np.isnan(answers)], (0, 1)).all():
        raise ecot.InputError(
            f"label_trim asked about {len(suspects):,} nulls, and needs an answer for each: True for an outlier, False "
            "for a null, or None if it was not checked."
        )
    return answers


def _trim(problem: ecot.Problem) -> ecot.SharedScores:
    source, budget = problem.builder.tags[_NAME]
    fitted = problem.fit()
    scores, n = fitted.at(problem.calibration), len(problem.calibration)
    deepest = math.floor(problem.task.alpha * (n + 1))
    if budget is not None and budget > deepest:
        ecot.warn(
            f"label_budget={budget} was cut to {deepest}, which is alpha (n + 1). To drop outliers from below that "
            "rank would raise the false positive rate."
        )
    suspects = np.lexsort([problem.calibration, -scores])[: min(budget or _USUAL_BUDGET, deepest, n - 1)]
    answers = _answers(problem, source, suspects) if len(suspects) else np.zeros(0)
    outliers = suspects[answers == 1]
    problem.notes["nulls checked"] = int((~np.isnan(answers)).sum())
    problem.notes["outliers left out"] = problem.null_ids(problem.calibration[outliers])
    return ecot.SharedScores(np.delete(scores, outliers), fitted.at(problem.test))


CALIBRATOR = ecot.Calibrator(
    name=_NAME,
    reduction="joint",
    symmetries=["fixed", "joint"],
    yields=["p-values"],
    fits=lambda task: task.builder.fits,
    run=_trim,
    validity=ecot.Validity(
        clusters=True,
        refuses=lambda task: None if _NAME in task.builder.tags else "label_trim is not set",
        raised_by={"label_trim": none_is_an_outlier},
    ),
    ranks_parts=False,
    summary="The most suspect nulls are checked, and each test row is ranked among those that are no outliers",
    why="Only confirmed outliers are dropped, so every true null still calibrates. A p-value is then at least "
    "(n0 + 1)/(n + 1) times the valid one among the true nulls. Nothing is proved of the FDR.",
)
ASSUMPTION = ecot.Assumption(
    name="few-outliers-among-nulls",
    statement="Some of the known nulls may be outliers. The others are exchangeable with the null test rows, and none "
    "of them is called an outlier when it is checked.",
    guarantee="FPR <= alpha (n + 1)/(n0 + 1), where an unknown n0 of the n calibration rows are truly null",
)


def _objection(builder: ecot.ScoreBuilder, task: ecot.Task) -> str | None:
    options = {name for name, value in builder.configuration.items() if (name, value) != ("calibrator", _NAME)}
    if clashing := {"reduction", "calibrator", "repeats", "calibration_confidence"} & options:
        return f"it has a calibrator of its own, and does not combine with {min(clashing)}. Leave one of them out"
    if not task.counts_as(builder, "fixed", "joint"):
        return (
            f"{builder.name} has no single score by which to pick the suspects. Use one that has, such as cp-oc, "
            'fullnd, or auto with error_rate="fpr"'
        )
    return None


def apply(
    builder: ecot.ScoreBuilder, task: ecot.Task, *, label_trim: Any, label_budget: int | None = None
) -> ecot.Builder:
    """Hand the builder to the calibrator above.

    Args:
        builder: The resolved score.
        task: Its task.
        label_trim: A function that gets a list of nulls, named as in `Result.suspect_nulls`, and says for each whether
            it is an outlier. Or the name of side data that hold those answers.
        label_budget: The most nulls to ask about. By default 50, and never more than alpha (n + 1).
    """
    if not callable(label_trim) and not isinstance(label_trim, str):
        raise ecot.InputError(f"label_trim must be a function, or the name of side data; got {label_trim!r}.")
    if isinstance(label_trim, str) and label_trim not in task.side:
        raise ecot.NoSideData(label_trim, "labelled-only", task.side)
    if label_budget is not None and (not isinstance(label_budget, Integral) or label_budget < 1):
        raise ecot.InputError(f"label_budget must be a whole number of at least 1; got {label_budget!r}.")
    if reason := _objection(builder, task):
        raise ecot.InputError(f"label_trim does not apply here: {reason}.")
    flaw = None if task.error_rate.name == "fpr" else 'label_trim is proved for error_rate="fpr" alone'
    return builder.replace(
        tags={**builder.tags, _NAME: (label_trim, label_budget)},
        calibrator=_NAME,
        tester=builder.tester or ("bh" if task.error_rate.is_fdr else None),
        assumes=(*builder.assumes, ASSUMPTION.name),
        uses_alpha=True,
        invalid=builder.invalid or flaw,
    )
