"""The names and the pickles of earlier releases, in today's terms. No test of today runs any of this.

A pickle names the module and the fields of each class in it. Importing this module lets each earlier name be found: as
today's class if that has only moved, and otherwise as a stand-in that is defined here.
"""

import functools
import importlib
import sys
import types
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.fixed_score import table_to_matrix
from ecot_framework.api.procedures import combine
from ecot_framework.api.result import Result, at_level
from ecot_framework.calibration import kinds
from ecot_framework.calibration.evidence import NullShares, evidence_from
from ecot_framework.calibration.joint_score import joint_scores_of
from ecot_framework.calibration.ranks import Groups, RankQuery, Ranks
from ecot_framework.data.inputs import read_later_rows
from ecot_framework.data.schema.categories import Categories
from ecot_framework.data.schema.column_types import ColumnTypes
from ecot_framework.data.schema.matrices import MatrixSchema
from ecot_framework.data.schema.objects import ObjectSchema
from ecot_framework.data.schema.precision import Rounding, narrowed
from ecot_framework.data.schema.tables import TableSchema
from ecot_framework.data.schema.text import TextSchema
from ecot_framework.data.schema.times import Times
from ecot_framework.data.schema.vectors import with_known_lengths
from ecot_framework.numerics.levels import exact
from ecot_framework.planning.plan import Plan
from ecot_framework.registry.entries import EvidenceKind
from ecot_framework.registry.plugins import catalogue

# Their names in version 0.1.
Answer, Question, Shares = Ranks, RankQuery, NullShares


# --- Names that have moved ---

_PACKAGE = __name__.rpartition(".")[0]
# For each earlier module: the modules that now hold its names, each with those names. "Old=New" marks a new name,
# and "*" stands for all names.
_MOVED = {
    "arrays": {"numerics.arrays": "stack take"},
    "builders": {"scoring.builder": "Builder", "scoring.declaring": "composition score"},
    "compute": {"numerics.compiling": "compiled", "numerics.compute": "threaded"},
    "configure": {"planning.options": "method _with_parameters"},
    "decision": {"compatibility": "Decision=_Finisher"},
    "estimator": {"api.estimator": "ConformalDetector _Kept _restored"},
    "fitting": {"scoring.fitting": "Fitted"},
    "learning": {
        "api.learners": "fit_classifier fit_detector is_supervised leave_one_out make_learner",
        "scoring.learners.models": "_Model _constant",
    },
    "levels": {"numerics.levels": "bh"},
    "localized": {"scoring.localized": "Localized RankRatio Summed"},
    "plan": {"planning.plan": "Guarantee Plan", "planning.planner": "explain"},
    "planner": {"planning.task": "Task"},
    "problem": {"calibration.problem": "Problem"},
    "procedure": {"api.from_rows": "conformal_test", "api.from_scores": "from_scores"},
    "records": {
        "registry.entries": "Calibrator Modifier Tester",
        "scoring.validity": "_no_objection=no_objection",
        "scoring.builder": "NullProportion",
        "scoring.learners.models": "Learner",
        "data.draws": "Dataset Draw",
    },
    "registry": {"registry.plugins": "methods register"},
    "result": {"api.result": "Result"},
    "scores": {},
    "scores.evidence": {"calibration.evidence": "Evidence Shares=NullShares"},
    "scores.measures": {"calibration.ranks": "Answer=Ranks Level Question=RankQuery Scores Weights"},
    "scores.per_row": {"calibration.per_row": "RowScore RowScores"},
    "scores.ratio": {"calibration.rank_ratio": "RatioScores"},
    "scores.shared": {"calibration.one_score": "SharedScores"},
    "sharing": {"numerics.reuse": "shared"},
    "testers": {"decision.testers": "_bh _conditional"},
    "testing": {"audit": "check parametrize_with_checks"},
    "testing.findings": {"audit.findings": "Audit Finding"},
    "views": {"symmetry.views": "View"},
    # These are from version 0.2.
    "api.findings": {"compatibility": "Finisher=_Finisher"},
    "api.procedures": {"compatibility": "Combined=_Fields"},
    "calibration.calibrated": {"compatibility": "Calibrated=_Fields"},
    # The audit's former scenarios. The module still exists, so it must be imported before these names are added.
    kinds.__name__.removeprefix(f"{_PACKAGE}."): {
        "compatibility": "_one_score=_Fields _in_blocks=_Fields _discordant=_Fields _adapting=_Fields"
    },
    "scoring.builder": {"compatibility": "Declaration=_Fields Choices=_Fields Derived=_Fields"},
    # These are from the release that brought the monitor.
    "registry.entries": {"scoring.validity": "_no_objection=no_objection"},
    "api.fixed_score": {"api.fixed_score": "_as_it_is=as_it_is"},
    "numerics.compute": {"numerics.compiling": "compiled"},
    "data.fixed_encoding": {"compatibility": "_OfTables _flattened"},
    "data.stream_rows": {
        "compatibility": "_Numbers _Tables _read_texts _read_objects",
        "data.schema.scores": "ScoreReader",
    },
    "data.side_arguments": {"data.side_data.arguments": "*"},
    "data.side_values": {"data.side_data.values": "*"},
    **{
        f"data.{module}": {f"data.{folder}.{module}": "*"}
        for folder, modules in {
            "order": "anonymous embedding",
            "schema": "categories containers encoding ngrams precision scores spelling vectors",
            "side_data": "clusters labels side subsets",
        }.items()
        for module in modules.split()
    },
}


