"""The default method: a few joint scores from one analysis of the pool, and Algorithm 3's choice among them."""

import copy
from collections.abc import Callable, Collection, Sequence
from functools import partial
from numbers import Integral

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_plugins import compatibility
from ecot_plugins.auto.analysis import Analysis, analyse
from ecot_plugins.auto.blends import FEW_NON_NULLS, idle_parts
from ecot_plugins.auto.candidates import FOLDS, add_candidates, admitted, fallback_names
from ecot_plugins.auto.columns import scaling
from ecot_plugins.auto.copies import for_every_copy, originals
from ecot_plugins.auto.learners import in_upper_spreads, whitening
from ecot_plugins.auto.response import for_a_response
from ecot_plugins.auto.stream import for_a_stream
from ecot_plugins.selection import MARGIN, Candidates, Rule, select

# What other plugins may build on. The modules of this package are its own.
__all__ = ["analyse", "idle_parts", "scaling", "whitening"]

compatibility.install_former_module("ecot_plugins.auto.threads", one_blas_thread=ecot.one_blas_thread)

PARTS = (
    "purification", "extra-trees", "random-forest", "kernel", "stacking", "novelty", "two-sample", "self-training",
    "svm", "cascade", "storey", "surprise",
)  # fmt: skip
_FEWEST_TRAINING_NULLS = 20
# Beside known non-nulls, fewer training nulls than this add less than they take from calibration.
_FEWEST_BESIDE_NON_NULLS = 150
# Storey's estimate is more than noise only with this many nulls, and as many test rows.
_FEWEST_FOR_STOREY = 50
_BLEND_AND_DISTANCE = "blend and distance"
# With no known non-nulls the blend finds large groups, and only the distance finds a few outliers. Under a strict error
# rate those matter most, so in the sum of the two the distance counts this many times.
_WEIGHT_OF_DISTANCE = 3
# The surprise takes the distance's place in a row where this share of it is higher. Its tail among nulls is long.
_SHARE_OF_SURPRISE = 0.5


def _without_copies(view: ecot.View) -> tuple[ecot.View, ecot.Array]:
    """The view with one row of each set of copies, and for each row of the pool the place of its original."""
    labelled, n_known = ecot.stack(view.non_null, view.train), view.non_null.shape[0]
    is_null = np.arange(labelled.shape[0]) >= n_known
    found = originals(view.pool, labelled, is_null, is_a_log="log" in view.column_kinds)
    is_known = found.labelled < n_known
    kept = view.subset(pool=found.pool, train=found.labelled[~is_known] - n_known)
    return kept.subset(non_null=found.labelled[is_known]) if n_known else kept, found.of_pool


def _learners_behind(name: str, at_hand: Collection[str]) -> tuple[str, ...]:
    """The learners whose scores make the score of some name."""
    if name == _BLEND_AND_DISTANCE:
        surprise = ["surprise"] if "surprise" in at_hand else []
        return "blend" if "blend" in at_hand else "remoteness", "distance", *surprise
    # There is no blend without training nulls, or if each has a copy in the pool; and no surprise for plain texts.
    return (next(known for known in (name, "blend", "distance") if known in at_hand),)


def _from_the_learners(name: str, of: Callable[[str], ecot.Array], of_pool: dict[str, ecot.Array]) -> ecot.Array:
    """The score of some name, for rows whose learners' scores `of` gives. Those of the pool set the scales."""
    learners = _learners_behind(name, of_pool)
    if len(learners) == 1:
        return of(learners[0])
    first, distance, *surprise = (in_upper_spreads(of(learner), of_pool[learner]) for learner in learners)
    if surprise:
        distance = np.maximum(distance, _SHARE_OF_SURPRISE * surprise[0])
    return np.asarray(first + _WEIGHT_OF_DISTANCE * distance if "blend" in learners else np.maximum(first, distance))


