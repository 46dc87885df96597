"""How auto's learners are purified, weighted and joined. `docs/auto.md` gives the reason for each step."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import rankdata

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto.members import Lesson, Member, distance, forest, kernel, neighbours, relevance, whitening

Learnt = tuple[dict[str, Member], dict[str, float]]
Recipes = dict[str, Callable[[np.random.Generator], Member]]
import os
K = dict(z=20.0, q=(0.5,), d=0, prior=30.0, rounds=1, sure=0.25)
K.update(eval(os.environ.get("KK", "{}")))


def _fitted(recipes: Recipes, rng: np.random.Generator, without: frozenset[str]) -> dict[str, Member]:
    """Each learner has its own stream, so leaving one out changes no other."""
    jobs = [job for job in zip(recipes, rng.spawn(len(recipes)), strict=True) if job[0] not in without]
    return dict(ecot.threaded(lambda job: (job[0], recipes[job[0]](job[1])), jobs))


def _stacked(members: dict[str, Member], lesson: Lesson, *, equal: bool = False) -> tuple[Member, dict[str, float]]:
    """A sum of standardised scores. Its weights are a logistic fit to held-out scores, at least 0 and shrunk to equal."""
    if not members:
        raise ecot.InputError("auto has no learner left. Name fewer parts in without=.")
    table = np.column_stack([member.held_out for member in members.values()])
    centre, spread = table.mean(axis=0), table.std(axis=0) + 1e-9
    x, y, prior = ((table - centre) / spread)[lesson.use], lesson.y[lesson.use], 1 / len(members)

    def loss(beta: Array) -> tuple[float, Array]:
        margin, shift = beta[0] + x @ beta[1:], beta[1:] - prior
        error = expit(margin) - y
        value = np.logaddexp(0, margin).sum() - margin @ y + K["prior"] * shift @ shift / 2
        return value, np.append(error.sum(), error @ x + K["prior"] * shift)

    weights = np.full(len(members), prior)
    if not equal:
        bounds = [(None, None)] + [(0, None)] * len(members)
        weights = minimize(loss, np.append(0.0, weights), jac=True, bounds=bounds).x[1:] + 1e-6
    weights /= weights.sum()

    def predict(rows: Array) -> Array:
        return (np.column_stack([member.predict(rows) for member in members.values()]) - centre) @ (weights / spread)  # type: ignore[no-any-return]

    return Member((table - centre) @ (weights / spread), predict), dict(zip(members, weights.tolist(), strict=True))


def _without_top(scores: Array, among: Array, count: int) -> Array:
    """The mask of all rows but the `count` highest of those in `among`."""
    keep, rows = np.ones(len(scores), bool), np.flatnonzero(among)
    keep[rows[np.argsort(-scores[rows], kind="stable")[: min(count, len(rows) - 1)]]] = False
    return keep


def _distances(x: Array, reference: Array) -> Recipes:
    among = np.flatnonzero(reference)
    return {
        "distance": lambda _: distance(x, among, 5),
        "whitened distance": lambda _: distance(x, among, 5, whitening(x[among])),
    }


def _core(x: Array, among: Array) -> Array:
    """`among` without its most remote tenth. A tight cluster of non-nulls would otherwise vouch for itself."""
    tenth = among.sum() // 10
    return among & _without_top(distance(x, np.flatnonzero(among), tenth).held_out, among, tenth)  # type: ignore[no-any-return]


def _classifiers(lesson: Lesson, n_trees: int) -> Recipes:
    stretch = relevance(lesson)
    return {
        "random-forest": lambda rng: forest(lesson, rng, extra=False, n_trees=n_trees, leaf=5),
        "extra-trees": lambda rng: forest(lesson, rng, extra=True, n_trees=n_trees, leaf=5),
        "kernel": lambda rng: kernel(lesson, rng, stretch=stretch, penalty=0.03),
        "neighbours": lambda _: neighbours(lesson, stretch),
    }


def with_non_null(x: Array, in_pool: Array, n_test: float, rng: np.random.Generator, without: frozenset[str]) -> Learnt:
    """Known non-nulls against the pool, once to find the pool's non-nulls and again without them."""
    lesson, equal = Lesson(x, 1.0 * ~in_pool, np.ones(len(x), bool)), "stacking" in without
    for _ in range(K["rounds"] * ("purification" not in without)):
        first = _stacked(_fitted(_classifiers(lesson, 100), rng, without | {"random-forest"}), lesson, equal=equal)[0].held_out
        # Half of the pool's non-nulls lie above the median held-out non-null. One left in does more harm than a null
        # taken out, so the count is raised by two of its standard errors.
        count = min((first[in_pool] >= np.quantile(first[~in_pool], 1 - q)).sum() / q for q in K["q"]) * (1 + K["z"] / (~in_pool).sum())
        lesson = Lesson(x, lesson.y, _without_top(first, in_pool, int(np.clip(count, 0.02 * n_test, 0.9 * n_test))))
    members = _fitted(_classifiers(lesson, 200) | _distances(x, _core(x, in_pool & lesson.use)), rng, without)
    novelty = {name: members.pop(name) for name in ("distance", "whitened distance")}
    if K["d"]: members["distance"] = novelty["distance"]
    blend, weights = _stacked(members, lesson, equal=equal)
    # From here on the blend is 0 where it is surer of a row than of a quarter of the known non-nulls.
    sure = np.quantile(blend.held_out[~in_pool], K["sure"])
    return {"blend": Member(blend.held_out - sure, lambda rows: blend.predict(rows) - sure), **novelty}, weights


