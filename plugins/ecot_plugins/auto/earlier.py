"""What auto learns from a stream's earlier rows. It analyses them as a batch's pool, and adds to its first score.

The next window may hold another kind of non-null. So the first score stays, and what was learnt counts only as much as
it takes to find the earlier rows' non-nulls. Where those rows look like the training nulls, nothing is added.

A row that is sent again must not be found by way of its own copies. So copies count once among the earlier rows, and a
later copy gets the held-out score of its original. In a log, repeats are the evidence, and all lines count.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto.analysis import analyse
from ecot_plugins.auto.copies import originals
from ecot_plugins.auto.learners import FittedLearner
from ecot_plugins.auto.ranking import Ranking
from ecot_plugins.auto.surprises import Surprise, fit_surprise

_FEWEST_NULLS = 20
# A score is rounded to float32, which ends a little above this.
_HIGHEST = 1e38
# A score's tail is taken to be exponential beyond this share of the training nulls.
_TAIL = 0.1
# The standard errors by which a score must rank the earlier rows above the training nulls. The blend has been trained
# on its own highest rows, and so seems to find some where there are none.
_LEAST_SIGNAL = {"blend": 4.25, "surprise": 3.0}
# For the same reason, a surprise that has passed leads unless the blend's signal is higher by this much.
_LEEWAY_OF_SURPRISE = 2.25
# A surprise that leads is learnt again without this share of the earlier rows, whose faults it would take for ordinary.
_PURIFIED = 0.1
# What may be added to the rarity of the score that has learnt, from the least. The first that keeps this share of the
# highest merit is taken.
_LEADS = (-15, -10, -7, -5, -3, -2, -1, 0, 1, 2, 3)
_SHARE_OF_MERIT = 0.97
# The surprise finds faults that no earlier row had, so it is there in any case, with this lead.
_LEAD_OF_SURPRISE = -3


@attrs.frozen(eq=False)
class _Rarity:
    """Turns a score into minus the logarithm of the share of the training nulls that score as high."""

    rising: Array
    start: float
    unit: float

    @classmethod
    def among(cls, of_nulls: Array) -> "_Rarity":
        start = float(np.quantile(of_nulls, 1 - _TAIL))
        unit = (of_nulls[of_nulls >= start] - start).mean() or of_nulls.std() or 1.0
        return cls(np.sort(of_nulls), start, float(unit))

    def __call__(self, scores: Array) -> Array:
        share_below = np.searchsorted(self.rising, scores) / (len(self.rising) + 1)
        return np.where(
            scores > self.start, (scores - self.start) / self.unit - math.log(_TAIL), -np.log1p(-share_below)
        )


def _joined(rarities: Mapping[str, Array], leads: Mapping[str, float]) -> Array:
    novelty = (rarities["first"] + rarities["distance"]) / 2
    return np.asarray(np.max([novelty, *(rarities[name] + lead for name, lead in leads.items())], axis=0))


def _digests(rows: ecot.Rows) -> list[bytes]:
    """For each row, a hash that is the same in every process."""
    if isinstance(rows, np.ndarray):
        contents = [row.tobytes() for row in np.add(rows, 0.0, dtype=np.float64)]
    else:
        contents = [np.append(row.indices, row.data).tobytes() for row in rows.sorted_indices()]
    return [hashlib.blake2b(content, digest_size=8).digest() for content in contents]


@attrs.frozen(eq=False, kw_only=True)
class Learnt:
    """The score after a refit.

    Attributes:
        apart: The first score, and any other that is no part of the analysis, by name.
        analysed: Gives those scores of the analysis that count, by name.
        rarities: What makes each of all those comparable.
        leads: What is added to the rarity of the blend and of the surprise, if they count.
        held_out_scores: Its values for the training nulls, as if each had not been trained on.
        of_originals: By their `_digests`, the held-out scores of the earlier rows that it has seen once.
        suggests: Gives the values that a row's other cells suggest, if the rows are a table.
    """

    apart: dict[str, ecot.ScoreFunction]
    analysed: Callable[[ecot.Rows], dict[str, Array]]
    rarities: dict[str, _Rarity]
    leads: dict[str, float]
    held_out_scores: Array
    of_originals: dict[bytes, float]
    suggests: Callable[[ecot.Rows], Array] | None

    def predict(self, rows: ecot.Rows) -> Array:
        """Score some rows."""
        scores = {name: predict(rows) for name, predict in self.apart.items()} | self.analysed(rows)
        joined = _joined({name: self.rarities[name](scores[name]) for name in scores}, self.leads)
        # Rows with gaps are worked out together, so their last bits depend on their batch. Those are rounded away.
        rounded = joined.clip(max=_HIGHEST).astype(np.float32)
        return np.array(list(map(self.of_originals.get, _digests(rows), rounded.tolist())))


def _leader(held_out: Mapping[str, Array], is_earlier: Array) -> str | None:
    """The score that has learnt most, if any, by its held-out values for the earlier rows and the training nulls."""
    ranking = Ranking(is_earlier, floor=0.005)
    signal = {name: ranking.above_chance(held_out[name]) if name in held_out else 0 for name in _LEAST_SIGNAL}
    if signal["surprise"] >= max(_LEAST_SIGNAL["surprise"], signal["blend"] - _LEEWAY_OF_SURPRISE):
        return "surprise"
    return "blend" if signal["blend"] >= _LEAST_SIGNAL["blend"] else None


def _leads(leader: str, rarities: Mapping[str, Array], is_earlier: Array) -> dict[str, float]:
    """The lowest leads that keep nearly all of the merit that the `leader` can bring."""
    others = {"surprise": _LEAD_OF_SURPRISE} if "surprise" in rarities else {}
    choices: list[dict[str, float]] = [{**others, leader: max(lead, others.get(leader, lead))} for lead in _LEADS]
    top = Ranking(is_earlier, floor=0.01, top=0.05)
    merits = np.array([top.merit(_joined(rarities, each)) for each in choices])
    return choices[np.argmax(merits >= _SHARE_OF_MERIT * merits.max())]


def _purified(
    view: ecot.View, earlier: Array, train: Array, surprises: Array, rng: np.random.Generator
) -> tuple[Surprise, Array]:
    """The surprise without the most surprising earlier rows, and its values for all rows and the training nulls."""
    is_dropped = surprises > np.quantile(surprises, 1 - _PURIFIED)
    learnt = fit_surprise(earlier[~is_dropped], train, view.sources, view.column_kinds, rng, np.float64)
    assert learnt is not None
    is_new, held_out = np.append(is_dropped, np.zeros(len(train), bool)), np.empty(len(earlier) + len(train))
    held_out[is_new], held_out[~is_new] = learnt[0].of(earlier[is_dropped]), learnt[1]
    return learnt[0], held_out


def from_earlier_rows(view: ecot.View, first: FittedLearner, rng: np.random.Generator) -> Learnt | None:
    """The score that has learnt from `view.earlier`, or None if those rows look like the training nulls."""
    earlier, nulls, is_a_log = view.earlier, np.arange(view.train.shape[0]), "log" in view.column_kinds
    if not is_a_log:
        distinct = originals(earlier, view.train, np.ones(len(nulls), bool))
        earlier, nulls = earlier[distinct.pool], distinct.labelled
    if len(nulls) < _FEWEST_NULLS:
        return None
    train, is_earlier = view.train[nulls], np.repeat([True, False], [earlier.shape[0], len(nulls)])
    columns = view.sources, view.column_kinds
    analysis = analyse(earlier, view.non_null, train, earlier.shape[0], rng, frozenset(["svm"]), *columns, np.float64)
    held_out = {name: np.append(scores, analysis.train_scores[name]) for name, scores in analysis.scores.items()}
    if (leader := _leader(held_out, is_earlier)) is None:
        return None

    held_out["first"] = np.append(first.predict(earlier), first.held_out[nulls])
    apart, relations = {"first": first.predict}, analysis.relations
    if leader == "surprise" and not is_a_log:
        with ecot.one_blas_thread():
            surprise, held_out["surprise"] = _purified(view, earlier, train, analysis.scores["surprise"], rng)
        apart["surprise"], relations = surprise.of, surprise.relations
    rarities = {name: _Rarity.among(scores[~is_earlier]) for name, scores in held_out.items()}
    as_rare = {name: rarities[name](scores) for name, scores in held_out.items()}
    leads = _leads(leader, as_rare, is_earlier)
    joined, digests = _joined(as_rare, leads), _digests(earlier)
    counts = Counter(digests)
    return Learnt(
        apart=apart,
        analysed=partial(analysis.of_a_block, [name for name in ("distance", *leads) if name not in apart]),
        rarities=rarities,
        leads=leads,
        held_out_scores=joined[~is_earlier],
        of_originals={key: score for key, score in zip(digests, joined.tolist(), strict=False) if counts[key] == 1},
        suggests=relations.suggested if relations else None,
    )
