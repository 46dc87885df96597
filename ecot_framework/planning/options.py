"""Give a method its options."""

import inspect
from functools import partial
from typing import Any

from ecot_framework.errors import InputError, unknown
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder, keyword_options
from ecot_framework.scoring.declaring import as_builder
from ecot_framework.scoring.describing import describe
from ecot_framework.scoring.learners.classes import classes_of, with_classes
from ecot_framework.scoring.learners.inspection import is_fitted
from ecot_framework.scoring.learners.models import Learner
from ecot_framework.scoring.learners.trained import frozen_in, learner_of

# Arguments of `conformal_test` that a method may carry, so that a study can vary them.
SETTINGS = (
    "weights", "groups", "embed", "reduction", "calibrator", "tester", "pruning", "allow_invalid", "max_fits",
    "non_null_class",
)  # fmt: skip


def own_options(builder: Builder) -> list[str]:
    """The options that the builder's function takes."""
    return keyword_options(builder.function, 1 if builder.composition else 2)


def modifier_options() -> list[str]:
    """The options that the installed modifiers add."""
    return [name for entry in catalogue().entries["modifier"].values() for name in keyword_options(entry.apply, 2)]


def general_options(builder: Builder) -> list[str]:
    """The options that it takes as every method does. Only a score has a training share to set."""
    return [*modifier_options(), *SETTINGS, *([] if builder.composition or builder.is_procedure else ["train"])]


def settings_of(builder: Builder, **given: Any) -> dict[str, Any]:
    """The settings in force. Those `given` come first, then the user's on the method, and last its author's."""
    declared = {"calibrator": builder.declaration.calibrator, "tester": builder.declaration.tester}
    configured = {key: builder.configuration.get(key) for key in SETTINGS}
    settings: dict[str, Any] = {}
    for layer in (declared, builder.derived.inherited, configured, given):
        own = {key: value for key, value in layer.items() if value is not None}
        if own.keys() & {"calibrator", "reduction"}:  # Both choose the calibrator, so either overrides both.
            settings = {key: value for key, value in settings.items() if key not in ("calibrator", "reduction")}
        settings |= own
    return settings


def is_estimated(weights: object) -> bool:
    """Whether `weights` asks for an estimate."""
    return (isinstance(weights, str) and weights == "estimate") or hasattr(weights, "fit")


def is_trained_embedding(embed: Any) -> bool:
    """Whether `embed` may be used as it is. Only a transformer that is plainly unfitted is fitted to the rows here."""
    if embed is None:
        return False
    return hasattr(embed, "encode") or not hasattr(embed, "fit") or is_fitted(embed)


def _with_parameters(learner: Learner, parameters: dict[str, Any]) -> Any:
    estimator = learner.make()
    (estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator).set_params(**parameters)
    return estimator


def named_learner(value: Any) -> Any:
    """The `Learner` for a name, or for a table of a name and parameters. Anything else is returned as it is."""
    if not isinstance(value, str | dict):
        return value
    parameters = {"name": value} if isinstance(value, str) else dict(value)
    learner = catalogue().get("learner", parameters.pop("name", ""))
    if not parameters:
        return learner
    try:
        _with_parameters(learner, parameters)
    except ValueError as error:
        raise InputError(f"The learner {learner.name}: {error}") from None
    return Learner(describe(value), partial(_with_parameters, learner, parameters))


def method(name: str | Builder, /, **options: Any) -> Builder:
    """A method with options, for `conformal_test`, `compare` or a list of candidates.

    Args:
        name: A method's name, a builder, or a method to configure further.
        **options: The method's own (such as `learner`), `train`, those of a modifier (`purify`, `null_proportion`),
            and `weights`, `reduction`, `tester`, `pruning`, `allow_invalid` or `max_fits` as in `conformal_test`.
            `groups` is as there too. `embed` is a function, a transformer or a model with `encode`, which turns
            rows into features. `calibrator` names one exactly, where `reduction` takes the cheapest of a family.
            `non_null_class` names the class of a trained classifier that is non-null, or a list of them.

    >>> method("ecot-bi", learner="logistic", purify=0.5)
    <method ecot-bi(learner=logistic, purify=0.5)>
    """
    builder: Builder = catalogue().get("method", name) if isinstance(name, str) else name
    if not isinstance(builder, Builder):
        builder = as_builder(builder)
    if not options:
        return builder
    if builder.resolved:
        raise InputError(f"{builder.label} is already planned. Set its options before it is resolved.")
    own = own_options(builder)
    general = general_options(builder)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(builder.function).parameters.values())
    changes: dict[str, Any] = {"options": dict(builder.options), "configuration": {**builder.configuration, **options}}
    for key, value in options.items():
        if key in own or (takes_any and key not in general):
            changes["options"][key] = named_learner(value) if key == "learner" else value
        elif key not in general:
            raise unknown(f"option of {builder.name}:", key, own + [name for name in general if name not in own])
        elif key == "train":
            changes["train"] = value
    return builder.replace(**changes)


def _marked(value: Any, wanted: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_marked(part, wanted) for part in value]
    if isinstance(value, dict):
        return {key: _marked(part, wanted) for key, part in value.items()}
    if isinstance(value, Builder):
        return value.replace(options=_marked(learner_of(value.function, value.options), wanted))
    return next((with_classes(own, wanted) for own in frozen_in(value) if classes_of(own)), value)


def with_non_null_class(builder: Builder) -> Builder:
    """The builder, with its option `non_null_class` handed to each trained classifier among its other options."""
    wanted = builder.configuration.get("non_null_class")
    return builder if wanted is None else _marked(builder, wanted)
