"""How auto's learners are purified, weighted and joined. `docs/auto.md` gives the reason for each step."""

import math
from collections.abc import Callable
from operator import itemgetter

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto.learners import (
    FittedLearner,
    TrainingSet,
    caching_last_block,
    distance,
    distance_by_blocks,
    forest,
    kernel_logistic,
    mid_ranks,
    on_columns,
    relevance,
    support_vectors,
    whitening,
)
from ecot_plugins.auto.ranking import FLOOR_WITH_NON_NULLS, Ranking
from ecot_plugins.auto.stacking import averaged, stacked

UnfittedLearners = dict[str, Callable[[np.random.Generator], FittedLearner]]
"""For each learner's name, the function that fits it."""

# With fewer known non-nulls than this, auto also does what it does with none.
FEW_NON_NULLS = 20
# Every further row is measured against each reference row, which is most of a large run's time.
_MOST_REFERENCES = 1500
_NEIGHBOURS = 5
_TREES = 200
_TREES_FOR_PURIFYING = 100
_LEAF = 5
_KERNEL_PENALTY = 0.03
_FEWEST_SELF_TRAINED = 10
_SHARE_OF_DISTANCE = 0.25
# The surprise joins the blend unless its merit for the known non-nulls falls short of the blend's by this much.
_LEEWAY_OF_SURPRISE = 0.25


@attrs.frozen(eq=False)
class Sample:
    """The rows that the learners see: some of the pool, any known non-nulls, and any training nulls.

    Attributes:
        rows: All of them, scaled.
        in_pool: For each row, whether it is the pool's.
        is_known: For each row, whether it is a known non-null.
        n_test: How many of the pool's rows here are test rows, on average.
        blocks: The sets of columns in which distances are taken separately, so that none drowns another.
        has_surprise: Whether the rows end in a column for their largest surprise. No distance is taken in it.
        is_a_log: Whether that is the surprise of lines of a log, too.
        dtype: The type in which the distance is computed.
    """

    rows: Array
    in_pool: Array
    is_known: Array
    n_test: float
    blocks: list[slice]
    has_surprise: bool = False
    is_a_log: bool = False
    dtype: type[np.floating] = np.float32

    @property
    def is_null(self) -> Array:
        """For each row, whether it is a training null."""
        return np.asarray(~self.in_pool & ~self.is_known)


def idle_parts(n_non_null: int) -> frozenset[str]:
    """The parts of auto that add nothing with so many known non-nulls. The SVM helps only where they are few."""
    return frozenset(["svm"] if n_non_null >= FEW_NON_NULLS else [])


