import warnings

import numpy as np
import pandas as pd
import pytest

import ecot_framework as ecot
from ecot_framework.data import diagnostics
from ecot_framework.data.inputs import prepare
from tests.support import gaussian, real_draw, run

FIRST = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: x[:, 0])


def warned(check, draw, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        check(prepare(draw.test, draw.null, draw.non_null), **options)
    return bool(caught)


def tables():
    draw = gaussian(0, null=400, test_null=950, test_non_null=50, width=8)
    return (pd.DataFrame(rows, columns=list("abcdefgh")) for rows in (draw.test, draw.null))


@pytest.mark.parametrize(
    ("of_null", "of_test"),
    [
        (np.arange(400), np.arange(400, 1400)),
        (np.arange(400), np.arange(1000)),
        (np.arange(400)[::-1], np.arange(1000)[::-1]),
        (pd.date_range("2020", periods=400), pd.date_range("2024", periods=1000)),
        ("old.csv", "new.csv"),
    ],
)
def test_a_column_that_separates_is_named(of_null, of_test):
    test, null = tables()
    with pytest.warns(ecot.EcotWarning, match="'row' separates"):
        result = ecot.conformal_test(test.assign(row=of_test), null.assign(row=of_null), method=FIRST)
    assert result.p_values.tolist() == ecot.conformal_test(test, null, method=FIRST).p_values.tolist()


@pytest.mark.parametrize(
    "change", [lambda t: t.assign(d=t["d"] + 1.5), lambda t: t.assign(d=t["d"] * 8), lambda t: t + 0.7]
)
def test_a_shift_in_the_bulk_warns(change):
    test, null = tables()
    one_column = change(test)["a"].equals(test["a"])
    with pytest.warns(ecot.EcotWarning, match=r"in column 'd'\. .*weights=" if one_column else "exchangeable"):
        ecot.conformal_test(change(test), null, method=FIRST)


@pytest.mark.parametrize("non_null", [0, 50, 500])
def test_the_warning_is_rare_on_clean_data(non_null):
    draws = (
        gaussian(seed, null=400, test_null=1000 - non_null, test_non_null=non_null, width=20) for seed in range(100)
    )
    assert sum(warned(diagnostics.check_exchangeable, draw, weighted=False) for draw in draws) <= 1


@pytest.mark.parametrize("name", ["spambase", "shuttle", "satellite", "mnist"])
def test_the_warning_is_rare_on_real_data_with_half_non_null(name):
    draws = (real_draw(name, seed, (400, 0, 500, 500)) for seed in range(8))
    assert not any(warned(diagnostics.check_exchangeable, draw, weighted=False) for draw in draws)


def test_a_different_share_of_non_nulls_warns_where_it_matters():
    same = (gaussian(seed, null=400, non_null=100, test_null=800, test_non_null=200) for seed in range(50))
    assert not any(warned(diagnostics.check_label_shares, draw) for draw in same)
    different = gaussian(0, null=400, non_null=100, test_null=950, test_non_null=50)
    with pytest.warns(ecot.EcotWarning, match="clearly lower"):
        run(different, ecot.method(FIRST, null_proportion="labels"))


def test_a_small_effective_sample_size_warns():
    with pytest.warns(ecot.EcotWarning, match="effective sample size of 1.2"):
        result = ecot.from_scores([1], np.arange(100), test_weights=[1], calibration_weights=[1000] + [1] * 99)
    assert result.effective_sample_size == pytest.approx(1099**2 / (1000**2 + 99))
