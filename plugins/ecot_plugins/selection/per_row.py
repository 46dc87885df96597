"""Algorithm 3: for row j, count what each candidate would reject if j were a calibration row, and take the best.

That count cannot tell the row from the calibration rows, so the chosen score is calibration-symmetric.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import attrs
import numpy as np

import ecot_framework as ecot

# Another score must promise this many times the first score's rejections. Without it, chance would pick a worse score
# for some rows, and pruning would pay for their disagreement.
MARGIN = 1.2


def n_rejected(ranks: ecot.Ranks, alpha: Fraction) -> int:
    """How many rows BH rejects on these p-values."""
    return int(ecot.bh(ranks.tail / ranks.total, float(alpha)).sum())


@attrs.frozen
class Rule:
    """How the counts R_k^(j) decide.

    Attributes:
        refined: Use the regularised p-values of Section B.1, and its refined ones where those reject nothing.
        margin: A later candidate must have more than this many times the first one's count.
        naive: Take, for all rows, the candidate with the most real rejections. This is not valid.
    """

    refined: bool = True
    margin: float = 1.0
    naive: bool = False

    def levels(self, alpha: Fraction, n: int) -> tuple[ecot.Level, ...]:
        """The BH lines to count at. Refined p-values (c - 1)/n are plain ones with a row to spare, at a lower level."""
        plain = ecot.Level((alpha,), everyone=True)
        if not self.refined:
            return (plain,)
        return plain, ecot.Level((alpha * n / (n + 1),), spare=1, everyone=True)

    def choose(self, answers: Sequence[ecot.Ranks], alpha: Fraction, n: int) -> ecot.Array:
        """Each row's candidate. Ties go to the first, by an order that is fixed in advance."""
        m = len(answers[0].tail)
        if self.naive:
            return np.full(m, np.argmax([n_rejected(ranks, alpha) for ranks in answers]))
        counts = [answer.sizes[0] for answer in answers]
        if self.refined:
            # Regularising lifts a p-value of 0 to 1/(n + 1), so only a count that reaches that far down stands.
            fewest = math.ceil(m / (alpha * (n + 1)))
            counts = [np.where(count >= fewest, count, 1) for count in counts]
            rejects_nothing = np.max(counts, axis=0) == 1
            refined = [answer.sizes[1] for answer in answers]
            counts = [np.where(rejects_nothing, *pair) for pair in zip(refined, counts, strict=True)]
        best, choice = counts[0] * self.margin, np.zeros(m, np.intp)
        for k, count in enumerate(counts[1:], 1):
            choice[count > best] = k
            best = np.maximum(best, count)
        return choice


def _is_plain(level: ecot.Level, alpha: Fraction) -> bool:
    return level.values == (alpha,) and not (level.spare or level.padding or level.thresholds)


def _chosen(by_candidate: Sequence[ecot.Array], choice: ecot.Array) -> ecot.Array:
    """For each row, the value of the candidate that it chose."""
    values = by_candidate[0].astype(np.result_type(*by_candidate))
    for k, of_candidate in enumerate(by_candidate[1:], 1):
        np.copyto(values, of_candidate, where=choice == k)
    return values


def _chosen_if_all_have(by_candidate: Sequence[ecot.Array | None], choice: ecot.Array) -> ecot.Array | None:
    present = [values for values in by_candidate if values is not None]
    return _chosen(present, choice) if len(present) == len(by_candidate) else None


@attrs.frozen(eq=False)
class SelectedScores:
    """The candidates' scores, each computed once and ranked by its own fast path."""

    names: tuple[str, ...]
    scores: tuple[ecot.Scores, ...]
    rule: Rule
    n: int

    @property
    def reusable(self) -> bool:
        """See `Scores`."""
        return all(scores.reusable for scores in self.scores)

    def answer(self, question: ecot.RankQuery) -> ecot.Ranks:
        """See `Scores.answer`."""
        for_the_choice = self.rule.levels(question.alpha, self.n)
        # The usual question is for the plain line, which the choice needs anyway.
        further = [level for level in question.levels if not _is_plain(level, question.alpha)]
        asked = attrs.evolve(question, levels=(*for_the_choice, *further))
        answers = [scores.answer(asked) for scores in self.scores]
        choice = self.rule.choose(answers, question.alpha, self.n)

        places = [asked.levels.index(level) if level in further else 0 for level in question.levels]
        tail, total = _chosen([answer.tail for answer in answers], choice), answers[0].total
        # Each kind of scores may count in its own unit, as one that enumerates permutations does.
        share_one_total = question.groups is None and all(np.allclose(a.total, total, 1e-12, 0) for a in answers)
        if not share_one_total:
            totals = [np.broadcast_to(np.asarray(answer.total, float), tail.shape) for answer in answers]
            total = _chosen(totals, choice)
        return ecot.Ranks(
            tail=tail,
            total=total,
            sizes=tuple(_chosen([answer.sizes[place] for answer in answers], choice) for place in places),
            selected=choice,
            candidates=self.names,
            thresholds=_chosen_if_all_have([answer.thresholds for answer in answers], choice),
            scores=_chosen_if_all_have([answer.scores for answer in answers], choice),
        )

    def candidates(self) -> list[tuple[str, ecot.Scores]]:
        """See `Scores`."""
        return list(zip(self.names, self.scores, strict=True))

    def bag(self, j: int, selected: int) -> ecot.Array:
        """See `Scores`. The choice cannot tell j from a calibration row, so one candidate serves its whole bag."""
        return np.asarray(self._swappable(selected, for_its_bag=True).bag(j, None))

    def swapped(self, i: int, j: int) -> "SelectedScores":
        """See `Scores`."""
        return attrs.evolve(self, scores=tuple(self._swappable(k).swapped(i, j) for k in range(len(self.scores))))

    def _swappable(self, k: int, *, for_its_bag: bool = False) -> ecot.SwappableScores:
        """The scores of candidate k. The bag of one that is itself a selection would need its own choice too."""
        scores = self.scores[k]
        if not isinstance(scores, ecot.SwappableScores) or (for_its_bag and isinstance(scores, SelectedScores)):
            raise ecot.InputError(f"This tester swaps rows, which the candidate {self.names[k]} cannot do.")
        return scores


