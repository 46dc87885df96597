import numpy as np
import pytest

import ecot_framework as ecot
from tests.support import gaussian, run

SIZES = {"null": 400, "non_null": 100, "test": 1000}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("ecot-bi", {}, ("joint", "joint", "bh", 1)),
        ("cp-oc", {}, ("fixed", "joint", "bh", 1)),
        ("ecot-oc", {}, ("calibration", "calibration", "conditional", 2)),
        ("localized", {}, ("calibration", "calibration", "conditional", 1)),
        ("adadetect-enhanced", {}, ("calibration", "calibration", "conditional", 1000)),
        ("adadetect-enhanced", {"learner": "ridge"}, ("calibration", "calibration", "conditional", 1)),
        ("jackknife", {}, ("jackknife", "jackknife", "bh", 1)),
        ("jackknife", {"learner": "svm"}, ("jackknife", "jackknife", "bh", 1400)),
        ("jackknife", {"weights": "estimate"}, ("jackknife", "jackknife", "conditional", 1)),
        ("ecot-bi", {"purify": 0.5}, ("joint", "joint", "bh", 2)),
        ("ecot-bi", {"weights": np.ones}, ("joint", "calibration", "conditional", 1)),
        ("ecot-bi", {"null_proportion": "labels"}, ("joint", "joint", "bh", 1)),
        ("ecot-bi", {"null_proportion": "storey"}, ("joint", "joint", "conditional", 1)),
        ("ecot-bi", {"reduction": "swap"}, ("joint", "swap", "conditional", 401_000)),
        ("ecot-as", {"criterion": "joint"}, ("joint", "joint", "bh", 7)),
    ],
)
def test_the_cheapest_valid_plan(name, options, expected):
    plan = ecot.explain(ecot.method(name, **options), **SIZES)
    assert (plan.symmetry, plan.reduction, plan.tester, plan.fits) == expected
    for title in ("Chosen", "Why valid", "Assumes", "Cost", "Ruled out"):
        assert title in plan.explain()


def test_a_plan_past_the_budget_is_refused_before_any_work():
    calls = []
    costly = ecot.score(symmetry="none")(lambda view, rng: calls.append(view))
    with pytest.raises(ValueError, match=r'past the budget.*symmetry="joint" \(1 fit\)'):
        run(gaussian(0), costly)
    with pytest.raises(ValueError, match="max_fits=1"):
        run(gaussian(0), "ecot-oc", max_fits=1)
    assert not calls


def test_an_invalid_pairing_is_refused_or_marked_everywhere():
    method = ecot.method("ecot-oc", learner="knn")
    with pytest.raises(ValueError, match=r"no guarantee.*positively dependent"):
        run(gaussian(0), method, tester="bh")
    with pytest.warns(ecot.EcotWarning, match="no guarantee"):
        result = run(gaussian(0), method, tester="bh", allow_invalid=True)
    assert not result.plan.guarantee
    outputs = (
        repr(result),
        result._repr_html_(),
        result.plan.explain(),
        result.to_frame().to_csv(),
        result.plot().get_title(),
    )
    assert all("no guarantee" in output for output in outputs)
    assert result.rejected.tolist() == ecot.bh(result.p_values, 0.1).tolist()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ecot-oc", {"reduction": "joint"}, 'not valid for symmetry "calibration"'),
        ("ecot-bi", {"weights": "estimate", "tester": "bh"}, "no guarantee"),
        ("ecot-bi", {"weights": "estimate", "null_proportion": "storey"}, "does not combine with weights"),
        ("cp-bi", {"weights": "estimate", "null_proportion": "labels"}, "every null to calibrate"),
        ("label-integrated", {"null_proportion": "labels"}, "counting it twice"),
        ("cp-oc", {"purify": 0.5}, "does not train on the test rows"),
        ("auto", {"purify": 0.5}, "no contamination"),
        ("fullnd", {"purify": 1.5}, "share of the test rows"),
        ("fullnd", {"storey_lambda": 0.3}, "without null_proportion"),
        ("ecot-oc", {"null_proportion": "storey", "auxiliary": "integ"}, "must be joint"),
        ("fullnd", {"purfy": 0.5}, "Did you mean 'purify'"),
        ("fullnd", {"learner": "forest"}, "Unknown learner"),
        ("fullnd", {"learner": {"name": "knn", "k": 3}}, "Invalid parameter"),
        ("fullnd", {"pruning": "none"}, "Unknown pruning"),
        ("fullnd", {"train": 1}, "below 1"),
        ("ecot_bi", {}, "Did you mean 'ecot-bi'"),
    ],
)
def test_refusals_give_the_reason(name, options, message):
    with pytest.raises(ecot.InputError, match=message):
        ecot.explain(ecot.method(name, **options), **SIZES)


