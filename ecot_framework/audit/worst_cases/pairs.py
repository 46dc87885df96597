"""The worst case of a rule on fair pairs, exactly.

Put m pairs in the order of their larger scores. A null test row has the larger score of its pair with a chance of a
half, whatever the other pairs do. A non-null wins or loses as is worst. So the rule is run on all 2^m patterns of wins.
"""

from fractions import Fraction

import numpy as np

from ecot_framework.audit.findings import Finding
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.judging.cuts import spread_over
from ecot_framework.audit.judging.enumeration import Enumeration, levels_in_words
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.laws import Law
from ecot_framework.audit.judging.reproduction import program
from ecot_framework.audit.worst_cases.interleavings import listing
from ecot_framework.audit.worst_cases.subjects import Subject, all_truths
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.errors import counted
from ecot_framework.numerics.arrays import Array

_BUDGET, _MOST_PAIRS, _MOST_LEVELS = 12_000, 9, 6


def _given(subject: Subject, wins: Array) -> Given:
    larger = np.arange(len(wins), 0.0, -1)
    scores = SharedScores(np.where(wins, -larger, larger), np.where(wins, larger, -larger))
    return {"scores": scores} | subject.request.side.of_one_pattern(len(wins))


def _worst_law(subject: Subject, m: int, alpha: Fraction) -> Law:
    patterns = all_truths(m)
    table = np.array([subject.losses(alpha, _given(subject, wins))[:, 0] for wins in patterns])
    # Two patterns belong to one law if they agree on the non-nulls, whose bits a truth's number has set.
    numbers = np.arange(len(patterns))
    laws = (numbers[:, None] & numbers) * len(patterns) + numbers
    means = np.bincount(laws.ravel(), table.ravel()) / np.maximum(np.bincount(laws.ravel()), 1)
    worst = laws.ravel()[np.argmax(means[laws.ravel()] > means[laws.ravel()].max() - 1e-12)]
    outcomes, truth = np.flatnonzero((laws == worst).any(axis=1)), patterns[worst % len(patterns)]
    givens, losses = [_given(subject, wins) for wins in patterns[outcomes]], table[outcomes, worst % len(patterns)]
    chances = [Fraction(1, len(outcomes))] * len(outcomes)
    winning, losing = (np.flatnonzero(truth & (patterns[outcomes[0]] == wins)).tolist() for wins in (True, False))
    words = f"{counted(m, 'pair')}, numbered from 0 as their larger scores fall, in which each null wins by a fair coin"
    words += "".join(f"; non-nulls {verb} in {rows}" for verb, rows in (("win", winning), ("lose", losing)) if rows)

    def code(n_seeds: int) -> str:
        outcomes = list(zip(chances, givens, losses.tolist(), strict=True))
        return program(subject.loss_code(alpha, givens[0]), listing(truth, outcomes, n_seeds))

    def rerun(outcome: int, rng: np.random.Generator) -> float:
        return subject.loss(alpha, givens[outcome], truth, rng)

    claim = subject.claim(alpha, givens[0])
    return Law(words=words, claim=claim, chances=chances, losses=losses, rerun=rerun, code=code, n_rows=2 * m)


def on_fair_pairs(subject: Subject) -> Finding:
    """Enumerate from one pair up, as far as the budget reaches."""
    subject.restart(4)
    enumeration, half = Enumeration(subject.request.rng(5), subject.request.budget(_BUDGET / 2)), subject.level(1, 2)
    done = []
    for m in range(1, _MOST_PAIRS + 1):
        if 2 ** (m + 1) * (_MOST_LEVELS + 1) > subject.request.budget(_BUDGET):
            break
        try:
            telling = [_given(subject, wins) for wins in (np.ones(m, bool), np.arange(m) > 0)]
            found = {level for k, given in enumerate(telling) for level in subject.levels_of_change(given, k)}
            levels = {half, *spread_over(sorted(found), _MOST_LEVELS)}
            laws = [_worst_law(subject, m, alpha) for alpha in sorted(levels)]
        except Declined as refusal:
            enumeration.decline(refusal, counted(m, "pair"))
            continue
        if refutation := enumeration.refutation(laws, is_random=subject.is_random):
            return refutation
        done.append(m)
        subject.note_use(0 if subject.is_random else max(law.ratio for law in laws), m)
    scope = (
        f"for up to {counted(max(done, default=0), 'pair')} with no ties, under every pattern of wins, at "
        f"{levels_in_words([half])} and at lower ones where the answer changes"
    )
    remark = "This takes for granted that it reads only the wins and the order of the pairs' larger scores."
    return enumeration.finding(
        scope, is_random=subject.is_random, is_a_proof=not subject.request.side.auxiliary, remark=remark
    )
