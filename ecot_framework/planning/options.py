"""Give a method its options."""

import contextlib
from functools import partial
from typing import Any

from ecot_framework.errors import InputError, unknown
from ecot_framework.planning.rates import named_calibrator, tester
from ecot_framework.planning.settings import MAY_BE_SHADOWED, SETTINGS, chosen_settings
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder, Composition, ScoreBuilder
from ecot_framework.scoring.declaring import as_builder
from ecot_framework.scoring.describing import describe
from ecot_framework.scoring.learners.classes import classes_of, with_classes
from ecot_framework.scoring.learners.models import Learner
from ecot_framework.scoring.learners.trained import frozen_in, learner_of
from ecot_framework.scoring.parameters import keyword_options, parameters_of


def function_options(builder: Builder) -> list[str]:
    """The options that the builder's function takes, after a composition's task or any other's two arguments."""
    return keyword_options(builder.function, 1 if isinstance(builder, Composition) else 2)


def general_options(builder: Builder) -> list[str]:
    """The options that it takes as every method does: the modifiers', the settings and, for a score, `train`."""
    options = [name for modifier in catalogue().all("modifier") for name in keyword_options(modifier.apply, 2)]
    options += SETTINGS
    if isinstance(builder, ScoreBuilder):
        options.append("train")
    return options


def options_of_its_steps(builder: Builder) -> dict[str, bool]:
    """The options of the tester and of the calibrator that a method names, and whether each has been set.

    A name that is wrong gives none, and is refused when the method is planned.
    """
    settings, options = chosen_settings(builder), dict[str, bool]()
    with contextlib.suppress(InputError):
        if "calibrator" in settings:
            calibrator, are_set = named_calibrator(settings["calibrator"])
            options |= {key: key in are_set for key in keyword_options(calibrator.run, 1)}
        if "tester" in settings:
            named = tester(settings["tester"])
            options |= {key: key in named.options for key in keyword_options(named.run, 3)}
    return options


def _with_option_of_a_step(builder: Builder, key: str, value: Any) -> Builder:
    settings = chosen_settings(builder)
    if "tester" in settings and key in keyword_options(tester(settings["tester"]).run, 3):
        return method(builder, tester=tester(settings["tester"], **{key: value}))
    calibrator, options = named_calibrator(settings["calibrator"])
    return method(builder, calibrator={"name": calibrator.name, **options, key: value})


def _with_parameters(learner: Learner, parameters: dict[str, Any]) -> Any:
    estimator = learner.make()
    last_step = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    last_step.set_params(**parameters)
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


def _takes_any_option(builder: Builder) -> bool:
    parameters = parameters_of(builder.function).values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def takes_as_its_own(builder: Builder, key: str) -> bool:
    """Whether `method` would pass an option of this name to a builder's function, or to a modifier."""
    return key in (*function_options(builder), *general_options(builder)) or _takes_any_option(builder)


def method(name: str | Builder, /, **options: Any) -> Builder:
    """A method with options, for `conformal_test`, `compare` or a list of candidates.

    Args:
        name: A method's name, a builder, or a method to configure further.
        **options: The method's own (such as `learner`), `train`, those of a modifier (`purify`, `null_proportion`),
            and `error_rate`, `weights`, `groups`, `clusters`, `side`, `reduction`, `tester`, `pruning`, `allow_invalid`
            or `max_fits` as in `conformal_test`. `embed` is a function, a transformer or a model with `encode`, which
            turns rows into features. `calibrator` names one exactly, where `reduction` takes the cheapest of a family.
            `non_null_class` names the class of a trained classifier that is non-null, or a list of them.
            The options of a tester or a calibrator that is named may stand among these.

    Returns:
        A copy of the method that carries the options. Nothing is fitted.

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
    specific, general = function_options(builder), general_options(builder)
    if of_steps := {key: value for key, value in options.items() if not takes_as_its_own(builder, key)}:
        builder = method(builder, **{key: value for key, value in options.items() if key not in of_steps})
        known = options_of_its_steps(builder)
        for key, value in of_steps.items():
            if key not in known:
                raise unknown(f"option of {builder.name}:", key, dict.fromkeys([*specific, *general, *known]))
            builder = _with_option_of_a_step(builder, key, value)
        return builder
    for_function = dict(builder.options)
    changes: dict[str, Any] = {"options": for_function, "configuration": {**builder.configuration, **options}}
    for key, value in options.items():
        is_free = key not in general or key in ("clusters", "side")
        if key in specific or (is_free and _takes_any_option(builder)):
            for_function[key] = named_learner(value) if key == "learner" else value
        elif key == "train":
            changes["train"] = value
    for modifier in catalogue().all("modifier"):
        if modifier.error_rate and options.get(modifier.name) is not None and modifier.name not in for_function:
            changes["inherited"] = {**builder.inherited, "error_rate": modifier.error_rate}
    return builder.replace(**changes, shadowed=tuple(name for name in MAY_BE_SHADOWED if name in for_function))


def _with_class_named(value: Any, non_null_class: Any) -> Any:
    """An option's value, in which each trained classifier knows its non-null class."""
    if isinstance(value, list | tuple):
        return [_with_class_named(item, non_null_class) for item in value]
    if isinstance(value, dict):
        return {key: _with_class_named(item, non_null_class) for key, item in value.items()}
    if isinstance(value, Builder):
        return value.replace(options=_with_class_named(learner_of(value.function, value.options), non_null_class))
    for model in frozen_in(value):
        if classes_of(model):
            return with_classes(model, non_null_class)
    return value


def with_non_null_class(builder: Builder) -> Builder:
    """The builder, with its option `non_null_class` handed to each trained classifier among its other options."""
    non_null_class = builder.configuration.get("non_null_class")
    return builder if non_null_class is None else _with_class_named(builder, non_null_class)
