"""How auto's learners are purified, weighted and joined. `docs/auto.md` gives the reason for each step."""

import math
from collections.abc import Callable

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto.members import (
    Member,
    TrainingSet,
    distance,
    expit,
    forest,
    kernel,
    mid_ranks,
    relevance,
    remembering,
    whitening,
)

Learnt = tuple[dict[str, Member], dict[str, float]]
Learners = dict[str, Callable[[np.random.Generator], Member]]

# The stack's weights are shrunk to equal ones as strongly as this many observations would pull them apart.
_SHRINKAGE = 30.0
# Every further row is measured against each of these, which is most of a large run's time.
_MOST_REFERENCES = 1500


def _fitted(learners: Learners, rng: np.random.Generator, without: frozenset[str]) -> dict[str, Member]:
    """Each learner has its own stream, so leaving one out changes no other."""
    jobs = [job for job in zip(learners, rng.spawn(len(learners)), strict=True) if job[0] not in without]
    return dict(ecot.threaded(lambda job: (job[0], learners[job[0]](job[1])), jobs))


def logistic_weights(x: Array, y: Array, prior: Array) -> Array:
    """A logistic fit with an intercept, by projected Newton steps. Its weights are at least 0, shrunk to `prior`."""
    design, penalty = np.column_stack([np.ones(len(x)), x]), np.append(1e-9, np.full(len(prior), _SHRINKAGE))
    beta = centre = np.append(0.0, prior)
    floor = np.append(-np.inf, np.zeros(len(prior)))

    def loss(at: Array) -> float:
        margin = design @ at
        return float(np.logaddexp(0, margin).sum() - margin @ y + penalty @ np.square(at - centre) / 2)

    for _ in range(50):
        chance = expit(design @ beta)
        gradient = design.T @ (chance - y) + penalty * (beta - centre)
        free = (beta > floor) | (gradient < 0)
        hessian = (design.T * (chance * (1 - chance))) @ design + np.diag(penalty)
        step, before = np.zeros(len(beta)), loss(beta)
        step[free] = np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        trials = (np.maximum(beta - step / 2**k, floor) for k in range(30))
        beta = next((trial for trial in trials if loss(trial) <= before), beta)
        if before - loss(beta) < 1e-9:
            break
    return beta[1:]


def _stacked(
    members: dict[str, Member], training: TrainingSet, *, equal: bool = False
) -> tuple[Member, dict[str, float]]:
    """A sum of standardised scores. The weights are a logistic fit to held-out scores, shrunk and at least 0."""
    if not members:
        raise ecot.InputError("auto has no learner left. Name fewer parts in without=.")
    table = np.column_stack([member.held_out for member in members.values()])
    centre, spread = table.mean(axis=0), table.std(axis=0) + 1e-9
    x, y, prior = ((table - centre) / spread)[training.use], training.y[training.use], 1 / len(members)

    weights = np.full(len(members), prior) if equal else logistic_weights(x, y, np.full(len(members), prior)) + 1e-6
    weights /= weights.sum()

    def predict(rows: Array) -> Array:
        return (np.column_stack([member.predict(rows) for member in members.values()]) - centre) @ (weights / spread)  # type: ignore[no-any-return]

    return Member((table - centre) @ (weights / spread), predict), dict(zip(members, weights.tolist(), strict=True))


def _without_top(scores: Array, among: Array, count: int) -> Array:
    """The mask of all rows but the `count` highest of those in `among`."""
    keep, rows = np.ones(len(scores), bool), np.flatnonzero(among)
    keep[rows[np.argsort(-scores[rows], kind="stable")[: min(count, len(rows) - 1)]]] = False
    return keep


def _remoteness(x: Array, among: Array, trim: int) -> Member:
    """The whitened distance to the core of `among`: all but its `trim` most remote rows, where a cluster could hide."""
    if trim:
        among = among & _without_top(distance(x, np.flatnonzero(among), trim).held_out, among, trim)
    return distance(x, np.flatnonzero(among), 5, whitening(x[among]))


def _distances(x: Array, among: Array, trim: int) -> Learners:
    step = math.ceil(among.sum() / _MOST_REFERENCES)
    among, trim = among & (np.cumsum(among) % step == 0), trim // step
    return {
        "distance": lambda _: remembering(distance(x, np.flatnonzero(among), 5)),
        "remoteness": lambda _: _remoteness(x, among, trim),
    }


