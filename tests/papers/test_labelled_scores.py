"""What a tester of labelled scores gets, and what a builder is kept from seeing."""

import attrs
import numpy as np
import pytest

import ecot_framework as ecot
from tests.audit.making import IN_CLUSTERS
from tests.support import gaussian, run

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")
X = np.arange(300.0)[:, None]
Y = np.sin(X[:, 0])


@ecot.score(symmetry="fixed", train=0.25)
def row_number(view, rng):
    view.report("trained on", np.append(view.train, view.non_null))
    return lambda x: x[:, 0]


def spy(**declared):
    def keep(evidence, rng, pruning):
        evidence.report("evidence", evidence)
        return evidence.bh()

    return ecot.Tester(name="spy", needs="labelled-scores", run=keep, why="", **declared)


def select(response=Y[:200], **options):
    options = {"above": 0, "method": row_number, "tester": spy(), "rng": 0, **options}
    return ecot.conformal_select(X[200:], X[:200], response, **options)


def test_it_gets_each_held_out_row_with_its_own_label_response_and_side_data():
    result = select(side={"double": {"labelled": 2 * X[:200, 0], "test": 2 * X[200:, 0]}})
    evidence = result.details["evidence"]
    labelled, rows = evidence.labelled, evidence.labelled.scores.astype(int)
    assert sorted([*rows, *result.details["trained on"]]) == list(range(200)) and result.plan.n_calibration == 150
    assert np.array_equal(labelled.response, Y[rows]) and np.array_equal(labelled.is_null, Y[rows] <= 0)
    assert np.array_equal(labelled.side("double"), 2 * rows) and np.array_equal(evidence.side("double"), 2 * X[200:, 0])
    assert (
        np.array_equal(evidence.scores.test, X[200:, 0]) and abs(np.corrcoef(labelled.is_null, range(150))[0, 1]) < 0.3
    )
    assert "random sample" in result.plan.assumptions[0]


def test_with_labels_alone_the_response_is_the_label():
    labelled = run(gaussian(0), "auto", tester=spy()).details["evidence"].labelled
    assert 0 < labelled.is_null.mean() < 1 and np.array_equal(labelled.response, ~labelled.is_null)


def test_given_scores_come_in_a_random_order_that_is_not_the_users():
    def order(rows):
        result = ecot.from_scores(X[200:, 0], X[rows, 0], calibration_losses=Y[rows] ** 2, tester=spy(), rng=0)
        labelled = result.details["evidence"].labelled
        assert np.array_equal(labelled.response, np.sin(labelled.scores) ** 2)
        return labelled.scores

    assert np.array_equal(order(np.arange(200)), order(np.arange(200)[::-1]))
    assert abs(np.corrcoef(order(np.arange(200)), range(200))[0, 1]) < 0.3


def test_neither_the_split_nor_the_pool_shows_a_held_out_label():
    @ecot.score(symmetry="joint", train=0.25, label_integrated=True)
    def looking(view, rng):
        view.report("seen", (view.pool[:, 0].tolist(), view.labels().tolist()))
        return lambda x, labels: x[:, 0]

    first, second = (select(response, method=looking).details["seen"] for response in (Y[:200], Y[100:]))
    assert first == second and not any(first[1])


def test_whole_clusters_train_and_the_tester_gets_the_others():
    clusters = {"labelled": np.arange(200) // 8, "test": np.arange(200, 300) // 8}
    result = select(clusters=clusters, tester=spy(assumes=[IN_CLUSTERS]))
    evidence = result.details["evidence"]
    held_out = evidence.labelled.side("clusters").tolist()
    assert held_out == (evidence.labelled.scores // 8).tolist() and len(held_out) == result.plan.n_calibration == 144
    assert not set(held_out) & set(result.details["trained on"] // 8)
    assert evidence.side("clusters").tolist() == clusters["test"].tolist() and result.plan.unit == "row"
    with pytest.raises(ecot.InputError, match="has both labelled rows and test rows"):
        select(clusters={**clusters, "test": np.zeros(100, int)}, tester=spy(assumes=[IN_CLUSTERS]))


@pytest.mark.parametrize("reader", [None, lambda evidence: evidence, lambda evidence: evidence.labelled])
def test_a_tester_that_is_given_clusters_and_does_not_read_them_gets_a_warning(reader):
    def reading(evidence, rng, pruning):
        if reader:
            reader(evidence).side("clusters")
        return evidence.bh()

    tester = attrs.evolve(spy(assumes=[IN_CLUSTERS]), run=reading)
    clusters = {"labelled": np.arange(200) // 8, "test": np.arange(200, 300) // 8}
    assert ("did not read" in str(select(clusters=clusters, tester=tester).warnings)) == (reader is None)
    assert reader or "did not read" not in str(select(tester=tester).warnings)


def test_allow_invalid_runs_it_on_a_method_that_has_no_labelled_scores():
    assert not run(gaussian(0), "ecot-oc", tester=spy(), allow_invalid=True).plan.guarantee


@pytest.mark.parametrize("response", [np.array(["a", "b"] * 100), np.eye(2)[[0, 1] * 100], np.arange(200) % 3, Y[:200]])
def test_a_rate_that_reads_the_outcome_needs_no_threshold(response):
    rate = ecot.ErrorRate(name="any", statement="", loss=lambda result, truth, outcome: len(outcome))
    result = ecot.conformal_select(X[200:], X[:200], response, method=row_number, tester=spy(controls=rate), rng=0)
    labelled = result.details["evidence"].labelled
    assert np.array_equal(labelled.response, response[labelled.scores.astype(int)])
    assert result.loss(outcome=response[:100]) == 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": None}, "Give either above="),
        ({"method": "ecot-oc"}, "held-out labelled rows"),
        ({"method": ecot.method("fullnd", null_proportion="storey")}, "share of nulls"),
        ({"method": "e-average"}, "labelled"),
        ({"tester": attrs.evolve(spy(), run=lambda e, *_: e.labelled.side("cost"))}, "side data 'cost' are needed"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ecot.InputError, match=message):
        select(**options)


def test_another_tester_is_told_how_to_get_them():
    tester = ecot.Tester(name="mine", needs="p-values", run=lambda evidence, *_: evidence.labelled, why="")
    with pytest.raises(ecot.PluginError, match='needs="labelled-scores"'):
        ecot.from_scores([1], [0], tester=tester)


def test_the_estimator_follows_the_same_split():
    draw, method = gaussian(0, 200, 70), ecot.method("cp-oc", learner="knn", tester=spy())
    detector = ecot.ConformalDetector(method, random_state=0)
    detector.fit(np.vstack([draw.null, draw.non_null]), np.repeat([0, 1], [200, 70]))
    assert np.array_equal(detector.predict(draw.test), run(draw, method).rejected)


def test_the_audit_asks_for_examples_of_side_data_that_it_cannot_make_up():
    def by_the_first_chance(evidence, rng, pruning):
        return evidence.bh() & (evidence.side("chances")[:, 0] >= evidence.labelled.side("chances")[:, 0].min() - 1)

    tester = ecot.Tester(name="chances", needs="labelled-scores", run=by_the_first_chance, why="")
    assert "The side data 'chances' were made up" in str(ecot.check(tester, replicates=20))
    audit = ecot.check(tester, side={"chances": np.random.default_rng(0).dirichlet([1, 1, 1], 9)}, replicates=20)
    assert audit.ok
    assert "of your example vectors" in str(audit)
