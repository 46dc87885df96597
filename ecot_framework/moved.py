"""Keep what version 0.1 pickled readable. A pickle names the module and the fields of each class in it."""

import importlib
import sys
import types
from functools import partial
from typing import Any

import attrs

_PACKAGE = __name__.rpartition(".")[0]
# For each old module: the modules that now hold its names, each with those names. "Old=New" marks a new name.
_MOVED = {
    "arrays": {"numerics.arrays": "stack take"},
    "builders": {"scoring.builder": "Builder", "scoring.declaring": "composition score"},
    "compute": {"numerics.compute": "compiled threaded"},
    "configure": {"planning.options": "method _with_parameters"},
    "decision": {"api.findings": "Decision=Finisher"},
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
        "registry.entries": "Calibrator Modifier Tester _no_objection",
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
}


def _find(old: str, wanted: str) -> Any:
    for new, names in _MOVED[old].items():
        for name in names.split():
            if name.partition("=")[0] == wanted:
                return getattr(importlib.import_module(f"{_PACKAGE}.{new}"), name.rpartition("=")[2])
    raise AttributeError(f"module '{_PACKAGE}.{old}' has no attribute {wanted!r}")


def fill_defaults(record: Any, state: dict[str, Any]) -> None:
    """The `__setstate__` of a record that has gained fields: those that an earlier pickle lacks get their defaults."""
    for field in attrs.fields(type(record)):
        default = field.default.factory() if isinstance(field.default, attrs.Factory) else field.default  # type: ignore[arg-type]
        vars(record)[field.name] = state.get(field.name, default)


def install() -> None:
    """Let each old module be imported. It loads nothing until one of its names is asked for."""
    for old in _MOVED:
        module = sys.modules.setdefault(f"{_PACKAGE}.{old}", types.ModuleType(f"{_PACKAGE}.{old}"))
        vars(module).setdefault("__path__", [])
        vars(module)["__getattr__"] = partial(_find, old)
