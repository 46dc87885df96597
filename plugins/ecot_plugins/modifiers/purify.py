"""Purification (Huo et al., Algorithm 4): fit, drop the rows that look most like contamination, and fit again.

The rule reads only the builder's own view, so the purified score has the symmetry of the plain one.
"""

import math
from fractions import Fraction
from functools import partial
from numbers import Real

import numpy as np

import ecot_framework as ecot


def _contaminant(builder: ecot.ScoreBuilder) -> str | None:
    """Which test rows spoil the builder's training set, as its tag declares: "non-null", "null" or None."""
    contaminant: str | None = builder.tags.get("contaminant", "non-null")
    if contaminant not in ("non-null", "null", None):
        raise ecot.InputError(f'The tag "contaminant" must be "non-null", "null" or None; got {contaminant!r}.')
    return contaminant


def objection(builder: ecot.Builder) -> str | None:
    """Why a resolved builder cannot be purified, if it cannot."""
    if not isinstance(builder, ecot.ScoreBuilder):
        return "it has no score of its own"
    if "fixed" in (builder.symmetry, builder.fit_once):
        return "it does not train on the test rows, so nothing contaminates it"
    return None if _contaminant(builder) else "it declares no contamination to drop"


def check_share(share: object) -> None:
    """Refuse what is not a share."""
    if not isinstance(share, Real) or not 0 <= float(share) < 1:
        raise ecot.InputError(f"purify is a share of the test rows, from 0 to below 1, such as 0.5; got {share!r}.")


def _purified(
    inner: ecot.ScoreBuilder, share: float, view: ecot.View, rng: np.random.Generator, **_: object
) -> ecot.Fitted:
    part = "pool" if view.symmetry in ("joint", "jackknife") else "others"
    inner = inner.replace(train=min(inner.train, view.train_share))
    scores = view.fit(inner).scores(view, part)
    suspicion = scores if _contaminant(inner) == "non-null" else -scores
    is_unlabelled = view.labels(part) == 0
    rising = np.sort(suspicion[is_unlabelled])
    n_dropped = math.ceil(Fraction(str(round(share, 12))) * view.n_test)
    highest_kept = rising[: max(1, len(rising) - n_dropped)].max(initial=-np.inf)
    is_kept = ~is_unlabelled | (suspicion <= highest_kept)
    refitted: ecot.Fitted = view.subset(**{part: is_kept}).fit(inner)
    return refitted


def apply(builder: ecot.ScoreBuilder, task: ecot.Task, *, purify: float) -> ecot.Builder:
    """Drop ceil(purify * m) rows: those most like the builder's contaminant."""
    check_share(purify)
    if not purify:
        return builder
    if reason := objection(builder):
        raise ecot.InputError(f"purify does not apply to {builder.name}: {reason}. Leave it out.")
    remark = "Purification reads only the builder's view, so it keeps the symmetry (Algorithm 4)."
    return builder.replace(
        function=partial(_purified, builder, purify),
        fits=2 * builder.fits,
        shortcut=None,
        remarks=(*builder.remarks, remark),
    )
