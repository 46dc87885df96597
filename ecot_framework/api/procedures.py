"""A procedure's evidence: what its function makes of the results of other methods."""

import functools
import types
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.result import Result, at_level, holds_at_any_level
from ecot_framework.calibration.evidence import ForATester
from ecot_framework.data.order.anonymous import Stream
from ecot_framework.errors import InputError, PluginError, blamed
from ecot_framework.numerics.arrays import Array, unsorted
from ecot_framework.numerics.levels import bh_floats, checked_e_values, checked_p_values
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.planning.rates import any_level
from ecot_framework.registry.entries import EvidenceKind
from ecot_framework.scoring.builder import Procedure


@attrs.frozen(eq=False)
class Runs:
    """What the step `calibrate` gives for a procedure: the `results` of its runs. `seed` is as in `Calibrated`."""

    results: tuple[Result, ...]
    seed: tuple[int, int]

    def hold_at_any_level(self, procedure: Procedure) -> bool:
        """Whether the procedure can combine them at another level with no new fit."""
        return all(map(holds_at_any_level, self.results)) and not procedure.uses_alpha


@attrs.frozen(eq=False, kw_only=True, slots=False)
class CombinedEvidence(ForATester):
    """The p-values or the e-values that a procedure has made. A tester reads it as it does `Evidence`.

    Attributes:
        alpha: The level of the test.
        p_values: The p-values. With e-values they are the inverses, which are valid only if each e-value is.
        e_values: The e-values, if that is what the procedure yields.
        procedure: The procedure.
        runs: The results that it has combined.
        yields: The kind of evidence that it declares.
        seed: The seed of its function.
        notes: What the tester has reported.
        is_merged: Whether the p-values are raised to the `merged_p_values`, which makes each one valid.
    """

    alpha: float
    p_values: Array
    e_values: Array | None
    procedure: Procedure
    runs: tuple[Result, ...]
    yields: EvidenceKind
    seed: int
    notes: dict[str, Any] = attrs.field(factory=dict)
    is_merged: bool = False
    order = slice(None)

    __setstate__ = with_defaults

    @property
    def null_proportion(self) -> Array:
        """1 for every row: any estimate of the share of nulls is in the values already."""
        return np.ones(len(self.p_values))

    @property
    def n_calibration(self) -> int:
        """The most calibration rows that any run has."""
        return max(run.plan.n_calibration for run in self.runs)

    @property
    def merged_p_values(self) -> Array:
        """Twice the mean of the runs' p-values, which is a p-value under any dependence (Rueschendorf)."""
        return np.asarray(np.minimum(2 * np.mean([run.p_values for run in self.runs], axis=0), 1.0))

    @functools.cached_property
    def ignores_level(self) -> bool:
        """Whether the function gives the same p-values when it is shown nothing that depends on the level."""
        if self.e_values is not None:
            return False
        shown = list(map(_without_the_level, self.runs))
        try:
            again = self.procedure.function(shown, Stream.BUILDER.of(self.seed), **self.procedure.options)
        except Exception:  # It has just run on whole results, so it has missed something that was not shown.
            return False
        return bool(np.array_equal(again, self.p_values))

    def bh(self) -> Array:
        """Return the mask of BH's rejections."""
        return bh_floats(self.p_values, self.alpha)

    def _side_of_test_rows(self, name: str) -> Array:
        return self.runs[0].side(name)

    def auxiliary(self, name: str) -> Array:
        """Refuse, since the runs have no score in common."""
        raise InputError(
            f"The auxiliary rows {name!r} cannot be scored: {self.procedure.label} combines runs, each with a score of "
            "its own. Run one method by itself."
        )

    def uniforms(self, rng: np.random.Generator) -> Array:
        """Return a uniform number from `rng` for each test row. A row gets the same one in any order of the rows."""
        first = self.runs[0]
        return unsorted(rng.random(len(self.p_values)), np.lexsort([first.scores, first.p_values, self.p_values]))

    def at(self, alpha: float | Fraction) -> "CombinedEvidence":
        """Return the evidence at another level, with no new fit."""
        inner_level = any_level(alpha) * self.procedure.level
        runs = [at_level(run, inner_level) for run in self.runs]
        return combine(self.procedure, runs, self.yields, float(alpha), self.seed, is_merged=self.is_merged)


def _without_the_level(run: Result) -> types.SimpleNamespace:
    """Those figures of a run that are the same at every level. A choice among scores is made at the level."""
    has_chosen = run.selected is not None or bool(run.plan.runs)
    if has_chosen and run.q_values is None:
        return types.SimpleNamespace()
    return types.SimpleNamespace(
        p_values=run.p_values, scores=run.scores, ranks=run.ranks, groups=run.groups, side=run.side
    )


class _WithoutSomeFigures:
    """Stands for a run whose p-values or e-values are not proved, so that no procedure builds on them."""

    def __init__(self, run: Result) -> None:
        self._run = run

    def __getattr__(self, name: str) -> Any:
        plan = self._run.plan
        if name == "p_values" and plan.figures.why_no_p_values:
            raise InputError(f"A procedure cannot use the p-values of {plan.method}. {plan.figures.why_no_p_values}")
        if name == "e_values" and plan.figures.e_values == "none":
            raise InputError(f"A procedure cannot use e-values of {plan.method}, since none are proved for it.")
        return getattr(self._run, name)


def _as_shown(run: Result) -> Any:
    figures = run.plan.figures
    return _WithoutSomeFigures(run) if figures.why_no_p_values or figures.e_values == "none" else run


def combine(
    procedure: Procedure,
    runs: Sequence[Result],
    yields: EvidenceKind,
    alpha: float,
    seed: int,
    *,
    is_merged: bool = False,
) -> CombinedEvidence:
    """Call a procedure's function on the results of its runs, and check that it returns what it declares."""
    with blamed(procedure.label):
        output = procedure.function(list(map(_as_shown, runs)), Stream.BUILDER.of(seed), **procedure.options)
    are_e_values, n_test = yields.values == "e-values", len(runs[0].rejected)
    try:
        values = checked_e_values(output) if are_e_values else checked_p_values(output)
    except InputError as error:
        raise PluginError(f"{procedure.label} returned bad {yields.values}. {error}") from None
    if len(values) != n_test:
        raise PluginError(f"{procedure.label} gave {len(values)} {yields.values} for {n_test} test rows.")
    evidence = CombinedEvidence(
        alpha=alpha,
        # By Markov's inequality, the inverse of an e-value is a p-value.
        p_values=1 / np.maximum(values, 1.0) if are_e_values else values.astype(np.float64),
        e_values=values if are_e_values else None,
        procedure=procedure,
        runs=tuple(runs),
        yields=yields,
        seed=seed,
        is_merged=is_merged,
    )
    if is_merged:
        return attrs.evolve(evidence, p_values=np.maximum(evidence.p_values, evidence.merged_p_values))
    return evidence
