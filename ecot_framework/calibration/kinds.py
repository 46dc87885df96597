"""The bundled kinds of evidence, each with simulations that have its property and no more."""

from functools import partial

import numpy as np

from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.per_row import RowScore, RowScores
from ecot_framework.calibration.ranks import Scores
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.support import E_VALUES_BY_ROW
from ecot_framework.planning.task import Task, calibrates_on_nulls_alone
from ecot_framework.registry.entries import EvidenceKind
from ecot_framework.registry.hooks import hookimpl
from ecot_framework.scoring.builder import is_label_integrated, null_proportion_of

_N, _M = 99, 10
# What a calibrator that has no `validity` is taken to be proved for, if it computes the permutation p-value.
_PROVED = ("label-integrated", "null-proportion", "selection", "p-values", "e-values")
_PROVED_WITH_SIZES = (*_PROVED, "weights", "null-proportion-by-row")


def _one_score(non_null: int, rng: np.random.Generator, n: int = _N, m: int = _M) -> tuple[Scores, Array]:
    truth = np.arange(m) < non_null
    return SharedScores(rng.normal(size=n), rng.normal(size=m) + 3 * truth), truth


def _in_blocks(size: int, rng: np.random.Generator) -> tuple[Scores, Array]:
    """All rows are null. Those of one block have one p-value, and no two blocks have small ones at the same time."""
    n, n_blocks = 999, 4
    uniform = (rng.random() + np.arange(n_blocks) / n_blocks) % 1
    return SharedScores(np.arange(1, n + 1) / (n + 1), np.repeat(uniform, size)), np.zeros(n_blocks * size, bool)


def _discordant(rng: np.random.Generator) -> tuple[Scores, Array]:
    """All rows are null, and each one's own score makes half of the others look non-null."""
    calibration = rng.normal(size=(_M, _N))
    test = np.tile(np.where(np.arange(_M) % 2, 9.0, -9.0), (_M, 1))
    np.fill_diagonal(test, rng.normal(size=_M))
    return RowScores(lambda j: RowScore.of(calibration[j], test[j], j), _M, refits=False), np.zeros(_M, bool)


def _adapting(rng: np.random.Generator) -> tuple[Scores, Array]:
    """The nulls are interleaved at random, and the non-nulls then take the places just above the highest null one."""
    calibration, nulls = rng.normal(size=_N), rng.normal(size=2)
    test = np.append(nulls, nulls.max() + 1e-9 * np.arange(1, 4))
    return SharedScores(calibration, test), np.arange(len(test)) >= len(nulls)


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
    with_one_score = {
        "some non-nulls": partial(_one_score, 3),
        "only nulls": partial(_one_score, 0),
        "one null row": partial(_one_score, 0, m=1),
        "many nulls": partial(_one_score, 0, n=999, m=50),
        "many rows of both kinds": partial(_one_score, 40, n=999, m=100),
    }
    in_blocks = {f"nulls in blocks of {size}": partial(_in_blocks, size) for size in (1, 2, 3, 5, 8, 12)}
    return [
        EvidenceKind(
            name="p-values",
            description="p-values that are each valid for a null row",
            from_p_values=True,
            scenarios={**with_one_score, **in_blocks},
        ),
        EvidenceKind(
            name="one-score",
            description="one score under which the null test rows fall at random among the calibration rows, wherever "
            "the non-nulls are",
            refuses=_breaks_interleaving,
            needs_scores=True,
            scenarios=with_one_score,
        ),
        EvidenceKind(
            name="interleaved-nulls",
            description="an order in which the null test rows fall at random among the calibration rows",
            follows_from=["one-score"],
            refuses=_breaks_interleaving,
            needs_scores=True,
            scenarios={"non-nulls that follow the nulls": _adapting},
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
            scenarios=with_one_score,
            supports=_PROVED,
        ),
        EvidenceKind(
            name="conditional",
            description="p-values that are valid given the sizes |R_j|",
            sizes=True,
            needs_scores=True,
            scenarios={**with_one_score, "a score for each row": _discordant},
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
            name="swaps",
            description="e-values that can be had again, with no new fit, when two rows are swapped",
            sizes=True,
            values="e-values",
            needs_scores=True,
            scenarios=with_one_score,
        ),
    ]


NAMES = frozenset(kind.name for kind in ecot_evidence_kinds())
