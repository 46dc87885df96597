"""The bound that a plan promises. It is alpha, unless an assumption, a calibrator or the tester declares another."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from ecot_framework.errors import InputError, PluginError, blamed
from ecot_framework.planning.plan import Bound, Plan
from ecot_framework.registry.entries import FDR, USUAL_GUARANTEE, Assumption, Calibrator, ErrorRate, Tester
from ecot_framework.scoring.parameters import keyword_options, parameters_of

_NUMBER = r"\d*\.?\d+"
# "... <= 2 alpha + 0.01", at the end of a sentence or before words that only say when it holds.
_IN_WORDS = re.compile(
    rf"(?:<=|\u2264|at most)\s*(?P<factor>{_NUMBER}|twice)?\s*(?:[*x\u00d7\u00b7]|times)?\s*(?:alpha|\u03b1)"
    rf"(?:\s*\+\s*(?P<excess>{_NUMBER}))?"
    r"(?=\s*(?:$|[,;]|\.(?!\d))|\s+(?:in|for|if|under|when|given|with|on)\b)"
)


def _declared_by(entry: Assumption | Calibrator, task: Any) -> Bound:
    with blamed(f"The bound of {entry.name}"):
        return Bound(factor=float(entry.factor), excess=float(entry.excess(task)))


def _of_an_assumption(assumption: Assumption, task: Any, rate: ErrorRate) -> Bound:
    """Its `factor` and `excess`, or failing those the numbers that its `guarantee` has in words."""
    bound, text = _declared_by(assumption, task), assumption.guarantee
    if text == USUAL_GUARANTEE:
        return bound
    if not rate.is_fdr and re.match(rf"(?i)(the )?{FDR.abbreviation}\b", text):
        raise InputError(
            f'The assumption {assumption.name} gives only "{text}", which says nothing of the error rate {rate.label}. '
            "Control the FDR, or use another method."
        )
    if not bound.is_alpha:
        return attrs.evolve(bound, words=text)
    match = _IN_WORDS.search(text)
    if match is None:
        return Bound(factor=None, words=text)
    factor = 2.0 if match["factor"] == "twice" else float(match["factor"] or 1)
    return Bound(factor=factor, excess=float(match["excess"] or 0), words=text)


def _one_after_another(first: Bound, second: Bound) -> Bound:
    """The bound when each of two causes inflates what the other gives."""
    words = "; ".join(dict.fromkeys(filter(None, [first.words, second.words])))
    if first.factor is None or second.factor is None:
        return Bound(factor=None, words=words)
    # The excesses are scaled by both factors, since it is not known which cause acts first.
    excess = first.excess * max(second.factor, 1) + second.excess * max(first.factor, 1)
    return Bound(factor=first.factor * second.factor, excess=excess, words=words)


def _widest(bounds: Sequence[Bound]) -> Bound:
    words = "; ".join(dict.fromkeys(filter(None, (bound.words for bound in bounds))))
    factors = [bound.factor for bound in bounds if bound.factor is not None]
    if len(factors) < len(bounds):
        return Bound(factor=None, words=words)
    return Bound(factor=max(factors), excess=max(bound.excess for bound in bounds), words=words)


def of_a_score(task: Any, rate: ErrorRate, calibrators: Sequence[Calibrator], assumed: Iterable[Assumption]) -> Bound:
    """The bound of a score that runs through these calibrators: its own, and those of its parts."""
    bound = _widest([_declared_by(calibrator, task) for calibrator in calibrators])
    for assumption in assumed:
        bound = _one_after_another(bound, _of_an_assumption(assumption, task, rate))
    return bound


def of_a_procedure(task: Any, rate: ErrorRate, runs: Sequence[Plan], assumed: Iterable[Assumption]) -> Bound:
    """The bound of a procedure, which is no better than that of any run. `assumed` are its own assumptions."""
    bound = _widest([run.bound_rule for run in runs])
    if bound.excess or bound.factor is None or bound.factor < 1:
        # A run's e-values already allow for its factor, so to keep a factor above 1 is on the safe side.
        is_known = bound.factor is not None and not bound.excess
        bound = Bound() if is_known else Bound(factor=None, words="No bound is known: its runs' bounds are not alpha")
    for assumption in assumed:
        bound = _one_after_another(bound, _of_an_assumption(assumption, task, rate))
    return bound


def after_a_tester(bound: Bound, task: Any, rate: ErrorRate, tester: Tester, assumed: Iterable[Assumption]) -> Bound:
    """The bound once a tester has followed a method that has `bound`. `assumed` are the tester's own assumptions."""
    excess = tester.excess
    with blamed(f"The bound of {tester.name}"):
        if callable(excess):
            parameters = parameters_of(tester.run)
            defaults = {name: each.default for name, each in parameters.items() if each.default is not each.empty}
            options = {**defaults, **tester.options}
            excess = excess(task, **{name: options[name] for name in keyword_options(excess, 1) if name in options})
        own = Bound(factor=float(tester.factor), excess=float(excess))
    if not (0 < float(tester.factor) < math.inf and 0 <= own.excess < math.inf):
        raise PluginError(
            f"The tester {tester.name} needs a finite factor above 0 and a finite excess of at least 0; got "
            f"{own.factor:g} and {own.excess:g}."
        )
    bound = bound if own.is_alpha else _one_after_another(bound, own)
    for assumption in assumed:
        bound = _one_after_another(bound, _of_an_assumption(assumption, task, rate))
    return bound
