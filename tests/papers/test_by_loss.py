"""Selection by a loss: its e-values, its error rate, and what it refuses."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from SCoRE import SCoRE_SDR

import ecot_framework as ecot
from tests.support import data_file, integers
from tests.validity.simulation import is_within

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")


def plain_e_value(j, test, labelled, losses, alpha):
    """From the definition, in fractions. The least is at a guess of 0 or 1, or where a cut just passes."""
    n, m = len(labelled), len(test)

    def risk(cut, guess):
        return guess * (test[j] >= cut) + sum(
            loss for score, loss in zip(labelled, losses, strict=True) if score >= cut
        )

    def allowed(cut):
        return alpha * (n + 1) * (1 + sum(score >= cut for k, score in enumerate(test) if k != j)) / m

    def at(guess):
        cut = min((cut for cut in [*test, *labelled] if risk(cut, guess) <= allowed(cut)), default=np.inf)
        return 0 if test[j] < cut else (n + 1) / risk(cut, guess) if risk(cut, guess) else np.inf

    guesses = [0, 1, *(allowed(cut) - risk(cut, 0) for cut in [*test, *labelled])]
    return min(at(Fraction(guess)) for guess in guesses if 0 <= guess <= 1)


@given(integers(1, 5), st.lists(st.tuples(st.integers(0, 6), st.integers(0, 4)), min_size=1, max_size=12))
def test_the_e_values_equal_their_definition(test, rows):
    labelled, losses = [score for score, _ in rows], [Fraction(loss, 4) for _, loss in rows]
    # At this level no cut passes with equality, where floats could round either way.
    result = ecot.from_scores(test, labelled, calibration_losses=np.array(losses, float), alpha=0.4703, rng=0)
    expected = [plain_e_value(j, test, labelled, losses, Fraction(4703, 10_000)) for j in range(len(test))]
    np.testing.assert_allclose(result.e_values, np.array(expected, float))


@pytest.mark.parametrize("seed", range(12))
def test_the_e_values_equal_those_of_the_authors(seed):
    rng, alpha = np.random.default_rng(seed), (0.1, 0.2, 0.3)[seed % 3]
    test, labelled = rng.normal(size=60).round(1 + seed % 2 * 6), rng.normal(size=120).round(1 + seed % 2 * 6)
    losses = np.clip(0.2 - 0.4 * labelled + rng.normal(0, 0.1, 120), 0, 1).round(0 if seed % 4 == 0 else 9)
    chosen, theirs = SCoRE_SDR((losses, -labelled), -test, alpha, gamma=alpha, return_evals=True)
    result = ecot.from_scores(test, labelled, calibration_losses=losses, alpha=alpha, pruning="deterministic")
    assert theirs.any() and np.allclose(result.e_values, theirs)
    # Where the e-values lie just on e-BH's line, the package may lose them to rounding.
    assert result.rejected[chosen].all() and np.array_equal(result.rejected, ecot.e_bh(theirs * (1 + 1e-12), alpha))


def shortfall(y):
    return np.clip(0.2 - y / 2, 0, 1)


def rows(seed=0, size=400):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, 2))
    return x, x[:, 0] + rng.normal(0, 0.4, size)


@pytest.mark.parametrize("pruning", ["homogeneous", "heterogeneous"])
@pytest.mark.parametrize(("factor", "expected"), [(1, True), (1.5, False)])
def test_the_mean_loss_is_held_but_not_at_a_higher_level(pruning, factor, expected):
    losses = []
    for seed in range(150):
        x, y = rows(seed)
        options = {"alpha": factor * 0.1, "pruning": pruning, "rng": seed}
        result = ecot.from_scores(x[:100, 0], x[100:, 0], calibration_losses=shortfall(y[100:]), **options)
        losses.append(result.loss(outcome=shortfall(y[:100])))
    assert is_within(losses, 0.1) == expected


def select(x, y, **options):
    options = {"loss": shortfall, "method": ecot.method("cfbh", learner="ridge"), "rng": 0, **options}
    return ecot.conformal_select(x[:100], x[100:], y[100:], **options)


@pytest.mark.parametrize("method", ["auto", "cfbh", "ecot-bi"])
def test_a_seed_gives_the_same_findings_in_any_order(method):
    (x, y), rng = rows(), np.random.default_rng(1)
    order = np.append(rng.permutation(100), 100 + rng.permutation(300))
    options = {"method": ecot.method(method, pruning="heterogeneous"), "alpha": 0.15}
    result, shuffled = select(x, y, **options), select(x[order], y[order], **options)
    assert result.rejected.sum() > 20 and np.array_equal(result.rejected[order[:100]], shuffled.rejected)


def test_a_result_speaks_of_the_loss_and_keeps_it_in_a_pickle():
    x, y = rows()
    result = pickle.loads(pickle.dumps(select(x, y, loss=lambda y: shortfall(y))))
    assert result.plan.promise.startswith("mean loss <= 0.1 in finite samples")
    assert result.loss(None, y[:100]) == pytest.approx(shortfall(y[:100])[result.rejected].mean())
    assert np.array_equal(result.at(0.2).rejected, select(x, y, alpha=0.2).rejected)
    assert np.array_equal(result.to_frame()["e_value"], result.e_values)
    assert result.why_no_bound and result.q_values is None and "non-null" not in repr(result)
    with pytest.raises(ecot.InputError, match="needs the test rows' true responses"):
        result.loss(y[:100] > 0)


@pytest.mark.parametrize(("loss", "found"), [(0, 100), (0.01, 100), (1, 0)])
def test_every_row_may_have_the_same_loss(loss, found):
    assert select(*rows(), loss=lambda y: np.full(len(y), loss), method="auto").rejected.sum() == found


def test_a_response_may_have_several_columns():
    x, y = rows()
    both = pd.DataFrame({"measured": y, "limit": 0.4})
    result = select(x, both, loss=lambda frame: np.clip((frame["limit"] - frame["measured"]) / 2, 0, 1))
    assert np.array_equal(result.rejected, select(x, y).rejected)
    assert result.loss(outcome=both[:100]) == pytest.approx(shortfall(y[:100])[result.rejected].mean())


BY_SIDE = {"test": np.arange(100) % 2, "labelled": np.arange(300) % 2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": np.abs}, r"between 0 and 1.*\(loss - a\) / \(b - a\)"),
        ({"loss": lambda y: shortfall(y)[1:]}, "299 losses of the labelled rows for 300 rows"),
        ({"loss": lambda y, prediction: y}, "gets all the responses at once"),
        ({"loss": lambda y: y * np.nan}, "NaN"),
        ({"loss": [0.5] * 300}, "must be a function"),
        ({"above": 0}, "takes the place of above="),
        ({"error_rate": "fdr"}, "would not read them"),
        ({"loss": None, "above": 0, "error_rate": "mean-loss"}, "needs a loss for each labelled row"),
        ({"groups": BY_SIDE}, "groups, since"),
        ({"weights": lambda x: np.ones(len(x))}, "weights, since"),
        ({"clusters": {"test": np.arange(100), "labelled": -1 - np.arange(300)}}, "does not combine with clusters"),
        ({"method": ecot.method("cfbh", repeats=2)}, "cannot combine runs"),
        ({"method": "acs"}, "masking calibrator does not yield"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ecot.InputError, match=message):
        select(*rows(), **options)


def test_bad_losses_and_responses_are_named():
    x, y = rows()
    with pytest.raises(ecot.InputError, match="responses are missing at row 5"):
        select(x, np.where(np.arange(400) == 105, np.nan, y), loss=lambda y: y < 0)
    with pytest.raises(ecot.InputError, match="2 calibration losses for 3 rows"):
        ecot.from_scores([1], [1, 2, 3], calibration_losses=[0, 1])
    with pytest.raises(ecot.InputError, match="scale each"):
        ecot.from_scores([1], [1, 2, 3], calibration_losses=[0, 1, 2])
    with pytest.raises(ecot.InputError, match="mean-loss"):
        ecot.Monitor(x, method="cp-oc", error_rate="mean-loss")


@pytest.mark.slow
def test_on_esol_it_holds_the_mean_loss_and_selects_many():
    table = pd.read_csv(data_file("esol")).drop(columns="smiles")
    response = table.pop("response").to_numpy()

    def draw(rng, *counts):
        return ecot.Draw.from_response(table, response, -3, rng, *counts, loss=lambda y: np.clip((-3 - y) / 2, 0, 1))

    data = ecot.Dataset("esol", draw, sizes={"null": 500, "test": 500})
    (line,) = ecot.compare(["auto"], [data], error_rate="mean-loss", replicates=30, n_jobs=1).summary.itertuples()
    assert line.rate_name == "mean loss" and 0.06 < line.rate < 0.1 + 2 * line.rate_se and line.power > 0.8
