"""Ways to draw the rows of a test. A counterexample prints these functions, so each stands alone.

The first kind draws the truth and the rows. The second kind changes rows that have been drawn.
"""

from typing import Any

import numpy as np

from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.numerics.arrays import Array

Rng = np.random.Generator
# The rows of one test, as the arguments of a call.
Given = dict[str, Any]
Drawn = tuple[Array, Given]


def one_score(
    rng: Rng, n: int, m: int, non_nulls: int, place: float = 1.0, spread: float = 1e-6, order: str = "first"
) -> Drawn:
    """The null scores are uniform, and the non-nulls lie from `place` to `place + spread`."""
    turns = {"first": np.arange(m), "last": np.arange(m)[::-1]}[order] if order != "random" else rng.permutation(m)
    truth, test = turns < non_nulls, rng.random(m)
    test[truth] = place + spread * test[truth]
    return truth, {"test_scores": test, "calibration_scores": rng.random(n)}


def a_test_row_on_top(rng: Rng, n: int, m: int) -> Drawn:
    """All rows are null and uniform, given that the highest score is that of a test row."""
    scores = rng.random(m + n)
    top, row = scores.argmax(), rng.integers(m)
    scores[[top, row]] = scores[[row, top]]
    return np.zeros(m, bool), {"test_scores": scores[:m], "calibration_scores": scores[m:]}


def in_fair_pairs(rng: Rng, m: int, non_nulls: int, values: int) -> Drawn:
    """Each score is one of so many values. A null's partner has the same law, and a non-null beats all of those."""
    truth, (partners, test) = np.arange(m) < non_nulls, rng.integers(values, size=(2, m)) / values
    return truth, {"scores": SharedScores(partners, test + truth)}


def in_steps(
    rng: Rng, n: int, m: int, non_nulls: int, counts: list[int], ranks: list[int], shares: list[float]
) -> Drawn:
    """Some null rows share one small p-value, and the others have 1. The non-nulls have the smallest there is."""
    step, drawn = rng.choice(len(counts), p=np.divide(shares, sum(shares))), np.full(m, n + 1)
    drawn[:non_nulls] = 1
    drawn[rng.choice(np.arange(non_nulls, m), counts[step], replace=False)] = ranks[step]
    return np.arange(m) < non_nulls, {"ranks": drawn, "n": n}


def one_row_at_its_cut(rng: Rng, n: int, m: int, rows: list[int], ranks: list[int]) -> Drawn:
    """All rows are null. One has the p-value at its cut, and the others have 1."""
    cuts, drawn = (
        np.exp(np.interp(np.log1p(range(m)), np.log1p(rows), np.log(np.add(ranks, 1e-6)))).astype(int),
        np.full(m, n + 1),
    )
    row = rng.choice(m, p=cuts / cuts.sum())
    drawn[row] = cuts[row]
    return np.zeros(m, bool), {"ranks": drawn, "n": n}


def some_row_within_its_cut(rng: Rng, n: int, m: int, rows: list[int], ranks: list[int]) -> Drawn:
    """All rows are null, and ranked among n calibration rows. Only windows are kept in which one is within its cut."""
    cuts = np.exp(np.interp(np.log1p(range(m)), np.log1p(rows), np.log(np.add(ranks, 1e-6)))).astype(int)
    while True:
        drawn = rng.permutation(np.sort(rng.choice(n + m, m, replace=False, shuffle=False)) - np.arange(m) + 1)
        if (drawn <= cuts).any():
            return np.zeros(m, bool), {"ranks": drawn, "n": n}


def labelled_sample(
    rng: Rng,
    n: int,
    m: int,
    means: list[float],
    noise: float = 0,
    sizes: tuple[int, ...] = (1,),
    dtype: str = "float",
) -> Drawn:
    """The scores are uniform, and the responses have these means along them. The truth is the test rows' responses.

    With no noise, a response is 0 or 1. Each row is repeated to make a cluster, whose size is drawn from `sizes`.
    """
    scores = rng.random(n + m)
    mean = np.interp(scores, np.linspace(0, 1, len(means)), means)
    responses = np.clip(rng.normal(mean, noise), 0, 1) if noise else (rng.random(n + m) < mean).astype(dtype)
    clusters = np.repeat(np.arange(n + m), rng.choice(sizes, n + m))
    labelled, test = clusters[clusters < n], clusters[clusters >= n]
    rows = {
        "test_scores": scores[test],
        "calibration_scores": scores[labelled],
        "calibration_responses": responses[labelled],
    }
    return responses[test], rows | ({} if sizes == (1,) else {"clusters": {"labelled": labelled, "test": test}})


