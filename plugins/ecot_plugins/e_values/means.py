"""The mean e-value over splits and seeds (Bashari et al.), or over methods.

Each run sets its threshold at half of the test's level. At the full level its e-values only just pass, so the mean
would fail wherever a single run disagrees.
"""

from numbers import Integral
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.selection.candidates import Candidates, gather

_DEFAULT = ["ecot-bi", "fullnd"]


def _mean(results: list[ecot.Result], rng: np.random.Generator) -> ecot.Array:
    """A mean of e-values is an e-value."""
    return np.asarray(np.mean([result.e_values for result in results], axis=0))  # type: ignore[arg-type]


def repeated(builder: ecot.Builder, task: ecot.Task, *, repeats: int) -> ecot.Builder:
    """The method, run so many times. One repeat is the method itself."""
    if not isinstance(repeats, Integral) or isinstance(repeats, bool) or repeats < 1:
        raise ecot.InputError(f"repeats must be a whole number of at least 1; got {repeats!r}.")
    if repeats == 1:
        return builder
    once = {key: value for key, value in builder.configuration.items() if key not in ("repeats", "tester")}
    runs = [builder.replace(configuration=once)] * repeats
    whole = ecot.procedure(runs=runs, yields="e-values", level=0.5, name=builder.name)(_mean)
    remark = "Repeats buy stability between seeds, and not power: more rows must stand out than for one run."
    resolved: ecot.Builder = task.resolve(whole)
    return resolved.replace(configuration=builder.configuration, remarks=(remark,))


@ecot.composition()
def e_average(task: ecot.Task, *, candidates: Candidates | None = None, learner: Any = None) -> ecot.Builder:
    """Average the e-values of several methods, by default ecot-bi and fullnd.

    `candidates` and `learner` are as for ecot-as.
    """
    asked = _DEFAULT if candidates is None else candidates
    runs, left_out = gather(task, asked, symmetries=None, optional=candidates is None, learner=learner, most_fits=50)
    return ecot.procedure(runs=runs, yields="e-values", level=0.5)(_mean).replace(left_out=left_out)