def names_of(parts: Sequence[ecot.Builder]) -> tuple[str, ...]:
    """A name for each candidate, numbered where two would be alike."""
    labels = [part.label for part in parts]
    return tuple(f"{label} #{k + 1}" if labels.count(label) > 1 else label for k, label in enumerate(labels))


def quoted(parts: Sequence[ecot.Builder]) -> str:
    """The candidates' names, for a sentence."""
    return ", ".join(f'"{name}"' for name in names_of(parts))


def _select(
    parts: tuple[ecot.ScoreBuilder, ...], alpha: Fraction, view: ecot.View, rng: np.random.Generator, *, rule: Rule
) -> ecot.Fitted:
    """The choice for one row, from its view. Only a forced reduction comes this way, and it counts without weights."""
    fitted = [view.fit(part) for part in parts]
    n = view.pool.shape[0] - 1
    question = ecot.RankQuery(alpha, rule.levels(alpha, n))
    # Whichever row of the pool is put in j's place, the counts are the same.
    pools = [(each.scores(view, "pool"), each.scores(view, "others")) for each in fitted]
    answers = [ecot.SharedScores(pool[1:], np.append(pool[0], others)).answer(question) for pool, others in pools]
    k = int(rule.choose(answers, alpha, n)[0])
    view.report_choice(names_of(parts)[k])
    return fitted[k]  # type: ignore[no-any-return]


def combined(
    parts: Sequence[ecot.ScoreBuilder], function: Callable[..., object], **declaration: Any
) -> ecot.ScoreBuilder:
    """A builder that runs `parts` on the calibration rows that they have in common, since their splits are nested."""
    whole = ecot.ScoreBuilder(
        function=function,
        name="selection",
        parts=tuple(parts),
        train=max(part.train for part in parts),
        label_integrated=parts[0].label_integrated,
        tags={"contaminant": None},
    )
    return whole.replace(**declaration)


def select(task: ecot.Task, parts: Sequence[ecot.ScoreBuilder], rule: Rule) -> ecot.ScoreBuilder:
    """The builder that chooses among resolved `parts` for each test row."""
    if task.grouped:  # The refinement counts in steps of 1/(n + 1), and each group has an n of its own.
        rule = attrs.evolve(rule, refined=False)
    refitted = [part for part in parts if part.symmetry == "calibration" and not part.fit_once]
    fitted_once = tuple(part for part in parts if part not in refitted)
    return combined(
        parts,
        partial(_select, tuple(parts), task.alpha),
        options={"rule": rule},
        symmetry="calibration",
        tags={"contaminant": None, "is_a_selection": True},
        fits=task.fits_together(fitted_once) + sum(part.fits for part in refitted),
        remarks=(f"The candidates are {quoted(parts)}.",),
        invalid="it picks the candidate with the most rejections, on the same data" if rule.naive else None,
    )


def _run(problem: ecot.Problem) -> SelectedScores:
    parts = problem.builder.parts
    scores = tuple(problem.of(part).scores() for part in parts)
    return SelectedScores(names_of(parts), scores, problem.builder.options["rule"], len(problem.calibration))


def _objection(task: ecot.Task) -> str | None:
    return None if "is_a_selection" in task.builder.tags else "the method is not a choice for each row"


CALIBRATOR = ecot.Calibrator(
    name="selection",
    summary="Each row is tested with its own choice of score",
    reduction="calibration",
    symmetries=("calibration",),
    yields=("conditional", "swaps"),
    fits=lambda task: task.fits_together(task.builder.parts),
    run=_run,
    why="Each row's candidate is chosen by counts that cannot tell the row from the calibration rows (Algorithm 3).",
    cost=-1,
    validity=ecot.Validity(
        p_values=True,
        e_values=True,
        bounds=True,
        weights=True,
        groups=True,
        clusters=True,
        label_integrated=True,
        null_proportion=True,
        null_proportion_by_row=True,
        selection=True,
        refuses=_objection,
    ),
)
