"""What is refused or remarked on once the plan and the rows are both known, and what the scores add to that."""

import numpy as np

from ecot_framework.api.result import Result, warn_of_too_few_nulls
from ecot_framework.data import diagnostics
from ecot_framework.data.inputs import Data
from ecot_framework.data.schema.uses import as_words, lost_signal
from ecot_framework.errors import InputError, note, warn
from ecot_framework.numerics.arrays import is_frame
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.task import Task
from ecot_framework.scoring.builder import Builder, all_builders, is_label_integrated, option_values
from ecot_framework.scoring.describing import describe
from ecot_framework.scoring.learners.conventions import reads_tables
from ecot_framework.scoring.learners.inspection import holds_frozen, is_fitted, needs_no_fit
from ecot_framework.scoring.learners.models import check_unseen
from ecot_framework.scoring.learners.trained import estimators_in

# Sorting this many scores takes some ten seconds.
_LONG = 10**9


def check_models(builder: Builder, data: Data, *, holds_out_labelled: bool = False) -> None:
    """Refuse a trained model that has seen the calibration rows, and note a fitted one that will be refitted."""
    by_identity = {id(estimator): estimator for estimator in estimators_in(option_values(builder))}
    for estimator in by_identity.values():
        if needs_no_fit(estimator):
            as_tables = data.tables and (reads_tables(estimator) or hasattr(estimator, "steps"))
            null, non_null, test = data.tables if as_tables else data.parts.values()
            check_unseen(estimator, "null", null, test)
            if (holds_out_labelled or is_label_integrated(builder)) and non_null.shape[0]:
                check_unseen(estimator, "non-null", non_null, test)
        elif is_fitted(estimator) and not holds_frozen(estimator):
            note(
                f"The learner {describe(estimator)} is fitted already, but a copy of it is refitted here. To keep it "
                "as it is, pass sklearn.frozen.FrozenEstimator(model)."
            )


def check_plan(task: Task, plan: Plan) -> None:
    """Refuse a plan that is past its budget, and warn of one that has no guarantee or an idle option."""
    if plan.refusal:
        raise InputError(plan.refusal)
    if not plan.guarantee:
        warn(f"{plan.method} has no guarantee on the {plan.rate_name}: {plan.flaw}.")
    for sentence in plan.idle_options:
        warn(sentence)
    if plan.work and task.n_test * (task.n_calibration + task.n_test) > _LONG:
        note(f"This will take a while. {plan.work}")


def _check_columns(builder: Builder, data: Data) -> None:
    filled = [name for name, use in data.uses.items() if use.is_filled]
    if filled and not (data.tables and builder.wants_frames):
        warn(f"Missing values (NaN) in {', '.join(map(repr, filled))} were set to the column's median, and flagged.")
    reads_tables_itself = any(part.wants_frames for part in all_builders(builder))
    if not data.tables or not is_frame(data.tables[0]) or reads_tables_itself:
        return
    if lost := lost_signal(as_words(data.uses)):
        warn(lost)


def check_rows(task: Task, plan: Plan, data: Data) -> bool:
    """Check the plan, and warn where the rows contradict what it assumes.

    It returns whether the scores are still worth a look: no sign was seen, and most test rows may well be null.
    """
    check_plan(task, plan)
    _check_columns(task.builder, data)
    if plan.replaces_the_usual:  # Every sign below is one of rows that are not exchangeable.
        check_models(task.builder, data, holds_out_labelled=task.holds_out_labelled)
        return False
    has_warned = diagnostics.check_exchangeable(data, weighted=task.weighted)
    if task.thresholds_vary:
        diagnostics.check_thresholds(data, weighted=task.weighted)
    if plan.needs_random_labels and not task.weighted:
        diagnostics.check_label_shares(data.one_row_of_each_unit())
    check_models(task.builder, data, holds_out_labelled=task.holds_out_labelled)
    most_are_non_null = task.has_response and task.n_non_null > task.n_null
    return not has_warned and not most_are_non_null


def check_result(result: Result, *, with_scores: bool = True) -> None:
    """Warn of too few nulls; and `with_scores`, if those set most test rows apart from the nulls."""
    warn_of_too_few_nulls(result)
    plan, m = result.plan, len(result.p_values)
    if not with_scores or plan.runs or plan.figures.p_values_with_label or plan.figures.why_no_p_values:
        return
    diagnostics.check_p_values(int(np.count_nonzero(result.p_values >= 0.5)), plan.n_calibration, m)
