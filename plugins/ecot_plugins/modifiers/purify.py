"""Purification (Huo et al., Algorithm 4): fit, drop the rows that look most like contamination, and fit again.

The rule reads only the builder's own view, so the purified score has the symmetry of the plain one.
"""

import math
from fractions import Fraction
from functools import partial
from numbers import Real

import numpy as np

import ecot_framework as ecot


def objection(builder: ecot.Builder) -> str | None:
    """Why a resolved builder cannot be purified, if it cannot."""
    if "fixed" in (builder.symmetry, builder.fit_once):
        return "it does not train on the test rows, so nothing contaminates it"
    return None if builder.contaminant else "it declares no contamination to drop"


def check_share(share: object) -> None:
    """Refuse what is not a share."""
    if not isinstance(share, Real) or not 0 <= float(share) < 1:
        raise ecot.InputError(f"purify is a share of the test rows, from 0 to below 1, such as 0.5; got {share!r}.")


def _purified(inner: ecot.Builder, share: float, view: ecot.View, rng: np.random.Generator, **_: object) -> ecot.Fitted:
    part = "pool" if view.symmetry in ("joint", "jackknife") else "others"
    inner = inner.replace(train=min(inner.train, view.train_share))
    scores = view.fit(inner).scores(view, part) * (1 if inner.contaminant == "non-null" else -1)
    unlabelled = view.labels(part) == 0
    ordered = np.sort(scores[unlabelled])
    kept = max(1, len(ordered) - math.ceil(Fraction(str(round(share, 12))) * view.n_test))
    return view.subset(**{part: ~unlabelled | (scores <= ordered[:kept].max(initial=-np.inf))}).fit(inner)  # type: ignore[no-any-return]


def apply(builder: ecot.Builder, task: ecot.Task, *, purify: float) -> ecot.Builder:
    """Drop ceil(purify * m) rows: those most like the builder's `contaminant`."""
    check_share(purify)
    if not purify:
        return builder
    if reason := objection(builder):
        raise ecot.InputError(f"purify does not apply to {builder.name}: {reason}. Leave it out.")
    return builder.replace(
        function=partial(_purified, builder, purify),
        fits=2 * builder.fits,
        shortcut=None,
        remarks=(
            *builder.remarks,
            "Purification reads only the builder's view, so it keeps the symmetry (Algorithm 4).",
        ),
    )
