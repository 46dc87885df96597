"""The rules of docs/combinations.md, written out as sets, decide every combination just as the planner does."""

import itertools

import pytest

from tests.validity import combinations
from tests.validity.combinations import SCORES, compositions, exclude_each_other, methods, options

OPTIONS = {option.title: option for option in options() if not option.is_a_step}
METHODS = set(methods())


def starting(*words):
    found = {title for title in (*OPTIONS, *METHODS) if title.startswith(words)}
    assert all(any(title.startswith(word) for title in found) for word in words)
    return found


def criteria(*names):
    return {f"ecot-as, criterion={name}" for name in names}


REPEATS, PURIFY, TRAIN = starting("repeats"), starting("purify"), starting("train")
STOREY, LABELS = starting("null_proportion=storey"), starting("null_proportion=labels")
CONFIDENCE, TRIM = starting("calibration_confidence"), starting("label_trim")
WEIGHTS, RATES, TESTERS = starting("weights", "estimated weights"), starting("error_rate"), starting("tester")
FPR, BH, BOOSTED = {"error_rate=fpr"}, {"tester=bh"}, {"tester=e-bh-boosted"}
LOSS = {"error_rate=mean-loss"}
BY_COUNTS = {"tester=conditional"} | BOOSTED
OF_THE_WHOLE_TEST = {"groups", "clusters", "side data", "a response"}

LABEL_INTEGRATED = {"label-integrated", "cfbh", "optcs-msel", "optcs-full-msel"}
OWN_PROOFS = {"claw", "acs", "cross-conformal"}
FIXED = {"cp-bi", "cp-oc", "label-integrated", "cfbh"}
JOINT = {"ecot-bi", "adadetect", "fullnd", "surprise"} | criteria("joint", "split")
WITHOUT_A_POOL = FIXED | OWN_PROOFS | {"integ", "localized", "optcs-msel"} | criteria("median-difference")
SPLIT_BY_THEMSELVES = {"e-average", "cross-conformal", "claw"} | starting("ecot-as", "optcs")

# The number of a rule, and two sets of options or methods such that none of the first combines with any of the second.
CLASHES = [
    (1, TESTERS, RATES | TRIM | {"cross-conformal"}),
    (1, BH, WEIGHTS | STOREY | REPEATS | (METHODS - FIXED - JOINT - {"jackknife"})),
    (1, BY_COUNTS, REPEATS | CONFIDENCE | OWN_PROOFS | {"e-average"}),
    (1, BOOSTED, criteria("permutation")),
    (1, TESTERS - {"tester=barber-candes"}, {"claw"}),
    (1, {"tester=barber-candes"}, METHODS - {"claw"} | REPEATS),
    (1, {"tester=stopping"}, METHODS - {"acs"} | REPEATS),
    (2, STOREY | LABELS, RATES | {"groups"} | LABEL_INTEGRATED),
    (2, STOREY, WEIGHTS),
    (2, LABELS, {"clusters"}),
    (3, CONFIDENCE, TRIM | (METHODS - FIXED)),
    (3, CONFIDENCE | TRIM, WEIGHTS | {"groups"} | REPEATS | STOREY | LABELS | LABEL_INTEGRATED),
    (3, TRIM, (RATES - FPR) | (METHODS - FIXED - JOINT - {"auto"})),  # Under that rate, auto is a joint score.
    (4, {"clusters"}, WEIGHTS | {"a response"}),
    (5, OWN_PROOFS, WEIGHTS | {"groups"} | STOREY),
    (5, {"claw"}, LABELS | RATES | {"clusters"}),
    (5, {"cross-conformal"}, LABELS | (RATES - FPR) | REPEATS),
    (5, {"acs"}, {"clusters"}),
    (6, PURIFY, WITHOUT_A_POOL),
    (6, TRAIN, SPLIT_BY_THEMSELVES),
    (6, {"auto", "surprise"}, PURIFY | TRAIN | {"a trained model"}),
    (9, LOSS, WEIGHTS | {"groups", "clusters"} | REPEATS | CONFIDENCE),
    (9, LOSS, (METHODS - FIXED - JOINT - {"auto", "jackknife"}) | criteria("joint")),
]


def combine(*titles):
    pairs = list(itertools.permutations(titles, 2))
    return not any(first in these and second in those for _, these, those in CLASHES for first, second in pairs)


@pytest.mark.parametrize("title", OPTIONS)
def test_two_options(title):
    others = [other for other in OPTIONS if other != title and not exclude_each_other(OPTIONS[title], OPTIONS[other])]
    by_the_rules = {other for other in others if any(combine(title, other, score) for score in SCORES)}
    assert {other for other in others if combinations.pair(OPTIONS[title], OPTIONS[other])} == by_the_rules


@pytest.mark.parametrize("method", methods())
def test_an_option_on_a_method(method):
    has_a_guarantee = method not in criteria("naive")
    by_the_rules = {title for title in OPTIONS if has_a_guarantee and combine(title, method)}
    assert {title for title in OPTIONS if combinations.on_a_method(method, OPTIONS[title])} == by_the_rules


def inside_by_the_rules(outer):
    """Rules 7 and 8: the options that work inside a method, those that only warn, and those that leave it out."""
    of_a_score = PURIFY | TRAIN | {"a trained model"} | OF_THE_WHOLE_TEST
    return {
        "a candidate of auto": (of_a_score, set(), REPEATS | CONFIDENCE | TRIM | {"embed"}),
        "a candidate of e-average": (of_a_score | REPEATS | STOREY | LABELS, CONFIDENCE, set()),
        "a candidate of ecot-as, criterion=naive": (set(), set(), set()),
        "a candidate of ecot-as, criterion=joint": (of_a_score, CONFIDENCE, set()),
        "a candidate of ecot-as, criterion=permutation": (of_a_score, CONFIDENCE, set()),
        "a candidate of ecot-as, criterion=split": (of_a_score, CONFIDENCE, set()),
        "a candidate of ecot-as, criterion=median-difference": (of_a_score - PURIFY, set(), set()),
        "a run of a procedure": (set(OPTIONS) - {"embed"} - TRIM - CONFIDENCE - LOSS, CONFIDENCE, set()),
        "Storey's auxiliary score": (of_a_score - {"groups"} | STOREY | LABELS | TESTERS, set(), set()),
    }.get(outer, (of_a_score, set(), set()))


@pytest.mark.parametrize("outer", compositions())
def test_an_option_inside_a_method(outer):
    working, idle, left_out = set(), set(), set()
    for title, option in OPTIONS.items():
        combination = combinations.inside(outer, option)
        if combination is None:
            continue
        if combination.plan.left_out and "candidates" in combination.method.configuration:
            left_out.add(title)
        else:
            (idle if combination.plan.idle_options else working).add(title)
    assert (working, idle, left_out) == inside_by_the_rules(outer)


def test_the_manual_has_the_table_of_evidence():
    text = combinations.PAGE.read_text(encoding="utf-8")
    assert text == combinations.with_the_table(text), "run python -m tests.validity.combinations"
