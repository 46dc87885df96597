"""Selection by prediction, with any regressor."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.methods import WITH_NON_NULLS
from ecot_plugins.response.masking import next_to_reveal


def labelled(view: ecot.View, *parts: str) -> tuple[ecot.Rows, ecot.Array]:
    """The rows and the responses of the training nulls, the known non-nulls and any further parts."""
    parts = ("train", "non_null", *parts)
    return ecot.stack(*(getattr(view, part) for part in parts)), np.concatenate(list(map(view.response, parts)))


def clipped(labels: ecot.Array, scores: ecot.Array) -> ecot.Array:
    """A calibration row that is non-null gets the lowest score, so it adds to a p-value's denominator alone."""
    return np.where(labels == 1, np.finfo(float).min, scores)


@ecot.score(
    symmetry="fixed",
    train=0.5,
    needs_non_null=True,
    label_integrated=True,
    takes_thresholds=True,
    if_trained=WITH_NON_NULLS,
)
def cfbh(
    view: ecot.View, rng: np.random.Generator, *, learner: Any = "random-forest-regressor"
) -> Callable[[ecot.Rows, ecot.Array, ecot.Array], ecot.Array]:
    """Regress on half of the labelled rows, and score by the prediction less the threshold (Jin and Candes)."""
    return partial(_excess, ecot.fit_regressor(learner, *labelled(view), rng=rng))


def _excess(predict: ecot.ScoreFunction, x: ecot.Rows, labels: ecot.Array, thresholds: ecot.Array) -> ecot.Array:
    return clipped(labels, predict(x) - thresholds)


@ecot.score(symmetry="masked", needs_non_null=True, tags={"contaminant": None})
def _adaptive(view: ecot.View, rng: np.random.Generator, *, learner: Any, fits: int) -> ecot.Explained:
    predict = ecot.fit_regressor(learner, *labelled(view, "revealed_calibration"), rng=rng)
    return ecot.Explained(next_to_reveal(view, predict(view.hidden) - view.thresholds("hidden"), fits), predict)


@ecot.composition()
def acs(
    task: ecot.Task, *, learner: Any = "random-forest-regressor", refits: int = 8, train: float | None = None
) -> ecot.Builder:
    """Reveal the least promising rows, and refit with what they show (Gui, Jin, Nair and Ren)."""
    if not isinstance(refits, Integral) or refits < 0:
        raise ecot.InputError(f"refits must be a whole number of at least 0; got {refits!r}.")
    if ecot.is_trained(learner):
        calls, fits, usual_train = 1, 0, 0.0
    else:
        calls, fits, usual_train = 1 + refits, 1 + refits, 0.3
    options = {"learner": learner, "fits": calls}
    builder = _adaptive.replace(name="acs", options=options, fits=fits, train=usual_train if train is None else train)
    if task.has_response and task.error_rate.is_fdr:
        return ecot.method(builder, null_proportion="labels")
    return builder
