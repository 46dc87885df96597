"""auto on rows that a join has copied, and on rows that tie by nature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ecot_framework as ecot
from ecot_plugins.auto.copies import for_every_copy, originals
from tests import mistakes
from tests.support import gaussian, integers, real_draw, run

COPIES = [name for name, (_, words) in mistakes.CAUGHT.items() if "copies" in words]


@pytest.mark.slow
@pytest.mark.parametrize("known", [0, 20])
@pytest.mark.parametrize("mistake", COPIES)
def test_copies_of_null_rows_seldom_give_a_finding(mistake, known):
    """Every row is null, so the FDR is the chance of any finding. The benchmark `copies` measures it closely."""

    def errs(seed):
        rng = np.random.default_rng(seed)
        test, null = mistakes.CAUGHT[mistake][0](rng)
        return ecot.conformal_test(test, null, rng.normal(2, size=(known, test.shape[1])), rng=seed).rejected.any()

    assert sum(map(errs, range(8))) <= 3


def blend_of(result):
    """The first of auto's scores, as the bounds have it."""
    return result._joint.test


@pytest.mark.parametrize("known", [0, 20])
@pytest.mark.parametrize("method", ["auto", ecot.method("auto", candidates=[ecot.method("adadetect", learner="svm")])])
def test_a_row_gains_nothing_from_its_copies(method, known):
    def rank_of_the_first_row(copies, seed):
        draw = gaussian(seed, null=400, non_null=known, test_null=100, test_non_null=0, width=8)
        test = np.vstack([draw.test, np.repeat(draw.test[:1], copies, axis=0)])
        scores = blend_of(ecot.conformal_test(test, draw.null, draw.non_null, method=method, rng=seed))
        assert set(scores[100:]) <= {scores[0]}
        return np.mean(scores[1:100] < scores[0])

    alone, copied = (np.array([rank_of_the_first_row(copies, seed) for seed in range(4)]) for copies in (0, 6))
    assert abs(np.mean(copied - alone)) < 0.25
    assert copied.min() < 0.9


def test_non_nulls_are_still_found_among_copies():
    draw = gaussian(0, null=600, non_null=0, test_null=80, test_non_null=20, width=10, shift=2)
    twice = ecot.conformal_test(np.repeat(draw.test, 2, axis=0), draw.null, rng=0)
    thrice = ecot.conformal_test(draw.test, np.repeat(draw.null, 3, axis=0), rng=0)
    assert twice.rejected[160:].mean() > 0.9
    assert thrice.rejected[80:].mean() > 0.9


def test_with_a_response_copies_share_a_score_unless_their_thresholds_differ():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(260, 4))
    test, labelled, response = np.tile(rows[:60], (2, 1)), rows[60:], rows[60:, 0]
    groups = {"test": [0] * 120, "labelled": [0] * 200}  # With groups, the scores are no order of revealing.
    same = ecot.conformal_select(test, labelled, response, 0.5, groups=groups, rng=0).scores
    above = {"test": np.repeat([0, 1], 60), "labelled": rng.integers(2, size=200)}
    apart = ecot.conformal_select(test, labelled, response, above, groups=groups, rng=0).scores
    assert same[:60].tolist() == same[60:].tolist()
    assert np.mean(apart[:60] > apart[60:]) > 0.9


@pytest.mark.parametrize("known", [0, 20])
def test_a_table_of_a_few_categories_keeps_its_frequencies(known):
    rng = np.random.default_rng(0)

    def nulls(size):
        rows = rng.integers(3, size=(2 * size, 3))
        return rows[rows.sum(axis=1) != 6][:size]

    odd = np.full((60, 3), 2)
    result = ecot.conformal_test(np.vstack([odd[:40], nulls(160)]), nulls(600), odd[:known], rng=0)
    assert result.rejected[:40].all()


def test_a_common_value_keeps_its_weight_and_other_copies_count_once():
    draw = real_draw("mammography", 0)
    pool = np.vstack([draw.null, draw.test, draw.test[draw.truth]])
    kept = pool[originals(pool, draw.non_null, np.zeros(100, bool)).pool]
    counts, before = (np.sort(np.bincount(ecot.row_codes(rows))) for rows in (kept, pool))
    assert counts[-1] == before[-1] > 300
    assert counts[-2] == 1 < before[-2]


@given(integers(2, 30, top=40), integers(0, 10, top=40), st.randoms())
def test_the_originals_are_a_function_of_the_pool_as_a_set(values, labelled, random):
    def as_rows(values):
        return np.array([[value, value**2 % 7] for value in values], float).reshape(-1, 2)

    def outcome(values):
        pool, known = as_rows(values), as_rows(labelled)
        found = originals(pool, known, np.ones(len(known), bool))
        assert pool[found.pool][found.of_pool].tolist() == pool.tolist()
        scores = for_every_copy(pool[found.pool, 0], found.of_pool, 1 + len(pool) // 3)
        assert (np.diff(scores[np.argsort(values)]) >= 0).all()
        return sorted(pool[found.pool, 0]), found.labelled.tolist(), sorted(zip(values, scores, strict=True))

    assert outcome(values) == outcome(random.sample(values, len(values)))


@given(st.lists(integers(3, 3, top=2), max_size=12))
def test_row_codes_equal_their_definition(rows):
    distinct = list(dict.fromkeys(map(tuple, rows)))
    matrix = np.array(rows, float).reshape(-1, 3) * -0.5
    for form in (matrix, matrix.astype(np.float32), sparse.csr_matrix(matrix)):
        assert ecot.row_codes(form).tolist() == [distinct.index(tuple(row)) for row in rows]


def test_every_training_null_may_have_a_copy_in_the_pool():
    draw = gaussian(0, null=60, non_null=0, shift=6)
    result = run(ecot.Draw(null=draw.null, non_null=None, test=np.vstack([draw.test, draw.null]), truth=None), "auto")
    assert not result.rejected[40:].any()
    assert result.ranks[30:40].mean() < 20
