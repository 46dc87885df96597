"""Diversity-aware selection: raise the cut until a balanced set can be reported, and report only that set.

Nair, Jin, Yang and Candes (2025), "Diversifying conformal selections". A cut's reward takes each count at its mean.
"""

import numpy as np

import ecot_framework as ecot


def most_balanced(evidence, rng, pruning):
    labelled, m = evidence.labelled, len(evidence.p_values)
    scores = np.append(evidence.scores.test, labelled.scores[labelled.is_null])
    kinds = ecot.row_codes(np.append(evidence.side("kind"), labelled.side("kind")[labelled.is_null])[:, None])
    falling = np.lexsort([np.append(evidence.uniforms(rng), rng.random(len(scores) - m)), -scores])
    # With c labelled nulls above the cut, any set of at least fewest[c] test rows above it may be reported.
    c, n_kinds = np.arange(len(scores) - m + 1), kinds.max() + 1
    fewest = np.ceil(m * (1 + c) / (evidence.alpha * (len(labelled.scores) + 1)) - 1e-9)
    rarest, value, stops = np.eye(n_kinds)[kinds[falling]].cumsum(axis=0).min(axis=1), np.zeros(len(c)), []
    for t in range(
        1, len(scores) + 1
    ):  # The reward is the share of the rarest kind. Of equal ones, the first is taken.
        reward = (t - c >= fewest) * np.clip(rarest[t - 1] * (1 - c / t) / fewest, 1e-3, 1 / n_kinds)
        going_on = np.where(c <= t, c / t * np.append(0, value[:-1]) + (1 - c / t) * value, 0)
        stops.append((reward > 0) & (reward >= going_on - 1e-12))
        value = np.maximum(reward, going_on)
    n_nulls = np.cumsum(falling >= m)
    top = max((t + 1 for t, stop in enumerate(stops) if stop[n_nulls[t]]), default=0)
    rows = falling[:top][falling[:top] < m]
    turns = np.eye(n_kinds)[kinds[rows]].cumsum(axis=0)[np.arange(len(rows)), kinds[rows]]
    size = max(int(fewest[n_nulls[top - 1]]), n_kinds * np.bincount(kinds[rows], minlength=n_kinds).min())
    return np.isin(np.arange(m), rows[np.argsort(turns, kind="stable")[:size]])


why = "The cut is a stopping time, and the reported set is large enough for the e-values of that cut."
dacs = ecot.Tester(name="dacs", needs="labelled-scores", run=most_balanced, why=why)


def rarest_share(result, truth):
    return np.bincount(result.side("kind")[result.rejected], minlength=3).min() / max(1, result.rejected.sum())


def unequal_kinds(rng, *counts, noise=0.5):
    x, kind = rng.normal(size=(4000, 1)), rng.choice(3, 4000, p=[0.7, 0.2, 0.1])
    return ecot.Draw.from_response(x, x[:, 0] + rng.normal(0, noise, 4000), 0, rng, *counts, side={"kind": kind})


if __name__ == "__main__":
    print(ecot.check(dacs, side={"kind": [0, 1, 2]}))
    plain = ecot.method("cfbh", learner="ridge")
    data = ecot.Dataset("unequal kinds", unequal_kinds, sizes={"null": 800, "test": 300})
    options = {"grid": {"noise": [0.25, 0.5, 0.75]}, "metrics": [rarest_share], "replicates": 30, "n_jobs": 1}
    comparison = ecot.compare({"cfBH": plain, "DACS": ecot.method(plain, tester=dacs)}, [data], **options)
    print(comparison.summary[["method", "noise", "fdr", "power", "rarest_share"]])
    shares = comparison.summary.pivot(index="noise", columns="method", values="rarest_share")
    axes = shares.plot.bar(rot=0, ylim=(0, 0.4), ylabel="share of the rarest kind", figsize=(3.4, 3))
    axes.figure.savefig("diverse_selection.png", dpi=150, bbox_inches="tight")
