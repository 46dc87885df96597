"""Every bundled method, with every option, under every error rate: it is refused with a reason, or has an argument.

The arguments are listed here afresh, from docs/proofs.md and not from what the parts declare. One combination of each
kind is also simulated.
"""

import functools
import itertools
import re

import attrs
import pytest

import ecot_framework as ecot
from ecot_plugins.paired.pairs import CALIBRATOR
from tests.support import ROOT
from tests.validity import combinations
from tests.validity.combinations import NOTHING, SCORES, Combination, compositions, methods, options, quick
from tests.validity.test_pairs import fault

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")

RATES = [NOTHING, *(option for option in options() if "error_rate" in option.arguments)]
OPTIONS = [NOTHING, *(option for option in options() if option not in RATES)]
ONE_SCORE = {"joint", "leave-one-out", "jackknife"}
PERMUTATION = {*ONE_SCORE, "weighted", "fit-once", "calibration", "swap", "permutation", "selection"}
STEP_DOWN = {"holm", "lehmann-romano", "lehmann-romano-fdx", "unadjusted"}


def has_valid_p_values(plan):
    """Whether each null row's p-value is valid, given that it is null."""
    if plan.runs:
        return all(map(has_valid_p_values, plan.runs))
    return plan.calibrator in {*PERMUTATION, "masking", "calibration-conditional"} and (
        not plan.needs_random_labels or any("Only the nulls among the calibration" in why for why in plan.reasons)
    )


def has_e_values(plan):
    if plan.runs:
        return all(map(has_e_values, plan.runs))
    return plan.calibrator in {*PERMUTATION, "masking", "calibration-conditional", "random-pairs"}


def argument(plan):
    """The heading in docs/proofs.md of the argument that covers a plan, or None if none does."""
    calibrator, tester = None if plan.runs else plan.calibrator, plan.tester
    is_interleaved = not plan.weighted and (calibrator in ONE_SCORE or (calibrator == "masking" and not plan.grouped))
    is_interleaved = is_interleaved and has_valid_p_values(plan)
    has_a_share_for_each_row = any("Storey" in why for why in plan.reasons)
    is_monotone = calibrator in {*ONE_SCORE, "calibration-conditional"} and not plan.weighted
    covers = {
        "BH and its relatives": tester == "bh" and is_monotone and not has_a_share_for_each_row,
        "E-values and pruning": (tester in ("conditional", "e-bh-boosted") and calibrator in PERMUTATION)
        or (tester in ("e-bh", "e-bh-randomised") and has_e_values(plan)),
        "Pairs and masking": (calibrator, tester) in (("random-pairs", "barber-candes"), ("masking", "stopping")),
        "The exact testers": is_interleaved
        and (tester in ("exact-fwer", "exact-k-fwer") or (tester == "exact-fdx" and not plan.grouped)),
        "Labelled scores": tester == "by-loss" and calibrator in ONE_SCORE and not (plan.weighted or plan.grouped),
        "Any valid p-values": tester in STEP_DOWN and has_valid_p_values(plan),
        "Cross-conformal": (calibrator, tester) == ("cross-conformal", "unadjusted") and plan.bound > 2 * plan.alpha,
        "Label-Trim": (calibrator, tester) == ("label-trim", "unadjusted") and plan.bound is None,
    }
    if has_a_share_for_each_row and not plan.controls_fdr:
        return None
    return next((heading for heading, applies in covers.items() if applies), None)


def planned(option, build):
    """The combination, or None if it is refused. A refusal must give its reason in a sentence or more."""
    try:
        world = Combination(option, build, None).world
        return Combination(option, build, world.plan(build(**option.arguments)))
    except ecot.InputError as refusal:
        assert len(str(refusal).split()) >= 6, refusal
        return None


def on_the_whole(title, name, **arguments):
    """A composition of the method `name`, which has the options. The error rate is set on the whole."""
    rate = {key: arguments.pop(key) for key in list(arguments) if key == "error_rate"}
    return ecot.method(compositions()[title](quick(name, **arguments)), **rate)


