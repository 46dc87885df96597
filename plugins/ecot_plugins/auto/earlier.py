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

_FEWEST_NULLS = 20
# A score's tail is taken to be exponential beyond this share of the training nulls.
_TAIL = 0.1
# The scores that can have learnt something, each with the standard errors by which it must rank the earlier rows above
# the training nulls. The blend has been trained on its own highest rows, and seems to find some where there are none.
_LEAST_SIGNAL = {"blend": 4.25, "surprise": 3.0}
# What may be added to the rarity of the score that has learnt, from the least. The first that keeps this share of the
# highest merit is taken.
_LEADS = (-15, -10, -7, -5, -3, -2, -1, 0, 1, 2, 3)
_SHARE_OF_MERIT = 0.95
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
        first: The first score.
        others: Gives the other scores that count, by name.
        rarities: What makes each of all those comparable.
        leads: What is added to the rarity of the blend and of the surprise, if they count.
        held_out_scores: Its values for the training nulls, as if each had not been trained on.
        of_originals: By their `_digests`, the held-out scores of the earlier rows that it has seen once.
        suggests: Gives the values that a row's other cells suggest, if the rows are a table.
    """

    first: ecot.ScoreFunction
    others: Callable[[ecot.Rows], dict[str, Array]]
    rarities: dict[str, _Rarity]
    leads: dict[str, float]
    held_out_scores: Array
    of_originals: dict[bytes, float]
    suggests: Callable[[ecot.Rows], Array] | None

    def predict(self, rows: ecot.Rows) -> Array:
        """Score some rows."""
        scores = {"first": self.first(rows), **self.others(rows)}
        joined = _joined({name: self.rarities[name](scores[name]) for name in scores}, self.leads)
        return np.array(list(map(self.of_originals.get, _digests(rows), joined)))


def _leads(rarities: Mapping[str, Array], is_earlier: Array) -> dict[str, float] | None:
    """The leads for held-out rarities of the earlier rows and the training nulls, or None if nothing was learnt."""
    signal = Ranking(is_earlier, floor=0.005)
    excess = {
        name: signal.above_chance(rarities[name]) - least for name, least in _LEAST_SIGNAL.items() if name in rarities
    }
    leader = max(excess, key=excess.__getitem__)
    if excess[leader] < 0:
        return None
    others = {"surprise": _LEAD_OF_SURPRISE} if "surprise" in rarities else {}
    choices: list[dict[str, float]] = [{**others, leader: max(lead, others.get(leader, lead))} for lead in _LEADS]
    top = Ranking(is_earlier, floor=0.01, top=0.05)
    merits = np.array([top.merit(_joined(rarities, each)) for each in choices])
    return choices[np.argmax(merits >= _SHARE_OF_MERIT * merits.max())]


def from_earlier_rows(view: ecot.View, first: FittedLearner, rng: np.random.Generator) -> Learnt | None:
    """The score that has learnt from `view.earlier`, or None if they look like the training nulls."""
    earlier, nulls = view.earlier, np.arange(view.train.shape[0])
    if "log" not in view.column_kinds:
        distinct = originals(earlier, view.train, np.ones(len(nulls), bool))
        earlier, nulls = earlier[distinct.pool], distinct.labelled
    if len(nulls) < _FEWEST_NULLS:
        return None
    parts, without = (earlier, view.non_null, view.train[nulls]), frozenset(["svm"])
    analysis = analyse(*parts, earlier.shape[0], rng, without, view.sources, view.column_kinds, np.float64)
    names = [name for name in ("distance", *_LEAST_SIGNAL) if name in analysis.scores]
    of_nulls = {"first": first.held_out[nulls]} | {name: analysis.train_scores[name] for name in names}
    of_earlier = {"first": first.predict(earlier), **analysis.scores}
    rarities = {name: _Rarity.among(scores) for name, scores in of_nulls.items()}
    held_out = {name: rarities[name](np.append(of_earlier[name], of_nulls[name])) for name in of_nulls}
    is_earlier = np.arange(earlier.shape[0] + len(nulls)) < earlier.shape[0]
    if (leads := _leads(held_out, is_earlier)) is None:
        return None
    joined, digests = _joined(held_out, leads), _digests(earlier)
    counts = Counter(digests)
    return Learnt(
        first=first.predict,
        others=partial(analysis.of_a_block, ["distance", *leads]),
        rarities=rarities,
        leads=leads,
        held_out_scores=joined[~is_earlier],
        of_originals={
            digest: score
            for digest, score in zip(digests, joined[is_earlier].tolist(), strict=True)
            if counts[digest] == 1
        },
        suggests=analysis.relations.suggested if analysis.relations else None,
    )
