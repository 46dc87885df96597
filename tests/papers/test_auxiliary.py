"""Auxiliary rows are read as the other rows are, change nothing about those, and reach whoever asks for them."""

import json
import pickle
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse
from sklearn.decomposition import PCA

import ecot_framework as ecot
from ecot_framework.cli import main
from tests.support import gaussian, run

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")


@ecot.score(symmetry="joint")
def weighted_sum(view, rng):
    view.report("pool", view.pool)
    return lambda x: np.asarray(x @ np.sqrt(np.arange(1, x.shape[1] + 1))).ravel()


def _keep(evidence, rng, pruning):
    evidence.report("scores", evidence.auxiliary("old").tolist())
    return evidence.bh()


KEEPING = ecot.Tester(name="keeping", needs="one-score", run=_keep, why="")


def table(rng, size):
    return pd.DataFrame(
        {
            "amount": rng.normal(size=size),
            "shop": rng.choice(["north", "south", "east"], size),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=size), "D"),
        }
    )


def texts(rng, size):
    return [" ".join(rng.choice(["pump", "valve", "ran", "stopped", "noon", "night"], 9)) for _ in range(size)]


FORMS = {
    "numbers": lambda rng, size: rng.normal(size=(size, 3)),
    "sparse": lambda rng, size: sparse.csr_matrix(rng.normal(size=(size, 3)).clip(0)),
    "images": lambda rng, size: rng.random((size, 4, 4)),
    "a table": table,
    "a table of numbers": lambda rng, size: pd.DataFrame(rng.normal(size=(size, 2)), columns=["a", "b"]),
    "texts": texts,
    "a table of texts": lambda rng, size: pd.DataFrame({"note": texts(rng, size)}),
}


@pytest.mark.parametrize(("form", "embed"), [*((form, None) for form in FORMS), ("numbers", PCA(2))])
def test_a_copy_of_a_test_row_gets_its_score_and_changes_nothing(form, embed):
    rng = np.random.default_rng(0)
    null, test, method = FORMS[form](rng, 80), FORMS[form](rng, 30), ecot.method(weighted_sum, embed=embed)
    result = ecot.conformal_test(test, null, method=method, auxiliary={"old": test[:7]}, tester=KEEPING, rng=0)
    np.testing.assert_allclose(result.details["scores"], result.scores[:7], rtol=1e-4, atol=1e-5)
    assert np.array_equal(result.scores, ecot.conformal_test(test, null, method=method, rng=0).scores)


def test_odd_auxiliary_rows_have_no_say_in_how_the_others_are_read():
    rng = np.random.default_rng(0)
    null, test, odd = table(rng, 80), table(rng, 30), table(rng, 500)
    odd = odd.assign(amount=odd["amount"].round().astype("float32").mask(odd.index < 9), shop="west")[odd.columns[::-1]]
    with_odd = ecot.conformal_test(test, null, method=weighted_sum, auxiliary={"old": odd}, tester=KEEPING, rng=0)
    plain = ecot.conformal_test(test, null, method=weighted_sum, rng=0)
    assert np.array_equal(with_odd.details["pool"], plain.details["pool"]) and with_odd.columns == plain.columns
    assert np.isfinite(with_odd.details["scores"]).all() and "auxiliary rows" in with_odd.plan.assumptions[-1]


@ecot.score(symmetry="fixed")
def near_the_synthetic(view, rng):
    centre = view.auxiliary("synthetic").mean(axis=0)
    return lambda x: -np.linalg.norm(x - centre, axis=1)


