"""The bundled kinds of evidence, each with simulations that have its property and no more."""

from functools import partial

import numpy as np

from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.per_row import RowScore, RowScores
from ecot_framework.calibration.ranks import Scores
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import EvidenceKind
from ecot_framework.registry.hooks import hookimpl
from ecot_framework.scoring.builder import null_proportion_of

_N, _M = 99, 10
# What is proved for every calibrator that computes the permutation p-value.
_PROVED = ("label-integrated", "null-proportion", "selection", "p-values", "e-values", "bounds")


def _one_score(non_null: int, rng: np.random.Generator) -> tuple[Scores, Array]:
    truth = np.arange(_M) < non_null
    return SharedScores(rng.normal(size=_N), rng.normal(size=_M) + 3 * truth), truth


def _discordant(rng: np.random.Generator) -> tuple[Scores, Array]:
    """All rows are null, and each one's own score makes half of the others look non-null."""
    calibration = rng.normal(size=(_M, _N))
    test = np.tile(np.where(np.arange(_M) % 2, 9.0, -9.0), (_M, 1))
    np.fill_diagonal(test, rng.normal(size=_M))
    return RowScores(lambda j: RowScore.of(calibration[j], test[j], j), _M, refits=False), np.zeros(_M, bool)


def _breaks_positive_dependence(task: Task) -> str | None:
    estimate = null_proportion_of(task.builder)
    if task.weighted:
        return "weights"
    return "a null proportion for each row" if estimate and estimate.per_row else None


@hookimpl
def ecot_evidence_kinds() -> list[EvidenceKind]:
    with_one_score = {"some non-nulls": partial(_one_score, 3), "only nulls": partial(_one_score, 0)}
    return [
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
            supports=(*_PROVED, "weights", "null-proportion-by-row"),
        ),
        EvidenceKind(
            name="e-values", description="e-values", follows_from=["conditional"], sizes=True, values="e-values"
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