def test_estimated_weights_make_the_guarantee_approximate():
    assert ecot.explain(ecot.method("fullnd", weights="estimate"), **SIZES).guarantee == "approximate"
    assert "class shares" in ecot.explain("label-integrated", **SIZES).assumptions[0]


def test_the_symmetry_hook_declares_for_a_bare_function_and_the_view_follows():
    def bare(view, rng):
        return view.pool[:, 0]

    class Plugin:
        @ecot.hookimpl
        def ecot_symmetry(self, builder):
            return "joint" if builder.name == "bare" else None

    with pytest.raises(ValueError, match="declares no symmetry"):
        run(gaussian(0), bare)
    with ecot.register(Plugin()):
        assert run(gaussian(0), bare).plan.symmetry == "joint"
        assert ecot.explain("cp-oc", **SIZES).symmetry == "fixed"


def first_column(view, rng):
    return lambda x: x[:, 0]


@pytest.mark.parametrize(
    "method",
    [
        ecot.score(symmetry="joint", calibrator="calibration", tester="conditional")(first_column),
        ecot.method(ecot.score(symmetry="joint")(first_column), calibrator="calibration", tester="conditional"),
        ecot.composition()(lambda task: ecot.method("fullnd", calibrator="calibration", tester="conditional")),
    ],
    ids=["the author", "the user", "a composition"],
)
def test_a_calibrator_and_a_tester_that_are_named_are_kept(method):
    plan = ecot.explain(method, **SIZES)
    assert (plan.calibrator, plan.tester, plan.fits) == ("calibration", "conditional", 1000)
    plan = ecot.explain(ecot.method(method, reduction="joint", calibrator="joint"), **SIZES)
    assert (plan.calibrator, plan.tester) == ("joint", "conditional")


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({"calibrator": "joint"}, 'joint: it is not valid for symmetry "calibration". Without calibrator="joint"'),
        ({"tester": "bh"}, "the tester bh is not valid here, as it needs positively dependent p-values"),
    ],
)
def test_one_that_is_named_and_invalid_is_refused_and_not_replaced(named, message):
    declared = ecot.score(symmetry="calibration", **named)(first_column)
    for method in (declared, ecot.composition()(lambda task: declared)):
        with pytest.raises(ecot.InputError, match=message):
            ecot.explain(method, **SIZES)


def test_a_candidate_keeps_its_own_calibrator():
    slow = ecot.score(symmetry="joint", calibrator="calibration")(first_column)
    assert ecot.explain(ecot.method("ecot-as", candidates=[slow, "fullnd"]), **SIZES).fits == 1001


def test_a_misspelt_symmetry_or_assumption_is_named():
    with pytest.raises(ecot.InputError, match=r"Unknown symmetry 'jiont'\. Did you mean 'joint'"):
        ecot.explain(ecot.score(symmetry="jiont")(first_column), **SIZES)
    with pytest.raises(ecot.InputError, match="Unknown assumption 'luck'"):
        ecot.explain(ecot.score(symmetry="joint", assumes=["luck"])(first_column), **SIZES)
