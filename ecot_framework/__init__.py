"""Design, check and compare conformal multiple tests with finite-sample control of the false discovery rate."""

import importlib
from typing import TYPE_CHECKING, Any

from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.from_scores import from_scores
from ecot_framework.api.learners import (
    fit_classifier,
    fit_detector,
    fit_regressor,
    is_supervised,
    is_trained,
    leave_one_out,
    make_learner,
)
from ecot_framework.api.result import Result
from ecot_framework.api.selecting import conformal_select
from ecot_framework.calibration.evidence import Evidence, NullShares
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.per_row import RowScore, RowScores
from ecot_framework.calibration.problem import Problem
from ecot_framework.calibration.ranks import Level, RankQuery, Ranks, Scores, SwappableScores
from ecot_framework.compatibility import Answer, Question, Shares
from ecot_framework.data.draws import Dataset, Draw
from ecot_framework.data.order.anonymous import row_codes
from ecot_framework.decision.bounds import nulls_in_each_top
from ecot_framework.errors import EcotError, EcotWarning, InputError, NoSideData, PluginError, warn
from ecot_framework.numerics.arrays import Array, Rows, ScoreFunction, stack, take
from ecot_framework.numerics.compiling import compiled
from ecot_framework.numerics.compute import one_blas_thread, threaded
from ecot_framework.numerics.levels import bh, e_bh
from ecot_framework.numerics.reuse import shared
from ecot_framework.planning.options import method
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import explain
from ecot_framework.planning.rates import error_rate, tester
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Assumption, Calibrator, ErrorRate, EvidenceKind, Metric, Modifier, Tester
from ecot_framework.registry.hooks import hookimpl
from ecot_framework.registry.plugins import methods, register
from ecot_framework.registry.stream_entries import Bet, OnlineRule
from ecot_framework.scoring.builder import Builder, NullProportion, ScoreBuilder
from ecot_framework.scoring.declaring import composition, procedure, score
from ecot_framework.scoring.fitting import Explained, Fitted
from ecot_framework.scoring.learners.models import Learner
from ecot_framework.scoring.localized import Localized, RankRatio, Summed
from ecot_framework.scoring.validity import Validity
from ecot_framework.symmetry.declarations import Symmetry
from ecot_framework.symmetry.views import View
from ecot_framework.version import __version__

if TYPE_CHECKING:
    from ecot_framework.api.estimator import ConformalDetector
    from ecot_framework.api.monitor import Monitor
    from ecot_framework.audit import check, parametrize_with_checks
    from ecot_framework.benchmarking.pairing import benchmark
    from ecot_framework.harness.comparison import Comparison, compare, load_comparison

# These need scikit-learn, or are seldom used, so they load when they are first named.
_LAZY = {
    "ConformalDetector": "api.estimator",
    "Monitor": "api.monitor",
    "Comparison": "harness.comparison",
    "compare": "harness.comparison",
    "load_comparison": "harness.comparison",
    "benchmark": "benchmarking.pairing",
    "check": "audit",
    "parametrize_with_checks": "audit",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        """The public names, loaded or not, so that tab completion shows just those."""
        return list(__all__)


__all__ = [
    "Answer",
    "Array",
    "Assumption",
    "Bet",
    "Builder",
    "Calibrator",
    "Comparison",
    "ConformalDetector",
    "Dataset",
    "Draw",
    "EcotError",
    "EcotWarning",
    "ErrorRate",
    "Evidence",
    "EvidenceKind",
    "Explained",
    "Fitted",
    "InputError",
    "Learner",
    "Level",
    "Localized",
    "Metric",
    "Modifier",
    "Monitor",
    "NoSideData",
    "NullProportion",
    "NullShares",
    "OnlineRule",
    "Plan",
    "PluginError",
    "Problem",
    "Question",
    "RankQuery",
    "RankRatio",
    "Ranks",
    "Result",
    "RowScore",
    "RowScores",
    "Rows",
    "ScoreBuilder",
    "ScoreFunction",
    "Scores",
    "SharedScores",
    "Shares",
    "Summed",
    "SwappableScores",
    "Symmetry",
    "Task",
    "Tester",
    "Validity",
    "View",
    "__version__",
    "benchmark",
    "bh",
    "check",
    "compare",
    "compiled",
    "composition",
    "conformal_select",
    "conformal_test",
    "e_bh",
    "error_rate",
    "explain",
    "fit_classifier",
    "fit_detector",
    "fit_regressor",
    "from_scores",
    "hookimpl",
    "is_supervised",
    "is_trained",
    "leave_one_out",
    "load_comparison",
    "make_learner",
    "method",
    "methods",
    "nulls_in_each_top",
    "one_blas_thread",
    "parametrize_with_checks",
    "procedure",
    "register",
    "row_codes",
    "score",
    "shared",
    "stack",
    "take",
    "tester",
    "threaded",
    "warn",
]  # fmt: skip
