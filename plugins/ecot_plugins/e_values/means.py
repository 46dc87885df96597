"""The mean e-value over splits and seeds (Bashari et al.), or over methods.

Each run sets its threshold at half of the test's level. At the full level its e-values only just pass, so the mean
would fail wherever a single run disagrees.
"""

from numbers import Integral
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.selection import Candidates, gather

_DEFAULT = ["ecot-bi", "fullnd"]
# The options that stay with the repeated method as a whole, and are not given to each run.
_OF_THE_WHOLE = ("repeats", "tester", "error_rate")


def _mean(results: list[ecot.Result], rng: np.random.Generator) -> ecot.Array:
    """A mean of e-values is an e-value."""
    return np.asarray(np.mean([result.e_values for result in results], axis=0))  # type: ignore[arg-type]


def _twice_the_mean(results: list[ecot.Result], rng: np.random.Generator) -> ecot.Array:
    """Twice the mean of p-values is a p-value, whatever their dependence (Rueschendorf)."""
    return np.asarray(np.minimum(2 * np.mean([result.p_values for result in results], axis=0), 1.0))


def _averaged(task: ecot.Task, runs: list[ecot.Builder], name: str | None = None) -> ecot.Builder:
    """The procedure that averages the runs. Their e-values are cut to suit the FDR, so other rates take p-values."""
    if task.error_rate.is_fdr:
        return ecot.procedure(runs=runs, yields="e-values-by-row", level=0.5, name=name)(_mean)
    return ecot.procedure(runs=runs, yields="p-values", level=0.5, name=name)(_twice_the_mean)


def repeated(builder: ecot.Builder, task: ecot.Task, *, repeats: int) -> ecot.Builder:
    """The method, run so many times. One repeat is the method itself."""
    if not isinstance(repeats, Integral) or isinstance(repeats, bool) or repeats < 1:
        raise ecot.InputError(f"repeats must be a whole number of at least 1; got {repeats!r}.")
    if repeats == 1:
        return builder
    once = {key: value for key, value in builder.configuration.items() if key not in _OF_THE_WHOLE}
    runs = [builder.replace(configuration=once)] * repeats
    whole = _averaged(task, runs, builder.name)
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
    return _averaged(task, runs).replace(left_out=left_out)