def from_nulls(x: Array, in_pool: Array, n_test: float, rng: np.random.Generator, without: frozenset[str]) -> Learnt:
    """The pool against the training nulls, and then the pool's highest rows against the rest."""
    if in_pool.all():
        return _fitted(_distances(x, _core(x, in_pool)), rng, without), {}
    lesson = Lesson(x, 1.0 * in_pool, np.ones(len(x), bool))
    # Most rows of both sides are nulls, so the labels are mostly noise, and the learners must be smooth.
    recipes: Recipes = {
        "extra-trees": lambda own: forest(lesson, own, extra=True, n_trees=200, leaf=max(5, len(x) // 30)),
        "kernel": lambda own: kernel(lesson, own, stretch=1.0, penalty=0.3),
    }
    members = _fitted(recipes | _distances(x, ~in_pool), rng, without)
    novelty = {name: members.pop(name) for name in ("distance", "whitened distance")}
    blend, weights = _stacked(members, lesson, equal="stacking" in without)
    found = {"blend": blend, **novelty}
    if "self-training" not in without:
        first = sum(-np.log(rankdata(-member.held_out)) for member in (blend, blend, *novelty.values()))
        order = np.argsort(-first)
        nulls, ratio = np.cumsum(~in_pool[order]), in_pool.sum() / (~in_pool).sum()
        # Cut where the pool's excess over the training nulls is largest, less two standard errors.
        excess = np.cumsum(in_pool[order]) - ratio * nulls - 2 * np.sqrt(ratio * (1 + ratio) * nulls)
        count = max(int(in_pool[order[: np.argmax(excess) + 1]].sum()), 10)
        taught = Lesson(x, 1.0 * ~_without_top(first, in_pool, count), lesson.use)
        if taught.y.any():
            pupils = _fitted(_classifiers(taught, 200), rng, frozenset({"random-forest", "neighbours"}))
            found["self-trained"] = _stacked(pupils | {"blend": blend}, taught, equal=True)[0]
    return {"self-trained": blend, **found}, weights


def completed(scores: dict[str, Array]) -> dict[str, Array]:
    """Add the score that puts the rows of which the blend is sure first, and the others in the order of distance."""
    if "blend" in scores and "self-trained" not in scores:
        blend, far = scores["blend"], scores["distance"]
        scores["blend, then distance"] = np.where(blend >= 0, far.max() + 1 + blend, far)
    return scores
