"""What a tester of labelled scores combines with."""

from collections.abc import Collection
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.planning.settings import Settings
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import MEAN_LOSS, Tester
from ecot_framework.scoring.builder import null_proportion_of


def objection(task: Task) -> str | None:
    """What about a task rules the kind "labelled-scores" out, or None."""
    causes = {
        "weights, since the tester would count each labelled row once": task.weighted,
        "groups, since the tester would pool their rows": task.grouped,
        "an estimate of the share of nulls, which the tester would not use": null_proportion_of(task.builder),
        "clusters that are tested as wholes": task.clustered,
        "labelled rows that are split by their labels, unless that tester is named": not task.holds_out_labelled,
    }
    return next((cause for cause, applies in causes.items() if applies), None)


def rate_for_losses(settings: Settings) -> Any:
    """The argument `error_rate` of a test that has losses. It is their mean, unless a rate or a tester is named."""
    return MEAN_LOSS.name if settings.error_rate is None and settings.tester is None else settings.error_rate


def check_losses(task: Task) -> None:
    """Refuse losses that the error rate would ignore, and their error rate without them."""
    rate = task.error_rate
    if rate.name == MEAN_LOSS.name and not task.has_losses:
        raise InputError(
            f"The error rate {rate.name} needs a loss for each labelled row. Pass loss= to conformal_select, "
            "calibration_losses= to from_scores, or --loss COLUMN; in a comparison, give the Draw a loss."
        )
    if task.has_losses and not task.holds_out_labelled:
        raise InputError(
            f'Losses need a tester of "labelled-scores", and the one for {rate.label} would not read them. Leave out '
            "error_rate and tester, to bound the mean loss."
        )


def check_clusters(task: Task, tester: Tester, replaced: Collection[str]) -> None:
    """Refuse rows in clusters, unless the tester has `replaced` the assumption of a random sample of rows."""
    if task.rows_in_clusters and "random-labels" not in replaced:
        raise InputError(
            f"The tester {tester.name} does not combine with clusters: it takes the rows to be exchangeable one by "
            'one. Keep one row of each cluster, or use a tester with an assumption that replaces "random-labels".'
        )