def with_non_null(
    sample: Sample, rng: np.random.Generator, without: frozenset[str]
) -> tuple[dict[str, FittedLearner], dict[str, float]]:
    """Tell the known non-nulls from the pool: once to find the pool's own non-nulls, and again without those.

    Args:
        sample: The rows, among which are known non-nulls.
        rng: The source of all randomness.
        without: The names of the parts of auto to leave out.

    Returns:
        The scores "blend", "distance", "remoteness" and perhaps "surprise" and "svm", and the blend's weights.
    """
    equal_weights = "stacking" in without
    training = unpurified = TrainingSet.of_all(sample.rows, sample.is_known)
    if "purification" not in without:
        first_round = fit_all(classifiers(training, _TREES_FOR_PURIFYING), rng, without | {"random-forest"})
        first_blend, _ = stacked(first_round, training, equal_weights=equal_weights)
        n_dropped = _number_to_drop(first_blend.held_out, sample)
        training = attrs.evolve(training, trains=~_is_among_highest(first_blend.held_out, sample.in_pool, n_dropped))
    likely_null = training.trains & ~sample.is_known
    novelty = _novelty(sample, likely_null, n_trimmed=likely_null.sum() // 10)
    fitted = fit_all(classifiers(training, _TREES) | novelty, rng, without)
    # Of the scores of novelty, only the distance is in the blend too.
    fallbacks = {name: fitted[name] if name == "distance" else fitted.pop(name) for name in novelty}
    blend, weights = stacked(fitted, training, equal_weights=equal_weights)
    fallbacks |= fit_all({"svm": lambda rng: support_vectors(unpurified, rng)}, rng, without)
    if sample.is_null.any():
        blend = _with_training_nulls(sample, blend, list(fallbacks.values()), rng, without)
    if "surprise" in fallbacks:
        # Where the known non-nulls are broken relations, a classifier that learns a few only blurs the surprise.
        ranking = Ranking(sample.is_known, FLOOR_WITH_NON_NULLS, top=1)
        if ranking.merit(fallbacks["surprise"].held_out) > ranking.merit(blend.held_out) - _LEEWAY_OF_SURPRISE:
            blend = averaged([blend, fallbacks["surprise"]])
    return {"blend": blend, **fallbacks}, weights


def _with_training_nulls(
    sample: Sample,
    from_labels: FittedLearner,
    fallbacks: list[FittedLearner],
    rng: np.random.Generator,
    without: frozenset[str],
) -> FittedLearner:
    """A few known non-nulls show only a part of their kind. So add to them what auto learns when it has none."""
    two_sample = _two_sample(sample, {}, rng, without)[0]["blend"]
    # Unlike the pool, the training nulls surely hide no non-null.
    labelled = TrainingSet(sample.rows, sample.is_known.astype(float), ~sample.in_pool)
    members = [from_labels, two_sample, forest(labelled, rng, extra=True, n_trees=_TREES, leaf=_LEAF)]
    if "self-training" not in without:
        members += _self_trained(sample, [from_labels, two_sample, two_sample, *fallbacks], rng)
    return averaged(members)


def from_nulls(
    sample: Sample, rng: np.random.Generator, without: frozenset[str]
) -> tuple[dict[str, FittedLearner], dict[str, float]]:
    """Tell the pool from the training nulls, and then the pool's highest rows from the rest.

    It takes and returns what `with_non_null` does, but the sample has no known non-nulls. If it has no training nulls
    either, there is no blend.
    """
    if sample.in_pool.all():
        # Nothing here tells how many non-nulls the pool holds, so its core leaves out half as many rows as are tested.
        return fit_all(_novelty(sample, sample.in_pool, n_trimmed=int(sample.n_test / 2)), rng, without), {}
    scores, weights = _two_sample(sample, _novelty(sample, sample.is_null, n_trimmed=0), rng, without)
    if "self-training" not in without:
        # The blend's ranking counts twice, beside the two distances and any surprise.
        rankings = [scores["blend"], *scores.values()]
        scores["blend"] = averaged([*_self_trained(sample, rankings, rng), scores["blend"]])
    if len(sample.blocks) > 1:
        # The classifiers see mostly the widest block, and would pass over the rows that are remote in a narrow one.
        shares = np.array([1 - _SHARE_OF_DISTANCE, _SHARE_OF_DISTANCE])
        scores["blend"] = averaged([scores["blend"], scores["distance"]], shares)
    if sample.is_a_log:
        scores["blend"] = averaged([scores["blend"], scores["surprise"]])
    return scores, weights


def _two_sample(
    sample: Sample, others: UnfittedLearners, rng: np.random.Generator, without: frozenset[str]
) -> tuple[dict[str, FittedLearner], dict[str, float]]:
    """The "blend" that tells the pool from the training nulls, and its weights. Some `others` are fitted meanwhile."""
    training = TrainingSet(sample.rows, sample.in_pool.astype(float), ~sample.is_known)
    # Most rows of both sides are nulls, so the labels are mostly noise. The learners are kept smooth, by leaves of
    # a thirtieth of the rows and ten times the usual penalty.
    leaf = max(_LEAF, len(sample.rows) // 30)
    smooth: UnfittedLearners = {
        "extra-trees": lambda rng: forest(training, rng, extra=True, n_trees=_TREES, leaf=leaf),
        "kernel": lambda rng: kernel_logistic(training, rng, stretch=1.0, penalty=10 * _KERNEL_PENALTY),
    }
    fitted = fit_all(smooth | others, rng, without)
    fitted_others = {name: fitted.pop(name) for name in others}
    blend, weights = stacked(fitted, training, equal_weights="stacking" in without)
    return {"blend": blend, **fitted_others}, weights


def classifiers(training: TrainingSet, n_trees: int) -> UnfittedLearners:
    """The two forests and the kernel model."""
    return {
        "random-forest": lambda rng: forest(training, rng, extra=False, n_trees=n_trees, leaf=_LEAF),
        "extra-trees": lambda rng: forest(training, rng, extra=True, n_trees=n_trees, leaf=_LEAF),
        "kernel": lambda rng: kernel_logistic(training, rng, stretch=relevance(training), penalty=_KERNEL_PENALTY),
    }


def _novelty(sample: Sample, is_reference: Array, n_trimmed: int) -> UnfittedLearners:
    """The two distances to the reference rows, and any surprise. Of many references, every second or third is kept."""
    step = math.ceil(is_reference.sum() / _MOST_REFERENCES)
    is_kept = is_reference & (np.cumsum(is_reference) % step == 0)
    width = sample.rows.shape[1] - sample.has_surprise
    rows = sample.rows[:, :width]

    learners: UnfittedLearners = {
        "distance": lambda _: caching_last_block(
            on_columns(
                distance_by_blocks(rows, np.flatnonzero(is_kept), _NEIGHBOURS, sample.blocks, sample.dtype),
                slice(width),
            )
        ),
        "remoteness": lambda _: on_columns(_remoteness(rows, is_kept, n_trimmed // step), slice(width)),
    }
    if sample.has_surprise:
        learners["surprise"] = lambda _: FittedLearner(sample.rows[:, -1], itemgetter((slice(None), -1)))
    return learners


def _remoteness(rows: Array, is_reference: Array, n_trimmed: int) -> FittedLearner:
    """The whitened distance to the references' core. That lacks the most remote ones, where a cluster could hide."""
    is_core = is_reference
    if n_trimmed:
        first_distance = distance(rows, np.flatnonzero(is_reference), n_trimmed).held_out
        is_core = is_reference & ~_is_among_highest(first_distance, is_reference, n_trimmed)
    return distance(rows, np.flatnonzero(is_core), _NEIGHBOURS, whitening(rows[is_core]))


def fit_all(learners: UnfittedLearners, rng: np.random.Generator, without: frozenset[str]) -> dict[str, FittedLearner]:
    """Fit the learners on threads. Each has a random stream to itself, so leaving one out changes no other."""
    streams = dict(zip(learners, rng.spawn(len(learners)), strict=True))
    names = [name for name in learners if name not in without]
    fitted = ecot.threaded(lambda name: learners[name](streams[name]), names)
    return dict(zip(names, fitted, strict=True))


def _is_among_highest(scores: Array, is_eligible: Array, count: int) -> Array:
    """The mask of the `count` eligible rows with the highest scores. At least one eligible row stays outside it."""
    eligible = np.flatnonzero(is_eligible)
    falling = eligible[np.argsort(-scores[eligible], kind="stable")]
    count = min(count, len(eligible) - 1)
    is_highest = np.zeros(len(scores), bool)
    is_highest[falling[:count]] = True
    return is_highest


def _number_to_drop(scores: Array, sample: Sample) -> int:
    """A generous count of the pool's non-nulls, which lies between 2% and 90% of the test rows."""
    known_scores = scores[sample.is_known]
    # Half of the pool's non-nulls lie above the median known one.
    estimate = 2 * (scores[sample.in_pool] >= np.median(known_scores)).sum()
    # The fewer the known ones, the rougher that count is and the more harm one does that is left in.
    allowance = 1 + 20 / len(known_scores)
    return int(np.clip(estimate * allowance, 0.02 * sample.n_test, 0.9 * sample.n_test))


def _self_trained(sample: Sample, rankings: list[FittedLearner], rng: np.random.Generator) -> list[FittedLearner]:
    """Take the pool's highest rows as non-nulls, beside any known ones, and learn them."""
    # The rankings are joined as Fisher joins p-values.
    joint_score = -np.log([mid_ranks(-learner.held_out) for learner in rankings]).sum(axis=0)
    n_standing_out = _number_standing_out(joint_score[~sample.is_known], sample.in_pool[~sample.is_known])
    count = max(n_standing_out, _FEWEST_SELF_TRAINED)
    is_taken = sample.is_known | _is_among_highest(joint_score, sample.in_pool, count)
    learners = classifiers(TrainingSet.of_all(sample.rows, is_taken), _TREES)
    return list(fit_all(learners, rng, without=frozenset({"random-forest"})).values())


def _number_standing_out(scores: Array, in_pool: Array) -> int:
    """The pool's rows above the cut at which their excess over the training nulls, less two standard errors, peaks."""
    order = np.argsort(-scores, kind="stable")
    pool_above = np.cumsum(in_pool[order])
    nulls_above = np.cumsum(~in_pool[order])
    size_ratio = in_pool.sum() / (~in_pool).sum()
    excess = pool_above - size_ratio * nulls_above
    standard_error = np.sqrt(size_ratio * (1 + size_ratio) * nulls_above)
    return int(pool_above[np.argmax(excess - 2 * standard_error)])
