"""Selection by a response, and masking."""

import json
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

import ecot_framework as ecot
from ecot_framework.cli import main
from tests import oracle
from tests.support import ALPHAS, column, data_file, holds, integers, rates

RIDGE = {name: ecot.method(name, learner="ridge") for name in ("cfbh", "acs")}


def sample(seed, labelled=120, test=80, noise=0.7):
    """The test rows, the labelled rows, their responses, and the test rows' unseen ones."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(labelled + test, 3))
    y = x[:, 0] + x[:, 1] + noise * rng.normal(size=len(x))
    return x[:test], x[test:], y[test:], y[:test]


def measure(method, count, above=0.7, **options):
    draws = [sample(seed) for seed in range(count)]
    results = [
        ecot.conformal_select(*d[:3], above, method=method, alpha=0.2, rng=k, n_jobs=1, **options)
        for k, d in enumerate(draws)
    ]
    return rates([result.rejected for result in results], [draw[3] > above for draw in draws])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "count", "options"),
    [
        *((method, 150, {}) for method in RIDGE.values()),
        (ecot.method(RIDGE["acs"], refits=2, repeats=2), 60, {}),
        (ecot.method(RIDGE["acs"], refits=2, tester="e-bh-randomised"), 100, {}),
        ("auto", 40, {}),
        ("auto", 30, {"groups": {"test": np.arange(80) % 2, "labelled": np.arange(120) % 2}}),
        ("auto", 30, {"weights": {"test": np.ones(80), "labelled": np.ones(120)}}),
    ],
    ids=lambda value: "" if isinstance(value, int) else str(value)[:40],
)
def test_the_fdr_is_held(method, count, options):
    measured = measure(method, count, **options)
    assert holds(measured, 0.2)
    assert measured[2] > 0.35


def test_the_same_test_catches_a_model_that_was_fitted_to_the_calibration_rows():
    def rejected(test, labelled, response):
        nearest = [
            response[np.square(rows[:, None] - labelled).sum(axis=2).argmin(axis=1)] for rows in (test, labelled)
        ]
        return ecot.from_scores(nearest[0], nearest[1][response <= 0.7], alpha=0.2).rejected

    draws = [sample(seed) for seed in range(60)]
    assert not holds(rates([rejected(*draw[:3]) for draw in draws], [draw[3] > 0.7 for draw in draws]), 0.2)


@pytest.mark.parametrize("name", ["cfbh", "acs"])
def test_with_a_trained_model_it_is_the_published_formula(name):
    test, labelled, response, _ = sample(0)
    model = LinearRegression().fit(*sample(1)[1:3])
    above = {"test": test[:, 2] / 2 + 0.5, "labelled": labelled[:, 2] / 2 + 0.5}
    nulls = (model.predict(labelled) - above["labelled"])[response <= above["labelled"]]
    p_values = [Fraction(1 + int((nulls >= own).sum()), 121) for own in model.predict(test) - above["test"]]
    method = ecot.method(name, learner=FrozenEstimator(model))
    result = ecot.conformal_select(test, labelled, response, above, method=method, alpha=0.2)
    assert result.rejected.tolist() == oracle.bh(p_values, Fraction(1, 5))
    assert (result.rejected.sum() > 10, result.plan.fits) == (True, 0)


def choice(hidden, revealed_calibration, revealed_test):
    """A rule that adapts to all that it may see, as the position of one hidden value."""
    return sorted(range(len(hidden)), key=hidden.__getitem__)[
        (sum(revealed_calibration) + len(revealed_test)) % len(hidden)
    ]


@ecot.score(symmetry="masked")
def one_at_a_time(view, rng):
    parts = view.hidden, view.revealed_calibration, view.revealed_test
    return [choice(*(rows[:, 0].astype(int).tolist() for rows in parts))]


@given(integers(2, 14, 99).map(lambda values: list(dict.fromkeys([100, *values]))), ALPHAS)
def test_masking_equals_revealing_until_the_estimate_is_low_enough(values, alpha):
    null, test = values[::2], values[1::2]
    hidden = list(values)
    while hidden:
        left = [sum(value in hidden for value in side) for side in (null, test)]
        if Fraction(len(test) * (1 + left[0]), (len(null) + 1) * max(1, left[1])) <= alpha:
            break
        hidden.pop(choice(hidden, *([value for value in side if value not in hidden] for side in (null, test))))
    result = ecot.conformal_test(column(test), column(null), method=one_at_a_time, alpha=alpha)
    assert result.rejected.tolist() == [value in hidden for value in test]


def test_a_masked_view_cannot_tell_a_hidden_rows_side():
    seen = []

    @ecot.score(symmetry="masked")
    def spy(view, rng):
        seen.append((view.hidden.tobytes(), dict(view.facts), view.labels("hidden").tobytes(), rng.random()))
        for reach in (lambda: view.response("hidden"), lambda: view.calibration, lambda: view.pool):
            with pytest.raises(ecot.PluginError):
                reach()
        return np.arange(len(view.hidden))

    for null, test in (([1, 2, 3], [4, 5]), ([5, 1, 4], [3, 2])):
        ecot.conformal_select(test, [*null, 9], [0, 0.1, 0.2, 7], 1, method=spy, rng=0)
    assert seen[0] == seen[1]
    assert seen[0][1] == {"hidden_test": 2, "hidden_calibration": 3}


@pytest.mark.parametrize("output", [[], [0, 0], [99], [0.5], None])
def test_a_masked_builder_must_name_hidden_rows(output):
    with pytest.raises(ecot.PluginError, match="rows to reveal next"):
        ecot.conformal_test([1], [2], method=ecot.score(symmetry="masked")(lambda view, rng: output))


def test_a_view_gives_the_responses_of_its_labelled_parts_only():
    @ecot.score(symmetry="joint", train=0.5)
    def spy(view, rng):
        for part in ("train", "non_null"):
            assert view.response(part).tolist() == (2 * getattr(view, part)[:, 0]).tolist()
        assert view.thresholds().tolist() == (view.pool[:, 0] + 10).tolist()
        return view.response("pool")

    x = np.arange(20.0)
    with pytest.raises(ecot.PluginError, match="responses of `pool` are hidden"):
        ecot.conformal_select(x + 0.5, x, 2 * x, {"test": x + 10.5, "labelled": x + 10}, method=spy)


@pytest.mark.parametrize(
    ("response", "above", "message"),
    [
        ([1, np.nan, 3], 2, "responses of the labelled rows are NaN at row 1"),
        ([1, 2], 1, "2 responses for 3 labelled rows"),
        ([1, 2, 3], 3, "No labelled row's response is above its threshold. They run from 1 to 3"),
        ([1, 2, 3], 0, "Every labelled row's response"),
        ([1, 2, 3], [2, 2, 2], "above must be a number, or"),
        ([1, 2, 3], {"test": [2, 2], "labelled": 2}, "2 test thresholds for 1 test rows"),
        ([1, 2, 3], np.nan, "thresholds are NaN"),
        (["a", "b", "c"], 2, "must be real numbers"),
    ],
)
def test_bad_input_names_its_cause(response, above, message):
    with pytest.raises(ecot.InputError, match=message):
        ecot.conformal_select([1], [1, 2, 3], response, above)


def test_errors_speak_of_the_labelled_rows_as_they_were_given():
    with pytest.raises(ecot.InputError, match="labelled rows have NaN at row 2 "):
        ecot.conformal_select([1], [1, 2, np.nan], [3, 3, 1], 2)
    with pytest.raises(ecot.InputError, match="is a classifier"):
        ecot.conformal_select(*sample(0)[:3], 0.7, method=ecot.method("cfbh", learner="logistic"))


def test_a_float32_response_at_its_threshold_is_null():
    assert (
        ecot.conformal_select([], [1, 2, 3], np.float32([0.1, 0.1, 5]), 0.1, method="ecot-bi").plan.n_calibration == 2
    )


@pytest.mark.slow
def test_the_command_and_the_harness(tmp_path):
    path = data_file("esol")
    table = pd.read_csv(path).sample(700, random_state=0)
    table.assign(response=table["response"].where(np.arange(700) < 400), cut=-2).to_csv(tmp_path / "rows", index=False)
    for above in ("-2", "cut"):
        arguments = ["run", str(tmp_path / "rows"), "--response", "response", "--above", above, "--alpha", "0.2"]
        found = np.array(json.loads(CliRunner().invoke(main, [*arguments, "--seed", "0", "--json"]).stdout)["rejected"])
        assert found.sum() > 40
        assert (table["response"][400:][found] > -2).mean() > 0.65
    datasets = ["friedman", {"name": str(path), "response": "response", "top": 0.3, "drop": "smiles"}]
    summary = ecot.compare([RIDGE["cfbh"], "auto"], datasets, alpha=0.2, replicates=3, n_jobs=1).summary
    assert (summary.query("method == 'auto'")["power"] > 0.5).all()
    assert set(summary["flags"]) == {""}
