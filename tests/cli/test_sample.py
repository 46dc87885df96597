"""The way in for a user with no known nulls."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_framework.planning.sampling import sample_size
from tests.support import holds, rates

N_ROWS = 3000
IS_FAULTY = np.arange(N_ROWS) % 20 == 0


def command(*words):
    return CliRunner().invoke(main, ["run", *map(str, words)], catch_exceptions=False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """It has a table that drifts from its first row to its last, so that only a random sample is exchangeable."""
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(N_ROWS, 3)), columns=["a", "b", "row"])
    table["a"] += np.linspace(0, 5, N_ROWS)
    table["b"] += 7 * IS_FAULTY
    table.assign(name=[f"=N{k}" for k in range(N_ROWS)]).to_csv("all.csv", index=False)
    return tmp_path


def filled_in(*flags):
    drawn = command("all.csv", "--id", "name", "--sample", "check.csv", *flags)
    assert drawn.exit_code == 0, drawn.output
    sample = pd.read_csv("check.csv")
    assert sample["is_outlier"].isna().all()
    sample["is_outlier"] = IS_FAULTY[sample["row"] - 1].astype(int)
    sample.to_csv("check.csv", index=False)
    return sample


def second_run(*flags):
    return command("all.csv", "--id", "name", "--sample", "check.csv", *flags)


@pytest.mark.parametrize("flags", [["all.csv"], ["--test", "all.csv"]])
def test_the_error_names_the_size_of_the_sample_that_is_then_drawn(folder, flags):
    refused = command(*flags)
    assert refused.exit_code == 2
    assert f"random sample of {len(filled_in()):,} of the 3,000 rows" in refused.stderr
    assert "--sample" in refused.stderr


@pytest.mark.parametrize("null", [None, [], np.zeros((0, 2))])
def test_python_gives_the_same_advice(null):
    size = sample_size(N_ROWS, ecot.method("auto"), 0.1, None)
    with pytest.raises(ecot.InputError, match=re.escape(f"choice(3000, {size}, replace=False)")):
        ecot.conformal_test(np.ones((N_ROWS, 2)), null)


def test_a_method_that_needs_non_nulls_is_still_told_of_the_nulls():
    with pytest.raises(ecot.InputError, match=r"null rows are empty.*random sample"):
        ecot.conformal_test(np.ones((N_ROWS, 2)), [], np.ones((5, 2)), method="ecot-bi")


@pytest.mark.parametrize(("method", "share"), [("auto", 0.02), ("auto", 0.1), ("cp-oc", 0.02), ("fullnd", 0.005)])
def test_the_size_is_the_smallest_with_which_that_share_can_be_reported(method, share):
    def is_enough(size):
        n_test = 20_000 - size
        n_calibration = ecot.explain(method, null=int(size * (1 - 2 * share)), test=n_test).n_calibration
        scores = np.where(np.arange(n_test) < int(share * n_test), 1.0, -1.0)
        return ecot.from_scores(scores, np.zeros(n_calibration)).rejected.any()

    size = sample_size(20_000, ecot.method(method), 0.1, None, share)
    assert is_enough(size)
    assert not is_enough(size - 5)


def test_the_rest_is_tested_against_the_sample(folder):
    sample = filled_in("--seed", 3)
    assert sample["name"].str.startswith("'=").all()
    sample["b"] = sample["b"].astype(object).where(sample.index > 0, "looks fine")
    sample.sort_values("a").to_csv("check.csv", index=False, sep=";")
    done = second_run("--out", "out.csv")
    assert "has not been shown to be ordinary" in done.stderr
    tested = pd.read_csv("out.csv")
    rows = tested["name"].str.extract(r"(\d+)")[0].astype(int)
    assert sorted([*rows, *(sample["row"] - 1)]) == list(range(N_ROWS))
    assert tested.loc[IS_FAULTY[rows], "rejected"].mean() > 0.9
    assert json.loads(second_run("--json").stdout)["seed"] == 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda sample: sample.assign(is_outlier=sample["is_outlier"].where(sample["a"] < 4)), "has no answer for"),
        (lambda sample: sample[sample["a"] < 4], "has no answer for"),
        (lambda sample: sample.assign(row=sample["row"].rank().astype(int)), "were not drawn"),
        (lambda sample: sample.assign(is_outlier="maybe"), "write 1, 0 or nothing"),
        (lambda sample: sample.assign(is_outlier=1), "marks every row"),
        (lambda sample: sample.assign(sample_code="mine"), "as it was written"),
        (lambda sample: pd.concat([sample, sample[:1].assign(is_outlier="")]), "two different answers"),
    ],
)
def test_nothing_is_claimed_for_a_sample_that_is_not_whole(folder, change, words):
    change(filled_in()).to_csv("check.csv", index=False)
    before = (folder / "check.csv").read_bytes()
    refused = second_run("--out", "out.csv")
    assert (refused.exit_code, words in refused.stderr) == (2, True)
    assert (folder / "check.csv").read_bytes() == before
    assert not (folder / "out.csv").exists()


def test_a_table_that_has_changed_is_refused(folder):
    filled_in()
    pd.read_csv("all.csv")[::-1].to_csv("all.csv", index=False)
    assert "has changed since" in second_run().stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--share", 0.001], "over half of these 3,000 rows"),
        (["--share", 2], "must be above 0"),
        (["--label", "a"], "have no labels"),
        (["--cluster", "a"], "does not combine"),
        (["--group", "a"], "does not combine with --group or weights"),
        (["--set", "weights=a"], "does not combine with --group or weights"),
        (["--out", "check.csv"], "same file"),
    ],
)
def test_what_cannot_be_done_is_refused(folder, flags, words):
    refused = second_run(*flags)
    assert (refused.exit_code, words in refused.stderr) == (2, True)
    assert not (folder / "check.csv").exists()


@pytest.mark.slow
def test_the_fdr_is_held_over_samples_and_not_at_a_higher_level(folder):
    runs = {0.2: [], 0.3: []}
    for seed in range(25):
        (folder / "check.csv").unlink(missing_ok=True)
        filled_in("--seed", seed)
        for alpha, tested in runs.items():
            second_run("--alpha", alpha, "--out", "out.csv")
            tested.append(pd.read_csv("out.csv"))
    truths = [IS_FAULTY[table["name"].str.extract(r"(\d+)")[0].astype(int)] for table in runs[0.2]]
    measured = [rates([table["rejected"].to_numpy(bool) for table in tables], truths) for tables in runs.values()]
    assert [holds(each, 0.2) for each in measured] == [True, False]
