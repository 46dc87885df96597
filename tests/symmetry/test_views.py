"""Symmetry by construction."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import IsolationForest

import ecot_framework as ecot
from tests.support import gaussian, holds, run, simulate

HELD = {
    "fixed": {},
    "joint": {"pool": 5},
    "jackknife": {"pool": 4},
    "calibration": {"pool": 4, "others": 1},
    "set": {"calibration": 3, "point": 1, "others": 1},
    "none": {"calibration": 3, "point": 1, "others": 1},
}
CALLS = {"fixed": 1, "joint": 1, "jackknife": 5, "calibration": 2, "set": 8, "none": 48}
PARTS = ("pool", "others", "calibration", "point")


@pytest.mark.parametrize("symmetry", list(HELD))
def test_a_view_holds_what_the_table_says_and_the_plan_counts_the_calls(symmetry):
    seen = []

    @ecot.score(symmetry=symmetry, train=0.5)
    def spy(view, rng):
        seen.append({part: getattr(view, part) for part in ("train", "non_null", *PARTS) if hasattr(view, part)})
        return lambda x: x[:, 0]

    result = run(gaussian(0, null=6, non_null=2, test_null=1, test_non_null=1), spy)
    assert len(seen) == result.plan.fits == CALLS[symmetry]
    for view in seen:
        assert {part: len(rows) for part, rows in view.items()} == {"train": 3, "non_null": 2, **HELD[symmetry]}
        assert all(rows.ndim == 2 and not rows.flags.writeable for rows in view.values())


def test_asking_for_more_names_the_declaration_and_its_cost():
    greedy = ecot.score(symmetry="joint", name="greedy")(lambda view, rng: view.calibration)
    with pytest.raises(ValueError, match=r'greedy.*does not hold `calibration`.*symmetry="set" \(2,440 fits'):
        run(gaussian(0), greedy)


def test_only_none_sees_the_given_order():
    first = []
    spy = ecot.score(symmetry="none")(lambda view, rng: (first.append(view.calibration), lambda x: x[:, 0])[1])
    ecot.conformal_test([9], [3, 1, 2], method=spy)
    assert first[0].ravel().tolist() == [3, 1, 2]


@pytest.mark.parametrize("duplicates", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("symmetry", ["fixed", "joint", "calibration"])
def test_scoring_by_position_gains_nothing(symmetry, sign, duplicates):
    cheat = ecot.score(symmetry=symmetry)(lambda view, rng: lambda x: sign * np.arange(len(x)))
    draws = [gaussian(seed, null=19, test_null=5, test_non_null=0) for seed in range(120)]
    p_values = [
        ecot.conformal_test(d.test * (not duplicates), d.null * (not duplicates), method=cheat, rng=seed).p_values
        for seed, d in enumerate(draws)
    ]
    assert abs(np.mean(p_values) - 0.525) < 0.05


def test_duplicates_are_split_at_random_and_not_by_content():
    """Were all copies of a row sent to one side, a score of 'unseen in training' would mark null test rows."""
    seen_in_training = ecot.score(symmetry="fixed", train=0.5)(lambda view, rng: lambda x: np.isin(x[:, 0], view.train))
    rows = np.random.default_rng(0).integers(6, size=(150, 90, 1))
    draws = [ecot.Draw(null=r[:70], non_null=None, test=r[70:], truth=np.zeros(20, bool)) for r in rows]
    assert holds(simulate(seen_in_training, draws, alpha=0.2), 0.2)


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        ecot.method("cp-oc", learner=IsolationForest(n_estimators=10)),
        ecot.method("ecot-as", learner="fast-forest", purify=0.3, pruning="heterogeneous"),
        ecot.method("label-integrated", learner="fast-forest", weights="estimate"),
        ecot.method("adadetect-enhanced", learner={"name": "fast-forest", "n_estimators": 10}),
        ecot.method("localized", learner="ecod"),
    ],
    ids=str,
)
def test_shuffling_the_rows_changes_nothing(method):
    draw, rng = gaussian(0, shift=2), np.random.default_rng(1)
    order = rng.permutation(len(draw.test))
    plain = run(draw, method, alpha=0.3)
    shuffled = ecot.conformal_test(
        draw.test[order], rng.permutation(draw.null), rng.permutation(draw.non_null), method=method, alpha=0.3, rng=0
    )
    assert shuffled.p_values.tolist() == plain.p_values[order].tolist()
    assert shuffled.rejected.tolist() == plain.rejected[order].tolist()


@pytest.mark.parametrize("name", ["auto", "ecot-bi", "adadetect-enhanced", "jackknife"])
def test_the_number_of_jobs_changes_nothing(name):
    offset = 0.5  # A closure, as in a notebook, has to reach the workers too.
    forest = {"name": "fast-forest", "n_estimators": 60}
    method = ecot.method(name, learner=forest) if name in ("adadetect-enhanced", "jackknife") else name
    one, two = (run(gaussian(0, shift=1), method, n_jobs=n, weights=lambda x: x[:, 0] ** 2 + offset) for n in (1, 2))
    assert one.p_values.tolist() == two.p_values.tolist()


def test_frames_come_without_their_index():
    seen = []

    @ecot.score(symmetry="joint", frames=True)
    def spy(view, rng):
        seen.append(view.pool)
        return view.pool["a"]

    ecot.conformal_test(pd.DataFrame({"a": [5, 6]}, index=[90, 91]), pd.DataFrame({"a": [1, 2]}), method=spy)
    assert seen[0].index.tolist() == [0, 1, 2, 3]


def test_an_error_in_a_builder_names_it_and_keeps_its_traceback():
    @ecot.score(symmetry="joint")
    def unlucky(view, rng):
        return 1 / 0

    with pytest.raises(ecot.PluginError, match="unlucky raised ZeroDivisionError") as caught:
        run(gaussian(0), unlucky)
    assert caught.value.__cause__.__traceback__.tb_next is not None


def test_pool_scores_cannot_be_purified_in_silence():
    out_of_bag = ecot.score(symmetry="joint", name="oob")(lambda view, rng: view.pool[:, 0])
    with pytest.raises(ValueError, match=r"oob.* returns its pool's scores"):
        run(gaussian(0), ecot.method(out_of_bag, purify=0.5))
