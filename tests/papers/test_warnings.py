"""Warnings about auxiliary rows and losses that would break a guarantee which the plan still prints."""

import numpy as np
import pandas as pd
import pytest

import ecot_framework as ecot
from tests.papers.test_auxiliary import FORMS, weighted_sum
from tests.papers.test_by_loss import rows, select, shortfall


def warnings_with(auxiliary, test, null):
    result = ecot.conformal_test(test, null, method=weighted_sum, auxiliary={"old": auxiliary}, rng=0)
    return [message for message in result.warnings if "auxiliary 'old'" in message]


@pytest.mark.parametrize("form", FORMS)
def test_auxiliary_rows_that_hold_one_side_and_not_the_other(form):
    every_row = FORMS[form](np.random.default_rng(0), 600)
    null, test = every_row[200:400], every_row[400:]
    (of_nulls,), (of_test_rows,) = warnings_with(every_row[:400], test, null), warnings_with(test, test, null)
    assert of_nulls.startswith("100% of the nulls") and "100% of the test rows" in of_test_rows
    assert not warnings_with(every_row[:200], test, null) and not warnings_with(every_row, test, null)


@pytest.mark.parametrize("shift", [0, 2, 4])
def test_rows_that_are_equal_by_chance_are_no_copies(shift):
    """Half of the test rows are non-null, and the auxiliary rows are like the nulls, the non-nulls or neither."""
    for seed in range(10):
        null, test, old = np.random.default_rng(seed).poisson(1.0, size=(3, 300, 4))
        test[:150] += 4
        assert not warnings_with(old + shift, test, null)


@pytest.mark.parametrize("container", [np.asarray, list, pd.Series])
@pytest.mark.parametrize(
    ("options", "warns"),
    [
        ({"loss": lambda y: (y.max() - y) / np.ptp(y)}, True),
        ({"loss": lambda y: y < np.quantile(y, 0.3)}, True),
        ({"loss": None, "region": lambda y: y - y.mean()}, True),
        ({"loss": shortfall}, False),
        ({"loss": lambda y: shortfall(y - np.linspace(0, 1, 300))}, False),
        ({"loss": None, "region": lambda y: y > 0}, False),
    ],
)
def test_a_function_that_reads_the_other_rows_responses(options, warns, container):
    x, y = rows()
    assert ("only half of the responses" in str(select(x, container(y), **options).warnings)) == warns
