"""Conformal risk control: give each row a set of labels, which misses at most a share alpha of its true ones.

Angelopoulos, Bates, Fisch, Lei and Schuster (2024), as MAPIE has it for multi-label data. The response is a row of 0
and 1. The side data "chances" are a trained model's, with one for each label. A row is reported if its set has any.
"""

import numpy as np

import ecot_framework as ecot


def labels_missed(result, truth, outcome):
    return np.mean((outcome * ~result.outputs["labels"]).sum(axis=1) / np.maximum(outcome.sum(axis=1), 1))


miss_rate = ecot.ErrorRate(
    name="miss-rate", statement="the expected share of a row's true labels that its set misses", loss=labels_missed
)


def highest_safe_cut(evidence, rng, pruning):
    """The labelled rows' losses at the cut must leave room for one more row that misses all its labels."""
    labels, chances = evidence.labelled.response, evidence.labelled.side("chances").ravel()
    shares, rising = (labels / np.maximum(labels.sum(axis=1, keepdims=True), 1)).ravel(), np.argsort(chances)
    missed_below = np.cumsum(shares[rising]) - shares[rising]
    cut = chances[rising][(missed_below + 1) / (len(labels) + 1) <= evidence.alpha].max(initial=-np.inf)
    sets = evidence.side("chances") >= cut
    evidence.output("labels", sets)
    return sets.any(axis=1)


risk_control = ecot.Tester(
    name="risk-control",
    needs="labelled-scores",
    controls=miss_rate,
    run=highest_safe_cut,
    why="Its cut is no higher than one that holds the mean loss of the labelled rows and the test row together.",
)


def set_size(result, truth):
    return result.outputs["labels"].sum(axis=1).mean()


def tagged(rng, *counts, signal=2):
    x = rng.normal(size=(2000, 5))
    chances = 1 / (1 + np.exp(-signal * (x - 1)))
    labels = 1 * (rng.random(x.shape) < chances)
    return ecot.Draw.from_response(x, labels, lambda y: y.any(axis=1), rng, *counts, side={"chances": chances})


if __name__ == "__main__":
    examples = {"response": [[0, 0], [0, 1], [1, 1]], "chances": [[0.1, 0.2], [0.3, 0.9], [0.8, 0.6]]}
    print(ecot.check(risk_control, side=examples))
    method = ecot.method("cp-oc", learner="knn", tester=risk_control)
    options = {"grid": {"signal": [1, 2, 4]}, "metrics": [set_size], "replicates": 30, "n_jobs": 1}
    comparison = ecot.compare({"risk control": method}, [ecot.Dataset("tagged", tagged)], **options)
    print(comparison.summary[["signal", "rate", "set_size"]])
    comparison.figure().savefig("risk_control.png", dpi=150)
