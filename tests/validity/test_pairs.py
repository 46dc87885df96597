"""Every pair of bundled options, every option on every method, and every option inside every composition.

Each is refused; or gives just what a simpler combination does, which is tested in its turn; or passes a simulation.
That is built to expose mistakes: its learner memorises its training rows, and a test that ignored its weights or groups
would have about twice the FDR. A bundled modifier takes part with the values in its `examples`.
"""

import re

import attrs
import numpy as np
import pytest

import ecot_framework as ecot
from ecot_framework.planning.settings import SETTINGS
from ecot_framework.registry.plugins import catalogue
from ecot_plugins.modifiers.calibration_confidence import CALIBRATOR
from tests.validity import combinations
from tests.validity.combinations import NOTHING, accepted, all_pairs, compositions, methods, named, options
from tests.validity.simulation import is_within, mean_and_error

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")

# A combination is simulated at the first of these sizes at which it needs few fits. At the last, it may need many.
SIZES = [
    {},
    {"null": 6, "non_null": 4, "test_null": 2, "test_non_null": 1, "alpha": 0.5},
    {"null": 3, "non_null": 2, "test_null": 1, "test_non_null": 1, "alpha": 0.5},
    {"null": 2, "non_null": 2, "test_null": 1, "test_non_null": 0, "alpha": 0.5},
]
FEW_FITS = 30
FEWEST_DRAWS, MOST_DRAWS = 10, 400


def world_for(combination):
    worlds = [attrs.evolve(combination.world, **sizes) for sizes in SIZES]
    if "estimated weights" in combination.option.title:  # They need five rows on each side.
        worlds[1:] = [attrs.evolve(worlds[-1], null=5, non_null=4, test_null=5)]
    # A trained model needs no fit, but is called as often as any other learner.
    arguments = {key: value for key, value in combination.option.arguments.items() if key != "learner"}
    untrained = accepted(attrs.evolve(combination.option, arguments=arguments), combination.build) or combination
    plan, most_fits = combination.plan, FEW_FITS
    if arguments.get("calibrator") in ("calibration", "swap", "permutation"):
        worlds, most_fits = worlds[1:], 3 if plan.method.startswith("auto") else FEW_FITS
    elif plan.tester == "e-bh-boosted" and plan.symmetry == "calibration":  # It ranks all rows again for each swap.
        worlds = worlds[1:]
    if "criterion=split" in plan.method:  # It halves the training rows.
        worlds = [world for world in worlds if world.null > 3]
    return next((world for world in worlds if world.plan(untrained.method).fits <= most_fits), worlds[-1])


def agrees_without_its_step(combination, world):
    """Whether a named calibrator, tester or pruning changes nothing: in the plan, or else on a few draws."""
    for key in {"calibrator", "tester", "pruning"} & set(combination.option.arguments):
        arguments = {name: value for name, value in combination.option.arguments.items() if name != key}
        simpler = accepted(attrs.evolve(combination.option, arguments=arguments), combination.build)
        if simpler is None:
            continue
        plans = [
            [
                (plan.calibrator, plan.tester, plan.tester == "conditional" and plan.pruning)
                for plan in (whole, *whole.runs)
            ]
            for whole in (combination.plan, simpler.plan)
        ]
        is_on_the_whole = key in combination.method.configuration
        if is_on_the_whole and plans[0] == plans[1]:
            return True
        draws_compared = 1 if world.plan(combination.method).fits > 1000 else 3
        draws = ([world.run(each.method, seed) for each in (combination, simpler)] for seed in range(draws_compared))
        if (key == "calibrator" or not is_on_the_whole) and all(are_equal(*results) for results in draws):
            return True
    return False


def agrees_without_side_data(combination, world):
    """Whether side data that the method does not read change nothing."""
    if not world.has_side_data:
        return False
    draw_with, draw_without = (
        attrs.evolve(world, has_side_data=has).run(combination.method, 0) for has in (True, False)
    )
    return are_equal(draw_with, draw_without)


def are_equal(first, second):
    return np.allclose(first.p_values, second.p_values) and np.array_equal(first.rejected, second.rejected)