class _Fields:
    """Stands for a class or a function that is gone, and keeps the fields that a pickle gives it."""


def _find(old_module: str, wanted: str) -> Any:
    for new_module, names in _MOVED[old_module].items():
        for name in [wanted] if names == "*" and not wanted.startswith("__") else names.split():
            old_name, new_name = name.partition("=")[0], name.rpartition("=")[2]
            if old_name == wanted:
                return getattr(importlib.import_module(f"{_PACKAGE}.{new_module}"), new_name)
    raise AttributeError(f"module '{_PACKAGE}.{old_module}' has no attribute {wanted!r}")


def _add_moved_names() -> None:
    """Let each earlier module be imported. It loads nothing until one of its names is asked for."""
    for old_module in _MOVED:
        full_name = f"{_PACKAGE}.{old_module}"
        if full_name not in sys.modules:
            sys.modules[full_name] = types.ModuleType(full_name)
            vars(sys.modules[full_name])["__path__"] = []
        vars(sys.modules[full_name])["__getattr__"] = functools.partial(_find, old_module)


def stored_plan(fields: Mapping[str, Any]) -> Plan:
    """The plan with the fields that a study of any release has stored."""
    plan = Plan.__new__(Plan)
    plan.__setstate__(fields)
    return plan


# --- Result, which kept its scores in a Finisher ---


@attrs.frozen(eq=False)
class _StoredEvidence:
    """Stands for the evidence of an earlier result, which kept only the `calibrated` scores or runs behind it."""

    calibrated: Any
    kind: EvidenceKind
    alpha: float

    @property
    def order(self) -> Any:
        return self.calibrated.back

    @property
    def e_values(self) -> Any:
        return self.at(self.alpha).e_values

    def at(self, alpha: float | Fraction) -> Any:
        stored = self.calibrated
        if hasattr(stored, "runs"):
            runs = [at_level(_result_of_run(run), exact(alpha) * stored.builder.level) for run in stored.runs]
            return combine(stored.builder, runs, stored.yields, float(alpha), stored.seed)
        evidence = evidence_from(
            stored.scores, exact(alpha), self.kind, shares=stored.shares, weights=stored.weights, groups=stored.groups
        )
        return attrs.evolve(evidence, order=stored.back)