@attrs.frozen(eq=False)
class _Pool:
    """What auto makes of a pool.

    Attributes:
        analysis: That of its distinct rows.
        scores: Their scores from each learner, to which candidates may have added.
        place_of_original: For each row of the pool, its place among the distinct ones.
        details: What the result should say.
        with_candidates: The names of those scores that a candidate has a part in. They have no function.
    """

    analysis: Analysis
    scores: dict[str, ecot.Array]
    place_of_original: ecot.Array
    details: dict[str, object]
    with_candidates: frozenset[str]


def _analysed(
    view: ecot.View, without: frozenset[str], candidates: tuple[ecot.Builder, ...], rng: np.random.Generator
) -> _Pool:
    distinct, place_of_original = _without_copies(view)
    candidates_rng = copy.deepcopy(rng)
    n_distinct_test = view.n_test * distinct.pool.shape[0] / len(place_of_original)
    parts = distinct.pool, distinct.non_null, distinct.train
    analysis = analyse(*parts, n_distinct_test, rng, without, view.sources, view.column_kinds)
    scores: dict[str, ecot.Array] = dict(analysis.scores)
    details: dict[str, object] = {"blend": analysis.weights}
    if candidates and "blend" in scores:
        added = add_candidates(distinct, analysis, candidates, candidates_rng)
        scores |= {"blend": added.blend, **added.fallback_scores}
        details["candidates"] = added.verdicts
    with_candidates = frozenset(name for name in scores if scores[name] is not analysis.scores.get(name))
    return _Pool(analysis, scores, place_of_original, details, with_candidates)


def _score(
    name: str, without: frozenset[str], candidates: tuple[ecot.Builder, ...], view: ecot.View, rng: np.random.Generator
) -> ecot.Array | ecot.Explained:
    """One of auto's scores for the pool. The first to be asked for fits the learners of all."""
    inputs = ("auto", view.pool, view.non_null, view.train, *sorted(without), id(candidates))
    # A held-out row would be recognised by the rest of its cluster, so the learners see each cluster as its mean.
    means = view.cluster_means()
    pool = ecot.shared(lambda: _analysed(means, without, candidates, rng), *inputs)
    for key, value in pool.details.items():
        view.report(key, value)

    def of_any_rows(rows: ecot.Rows) -> ecot.Array:
        return _from_the_learners(name, partial(pool.analysis.predict, new_rows=rows), pool.scores)

    of_distinct_rows = _from_the_learners(name, pool.scores.__getitem__, pool.scores)
    scores = np.asarray(for_every_copy(of_distinct_rows, pool.place_of_original, means.n_test)[view.clusters()])
    has_a_function = pool.with_candidates.isdisjoint(_learners_behind(name, pool.scores))
    suggests = pool.analysis.relations.suggested if pool.analysis.relations else None
    return ecot.Explained(scores, of_any_rows, suggests) if has_a_function else scores


def _training_share(task: ecot.Task) -> float:
    """The share of the nulls that train, which is 0 if there are enough known non-nulls to learn from.

    Otherwise it leaves about as many nulls to calibrate as there are test rows, but is between a quarter and a half.
    A log's faults come in groups, so it needs fewer to calibrate, and more to show its rare kinds of line.
    A stricter error rate than the FDR may have fewer nulls to spare, or none.
    """
    n_calibration = task.n_test / 3 if task.is_a_log else task.n_test
    share = min(max(1 - n_calibration / task.n_null, 0.25), 0.5)
    if task.n_non_null:
        is_of_use = task.n_non_null < FEW_NON_NULLS and share * task.n_null >= _FEWEST_BESIDE_NON_NULLS
        return share if is_of_use and task.error_rate.is_fdr else 0.0
    for affordable in [share] if task.error_rate.is_fdr else [share, 0.25, 0.1]:
        has_enough_to_train = affordable * task.n_null >= _FEWEST_TRAINING_NULLS
        leaves_enough = task.error_rate.is_fdr or task.can_report(int((1 - affordable) * task.n_null))
        if has_enough_to_train and leaves_enough:
            return affordable
    return 0.0


