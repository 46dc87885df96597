from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from sklearn.neighbors import NearestNeighbors

import ecot_framework as ecot
from tests import oracle
from tests.support import ALPHAS, check_against_oracle, column, gaussian, holds, integers, run, simulate

pytestmark = pytest.mark.usefixtures("unpruned")


@ecot.score(symmetry="fixed")
def rising(view, rng):
    return lambda x: x[:, 0]


@ecot.score(symmetry="joint")
def off_centre(view, rng):
    return lambda x: abs(x[:, 0] - view.pool.sum() % 7)


@ecot.score(symmetry="calibration", fit_once="joint")
def ratio(view, rng):
    return ecot.RankRatio(lambda x: -x[:, 0], lambda x: x[:, 0] % 2 + 1)


@ecot.score(symmetry="calibration")
def refitted(view, rng):
    return lambda x: (x[:, 0] + view.pool.sum()) % 5


CANDIDATES = [rising, off_centre, ratio, refitted]


def raw_candidates(c, x, u):
    return [
        lambda row: row,
        lambda row: abs(row - (sum(c) + x + sum(u)) % 7),
        lambda row: Fraction(row % 2 + 1, k) if (k := sum(row >= r for r in [*c, x])) else 10**6,
        lambda row: (row + sum(c) + x) % 5,
    ]


@pytest.mark.parametrize("criterion", ["per-row-margin", "per-row", "per-row-plain"])
@pytest.mark.parametrize("storey", [False, True])
@settings(max_examples=50)
@given(null=integers(1, 9), test=integers(1, 9), alpha=ALPHAS)
def test_algorithm_3_equals_its_definition(criterion, storey, null, test, alpha):
    functions = [raw_candidates(null, x, test[:j] + test[j + 1 :]) for j, x in enumerate(test)]
    rule = criterion != "per-row-plain", 1.2 if criterion == "per-row-margin" else 1
    choices = [oracle.choose(own, null, test, j, alpha, *rule) for j, own in enumerate(functions)]
    rows = [oracle.reduced_p_values(functions[j][k], null, test, j) for j, k in enumerate(choices)]
    expected = oracle.calibrate(rows, alpha, oracle.storey(lambda row: row, null, test) if storey else None)
    method = ecot.method(
        "ecot-as", candidates=CANDIDATES, criterion=criterion, null_proportion="storey" if storey else None
    )
    result = check_against_oracle(expected, test, null, method=method, alpha=alpha)
    assert result.selected.tolist() == [CANDIDATES[k].name for k in choices]
    assert result.wins == {builder.name: choices.count(k) for k, builder in enumerate(CANDIDATES)}


@pytest.mark.parametrize("reduction", [None, "swap"])
@settings(max_examples=25)
@given(null=integers(1, 3), test=integers(1, 4), alpha=ALPHAS)
def test_algorithm_3_equals_full_permutation(reduction, null, test, alpha):
    def score(c, x, u):
        functions = raw_candidates(c, x, u)
        return functions[oracle.choose(functions, c, [x, *u], 0, alpha)]

    method = ecot.method("ecot-as", candidates=CANDIDATES)
    check_against_oracle(
        oracle.ecot(score, null, test, alpha), test, null, method=method, alpha=alpha, reduction=reduction
    )


@settings(max_examples=40)
@given(null=integers(1, 8), test=integers(1, 8), alpha=ALPHAS)
def test_weighted_selection_equals_its_definition(null, test, alpha):
    def weight(x):
        return x % 3 + 1

    rows = []
    for j, x in enumerate(test):
        each = [
            oracle.reduced_p_values(f, null, test, j, weight) for f in raw_candidates(null, x, test[:j] + test[j + 1 :])
        ]
        rows.append(max(each, key=lambda row: sum(oracle.bh(row[1], alpha))))
    method = ecot.method("ecot-as", candidates=CANDIDATES, criterion="per-row-plain", weights=lambda x: weight(x[:, 0]))
    check_against_oracle(oracle.calibrate(rows, alpha), test, null, method=method, alpha=alpha)


@pytest.mark.parametrize("reduction", [None, "permutation"])
@settings(max_examples=20)
@given(null=integers(1, 3), test=integers(1, 3), alpha=ALPHAS)
def test_selection_by_real_rejections_equals_full_permutation(reduction, null, test, alpha):
    def score(c, x, u):
        def rejections(f):
            return sum(oracle.bh([oracle.reduced_p_values(f, c, [row], 0)[0] for row in [x, *u]], alpha))

        return max(raw_candidates(c, x, u)[:2], key=rejections)

    method = ecot.method("ecot-as", candidates=CANDIDATES[:2], criterion="permutation")
    check_against_oracle(
        oracle.ecot(score, null, test, alpha), test, null, method=method, alpha=alpha, reduction=reduction
    )


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["joint", "split", "median-difference"])
def test_the_other_criteria_equal_the_general_reduction_and_find_the_good_candidate(criterion):
    class Backwards(NearestNeighbors):
        def score_samples(self, rows):
            return self.kneighbors(rows)[0][:, -1]

    base = {"joint": "fullnd", "split": "cp-oc", "median-difference": "integ"}[criterion]
    candidates = [ecot.method(base, learner=Backwards(n_neighbors=9)), ecot.method(base, learner="kde")]
    method = ecot.method("ecot-as", candidates=candidates, criterion=criterion)
    draw = gaussian(1, null=100, test_null=6, test_non_null=3)
    cheap, general = (
        run(draw, method, alpha=0.5),
        run(draw, method, alpha=0.5, reduction="calibration" if base != "integ" else "swap"),
    )
    assert cheap.p_values.tolist() == general.p_values.tolist()
    assert cheap.plan.tester == ("conditional" if base == "integ" else "bh")
    assert all(name.startswith(("s0 of integ(learner=kde)", f"{base}(learner=kde)")) for name in cheap.selected)


