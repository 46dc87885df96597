"""Which assumptions a plan rests on. It has exactly one of the first four here, unless another replaces that."""

from collections.abc import Sequence
from functools import partial

from ecot_framework.data.side_data.side import Kind
from ecot_framework.planning.task import Task, rests_on_random_labels
from ecot_framework.registry.entries import Assumption, Tester
from ecot_framework.registry.hooks import hookimpl
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder, all_builders, option_values
from ecot_framework.scoring.learners.trained import frozen_in

USUAL = frozenset(["exchangeable-nulls", "random-labels", "shifted-nulls", "shifted-labels"])
_SAMPLE = "The labelled rows are a random sample of the test population, class shares included"


def of_a_method(task: Task) -> list[Assumption]:
    """Those that some part of the method declares, and for a score those that apply to its task."""
    declared = {name for builder in all_builders(task.builder) for name in builder.assumes}
    for name in declared:
        catalogue().get("assumption", name)  # This refuses a name that no plugin defines.
    is_a_score = isinstance(task.builder, ScoreBuilder)
    installed: list[Assumption] = catalogue().all("assumption")
    return [each for each in installed if each.name in declared or (is_a_score and each.applies(task))]


def of_a_tester(tester: Tester) -> list[Assumption]:
    """Those that it declares."""
    return [each if isinstance(each, Assumption) else catalogue().get("assumption", each) for each in tester.assumes]


def replaced_by(assumed: Sequence[Assumption]) -> list[Assumption]:
    """Those whose place some of these take."""
    return [catalogue().get("assumption", name) for each in assumed for name in each.replaces]


def _is_case(task: Task, *, random_labels: bool, weighted: bool) -> bool:
    return (rests_on_random_labels(task), task.weighted) == (random_labels, weighted)


def _has_test_side_data(task: Task, *, random_labels: bool) -> bool:
    return Kind.TEST_ONLY in task.side.values() and rests_on_random_labels(task) == random_labels


def _ranks_with_travelling_side_data(task: Task) -> bool:
    return Kind.TRAVELS in task.side.values() and not task.holds_out_labelled


@hookimpl
def ecot_assumptions() -> list[Assumption]:
    return [
        Assumption(
            name="exchangeable-nulls",
            statement="The known nulls and the null test rows are exchangeable, given the other rows.",
            applies=partial(_is_case, random_labels=False, weighted=False),
        ),
        Assumption(
            name="random-labels",
            statement=f"{_SAMPLE}.",
            applies=partial(_is_case, random_labels=True, weighted=False),
        ),
        Assumption(
            name="shifted-nulls",
            statement="The rows are independent, and weights are the density ratio of null test rows to known nulls.",
            applies=partial(_is_case, random_labels=False, weighted=True),
        ),
        Assumption(
            name="shifted-labels",
            statement=f"{_SAMPLE}, up to a covariate shift that the weights describe.",
            applies=partial(_is_case, random_labels=True, weighted=True),
        ),
        Assumption(
            name="whole-clusters",
            statement="That is meant of whole clusters, their sizes included. A cluster's rows may depend on each "
            "other in any way, and a cluster is null if all of its rows are.",
            applies=lambda task: task.clustered,
        ),
        Assumption(
            name="travelling-side-data",
            statement="The side data that both the labelled rows and the test rows have are exchangeable along with "
            "their rows. If the tester reads them, a null row's score must not depend on them either.",
            applies=_ranks_with_travelling_side_data,
        ),
        Assumption(
            name="travelling-side-data-with-random-labels",
            statement="If the tester reads those side data, they must also say nothing of which rows are null.",
            applies=lambda task: _ranks_with_travelling_side_data(task) and rests_on_random_labels(task),
        ),
        Assumption(
            name="labelled-side-data",
            statement="The side data that both the labelled rows and the test rows have are exchangeable along with "
            "their rows.",
            applies=lambda task: Kind.TRAVELS in task.side.values() and task.holds_out_labelled,
        ),
        Assumption(
            name="given-auxiliary-rows",
            statement="The auxiliary rows may have any distribution, but were not made from the calibration rows or "
            "the test rows.",
            applies=lambda task: bool(task.auxiliary),
        ),
        Assumption(
            name="test-side-data",
            statement="The side data that only test rows have may tell which of them are non-null, but a null row's "
            "distribution does not depend on them.",
            applies=partial(_has_test_side_data, random_labels=False),
        ),
        Assumption(
            name="test-side-data-with-random-labels",
            statement="The side data that only test rows have say nothing of those rows, not even which are non-null.",
            applies=partial(_has_test_side_data, random_labels=True),
        ),
        Assumption(
            name="within-groups",
            statement="That need only hold within each group. The groups' shares may differ between the sides.",
            applies=lambda task: task.grouped,
        ),
        Assumption(
            name="weights-within-groups",
            statement="The weights are the density ratio within each row's own group, and not over all groups.",
            applies=lambda task: task.grouped and task.weighted,
        ),
        Assumption(
            name="exchangeable-thresholds",
            statement="The thresholds are exchangeable along with their rows: one rule sets them for labelled rows and "
            "test rows alike.",
            applies=lambda task: task.thresholds_vary,
        ),
        Assumption(
            name="estimated-weights",
            statement="The estimated weights are right.",
            applies=lambda task: task.estimated_weights,
            approximate=True,
        ),
        Assumption(
            name="unseen-calibration",
            statement="The trained model has not seen the calibration rows: it was trained and tuned on other rows.",
            applies=lambda task: bool(frozen_in(option_values(task.builder))),
        ),
        Assumption(
            name="unseen-by-embedding",
            statement="The embedding has not seen the calibration rows: it was fitted to other rows, or to none.",
            applies=lambda task: task.trained_embedding,
        ),
        Assumption(
            name="unseen-by-pipeline",
            statement="No transformer that the rows passed on their way here, such as an earlier step of a pipeline, "
            "was fitted to the known nulls.",
        ),
    ]
