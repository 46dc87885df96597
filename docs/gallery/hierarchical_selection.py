"""Hierarchical selection: rows come in clusters, and the FDR is still over rows.

Lee and Ren (2025), "Selection from hierarchical data with conformal e-values". These are e-values from a subsample.
"""

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

import ecot_framework as ecot

hierarchical = ecot.Assumption(
    name="hierarchical",
    statement="The clusters are a random sample, the rows of each are exchangeable, and its size says nothing of them.",
    replaces=["random-labels"],
)


def by_one_row_of_each(evidence, rng, pruning):
    """A cluster's cut is set by the other clusters, which say nothing of which of its rows is like a labelled one."""
    labelled, scores, clusters = evidence.labelled, evidence.scores.test, evidence.side("clusters")
    drawn = np.unique(labelled.side("clusters"), return_index=True)[1]  # The labelled rows are in a random order.
    nulls, e_values = np.sort(labelled.scores[drawn][labelled.is_null[drawn]]), np.zeros(len(scores))
    for cluster in set(clusters):
        cuts = np.sort(scores[clusters != cluster])
        p_values = (1 + len(nulls) - np.searchsorted(nulls, cuts)) / (len(drawn) + 1)
        passes = p_values * len(cuts) <= evidence.alpha * (len(cuts) - np.searchsorted(cuts, cuts))
        if passes.any():
            e_values[(clusters == cluster) & (scores >= cuts[passes][0])] = 1 / p_values[passes][0]
    evidence.output("e_value", e_values)
    return ecot.e_bh(e_values / (1 - rng.random()), evidence.alpha)


subsampled = ecot.Tester(
    name="subsampled",
    needs="labelled-scores",
    run=by_one_row_of_each,
    assumes=[hierarchical],
    why="A test row is exchangeable with one row of each labelled cluster, which gives it an e-value.",
)


def patients(rng, *counts, signal=1.0):
    """There are 30 labelled patients and 30 to test, each with 20 rows that are much alike."""
    ids = np.repeat(np.arange(60), 20)
    x, noise = rng.normal(size=(2, 60))[:, ids] + rng.normal(0, 0.05, (2, 1200))
    y = signal * (x - 0.3) + noise
    sides = {"null": (ids < 30) & (y <= 0), "non_null": (ids < 30) & (y > 0), "test": ids >= 30}
    rows, clusters = ({side: values[mask] for side, mask in sides.items()} for values in (x[:, None], ids))
    response = np.append(y[sides["null"]], y[sides["non_null"]])
    return ecot.Draw(**rows, truth=y[600:] > 0, response=response, above=0, clusters=clusters)


if __name__ == "__main__":
    print(ecot.check(subsampled))
    plain = ecot.method("cfbh", learner=FrozenEstimator(LinearRegression().fit([[0], [1]], [0, 1])))
    methods = {"cfBH on rows": ecot.method(plain, clusters=False), "subsampled": ecot.method(plain, tester=subsampled)}
    options = {"grid": {"signal": [0.25, 1, 2]}, "alpha": 0.2, "replicates": 200, "n_jobs": 1}
    comparison = ecot.compare(methods, [ecot.Dataset("patients", patients)], **options)
    comparison.figure().savefig("hierarchical_selection.png", dpi=150)