def _needs_one_score(task: ecot.Task) -> bool:
    named = task.settings.tester
    tester_asks = named is not None and ecot.tester(named).needs == "one-score"
    return tester_asks or task.holds_out_labelled or not task.error_rate.is_fdr


def _score_names(
    task: ecot.Task, candidates: Sequence[ecot.Builder], without: frozenset[str], *, has_blend: bool
) -> list[str]:
    """The scores among which a test row chooses. It keeps the first unless another promises more."""
    if _needs_one_score(task):
        # The choice counts what BH would report, and a single score has exact laws that are far stronger than any rule
        # for a score that differs by row.
        return ["blend" if task.n_non_null else _BLEND_AND_DISTANCE]
    novelty = ["distance", "remoteness", *([] if "surprise" in without else ["surprise"])]
    if not has_blend:
        return novelty
    names = ["blend", *fallback_names(candidates, has_non_null=bool(task.n_non_null))]
    if task.n_non_null and "svm" not in without:
        names.append("svm")
    return names if "novelty" in without else names + novelty


@ecot.composition()
def auto(
    task: ecot.Task, *, candidates: Candidates = (), candidate_fits: int = 50, without: str | Sequence[str] = ()
) -> ecot.Builder:
    """Blend several learners, purified and weighted by held-out rows, and keep watch for new kinds of non-null.

    Args:
        task: The sizes and the kind of the test, which the planner passes.
        candidates: Other methods that may join the blend: a list of names, methods and builders, or "installed".
        candidate_fits: A candidate that needs more fits than this is left out.
        without: The names of parts to leave out, for an ablation.

    Returns:
        The builder that lets each test row choose among auto's scores.
    """
    absent = frozenset([without] if isinstance(without, str) else without)
    if unknown := absent - set(PARTS):
        raise ecot.InputError(f"auto has no part {min(unknown)!r}. Its parts are {', '.join(PARTS)}.")
    if not isinstance(candidate_fits, Integral):
        raise ecot.InputError(f"candidate_fits must be a whole number; got {candidate_fits!r}.")
    if task.is_stream:
        if candidates or absent:
            raise ecot.InputError("For a stream, auto takes neither candidates nor without. Leave them out.")
        return for_a_stream(task)
    if task.has_response or (task.holds_out_labelled and task.n_non_null):
        others, left_out = admitted(task, candidates or (), candidate_fits, can_judge=True)
        return for_a_response(task, others).replace(left_out=left_out)
    absent |= idle_parts(task.n_non_null)
    train = 0.0 if "two-sample" in absent else _training_share(task)
    has_blend = bool(task.n_non_null or train)
    others, left_out = admitted(task, candidates or (), candidate_fits, can_judge=has_blend)
    names = _score_names(task, others, absent, has_blend=has_blend)
    parts = [
        ecot.ScoreBuilder(
            function=partial(_score, name, absent, others),
            name=name,
            symmetry="joint",
            train=train,
            shares=("auto's analysis",),
            tags={"contaminant": None},
            resolved=True,
        )
        for name in names
    ]
    parts[0] = parts[0].replace(parts=others, fits=1 + FOLDS * sum(other.fits for other in others))
    if _needs_one_score(task):
        return parts[0].replace(resolved=False, left_out=left_out)
    method = select(task, parts, Rule(margin=MARGIN)).replace(resolved=False, left_out=left_out)
    has_exchangeable_nulls = not task.weighted and not task.grouped  # Storey's estimate needs them.
    has_enough_rows = min(task.n_test, task.n_null) >= _FEWEST_FOR_STOREY
    if has_exchangeable_nulls and has_enough_rows and "storey" not in absent:
        return ecot.method(method, null_proportion="storey")
    return method


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [auto]
