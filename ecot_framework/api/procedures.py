"""Run a procedure: test the rows with each of its methods, and combine their results into evidence."""

import types
import warnings
from collections.abc import Callable, Sequence
from fractions import Fraction

import attrs
import numpy as np

from ecot_framework.api.findings import Finisher
from ecot_framework.api.result import Result
from ecot_framework.calibration.calibrated import Calibrated, calibrate
from ecot_framework.calibration.evidence import GivenEvidence
from ecot_framework.calibration.joint_score import JointScore, Rankings
from ecot_framework.calibration.ranks import Groups
from ecot_framework.data.anonymous import Stream
from ecot_framework.data.inputs import Data
from ecot_framework.errors import EcotWarning, InputError, PluginError, blamed, collecting
from ecot_framework.moved import fill_defaults
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import checked_e_values, checked_p_values, exact
from ecot_framework.planning.planner import Steps
from ecot_framework.registry.entries import EvidenceKind
from ecot_framework.scoring.builder import Builder


def combine(builder: Builder, results: Sequence[Result], kind: EvidenceKind, alpha: float, seed: int) -> GivenEvidence:
    """Call a procedure's function, and check that it returns what it declares."""
    with blamed(builder.label):
        output = builder.function(list(results), Stream.BUILDER.of(seed), **builder.options)
    try:
        values = checked_e_values(output) if kind.values == "e-values" else checked_p_values(output)
    except InputError as error:
        raise PluginError(f"{builder.label} returned bad {kind.values}. {error}") from None
    if len(values) != len(results[0].rejected):
        raise PluginError(f"{builder.label} gave {len(values)} {kind.values} for {len(results[0].rejected)} test rows.")
    if kind.values == "e-values":
        # By Markov's inequality, the inverse of an e-value is a p-value.
        return GivenEvidence(float(alpha), 1 / np.maximum(values, 1.0), values)
    return GivenEvidence(float(alpha), values.astype(np.float64))


def _without_the_level(result: Result) -> types.SimpleNamespace:
    """Those figures of a run that are the same at every level. A choice among scores is made at the level."""
    has_chosen = result.selected is not None or bool(result.plan.runs)
    if has_chosen and result.q_values is None:
        return types.SimpleNamespace()
    return types.SimpleNamespace(
        p_values=result.p_values, scores=result.scores, ranks=result.ranks, groups=result.groups
    )


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Combined:
    """The fitted runs of a procedure. It stands where the `Calibrated` scores of a single method do."""

    builder: Builder
    yields: EvidenceKind
    runs: tuple[Callable[[float | Fraction], Result], ...]
    seed: int
    digest: int
    reusable: bool
    groups: Groups | None
    joint: JointScore | None
    back: Array | slice = slice(None)
    rankings: Rankings | None = None
    __setstate__ = fill_defaults
    shares = weights = None
    details = property(lambda self: {})

    def evidence(self, calibrator: str, alpha: float | Fraction, kind: EvidenceKind, n_test: int) -> GivenEvidence:
        """The combined evidence at a level."""
        inner = exact(alpha) * self.builder.declaration.level
        # That a run alone would find too little at the inner level is no news to the user.
        with warnings.catch_warnings(), collecting():
            warnings.filterwarnings("ignore", "No row can be reported|Too few nulls", EcotWarning)
            results = [run(inner) for run in self.runs]
        evidence = combine(self.builder, results, self.yields, float(alpha), self.seed)
        if evidence.e_values is None:
            return attrs.evolve(evidence, ignores_level=self._ignores_level(results, evidence))
        # Twice the mean of p-values is a p-value under any dependence (Rueschendorf).
        twice_the_mean = 2 * np.mean([result.p_values for result in results], axis=0)
        return attrs.evolve(evidence, merged_p_values=np.minimum(twice_the_mean, 1.0))

    def _ignores_level(self, results: Sequence[Result], evidence: GivenEvidence) -> bool:
        """Whether the function gives the same p-values when it is shown nothing that depends on the level."""
        shown = list(map(_without_the_level, results))
        try:
            again = self.builder.function(shown, Stream.BUILDER.of(self.seed), **self.builder.options)
        except Exception:  # It has just run on whole results, so it has missed something that was not shown.
            return False
        return bool(np.array_equal(again, evidence.p_values))


def _joint_of(run: Steps, fitted: Calibrated | Combined) -> JointScore | None:
    """A procedure's bounds come through its first run that supports them and has one score for all rows."""
    if run.plan.figures.why_no_bounds:
        return None
    return fitted.joint and attrs.evolve(fitted.joint, name=fitted.joint.name or run.plan.method)


def fit_steps(steps: Steps, data: Data, seed: int) -> Calibrated | Combined:
    """Fit a method's scores or, for a procedure, those of each of its runs from a seed of its own."""
    if steps.yields is None:
        return calibrate(steps, data, seed)
    seeds = Stream.RUNS.of(seed).integers(2**63, size=len(steps.runs)).tolist()
    fitted = [fit_steps(run, data, own) for run, own in zip(steps.runs, seeds, strict=True)]
    first = fitted[0]
    return Combined(
        builder=steps.task.builder,
        yields=steps.yields,
        runs=tuple(
            Finisher.of(*each, group_names=data.side.group_names)
            for each in zip(steps.runs, fitted, seeds, strict=True)
        ),
        seed=seed,
        joint=next(filter(None, map(_joint_of, steps.runs, fitted)), None),
        groups=first.groups and Groups(first.groups.calibration, first.groups.test[first.back]),
        rankings=next(filter(None, (run.rankings for run in fitted)), None),
        digest=sum(own.digest for own in fitted),
        reusable=all(own.reusable for own in fitted) and not steps.task.builder.uses_alpha,
    )