@pytest.mark.slow
def test_the_naive_pick_breaks_the_fdr_where_ours_holds_it():
    def noise(k):
        return ecot.score(symmetry="fixed", name=f"noise-{k}")(lambda view, rng: lambda x: x[:, k])

    candidates = [noise(k) for k in range(20)]
    draws = [gaussian(seed, null=50, test_null=10, test_non_null=0, width=20) for seed in range(150)]
    naive = ecot.method("ecot-as", candidates=candidates, criterion="naive")
    with pytest.raises(ValueError, match=r"no guarantee.*allow_invalid"):
        run(draws[0], naive)
    assert not holds(simulate(naive, draws, alpha=0.2, allow_invalid=True), 0.2)
    assert holds(simulate(ecot.method("ecot-as", candidates=candidates), draws, alpha=0.2), 0.2)


def test_candidates_that_share_a_fit_share_it():
    fits = []

    class Counting(NearestNeighbors):
        def fit(self, rows, y=None):
            fits.append(len(rows))
            return super().fit(rows)

    learner = Counting()
    candidates = [ecot.method(name, learner=learner) for name in ("ecot-oc", "fullnd")]
    result = run(gaussian(0), ecot.method("ecot-as", candidates=[*candidates, ecot.method(candidates[1], purify=0.5)]))
    assert len(fits) == result.plan.fits == 3
    assert ecot.explain("ecot-as", null=400, non_null=100, test=1000).fits == 3


def test_a_single_candidate_gives_its_own_p_values():
    for name in ("ecot-oc", "cp-oc", "adadetect"):
        alone = ecot.method(name, learner="fast-isolation-forest")
        together = run(gaussian(0), ecot.method("ecot-as", candidates=[alone]))
        assert together.p_values.tolist() == run(gaussian(0), alone).p_values.tolist()


def test_nested_splits_share_the_smallest_calibration_set():
    sizes = {}

    def spy(name, train):
        def build(view, rng):
            sizes[name] = len(view.train), len(view.pool)
            return lambda x: x[:, 0]

        return ecot.score(symmetry="joint", name=name, train=train)(build)

    result = run(gaussian(0), ecot.method("ecot-as", candidates=[spy("a", 0), spy("b", 0.25), spy("c", 0.5)]))
    assert sizes == {"a": (0, 100), "b": (15, 85), "c": (30, 70)}
    assert result.plan.n_calibration == 30


def test_installed_takes_a_third_partys_plugin_and_explains_the_rest():
    with ecot.register(off_centre):
        plan = ecot.explain(ecot.method("ecot-as", candidates="installed"), null=400, test=1000)
    assert "off-centre" in plan.reasons[0] and "fullnd" in plan.reasons[0]
    assert "needs known non-nulls" in plan.left_out["ecot-bi"]
    assert "every null" in plan.left_out["cp-oc"]
    assert "1,000 fits" in plan.left_out["adadetect-enhanced"]
    assert "cp-oc" in plan.explain()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": []}, "no candidate"),
        ({"candidates": ["ecot-bi", "label-integrated"]}, "all or none"),
        ({"candidates": ["ecot-oc"], "criterion": "joint"}, 'symmetry is "calibration"'),
        ({"candidates": ["cp-oc"], "purify": 0.5}, "none of the candidates"),
        ({"candidates": [{"name": "fullnd", "null_proportion": "storey"}]}, "not on its candidate"),
        ({"criterion": "best"}, "Unknown criterion"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ecot.conformal_test(column([1]), column([1, 2]), column([3, 4]), method=ecot.method("ecot-as", **options))


def test_reports_do_not_depend_on_the_order_of_candidates_that_never_tie():
    draw = gaussian(3, null=200, test_null=100, test_non_null=40)
    falling = ecot.score(symmetry="fixed", name="falling")(lambda view, rng: lambda x: -x[:, 0])
    result = run(draw, ecot.method("ecot-as", candidates=[falling, rising]))
    assert set(result.selected[draw.truth]) == {"rising"}
    assert np.array_equal(result.rejected, run(draw, rising).rejected)