class _Finisher:
    """Stands for what an earlier result kept so as to test again at another level."""

    def fields_of_result(self, plan: Plan) -> dict[str, Any]:
        return _from_finisher(self, plan)


def _from_finisher(finisher: Any, plan: Plan) -> dict[str, Any]:
    """The fields of a result that now hold what its finisher did."""
    if hasattr(finisher, "calibrated"):
        calibrated, kind = finisher.calibrated, finisher.kind
    else:  # In version 0.1 the finisher held the scores itself.
        calibrated, kind = finisher, catalogue().get("evidence kind", finisher.tester.needs)
        vars(calibrated).update(groups=None, digest=0, is_null=slice(None), details=finisher.fields.get("details", {}))
    if hasattr(calibrated, "runs"):
        joint = calibrated.joint
        if calibrated.yields.values != "e-values":
            plan = attrs.evolve(plan, figures=attrs.evolve(plan.figures, e_values="from the findings"))
    else:
        joint = next(iter(joint_scores_of(calibrated.scores, calibrated.is_null, calibrated.back)), None)
    groups = calibrated.groups
    return {
        "plan": plan,
        "_evidence": _StoredEvidence(calibrated, kind, plan.alpha),
        "_tester": finisher.tester,
        "_seed": (finisher.seed, calibrated.digest),
        "_notes": getattr(calibrated, "details", {}),
        "_joint": joint,
        "_groups": Groups(groups.calibration, groups.test[calibrated.back]) if groups else None,
    }


def _result_of_run(finisher: Any) -> Result:
    """A result with no findings yet, from which `at_level` makes those of a run of an earlier procedure."""
    fields = {name.lstrip("_"): value for name, value in _from_finisher(finisher, finisher.plan).items()}
    return Result(rejected=np.zeros(0, bool), p_values=np.zeros(0), **fields, **finisher.labels)


# --- Monitor, which had readers of its own ---


class _Numbers:
    """Stands for the reader of matrices and images."""

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        fields = {name: state[name] for name in ("shape", "dtype", "narrow")}
        self.schema = MatrixSchema(**fields, stays_sparse=state["are_sparse"])

    def __call__(self, given: Any) -> Any:
        return read_later_rows(self.schema, given)

    def __reduce__(self) -> Any:
        return functools.partial, (read_later_rows, self.schema)


class _Tables(_Numbers):
    """Stands for the reader of tables, which knew each column's kind and handed categories on as objects."""

    schema: Any

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        template, kinds = state["template"], list(state["kinds"].items())
        others: dict[int, Categories | Times] = {}
        for position, (name, kind) in enumerate(kinds):
            zone = getattr(template[name].dtype, "tz", None)
            if kind in ("date", "duration"):
                others[position] = Times(name, kind, None, set(), zone)
            elif kind == "text":
                others[position] = Categories({}, object)
        numeric = [position for position, (_, kind) in enumerate(kinds) if kind == "number"]
        narrow = (state["narrow"].get(kinds[position][0]) for position in numeric)
        types = ColumnTypes(
            names=list(template.columns),
            others=others,
            numeric=numeric,
            as_floats=range(len(numeric)),
            narrow={},
            roundings={k: Rounding(functools.partial(narrowed, dtype=dtype)) for k, dtype in enumerate(narrow)},
            is_for_later_rows=True,
        )
        self.schema = TableSchema(template[:0], {}, types)


_read_texts = functools.partial(read_later_rows, TextSchema())
_read_objects = functools.partial(read_later_rows, ObjectSchema())


def _flattened(rows: Any) -> Any:
    return rows if rows.ndim == 2 else rows.reshape(len(rows), -1).astype(np.float64)


@attrs.frozen(eq=False)
class _OfTables:
    lengths: Mapping[Any, int]
    encoder: Any

    def __call__(self, frame: Any) -> Any:
        return table_to_matrix(self.encoder, with_known_lengths(frame, self.lengths))


_add_moved_names()
