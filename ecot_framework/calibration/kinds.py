"""The bundled kinds of evidence."""

from ecot_framework.planning import labelled
from ecot_framework.planning.support import E_VALUES_BY_ROW
from ecot_framework.planning.task import Task, calibrates_on_nulls_alone
from ecot_framework.registry.entries import EvidenceKind
from ecot_framework.registry.hooks import hookimpl
from ecot_framework.scoring.builder import is_label_integrated, null_proportion_of

# What a calibrator that has no `validity` is taken to be proved for, if it computes the permutation p-value.
_PROVED = ("label-integrated", "null-proportion", "selection", "p-values", "e-values")
_PROVED_WITH_SIZES = (*_PROVED, "weights", "null-proportion-by-row")


def _breaks_positive_dependence(task: Task) -> str | None:
    estimate = null_proportion_of(task.builder)
    if task.weighted:
        return "weights"
    return "a null proportion for each row" if estimate and estimate.per_row else None


def _breaks_interleaving_in_groups(task: Task) -> str | None:
    if task.weighted:
        return "weights"
    if is_label_integrated(task.builder) and not calibrates_on_nulls_alone(task):
        return "non-nulls among the calibration rows"
    return None


def _breaks_interleaving(task: Task) -> str | None:
    return _breaks_interleaving_in_groups(task) or ("groups" if task.grouped else None)


@hookimpl
def ecot_evidence_kinds() -> list[EvidenceKind]:
    return [
        EvidenceKind(
            name="p-values",
            description="p-values that are each valid for a null row",
            from_p_values=True,
        ),
        EvidenceKind(
            name="one-score",
            description="one score under which the null test rows fall at random among the calibration rows, wherever "
            "the non-nulls are",
            refuses=_breaks_interleaving,
            needs_scores=True,
        ),
        EvidenceKind(
            name="interleaved-nulls",
            description="an order in which the null test rows fall at random among the calibration rows",
            follows_from=["one-score"],
            refuses=_breaks_interleaving,
            needs_scores=True,
        ),
        EvidenceKind(
            name="interleaved-in-groups",
            description="an order in which the null test rows fall at random among their group's calibration rows",
            follows_from=["interleaved-nulls"],
            refuses=_breaks_interleaving_in_groups,
            needs_scores=True,
        ),
        EvidenceKind(
            name="positive-dependence",
            description="positively dependent p-values",
            refuses=_breaks_positive_dependence,
            supports=_PROVED,
        ),
        EvidenceKind(
            name="conditional",
            description="p-values that are valid given the sizes |R_j|",
            sizes=True,
            needs_scores=True,
            supports=_PROVED_WITH_SIZES,
        ),
        EvidenceKind(
            name="e-values",
            description="e-values",
            follows_from=["conditional", E_VALUES_BY_ROW],
            sizes=True,
            values="e-values",
        ),
        EvidenceKind(
            name=E_VALUES_BY_ROW,
            description="e-values that are each valid for a null row",
            sizes=True,
            values="e-values",
        ),
        EvidenceKind(
            name="labelled-scores",
            description="the scores of held-out labelled rows",
            refuses=labelled.objection,
            needs_scores=True,
            labelled=True,
        ),
        EvidenceKind(
            name="swaps",
            description="e-values that can be had again, with no new fit, when two rows are swapped",
            sizes=True,
            values="e-values",
            needs_scores=True,
        ),
    ]


NAMES = frozenset(kind.name for kind in ecot_evidence_kinds())