def _classifiers(training: TrainingSet, n_trees: int) -> Learners:
    return {
        "random-forest": lambda rng: forest(training, rng, extra=False, n_trees=n_trees, leaf=5),
        "extra-trees": lambda rng: forest(training, rng, extra=True, n_trees=n_trees, leaf=5),
        "kernel": lambda rng: kernel(training, rng, stretch=relevance(training), penalty=0.03),
    }


def with_non_null(x: Array, in_pool: Array, n_test: float, rng: np.random.Generator, without: frozenset[str]) -> Learnt:
    """Known non-nulls against the pool, once to find the pool's non-nulls and again without them."""
    training, equal = TrainingSet(x, 1.0 * ~in_pool, np.ones(len(x), bool)), "stacking" in without
    if "purification" not in without:
        first_round = _fitted(_classifiers(training, 100), rng, without | {"random-forest"})
        first = _stacked(first_round, training, equal=equal)[0].held_out
        # Half of the pool's non-nulls lie above the median held-out non-null. The fewer the known ones, the rougher
        # that count is and the more harm one does that is left in, so the more rows are dropped beyond it.
        count = 2 * (first[in_pool] >= np.median(first[~in_pool])).sum() * (1 + 20 / (~in_pool).sum())
        training = TrainingSet(
            x, training.y, _without_top(first, in_pool, int(np.clip(count, 0.02 * n_test, 0.9 * n_test)))
        )
    purified = in_pool & training.use
    members = _fitted(_classifiers(training, 200) | _distances(x, purified, purified.sum() // 10), rng, without)
    novelty = {"distance": members["distance"], "remoteness": members.pop("remoteness")}
    blend, weights = _stacked(members, training, equal=equal)
    # The blend is shifted to be 0 or more where it is surer of a row than of a quarter of the known non-nulls.
    sure = np.quantile(blend.held_out[~in_pool], 0.25)
    return {"blend": Member(blend.held_out - sure, lambda rows: blend.predict(rows) - sure), **novelty}, weights


def from_nulls(x: Array, in_pool: Array, n_test: float, rng: np.random.Generator, without: frozenset[str]) -> Learnt:
    """The pool against the training nulls, and then the pool's highest rows against the rest."""
    if in_pool.all():
        # Nothing here tells how many non-nulls the pool holds, so its core leaves out half as many rows as are tested.
        return _fitted(_distances(x, in_pool, int(n_test / 2)), rng, without), {}
    training = TrainingSet(x, 1.0 * in_pool, np.ones(len(x), bool))
    # Most rows of both sides are nulls, so the labels are mostly noise, and the learners must be smooth.
    learners: Learners = {
        "extra-trees": lambda own: forest(training, own, extra=True, n_trees=200, leaf=max(5, len(x) // 30)),
        "kernel": lambda own: kernel(training, own, stretch=1.0, penalty=0.3),
    }
    members = _fitted(learners | _distances(x, ~in_pool, 0), rng, without)
    novelty = {name: members.pop(name) for name in ("distance", "remoteness")}
    blend, weights = _stacked(members, training, equal="stacking" in without)
    if "self-training" not in without:
        blend = _self_trained(training, blend, list(novelty.values()), rng)
    return {"blend": blend, **novelty}, weights


def _self_trained(training: TrainingSet, blend: Member, novelty: list[Member], rng: np.random.Generator) -> Member:
    """Take the pool's highest rows as non-nulls, learn them, and add that to the blend."""
    in_pool = training.y == 1
    first = -np.log([mid_ranks(-member.held_out) for member in (blend, blend, *novelty)]).sum(axis=0)
    order = np.argsort(-first, kind="stable")
    nulls, ratio = np.cumsum(~in_pool[order]), in_pool.sum() / (~in_pool).sum()
    # Cut where the pool's excess over the training nulls is largest, less two standard errors.
    excess = np.cumsum(in_pool[order]) - ratio * nulls - 2 * np.sqrt(ratio * (1 + ratio) * nulls)
    count = max(int(in_pool[order[: np.argmax(excess) + 1]].sum()), 10)
    relabelled = TrainingSet(training.x, 1.0 * ~_without_top(first, in_pool, count), training.use)
    self_trained = _fitted(_classifiers(relabelled, 200), rng, frozenset({"random-forest"}))
    return _stacked(self_trained | {"blend": blend}, relabelled, equal=True)[0]