def without_an_argument(each):
    return [each_one.plan for each_one in filter(None, each) if not argument(each_one.plan)]


@pytest.mark.slow
@pytest.mark.parametrize("title", methods())
def test_each_option_under_each_rate(title):
    triples = [planned(option & rate, methods()[title]) for option in OPTIONS for rate in RATES]
    assert any(triples) != title.endswith("naive") and without_an_argument(triples) == []
    for triple in filter(None, triples):
        assert triple.plan.guarantee and all(triple.plan.reasons)


@pytest.mark.slow
@pytest.mark.parametrize("title", compositions())
def test_each_option_inside_a_composition_under_each_rate(title):
    builds = [functools.partial(on_the_whole, title, name) for name in (*SCORES, "cfbh")]
    triples = [
        planned(option & rate, build)
        for build in builds
        for option in OPTIONS
        if not option.is_a_step
        for rate in RATES
    ]
    assert any(triples) != title.endswith("naive") and without_an_argument(triples) == []


def one_of_each_kind(rate):
    kinds = {}
    for name in (*SCORES, "cfbh", "ecot-as"):
        for option in OPTIONS:
            if not option.is_a_step and (triple := planned(option & rate, methods()[name])):
                plan = triple.plan
                kind = plan.calibrator, plan.tester, bool(plan.runs), plan.needs_random_labels, plan.departures
                kinds.setdefault((*kind, *option.traits), triple)
    assert len(kinds) > (2 if "has_losses" in rate.traits else 10)
    return list(kinds.values())


@pytest.mark.slow
@pytest.mark.parametrize("rate", RATES[1:], ids=lambda rate: rate.title)
def test_one_triple_of_each_kind_passes_a_simulation(rate):
    assert list(filter(None, map(fault, one_of_each_kind(rate)))) == []


@pytest.mark.slow
@pytest.mark.parametrize("rate", RATES, ids=lambda rate: rate.title)
def test_the_advice_on_nulls_is_true_or_says_for_which_case_it_holds(rate):
    untrue, n_claims = [], 0
    for triple, (null, n_clear, alpha) in itertools.product(
        one_of_each_kind(rate), [(16, 8, 0.05), (30, 8, 0.1), (50, 1, 0.2), (100, 1, 0.2)]
    ):
        world = attrs.evolve(triple.world, null=null, non_null=20, test_null=8 - n_clear, test_non_null=n_clear)
        results = [world.run(triple.method, seed, alpha) for seed in range(2)]
        advice, is_found = results[0].plan.resolution, any(result.rejected.any() for result in results)
        says_none = advice.startswith("No row can be reported")
        says_one = re.match(r"\d+ calibration [^.]*(, so a single row|\. The \S+ needs at least)", advice)
        n_claims += bool(says_none or says_one)
        # Where the labelled rows are split at random, the number of calibration nulls is only a mean.
        if (says_none and is_found and not triple.plan.needs_random_labels) or (says_one and not is_found):
            untrue.append(f"{triple.plan.method}, {triple.option.title}: {advice}")
    assert n_claims > (2 if "has_losses" in rate.traits else 10) and untrue == []  # Few methods take losses.


def test_each_argument_is_in_the_manual():
    headings = re.findall(r"(?m)^#+ (.*)", (ROOT / "docs/proofs.md").read_text(encoding="utf-8"))
    triples = (planned(option & rate, methods()[name]) for name in SCORES for option in OPTIONS for rate in RATES)
    used = {argument(triple.plan) for triple in triples if triple}
    assert len(used) == 8 and used <= set(headings)


def test_a_false_declaration_has_no_argument():

    option = combinations.named(repeats=2, error_rate="fpr")
    assert planned(option, methods()["claw"]) is None
    with ecot.register(attrs.evolve(CALIBRATOR, supports=["p-values"])):
        assert without_an_argument([planned(option, methods()["claw"])])