def simulated(method, world, bound):
    """Results, until the rate is clearly above the bound or clearly below 1.5 times the bound; and which it was."""
    results = []
    for seed in range(MOST_DRAWS):
        results.append(world.run(method, seed))
        if len(results) < FEWEST_DRAWS:
            continue
        mean, error = mean_and_error([world.loss(result) for result in results])
        error = max(error, 0.5 / len(results))  # A few draws may happen to agree.
        if mean - 4.5 * error > bound or mean + 2 * error < 1.5 * bound:
            break
    return results, bool(mean + 2 * error < 1.5 * bound)


def false_figure(method, world, results):
    """The first figure that the results offer and contradict, or None."""
    first, is_null = results[0], ~world.truth
    among = len(is_null) if first.plan.figures.p_values_with_label else is_null.sum()
    are_valid = not first.plan.figures.why_no_p_values
    if are_valid and not is_within(
        [(result.p_values[is_null] <= 0.3).sum() / among for result in results], 0.35, errors=4.5
    ):
        return "p-values"
    sums = [result.e_values[is_null].sum() / len(is_null) for result in results if result.e_values is not None]
    if sums and not is_within(sums, 1.2, errors=4.5):
        return "e-values"
    if not first.why_no_bound:
        overstated = [result.non_null_count(confidence=0.99) > world.test_non_null for result in results[:FEWEST_DRAWS]]
        if sum(overstated) > 2:
            return "bounds"
    lower = world.alpha / 2
    again = world.run(method, 0, lower).rejected
    if first.q_values is not None and not np.array_equal(first.q_values <= lower * (1 + 1e-9), again):
        return "q-values"
    return "at(alpha)" if first._evidence is not None and not np.array_equal(first.at(lower).rejected, again) else None


def fault(combination):
    """What is wrong with a combination, or None if it is refused or sound."""
    if combination is None:
        return None
    world, method = world_for(combination), combination.method
    try:
        if agrees_without_side_data(combination, world) or agrees_without_its_step(combination, world):
            return None
        results, holds = simulated(method, world, world.bound(world.plan(method)))
    except ecot.InputError as error:
        # A tester finds out only on the scores whether it can swap them.
        return None if "This tester swaps rows" in str(error) else f"{method.label} raised {error}"
    if not holds:
        return (
            f"{method.label} has an error rate of {np.mean([world.loss(result) for result in results]):.2f} in {world}"
        )
    figure = false_figure(method, world, results)
    return figure and f"{method.label} has false {figure} in {world}"


def faults(each):
    return list(filter(None, map(fault, each)))


@pytest.mark.slow
@pytest.mark.parametrize("option", options()[:-1], ids=lambda option: option.title)
def test_with_each_other_option(option):
    assert faults(combinations.pair(*both) for both in all_pairs() if both[0] is option) == []


@pytest.mark.slow
@pytest.mark.parametrize("title", methods())
def test_each_option_on_a_method(title):
    assert faults(combinations.on_a_method(title, option) for option in [NOTHING, *options()]) == []


@pytest.mark.slow
@pytest.mark.parametrize("title", compositions())
def test_each_option_inside_a_composition(title):
    assert faults(combinations.inside(title, option) for option in [NOTHING, *options()]) == []


def test_no_bundled_option_is_missing_and_each_is_taken_by_some_method():
    modifiers = catalogue().entries["modifier"]
    assert [name for name, modifier in modifiers.items() if not modifier.examples] == []
    covered = {key for option in options() for key in option.arguments}
    # These three change no result, the next only names calibrators, and the last three come with the world.
    not_arguments = {"allow_invalid", "max_fits", "non_null_class", "reduction", "groups", "clusters", "side"}
    assert set(SETTINGS) - covered == not_arguments
    never_taken = [o.title for o in options() if not any(combinations.on_a_method(title, o) for title in methods())]
    needs_another_option = ["weighted", "calibration-conditional", "label-trim"]
    assert never_taken == [f"calibrator={name}" for name in needs_another_option]


def test_a_false_declaration_is_caught():
    lying = attrs.evolve(CALIBRATOR, validity=attrs.evolve(CALIBRATOR.validity, selection=True, weights=True))
    confidence = named(calibration_confidence=0.5)
    weights = next(option for option in options() if option.title == "weights")
    assert combinations.inside("a candidate of ecot-as", confidence) is None
    assert combinations.pair(confidence, weights) is None
    with ecot.register(lying):
        assert re.search("has an error rate of|has false p-values", fault(combinations.pair(confidence, weights)))