def with_ties(rng: Rng, truth: Array, rows: Given, values: int) -> None:
    """The null scores take only so many values."""
    for key in ("test_scores", "calibration_scores"):
        rows[key] = np.floor(rows[key] * values) / values


def with_a_heavy_tail(rng: Rng, truth: Array, rows: Given) -> None:
    """The scores keep their ranks, and the highest lie far apart."""
    for key in ("test_scores", "calibration_scores"):
        rows[key] = np.exp(8 * rows[key] ** 8)


def with_a_shift(rng: Rng, truth: Array, rows: Given, power: int) -> None:
    """The null test rows score higher than the calibration rows, and the weights are their density ratio."""
    rows["test_scores"][~truth] **= 1 / (power + 1)
    rows["test_weights"], rows["calibration_weights"] = (
        rows["test_scores"] ** power,
        rows["calibration_scores"] ** power,
    )


def in_groups(rng: Rng, truth: Array, rows: Given, groups: int) -> None:
    """Each group scores above the one before it. Half of the test rows are in the last."""
    rows["calibration_groups"] = np.arange(len(rows["calibration_scores"])) % groups
    rows["test_groups"] = np.minimum(np.arange(len(truth)) % (2 * groups - 2), groups - 1)
    for side in ("test", "calibration"):
        rows[f"{side}_scores"] += 2 * rows[f"{side}_groups"]


def in_clusters(rng: Rng, truth: Array, rows: Given, size: int) -> None:
    """Each row becomes a cluster of like rows. The upper ones have so many rows, and the others have one."""
    rows["clusters"] = {}
    for side, key, first in (("test", "test_scores", 0), ("null", "calibration_scores", len(truth))):
        clusters = np.repeat(np.arange(len(rows[key])), np.where(rows[key] > 0.7, size, 1))
        rows[key], rows["clusters"][side] = rows[key][clusters] + 1e-9 * rng.random(len(clusters)), first + clusters


def as_rows(rng: Rng, truth: Array, rows: Given, power: int) -> None:
    """The scores become rows of one column, for a whole method. Any weights are the values to this power."""
    rows["test"], rows["null"] = rows.pop("test_scores")[:, None], rows.pop("calibration_scores")[:, None]
    if "test_groups" in rows:
        rows["groups"] = {"test": rows.pop("test_groups"), "null": rows.pop("calibration_groups")}
    if rows.pop("test_weights", None) is not None:
        rows["power"] = power
        del rows["calibration_weights"]


def with_side_data_of_rows(
    rng: Rng, truth: Array, rows: Given, name: str, sides: Any, of_nulls: Any, of_non_nulls: Any
) -> None:
    """Each row of these sides gets one of some values, and which those are depends on whether it is null."""
    values = {side: rng.choice(of_nulls, len(rows[side])) for side in sides if side in rows}
    if "test" in values:
        is_non_null = truth[rows["clusters"]["test"]] if "clusters" in rows else truth
        values["test"][is_non_null] = rng.choice(of_non_nulls, is_non_null.sum())
    rows.setdefault("side", {})[name] = values


def with_side_data(rng: Rng, truth: Array, rows: Given, name: str, of_nulls: Any, of_non_nulls: Any) -> None:
    """Each test row gets one of some values, and which those are depends on whether it is null."""
    values = rng.choice(of_nulls, len(truth))
    values = np.where(truth > 0, rng.choice(of_non_nulls, len(truth)).T, values.T).T
    rows.setdefault("side", {})[name] = {"test": values}


def with_labelled_side_data(rng: Rng, truth: Array, rows: Given, name: str, of_nulls: Any, of_non_nulls: Any) -> None:
    """Each labelled row and each test row gets one of some values, which depend on whether its response is 0."""
    rows.setdefault("side", {})[name] = {
        side: np.where(y == 0, rng.choice(of_nulls, len(y)).T, rng.choice(of_non_nulls, len(y)).T).T
        for side, y in (("labelled", rows["calibration_responses"]), ("test", truth))
    }


def with_auxiliary_scores(rng: Rng, truth: Array, rows: Given, name: str, count: int, low: float, high: float) -> None:
    """So many auxiliary scores are spread evenly from `low` to `high`."""
    rows.setdefault("auxiliary", {})[name] = np.linspace(low, high, count)


def with_more(rng: Rng, truth: Array, rows: Given, more: dict[str, Any]) -> None:
    """What else the plugin is told."""
    rows |= more
