"""The symmetry "paired", its tester and claw."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecot_framework as ecot
from ecot_plugins.datasets.simulations import bursts
from ecot_plugins.paired.neighbours import neighbourhoods
from tests.support import ALPHAS, gaussian, holds, rates, run


def plain_barber_candes(partner, own, alpha):
    pairs = [(max(a, b), b > a) for a, b in zip(partner, own, strict=True)]
    for cut in sorted(larger for larger, _ in pairs):
        top = [is_a_win for larger, is_a_win in pairs if larger >= cut]
        if Fraction(1 + top.count(False), max(1, top.count(True))) <= alpha:
            return [is_a_win and larger >= cut for larger, is_a_win in pairs]
    return [False] * len(pairs)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 7)), min_size=1, max_size=14), ALPHAS)
def test_the_tester_equals_its_definition_and_each_row_meets_its_own_partner(pairs, alpha):
    partner, own = np.array(pairs, float).T

    @ecot.score(symmetry="paired")
    def scripted(view, rng):
        position = view.side("position")
        return np.where(view.pool[:, 0] > 0, own[position], partner[position])

    m = len(pairs)
    side = {"position": {"test": np.arange(m)}}
    result = ecot.conformal_test(
        1.0 + np.arange(m), -1.0 - np.arange(20), method=scripted, side=side, alpha=alpha, rng=0
    )
    assert result.rejected.tolist() == plain_barber_candes(partner, own, alpha)


def test_a_view_holds_each_pair_as_a_set_at_its_position():
    draw = gaussian(0)

    @ecot.score(symmetry="paired")
    def looking(view, rng):
        view.report("seen", (view.pool, view.spare, view.facts["partner"], view.side("position")))
        return lambda x: x[:, 0]

    pool, spare, partner, position = run(draw, looking, side={"position": {"test": np.arange(40)}}).details["seen"]
    is_test = np.isin(pool[:, 0], draw.test[:, 0])
    assert (len(pool), len(spare)) == (80, 20)
    assert np.array_equal(is_test, ~is_test[partner]) and np.array_equal(position, position[partner])
    assert np.array_equal(pool[is_test], draw.test[position[is_test]])
    assert 10 < is_test[np.arange(80) < partner].sum() < 30  # The test row is not always the first of its pair.


def plain_windows(positions, values, width):
    """Two moving sums over the mid-ranks, as a product of matrices."""
    mid_ranks = np.array([(positions < p).sum() + (positions == p).sum() / 2 for p in positions])
    is_near = np.abs(mid_ranks[:, None] - mid_ranks) <= width / 2
    weights = is_near @ (is_near / is_near.sum(axis=1, keepdims=True))
    return (weights - np.diag(np.diag(weights))) @ values


@given(st.lists(st.integers(0, 12), min_size=16, max_size=40).filter(lambda positions: len(set(positions)) > 1))
def test_the_sums_along_a_line_equal_their_definition(positions):
    positions, values = np.array(positions), np.random.default_rng(0).normal(size=len(positions))
    for step, neighbourhood in enumerate(neighbourhoods([positions])):
        np.testing.assert_allclose(neighbourhood(values), plain_windows(positions, values, 4 * 2**step), atol=1e-9)


def test_the_sums_in_a_plane_and_in_a_category_equal_their_definitions():
    rng = np.random.default_rng(0)
    points, values, kinds = rng.normal(size=(12, 2)), rng.normal(size=12), rng.choice(list("ab"), 12).astype(object)
    scaled = points / points.std(axis=0)
    nearest = np.argsort(np.linalg.norm(scaled[:, None] - scaled, axis=2), axis=1)[:, 1:5]
    *_, in_the_plane = neighbourhoods([points])
    np.testing.assert_allclose(in_the_plane(values), values[nearest] @ [1, 0.75, 0.5, 0.25])
    (in_the_category,) = neighbourhoods([kinds])
    np.testing.assert_allclose(in_the_category(values), [values[kinds == kind].sum() for kind in kinds] - values)


def claw_and_bh(n_draws, place=lambda position: position, **options):
    """The FDR, its standard error and the power of claw, and the power of BH on the true likelihood ratio."""
    draws = [bursts(np.random.default_rng(seed), 2000, 0, 872, 128, **options) for seed in range(n_draws)]
    side, truths = {"position": {"test": place(np.arange(1000))}}, [draw.truth for draw in draws]
    by_claw = [ecot.conformal_test(d.test, d.null, method="claw", side=side, rng=0).rejected for d in draws]
    by_bh = [ecot.from_scores(d.test[:, 0], d.null[:, 0]).rejected for d in draws]
    return rates(by_claw, truths), rates(by_bh, truths)[2]


PLACES = {
    "a line": lambda position: position,
    "dates": lambda position: np.datetime64("2020-01-01") + position,
    "a plate": lambda position: np.column_stack([position // 20, position % 20]),
    "categories": lambda position: np.array(list("abcdefghij"))[position // 100],
}


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_claw_gains_on_bursts(place):
    measured, power_of_bh = claw_and_bh(6, place)
    assert holds(measured, 0.1) and measured[2] >= power_of_bh + 0.15


@pytest.mark.slow
def test_claw_loses_little_where_the_positions_say_nothing():
    measured, power_of_bh = claw_and_bh(30, contrast=1)
    assert holds(measured, 0.1) and measured[2] >= power_of_bh - 0.05


def test_a_seed_gives_the_same_findings_in_any_order():
    draw = bursts(np.random.default_rng(0), 400, 0, 160, 40, signal=3)
    position, order = draw.side["position"]["test"], np.random.default_rng(0).permutation(200)
    result, shuffled = (
        ecot.conformal_test(
            draw.test[rows], draw.null, method="claw", side={"position": {"test": position[rows]}}, rng=0
        )
        for rows in (slice(None), order)
    )
    assert result.rejected.sum() > 10 and np.array_equal(result.rejected[order], shuffled.rejected)


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        (39, {"side": {"position": {"test": np.arange(40)}}}, "at least 40 known nulls, and there are 39"),
        (60, {}, "'position'"),
        (60, {"side": {"position": {"test": np.arange(40), "null": np.arange(60)}}}, "only the test rows may have"),
        (60, {"side": {"position": {"test": np.arange(40)}}, "error_rate": "fwer"}, "No installed tester controls"),
    ],
)
def test_what_claw_lacks_is_named(null, options, message):
    with pytest.raises(ecot.InputError, match=message):
        run(gaussian(0, null=null), "claw", **options)
