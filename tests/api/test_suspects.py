"""Known nulls that are outliers take the top ranks. The result names them, by the user's index."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from tests.support import gaussian

FIRST = ecot.score(symmetry="fixed", train=0.5)(lambda view, rng: lambda x: x[:, 0])
SPOILT = np.arange(7, 600, 20)


def spoilt(seed=0, known=0):
    draw = gaussian(seed, null=600, non_null=known, test_null=80, test_non_null=20, width=10, shift=2.5)
    draw.null[SPOILT] += 2.5
    return draw


def are_mostly(found, expected):
    return len(found) >= 10 and np.isin(found, expected).mean() >= 0.8


@pytest.mark.parametrize("known", [0, 30])
def test_the_default_method_names_them_where_it_finds_nothing(known):
    results = [ecot.conformal_test(d.test, d.null, d.non_null, rng=0) for d in (spoilt(k, known) for k in range(6))]
    blocked = [result for result in results if not result.rejected.any()]
    assert len(blocked) >= 3
    assert all(are_mostly(result.suspect_nulls, SPOILT) for result in blocked)


@pytest.mark.parametrize(
    "method",
    [
        FIRST,
        ecot.method("ecot-oc", learner="knn"),
        ecot.method("label-integrated", learner="ridge"),
        ecot.method("ecot-bi", learner="ridge", repeats=2),
        ecot.method("ecot-bi", learner="ridge", weights=lambda rows: np.ones(len(rows))),
        ecot.method("ecot-bi", learner="ridge", groups={"test": [0] * 100, "null": [0] * 590 + [1] * 10}),
    ],
    ids=str,
)
def test_they_go_by_the_users_index_with_any_method(method):
    draw = spoilt(known=30)
    null = pd.DataFrame(draw.null, index=[f"<b>{row}" for row in range(600)])
    result = ecot.conformal_test(pd.DataFrame(draw.test), null, draw.non_null, method=method, alpha=0.05, rng=0)
    assert are_mostly(result.suspect_nulls, null.index[SPOILT])
    assert result.suspect_nulls[0] in repr(result)
    assert "dropping them unchecked voids the guarantee" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).suspect_nulls == result.suspect_nulls
    assert result.at(0.04).suspect_nulls == result.suspect_nulls
    assert result.at(0.9).suspect_nulls == []


def test_through_the_scores_the_estimator_a_response_and_the_command(tmp_path):
    draw, options = spoilt(known=30), {"method": FIRST, "alpha": 0.05}
    scores = pd.Series(draw.null.sum(axis=1), index=np.arange(600) + 1000)
    assert are_mostly(ecot.from_scores(draw.test.sum(axis=1), scores, alpha=0.05).suspect_nulls, SPOILT + 1000)

    labelled, labels = np.vstack([draw.non_null, draw.null]), np.repeat([1, 0], [30, 600])
    detector = ecot.ConformalDetector(**options, random_state=0).fit(labelled, labels)
    assert are_mostly(detector.test(draw.test).suspect_nulls, SPOILT + 30)
    selection = ecot.conformal_select(draw.test, labelled, labels, 0.5, **options, rng=0)
    assert are_mostly(selection.suspect_nulls, SPOILT + 30)
    assert "Their responses may be wrong" in repr(selection) and "outliers" not in repr(selection)

    table = pd.DataFrame(np.vstack([labelled, draw.test])).add_prefix("x")
    table.assign(y=[*labels, *[""] * 100], id=[f"r{row}" for row in table.index]).to_csv(
        tmp_path / "a.csv", index=False
    )
    arguments = [
        "run",
        str(tmp_path / "a.csv"),
        "--label",
        "y",
        "--id",
        "id",
        "--alpha",
        "0.05",
        "--seed",
        "0",
        "--json",
    ]
    found = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)["suspect_nulls"]
    assert are_mostly(found, [f"r{row}" for row in SPOILT + 30])


@pytest.mark.parametrize("tail", ["normal", "standard_exponential", "lognormal"])
@pytest.mark.parametrize("non_null", [0, 20])
def test_clean_nulls_are_seldom_named(tail, non_null):
    def names_some(seed):
        scores = getattr(np.random.default_rng(seed), tail)(size=700)
        scores[:non_null] += 1000
        return bool(ecot.from_scores(scores[:100], scores[100:]).suspect_nulls)

    assert np.mean(list(map(names_some, range(200)))) <= 0.05
