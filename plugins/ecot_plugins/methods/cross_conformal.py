"""Cross-conformal p-values (Vovk): each fold of the nulls calibrates a score that was fitted to the other folds.

The p-value (1 + sum of c_k) / (n + 1), where c_k nulls of fold k score as high as the row, is close to a weighted mean
of the folds' own p-values. Twice such a mean is a p-value, so the false positive rate is at most
2 alpha + 2 (K - 1) / (n + K). With many folds of one size, 2 alpha + (1 - K / n) / (K + 1) is smaller (Barber, Candes,
Ramdas and Tibshirani). docs/proofs.md proves both, the second for unequal folds too. The FDR has no proof.
"""

from numbers import Integral
from typing import Any

import attrs
import numpy as np

import ecot_framework as ecot

SYMMETRY = ecot.Symmetry(
    name="folded",
    holds=["other_folds"],
    labelled=["other_folds"],
    summary="It sees the calibration rows outside one fold, and no test row.",
)


@attrs.frozen(eq=False)
class _Counts:
    """For each test row, how many of `n` nulls score at least as high in their own fold, and its mean score."""

    as_high: ecot.Array
    n: int
    mean_scores: ecot.Array
    reusable = True

    def answer(self, question: ecot.RankQuery) -> ecot.Ranks:
        return ecot.Ranks(1 + self.as_high, self.n + 1, (), scores=self.mean_scores)


def _n_folds(task: ecot.Task) -> int:
    return int(task.builder.tags.get("folds", 5))


def _cross(problem: ecot.Problem) -> _Counts:
    nulls, n_folds = problem.rng().permutation(np.sort(problem.calibration)), _n_folds(problem.task)
    as_high, mean_scores = np.zeros(len(problem.test), np.int64), np.zeros(len(problem.test))
    for fold in np.array_split(nulls, n_folds):
        fitted = problem.fit_on({"other_folds": np.setdiff1d(nulls, fold)})
        test_scores = fitted.at(problem.test)
        as_high += len(fold) - np.searchsorted(np.sort(fitted.at(fold)), test_scores)
        mean_scores += np.nan_to_num(test_scores) / n_folds
    return _Counts(as_high, len(nulls), mean_scores)


def _excess(task: ecot.Task) -> float:
    """The least of the terms that are proved to suffice beside 2 alpha."""
    n, n_folds = task.n_calibration, _n_folds(task)
    size, n_larger = divmod(n, n_folds)
    terms = [2 * (n_folds - 1) / (n + n_folds)]
    # The test row is put into a further fold, whose rows are exchangeable with those of the folds of its size.
    for of_a_fold, n_alike in ((size, n_folds - n_larger), (size + 1, n_larger)):
        n_rows = (n_alike + 1) * of_a_fold
        terms.append((max(0, n + 1 - n_rows) + of_a_fold - 1) / n_rows)
    return min(terms)


def _objection(task: ecot.Task) -> str | None:
    if task.n_calibration < _n_folds(task):
        return f"{_n_folds(task)} folds need as many nulls, and there are {task.n_calibration}"
    if task.error_rate.name != "fpr" and not task.builder.invalid:
        return 'it is proved for error_rate="fpr" alone'
    return None


CALIBRATOR = ecot.Calibrator(
    name="cross-conformal",
    reduction="folds",
    symmetries=["folded"],
    yields=["p-values"],
    fits=lambda task: _n_folds(task) * task.builder.fits,
    run=_cross,
    validity=ecot.Validity(clusters=True, refuses=_objection),
    ranks_parts=False,
    factor=2,
    excess=_excess,
    summary="Each fold of the nulls ranks the test rows by a score that was fitted to the other folds",
    why="Each fold gives a valid p-value, and twice their mean is one too. With many folds, a count of the rows that "
    "can stand out at once gives a smaller bound (Vovk; Barber, Candes, Ramdas and Tibshirani).",
)


@ecot.score(symmetry="folded", tags={"contaminant": None})
def _on_other_folds(view: ecot.View, rng: np.random.Generator, *, learner: Any) -> ecot.ScoreFunction:
    if view.non_null.shape[0] and ecot.is_supervised(learner):
        return ecot.fit_classifier(learner, negative=view.other_folds, positive=view.non_null, rng=rng)
    return ecot.fit_detector(learner, view.other_folds, rng=rng)


@ecot.composition()
def cross_conformal(task: ecot.Task, *, learner: Any = "isolation-forest", folds: int = 5) -> ecot.Builder:
    """Calibrate on every null by cross-validation, which bounds only the false positive rate, by about 2 alpha (Vovk).

    It is here for comparisons. A joint score such as fullnd calibrates on every null too, and controls the FDR.
    """
    if not isinstance(folds, Integral) or folds < 2:
        raise ecot.InputError(f"folds must be a whole number of at least 2; got {folds!r}.")
    builder = _on_other_folds.replace(
        name="cross-conformal",
        options={"learner": learner},
        fits=0 if ecot.is_trained(learner) else 1,
        tags={**_on_other_folds.tags, "folds": folds},
    )
    if task.error_rate.name != "fpr":
        flaw = 'cross-conformal p-values are proved for error_rate="fpr" alone'
        builder = builder.replace(invalid=flaw, tester="bh" if task.error_rate.is_fdr else None)
    return ecot.method(builder, error_rate="fpr")
