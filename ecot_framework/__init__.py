"""Design, check and compare conformal multiple tests with finite-sample control of the false discovery rate."""

import importlib
from typing import TYPE_CHECKING, Any

from ecot_framework.arrays import Array, Rows, stack, take
from ecot_framework.builders import Builder, ScoreFunction, composition, score
from ecot_framework.compute import compiled, threaded
from ecot_framework.configure import method
from ecot_framework.errors import EcotError, EcotWarning, InputError, PluginError
from ecot_framework.fitting import Fitted
from ecot_framework.hooks import hookimpl
from ecot_framework.learning import fit_classifier, fit_detector, is_supervised, is_trained, leave_one_out, make_learner
from ecot_framework.levels import bh
from ecot_framework.localized import Localized, RankRatio, Summed
from ecot_framework.plan import Plan, explain
from ecot_framework.planner import Task
from ecot_framework.problem import Problem
from ecot_framework.procedure import conformal_test, from_scores
from ecot_framework.records import Calibrator, Dataset, Draw, Learner, Modifier, NullProportion, Tester
from ecot_framework.registry import methods, register
from ecot_framework.result import Result
from ecot_framework.scores.evidence import Evidence, Shares
from ecot_framework.scores.measures import Answer, Level, Question, Scores
from ecot_framework.scores.per_row import RowScore, RowScores
from ecot_framework.scores.shared import SharedScores
from ecot_framework.sharing import shared
from ecot_framework.version import __version__
from ecot_framework.views import View

if TYPE_CHECKING:
    from ecot_framework.estimator import ConformalDetector
    from ecot_framework.harness.comparison import Comparison, compare
    from ecot_framework.testing import check, parametrize_with_checks

# These need scikit-learn or pandas, or are seldom used, so they load when they are first named.
_LAZY = {
    "ConformalDetector": "estimator",
    "Comparison": "harness.comparison",
    "compare": "harness.comparison",
    "check": "testing",
    "parametrize_with_checks": "testing",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


__all__ = [
    "Answer", "Array", "Builder", "Calibrator", "Comparison", "ConformalDetector", "Dataset", "Draw", "EcotError",
    "EcotWarning", "Evidence", "Fitted", "InputError", "Learner", "Level", "Localized", "Modifier", "NullProportion",
    "Plan", "PluginError", "Problem", "Question", "RankRatio", "Result", "RowScore", "RowScores", "Rows",
    "ScoreFunction", "Scores", "SharedScores", "Shares", "Summed", "Task", "Tester", "View", "__version__", "bh",
    "check", "compare", "compiled", "composition", "conformal_test", "explain", "fit_classifier", "fit_detector",
    "from_scores", "hookimpl", "is_supervised", "is_trained",
    "leave_one_out", "make_learner", "method", "methods",
    "parametrize_with_checks", "register", "score", "shared", "stack", "take", "threaded",
]  # fmt: skip
