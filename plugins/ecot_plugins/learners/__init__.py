"""Learners by name, and exact leave-one-out forms. Nothing heavy is imported until one is used."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import ecot_framework as ecot
from ecot_plugins import compatibility
from ecot_plugins.learners.ensemble import Ensemble, grow, isolate
from ecot_plugins.learners.leave_one_out import form_of, is_plain_ridge, ridge_basis
from ecot_plugins.learners.trees import BEST, RANDOM

# What other plugins may build on. The modules of this package are its own.
__all__ = ["BEST", "RANDOM", "grow", "is_plain_ridge", "isolate", "ridge_basis"]

compatibility.install_former_module("ecot_plugins.learners.grove", Grove=Ensemble)

# Each learner's name, its class, its parameters, and whether its features are standardised first.
_LEARNERS: list[tuple[str, str, dict[str, Any], bool]] = [
    ("random-forest", "ecot_plugins.learners.random_forest.RandomForest", {}, False),
    ("fast-forest", "ecot_plugins.learners.fast_forests.FastForest", {}, False),
    ("extra-trees", "sklearn.ensemble.ExtraTreesClassifier", {"n_estimators": 500}, False),
    ("gradient-boosting", "sklearn.ensemble.HistGradientBoostingClassifier", {}, False),
    ("logistic", "sklearn.linear_model.LogisticRegression", {"max_iter": 1000}, True),
    ("svm", "sklearn.svm.SVC", {}, True),
    ("random-forest-regressor", "sklearn.ensemble.RandomForestRegressor", {}, False),
    ("ridge", "sklearn.linear_model.Ridge", {}, False),
    ("isolation-forest", "sklearn.ensemble.IsolationForest", {"n_estimators": 500}, False),
    ("fast-isolation-forest", "ecot_plugins.learners.fast_forests.FastIsolationForest", {}, False),
    ("one-class-svm", "sklearn.svm.OneClassSVM", {}, True),
    ("knn", "sklearn.neighbors.NearestNeighbors", {}, False),
    ("lof", "sklearn.neighbors.LocalOutlierFactor", {"novelty": True}, False),
    ("kde", "sklearn.neighbors.KernelDensity", {}, False),
    ("ecod", "pyod.models.ecod.ECOD", {}, False),
    ("copod", "pyod.models.copod.COPOD", {}, False),
    ("hbos", "pyod.models.hbos.HBOS", {}, False),
]


def _make(path: str, parameters: dict[str, Any], standardised: bool) -> Any:
    """Import the class at a dotted path, and return a new estimator of it."""
    module_name, _, class_name = path.rpartition(".")
    estimator_class = getattr(importlib.import_module(module_name), class_name)
    estimator = estimator_class(**parameters)
    if not standardised:
        return estimator
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return make_pipeline(StandardScaler(), estimator)


def _summary(path: str, parameters: dict[str, Any], standardised: bool) -> str:
    _, _, class_name = path.rpartition(".")
    arguments = ", ".join(f"{key}={value}" for key, value in parameters.items())
    call = f"{class_name}({arguments})"
    return f"{call} on standardised features" if standardised else call


@ecot.hookimpl
def ecot_learners() -> list[ecot.Learner]:
    return [
        ecot.Learner(
            name,
            partial(_make, path, parameters, standardised),
            _summary(path, parameters, standardised),
        )
        for name, path, parameters, standardised in _LEARNERS
    ]


@ecot.hookimpl
def ecot_leave_one_out(estimator: Any) -> Callable[[ecot.Array, ecot.Array | None], ecot.Array] | None:
    return form_of(estimator)
