"""One calibration set for many batches (Bates, Candes, Lei, Romano and Sesia).

The usual guarantee is a mean over calibration sets, and a user who keeps one set may have drawn an unlucky one. Here
the p-value i/(n + 1) becomes b_i, where the b_i bound all n uniform order statistics with the stated confidence. For
that share of calibration sets, the error rate then holds in every later batch. The false positive rate compares every
p-value with alpha alone, so it needs a bound on just one order statistic, which costs far fewer nulls.
"""

import math
from fractions import Fraction
from numbers import Real

import attrs
import numpy as np

import ecot_framework as ecot

_NAME = "calibration-conditional"


def upper_bounds(n: int, confidence: float) -> ecot.Array:
    """b_1 to b_(n+1), from the generalised Simes inequality with k = n/2, as in Bates et al."""
    k = max(1, n // 2)
    log_factorial = np.append(0, np.cumsum(np.log(np.arange(1, n + 1))))
    i = np.arange(n, k - 1, -1)
    log_ratio = log_factorial[i] - log_factorial[i - k] - log_factorial[n] + log_factorial[n - k]
    bounds = np.append(-np.expm1((np.log1p(-confidence) + log_ratio) / k), np.ones(k))
    # No p-value is lowered, so that the usual guarantee holds as well.
    return np.asarray(np.maximum(bounds, np.arange(1, n + 2) / (n + 1)))


@attrs.frozen(eq=False)
class _Adjusted:
    """Scores whose p-value i/(n + 1) is replaced by the i-th of the `bounds`."""

    scores: ecot.SharedScores
    bounds: ecot.Array
    reusable = True

    def answer(self, question: ecot.RankQuery) -> ecot.Ranks:
        plain = self.scores.answer(ecot.RankQuery(question.alpha))
        p_values = self.bounds[plain.tail - 1]
        size = np.full(len(p_values), ecot.bh(p_values, float(question.alpha)).sum())
        return ecot.Ranks(p_values, np.ones(len(p_values)), (size,) * len(question.levels), scores=plain.scores)

    def candidates(self) -> list[tuple[None, ecot.SharedScores]]:
        return [(None, self.scores)]


def deepest_rank(n: int, alpha: float, confidence: float) -> int:
    """The largest c for which, with this confidence, at most a share alpha of nulls beat the c-th highest of n."""
    from scipy.stats import binom

    # That share is the c-th smallest of n uniform numbers, and is above alpha when fewer than c of them are below it.
    rank = int(binom.ppf(1 - confidence, n, alpha))
    rank += binom.cdf(rank, n, alpha) <= 1 - confidence
    # No p-value is lowered, so that the usual guarantee holds as well.
    return min(int(rank), math.floor(alpha * (n + 1) + 1e-9))


def _nulls_for_one_rank(alpha: float, confidence: float) -> int:
    return math.ceil(math.log1p(-confidence) / math.log1p(-alpha))


@attrs.frozen(eq=False)
class _AtOneRank:
    """Scores whose p-values are all raised by one factor, so that those down to the deepest rank are at most alpha."""

    scores: ecot.SharedScores
    confidence: float
    reusable = True

    def _rank(self, alpha: Fraction) -> int:
        return deepest_rank(len(self.scores.calibration), float(alpha), self.confidence)

    def answer(self, question: ecot.RankQuery) -> ecot.Ranks:
        plain = self.scores.answer(ecot.RankQuery(question.alpha))
        n, rank = len(self.scores.calibration), self._rank(question.alpha)
        bound_at_the_top = -math.expm1(math.log1p(-self.confidence) / n)
        step = float(question.alpha) / rank if rank else max(bound_at_the_top, 1 / (n + 1))
        p_values = np.minimum(plain.tail * step, 1.0)
        size = np.full(len(p_values), ecot.bh(p_values, float(question.alpha)).sum()) if question.levels else None
        sizes = () if size is None else (size,) * len(question.levels)
        return ecot.Ranks(p_values, np.ones(len(p_values)), sizes, scores=plain.scores)

    def cut(self, alpha: Fraction) -> float:
        return self.scores.cut(Fraction(self._rank(alpha), len(self.scores.calibration) + 1))

    def candidates(self) -> list[tuple[None, ecot.SharedScores]]:
        return [(None, self.scores)]


def _run(problem: ecot.Problem) -> ecot.Scores:
    fitted = problem.fit()
    confidence = problem.builder.tags[_NAME]
    scores = ecot.SharedScores(fitted.at(problem.calibration), fitted.at(problem.test))
    n, alpha = len(problem.calibration), float(problem.task.alpha)
    if problem.task.error_rate.name != "fpr":
        return _Adjusted(scores, upper_bounds(n, confidence))
    if not deepest_rank(n, alpha, confidence):
        ecot.warn(
            f"No row can be reported with calibration_confidence={confidence:g} at alpha={alpha:g}. Use at least "
            f"{_nulls_for_one_rank(alpha, confidence):,} nulls for calibration; there are {n:,}."
        )
    return _AtOneRank(scores, confidence)


CALIBRATOR = ecot.Calibrator(
    name=_NAME,
    reduction="joint",
    symmetries=["fixed"],
    yields=["positive-dependence", "e-values"],
    fits=lambda task: task.builder.fits,
    run=_run,
    validity=ecot.Validity(
        p_values=True,
        bounds=True,
        clusters=True,
        refuses=lambda task: None if _NAME in task.builder.tags else "calibration_confidence is not set",
        raised_by={"calibration_confidence": 0.9},
    ),
    ranks_parts=False,
    summary="One fixed score ranks every test row, and its p-values are raised",
    why="The p-values are raised so that, for the stated share of calibration sets, the error rate holds in every "
    "later batch (Bates et al.).",
)
ASSUMPTION = ecot.Assumption(
    name="independent-rows",
    statement="The rows are independent, and a row's score does not depend on the batch that it comes in.",
)


def _objection(builder: ecot.ScoreBuilder) -> str | None:
    if builder.symmetry != "fixed":
        return f"{builder.name} learns from each batch. Use a fixed score, such as cp-oc, cp-bi or a trained model"
    if clashing := {"reduction", "calibrator", "repeats"} & set(builder.configuration):
        return f"it has a calibrator of its own, and does not combine with {min(clashing)}. Leave one of them out"
    return None


def apply(builder: ecot.ScoreBuilder, task: ecot.Task, *, calibration_confidence: float) -> ecot.Builder:
    """Hand the builder to the calibrator above."""
    if not isinstance(calibration_confidence, Real) or not 0 < float(calibration_confidence) < 1:
        raise ecot.InputError(f"calibration_confidence must be between 0 and 1; got {calibration_confidence!r}.")
    if reason := _objection(builder):
        raise ecot.InputError(f"calibration_confidence does not apply here: {reason}.")
    assumes = (*builder.assumes, ASSUMPTION.name)
    tags = {**builder.tags, _NAME: float(calibration_confidence)}
    return builder.replace(tags=tags, calibrator=_NAME, assumes=assumes)
