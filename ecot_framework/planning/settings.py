"""The settings of a test: those arguments of `conformal_test` that a method may carry too."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError, unknown
from ecot_framework.scoring.builder import Builder, ScoreBuilder, option_values
from ecot_framework.scoring.learners.classes import classes_of
from ecot_framework.scoring.learners.inspection import is_fitted
from ecot_framework.scoring.learners.trained import frozen_in

PRUNINGS = ("homogeneous", "heterogeneous", "deterministic")


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    """The settings, with their defaults. `conformal_test` and `method` describe each."""

    weights: Any = None
    groups: Any = None
    clusters: Any = None
    side: Any = None
    embed: Any = None
    reduction: str | None = None
    calibrator: Any = None
    tester: Any = None
    error_rate: Any = None
    pruning: str = "homogeneous"
    allow_invalid: bool = False
    max_fits: int = 10_000
    non_null_class: Any = None

    @property
    def estimates_weights(self) -> bool:
        """Whether the weights are to be estimated."""
        return (isinstance(self.weights, str) and self.weights == "estimate") or hasattr(self.weights, "fit")

    @property
    def has_trained_embedding(self) -> bool:
        """Whether `embed` may be used as it is. Only a transformer that is plainly unfitted is fitted to the rows."""
        if self.embed is None:
            return False
        return hasattr(self.embed, "encode") or not hasattr(self.embed, "fit") or is_fitted(self.embed)


_DEFAULTS = {field.name: field.default for field in attrs.fields(Settings)}
SETTINGS = tuple(_DEFAULTS)
# These came later than the others, so a function that takes an option of such a name keeps it for itself.
MAY_BE_SHADOWED = ("error_rate", "clusters", "side")


def is_default(name: str, value: object) -> bool:
    """Whether an argument of a call was left as it is."""
    return value is None or (isinstance(value, str | bool) and value == _DEFAULTS.get(name))


def chosen_settings(builder: Builder, **arguments: Any) -> dict[str, Any]:
    """The settings that someone has set, by name.

    The `arguments` of a call come first, unless they are left at their defaults. Then come the user's options on the
    method, and last what its author declared.
    """
    declared: dict[str, Any] = {"tester": builder.tester}
    if isinstance(builder, ScoreBuilder):
        declared["calibrator"] = builder.calibrator
    shadowed = {*builder.shadowed, *builder.options}.intersection(MAY_BE_SHADOWED)
    configured = {
        name: value for name, value in builder.configuration.items() if name in _DEFAULTS and name not in shadowed
    }
    passed = {name: value for name, value in arguments.items() if not is_default(name, value)}
    layers: list[Mapping[str, Any]] = [declared, builder.inherited, configured, passed]

    chosen: dict[str, Any] = {}
    for layer in layers:
        overrides = {name: value for name, value in layer.items() if value is not None}
        if "calibrator" in overrides or "reduction" in overrides:
            # Both choose the calibrator, so either overrides both.
            chosen.pop("calibrator", None)
            chosen.pop("reduction", None)
        chosen |= overrides
    return chosen


def settings_of(builder: Builder, **arguments: Any) -> Settings:
    """The settings in force for a builder, in a call with these `arguments`."""
    return Settings(**chosen_settings(builder, **arguments))


def check_settings(settings: Settings, builder: Builder) -> None:
    """Refuse a setting that is of the wrong kind, or that could have no effect on this resolved builder."""
    if settings.pruning not in PRUNINGS:
        raise unknown("pruning", settings.pruning, PRUNINGS)
    if not isinstance(settings.max_fits, int | float | np.integer) or not settings.max_fits >= 1:
        raise InputError(f"max_fits must be a number of at least 1; got {settings.max_fits!r}.")
    if not isinstance(settings.allow_invalid, bool):
        raise InputError(f"allow_invalid must be True or False; got {settings.allow_invalid!r}.")
    if settings.non_null_class is not None and not any(map(classes_of, frozen_in(option_values(builder)))):
        raise InputError("non_null_class is for a trained classifier. Pass one as learner=FrozenEstimator(model).")
