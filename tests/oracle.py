"""The paper's definitions, by brute force and in exact fractions. Nothing here imports the package.

A raw score is `score(calibration, point, others)`, which returns a function of one row. Rows are plain values.
"""

import itertools
import math
import statistics
from fractions import Fraction


def bh(p_values, alpha):
    m = len(p_values)
    r = max(r for r in range(m + 1) if sum(p <= alpha * r / m for p in p_values) >= r)
    return [r > 0 and p <= alpha * r / m for p in p_values]


def _unit(row):
    return 1


def permutation_p_values(score, calibration, test, j, weight=_unit):
    """p_j and the modified p-values of equations (1) and (2), with p_j^(j) = 0."""
    others = test[:j] + test[j + 1 :]
    orders = list(itertools.permutations([*calibration, test[j]]))
    fitted = [score(list(order[:-1]), order[-1], others) for order in orders]
    reference = [(f(order[-1]), Fraction(weight(order[-1]))) for f, order in zip(fitted, orders, strict=True)]

    def tail(value):
        return sum(w for s, w in reference if value <= s) / sum(w for _, w in reference)

    modified = [tail(statistics.median(Fraction(f(row)) for f in fitted)) for row in others]
    return tail(reference[0][0]), [*modified[:j], 0, *modified[j:]]


def reduced_p_values(function, calibration, test, j, weight=_unit):
    """The same for a calibration-symmetric S^(j), by equations (3) and (4)."""
    reference = [(function(row), Fraction(weight(row))) for row in [*calibration, test[j]]]
    tails = [sum(w for s, w in reference if function(row) <= s) / sum(w for _, w in reference) for row in test]
    return tails[j], [*tails[:j], 0, *tails[j + 1 :]]


def calibrate(rows, alpha, shares=None):
    """p-values, |R_j| and R_init, from each row's (p_j, modified p-values) and its null proportion."""
    m = len(rows)
    shares = shares or [1] * m
    sizes = [sum(bh([share * p for p in modified], alpha)) for (_, modified), share in zip(rows, shares, strict=True)]
    initial = [share * p <= alpha * size / m for (p, _), size, share in zip(rows, sizes, shares, strict=True)]
    return [p for p, _ in rows], sizes, initial


def prune(initial, sizes, eps):
    """BH at level 1 on eps_j |R_j| / |R_init|."""
    rows = [j for j, passed in enumerate(initial) if passed]
    kept = bh([Fraction(eps[j]) * sizes[j] / len(rows) for j in rows], Fraction(1)) if rows else []
    return [j in itertools.compress(rows, kept) for j in range(len(initial))]


def ecot(score, calibration, test, alpha, weight=_unit, shares=None):
    rows = [permutation_p_values(score, calibration, test, j, weight) for j in range(len(test))]
    return calibrate(rows, alpha, shares)


def storey(function, calibration, test, threshold=Fraction(1, 2)):
    n, m = len(calibration), len(test)
    grid = Fraction(min(math.ceil(threshold * (n + 1)), n), n + 1)
    modified = (reduced_p_values(function, calibration, test, j)[1] for j in range(m))
    return [(1 + sum(p >= grid for p in row)) / (m * (1 - grid)) for row in modified]


def choose(functions, calibration, test, j, alpha, refined=True, margin=1.2):
    """Algorithm 3's candidate for row j, by the regularised and then the refined p-values of Section B.1."""
    n = len(calibration)

    def count(function, drop, add, denominator):
        reference = sorted(function(row) for row in [*calibration, test[j]])[: n + 1 - drop]
        tails = [Fraction(sum(s >= function(row) for s in reference) + add, denominator) for row in test]
        return sum(bh([*tails[:j], 0, *tails[j + 1 :]], alpha))

    counts = [count(f, 1, 1, n + 1) if refined else count(f, 0, 0, n + 1) for f in functions]
    if refined and max(counts) == 1:
        counts = [count(f, 1, 0, n) for f in functions]
    counts[0] *= margin
    return counts.index(max(counts))


def e_bh(e_values, alpha):
    m = len(e_values)
    k = max(k for k in range(m + 1) if not k or sum(e >= m / (alpha * k) for e in e_values) >= k)
    return [k > 0 and e >= m / (alpha * k) for e in e_values]


def _ones(calibration, test):
    return [1] * len(test)


def _in_the_bag(score, calibration, test, j, weight):
    """Row j's score function, and for a score, the share of the bag's weight at or above it."""
    bag, function = [*calibration, test[j]], score(calibration, test[j], test[:j] + test[j + 1 :])
    total = sum(map(weight, bag))
    return function, lambda value: Fraction(sum(weight(row) for row in bag if function(row) >= value), total)


def e_values(score, calibration, test, alpha, weight=_unit, shares=_ones):
    """For a calibration-symmetric score. `shares` gives each test row's null proportion."""
    m, result = len(test), []
    for j, share in enumerate(shares(calibration, test)):
        function, tail = _in_the_bag(score, calibration, test, j, weight)
        size = sum(bh([0 if k == j else share * tail(function(row)) for k, row in enumerate(test)], alpha))
        scores = [function(row) for row in [*calibration, test[j]]]
        threshold = min((s for s in scores if share * tail(s) <= alpha * size / m), default=max(scores))
        result.append((scores[-1] >= threshold) / tail(threshold) / share)
    return result


def boosted_e_bh(score, calibration, test, alpha, weight=_unit, shares=_ones):
    """Every swap of every row is worked out, and every value of c is tried."""
    m, boosted = len(test), []
    for j, share in enumerate(shares(calibration, test)):
        bag, swaps = [*calibration, test[j]], []
        for i, row in enumerate(bag):
            others, tested = bag[:i] + bag[i + 1 :], [*test[:j], row, *test[j + 1 :]]
            found = e_bh(e_values(score, others, tested, alpha, weight, shares), alpha)
            function, tail = _in_the_bag(score, others, tested, j, weight)
            chance = Fraction(weight(row), sum(map(weight, bag)))
            swaps.append((chance, tail(function(row)), found[j], m / (alpha * (sum(found) + (not found[j])))))
        means = {
            c: sum(chance * b for chance, p, kept, b in swaps if kept or p <= c) for c in [0, *(s[1] for s in swaps)]
        }
        c = max(c for c, mean in means.items() if mean <= 1 / Fraction(share))
        _, p, kept, b = swaps[-1]
        boosted.append(b if kept or p <= c else 0)
    return e_bh(boosted, alpha)
