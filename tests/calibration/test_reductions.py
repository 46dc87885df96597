"""The paper's propositions: each reduction equals the full permutation procedure."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecot_framework as ecot
from tests import oracle
from tests.support import ALPHAS, assert_equals_oracle, check_against_oracle, column, integers

pytestmark = pytest.mark.usefixtures("unpruned")


def away(centre):
    return lambda x: abs(x - centre % 7)


def on_rows(function):
    return lambda rows: function(rows[:, 0])


def ordered_sum(values):
    return sum((i + 1) * value for i, value in enumerate(values))


# For each symmetry, one score twice: raw, for the oracle, and as a builder.
RAW = {
    "fixed": lambda c, x, u: away(1),
    "joint": lambda c, x, u: away(sum(c) + x + sum(u)),
    "jackknife": lambda c, x, u: away(sum(c) + sum(u)),
    "calibration": lambda c, x, u: away(sum(c) + x + 3 * sum(u)),
    "set": lambda c, x, u: away(sum(c) + 2 * x + 3 * sum(u)),
    "none": lambda c, x, u: away(ordered_sum(c) + 2 * x + 3 * sum(u)),
}
CENTRES = {
    "fixed": lambda v: 1,
    "joint": lambda v: v.pool.sum(),
    "jackknife": lambda v: v.pool.sum(),
    "calibration": lambda v: v.pool.sum() + 3 * v.others.sum(),
    "set": lambda v: v.calibration.sum() + 2 * v.point.sum() + 3 * v.others.sum(),
    "none": lambda v: ordered_sum(v.calibration[:, 0]) + 2 * v.point.sum() + 3 * v.others.sum(),
}
PAIRS = [
    *((s, r) for s in ("fixed", "joint") for r in ("joint", "jackknife", "calibration", "swap", "permutation")),
    *(("calibration", r) for r in ("calibration", "swap", "permutation")),
    *((s, r) for s in ("jackknife", "set") for r in ("swap", "permutation")),
    ("none", "permutation"),
]


def builder(symmetry):
    return ecot.score(symmetry=symmetry)(lambda view, rng: on_rows(away(CENTRES[symmetry](view))))


def weight(x):
    return x % 3 + 1


@pytest.mark.parametrize(("symmetry", "reduction"), PAIRS)
@settings(max_examples=25)
@given(null=integers(1, 3), test=integers(1, 4), alpha=ALPHAS)
def test_reduction_equals_full_permutation(symmetry, reduction, null, test, alpha):
    expected = oracle.ecot(RAW[symmetry], null, test, alpha)
    result = check_against_oracle(expected, test, null, method=builder(symmetry), reduction=reduction, alpha=alpha)
    assert result.plan.reduction == reduction


@given(null=integers(1, 4), test=integers(1, 5), alpha=ALPHAS)
def test_jackknife_is_bh_on_the_permutation_p_values(null, test, alpha):
    p_values = oracle.ecot(RAW["jackknife"], null, test, alpha)[0]
    result = ecot.conformal_test(test, null, method=builder("jackknife"), alpha=alpha)
    assert result.p_values.tolist() == [float(p) for p in p_values]
    assert result.rejected.tolist() == oracle.bh(p_values, alpha)


@pytest.mark.parametrize("symmetry", ["fixed", "joint", "calibration", "set", "none"])
@settings(max_examples=30)
@given(null=integers(1, 3), test=integers(1, 4), alpha=ALPHAS)
def test_weights_through_every_reduction(symmetry, null, test, alpha):
    expected = oracle.ecot(RAW[symmetry], null, test, alpha, weight)
    check_against_oracle(expected, test, null, method=builder(symmetry), alpha=alpha, weights=on_rows(weight))


def labelled_score(centre):
    return lambda x, y: abs(x - centre % 7) - 2 * y


def total(pairs):
    return sum(x + 5 * y for x, y in pairs)


def view_total(view, part):
    return getattr(view, part).sum() + 5 * view.labels(part).sum()


LABELLED = {
    "fixed": (lambda c, x, u: 1, lambda v: 1),
    "joint": (lambda c, x, u: total([*c, x, *u]), lambda v: view_total(v, "pool")),
    "jackknife": (lambda c, x, u: total([*c, *u]), lambda v: view_total(v, "pool")),
    "calibration": (
        lambda c, x, u: total([*c, x]) + 3 * total(u),
        lambda v: view_total(v, "pool") + 3 * view_total(v, "others"),
    ),
    "set": (
        lambda c, x, u: total(c) + 2 * total([x]),
        lambda v: view_total(v, "calibration") + 2 * view_total(v, "point"),
    ),
}
LABELLED["none"] = LABELLED["set"]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("symmetry", list(LABELLED))
@settings(max_examples=20)
@given(null=integers(1, 2), non_null=integers(1, 2), test=integers(1, 3), alpha=ALPHAS)
def test_label_integrated_through_every_reduction(symmetry, weighted, null, non_null, test, alpha):
    raw, centre = LABELLED[symmetry]

    @ecot.score(symmetry=symmetry, label_integrated=True)
    def method(view, rng):
        score = labelled_score(centre(view))
        return lambda x, y: score(x[:, 0], y)

    labelled = [(x, 0) for x in null] + [(x, 1) for x in non_null]
    expected = oracle.ecot(
        lambda c, x, u: lambda pair: labelled_score(raw(c, x, u))(*pair),
        labelled,
        [(x, 0) for x in test],
        alpha,
        lambda pair: weight(pair[0]) if weighted else 1,
    )
    options = {"method": method, "alpha": alpha, "weights": on_rows(weight) if weighted else None}
    if symmetry == "jackknife":
        result = ecot.conformal_test(test, null, non_null, **options)
        np.testing.assert_allclose(result.p_values, [float(p) for p in expected[0]])
    else:
        check_against_oracle(expected, test, null, column(non_null), **options)


def ratio_score(c, x, u):
    return lambda row: Fraction(row % 3 + 1, k) if (k := sum(row // 2 <= r // 2 for r in [*c, x])) else 10**6


FORMS = {
    "ratio": (ratio_score, lambda: ecot.RankRatio(lambda x: x[:, 0] // 2, lambda x: x[:, 0] % 3 + 1)),
    "summed": (
        lambda c, x, u: lambda row: sum(abs(row - r) for r in [*c, x]),
        lambda: ecot.Summed(lambda x: x, lambda row, batch: abs(batch - row).astype(int), lambda sums: sums[:, 0]),
    ),
    "localized": (
        lambda c, x, u: away(sum(c) + x),
        lambda: ecot.Localized(lambda x: x, lambda pool, batch: away(pool.sum())(batch[:, 0])),
    ),
}


@pytest.mark.parametrize("options", [{}, {"weights": on_rows(weight)}, {"reduction": "swap"}])
@pytest.mark.parametrize("form", list(FORMS))
@settings(max_examples=30)
@given(null=integers(1, 4), test=integers(1, 5), alpha=ALPHAS)
def test_localised_forms_equal_full_permutation(form, options, null, test, alpha):
    raw, make = FORMS[form]
    method = ecot.score(symmetry="calibration", fit_once="joint")(lambda view, rng: make())
    expected = oracle.ecot(raw, null, test, alpha, weight if "weights" in options else lambda x: 1)
    result = check_against_oracle(expected, test, null, method=method, alpha=alpha, **options)
    assert result.plan.fits == 1 or "reduction" in options


@pytest.mark.parametrize("symmetry", ["joint", "calibration", "set"])
@given(null=integers(1, 4), test=integers(1, 5), alpha=ALPHAS, threshold=st.sampled_from([0.3, 0.5, 0.9]))
def test_storey_scales_both_kinds_of_p_value(symmetry, null, test, alpha, threshold):
    joint = RAW["joint"](null, test[0], test[1:])
    shares = oracle.storey(joint, null, test, Fraction(str(threshold)))
    auxiliary = None if symmetry == "joint" else builder("joint")
    method = ecot.method(builder(symmetry), null_proportion="storey", storey_lambda=threshold, auxiliary=auxiliary)
    expected = oracle.ecot(RAW[symmetry], null, test, alpha, shares=shares)
    result = check_against_oracle(expected, test, null, method=method, alpha=alpha)
    np.testing.assert_allclose(result.null_proportion, [float(share) for share in shares])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("symmetry", ["joint", "calibration", "none"])
@settings(max_examples=30)
@given(null=integers(1, 3), non_null=integers(1, 4), test=integers(1, 4), alpha=ALPHAS)
def test_label_assisted_null_proportion(symmetry, weighted, null, non_null, test, alpha):
    w = weight if weighted else lambda x: 1
    shares = [Fraction(w(x) + sum(map(w, null)), w(x) + sum(map(w, null + non_null))) for x in test]
    expected = oracle.ecot(RAW[symmetry], null, test, alpha, w, shares)
    method = ecot.method(builder(symmetry), null_proportion="labels", weights=on_rows(w) if weighted else None)
    check_against_oracle(expected, test, null, column(non_null), method=method, alpha=alpha)


def test_the_oracle_tells_a_wrong_reduction_from_a_right_one():
    null, test, alpha = [0, 1, 2], [5, 6, 3], Fraction(1, 2)
    wrong = ecot.conformal_test(test, null, method=builder("joint"), alpha=alpha)
    with pytest.raises(AssertionError):
        assert_equals_oracle(wrong, oracle.ecot(RAW["set"], null, test, alpha))