@pytest.mark.parametrize(
    "method",
    [
        near_the_synthetic,
        ecot.method(near_the_synthetic, repeats=2),
        ecot.method("ecot-as", candidates=["fullnd", near_the_synthetic]),
        ecot.method(near_the_synthetic, weights=lambda x: np.ones(len(x))),
        ecot.method(near_the_synthetic, groups={"test": np.arange(40) % 2, "null": np.arange(400) % 2}),
        ecot.method(near_the_synthetic, clusters={"test": np.arange(40) // 2, "null": 40 + np.arange(400) // 2}),
    ],
    ids=["alone", "a procedure", "a selection", "weights", "groups", "clusters"],
)
def test_a_builder_reads_them_in_each_setting(method):
    draw = gaussian(0, 400, 0)
    assert run(draw, method, auxiliary={"synthetic": np.full((5, 3), 3)}, alpha=0.2).rejected[draw.truth].mean() > 0.8
    with pytest.raises(ecot.NoSideData, match=r"'synthetic' are needed.*under 'other'"):
        run(draw, method, auxiliary={"other": draw.null})


def test_the_other_ways_in_take_them(without_a_new_process):
    draw = gaussian(0, 200)
    given = ecot.from_scores([3, 4], [1, 2], auxiliary={"old": [7, 5]}, tester=KEEPING)
    assert pickle.loads(pickle.dumps(given)).at(0.5).details["scores"] == [7, 5]
    options = {"method": near_the_synthetic, "auxiliary": {"synthetic": draw.non_null}, "rng": 0}
    labelled = np.vstack([draw.null, draw.non_null])
    assert ecot.conformal_select(draw.test, labelled, labelled.sum(axis=1), 5, **options).rejected[-10:].all()

    def with_synthetic(rng, *counts):
        return attrs.evolve(gaussian(rng, *counts), auxiliary={"synthetic": draw.non_null})

    comparison = ecot.compare([near_the_synthetic], [ecot.Dataset("mine", with_synthetic)], replicates=2, n_jobs=1)
    assert comparison.summary["power"].item() > 0.7 and ecot.check(near_the_synthetic, replicates=30).ok


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"auxiliary": np.zeros((3, 3))}, "must be a dict that names each set"),
        ({"auxiliary": {"old": np.zeros((3, 2))}}, "auxiliary 'old' rows"),
        ({"auxiliary": {"old": np.full((3, 3), np.nan)}}, "auxiliary 'old' rows have NaN"),
        ({"method": "ecot-oc", "tester": attrs.evolve(KEEPING, needs="p-values")}, "no one score for all rows"),
        ({"method": "e-average", "tester": attrs.evolve(KEEPING, needs="e-values")}, "each with a score of its own"),
        ({"clusters": {"test": np.arange(40), "null": 40 + np.arange(60)}}, "scores whole clusters"),
    ],
)
def test_what_is_refused(options, message):
    options = {"method": weighted_sum, "auxiliary": {"old": np.ones((3, 3))}, "tester": KEEPING, **options}
    with pytest.raises(ecot.InputError, match=message):
        run(gaussian(0), **options)


def test_a_cell_that_cannot_be_read_is_traced_to_its_set():
    rng = np.random.default_rng(0)
    sets = {"good": table(rng, 2), "old": table(rng, 2).assign(amount=[1.5, "many"])}
    with pytest.raises(ecot.InputError, match=r"'amount' should hold numbers.*many.*in the auxiliary 'old' rows"):
        ecot.conformal_test(table(rng, 30), table(rng, 80), method=weighted_sum, auxiliary=sets)


def test_the_default_method_scores_them():
    draw = gaussian(0, 200)
    result = run(
        draw, "auto", auxiliary={"old": np.vstack([draw.null[:20] + 0.1, draw.non_null + 0.1])}, tester=KEEPING
    )
    assert np.median(result.details["scores"][:20]) < min(result.details["scores"][20:])


def test_the_command_reads_a_file_of_them_by_the_conventions_of_the_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [f"{k};{k},25;{'0' if k < 40 else ''}" for k in range(50)]
    Path("rows.csv").write_text("\n".join(["id;size;label", *lines]))

    def command(content, *flags):
        Path("old.csv").write_text(content)
        flags = flags or ("--auxiliary", "old=old.csv")
        options = ["--label", "label", "--id", "id", "--method", "weighted-sum", "--set", "tester=keeping", "--json"]
        with ecot.register(weighted_sum, KEEPING):
            return CliRunner().invoke(main, ["run", "rows.csv", *options, *flags])

    # Alone, 1,234 could be a thousand or one.
    assert json.loads(command("Size;note\n1,234;a\n2,000;b\n").stdout)["details"]["scores"] == [1.234, 2]
    assert "old.csv, line 3" in command("size;id\n1,5;1\nmany;2\n").stderr
    assert "has no column of rows.csv" in command("weight;other\n1;2\n").stderr
    assert "NAME=FILE" in command("", "--auxiliary", "old.csv").stderr
    assert "is an input" in command("size\n1\n", "--auxiliary", "old=old.csv", "--out", "old.csv").stderr
