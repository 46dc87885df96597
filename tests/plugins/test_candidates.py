"""auto(candidates=...), and the cross-fitting behind it."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_plugins.auto.ranking import Ranking
from tests.support import gaussian, holds, run, simulate


def hidden_signal(seed, known=40, null=300):
    """The non-nulls differ only in the last digits of one column, which no learner can find."""
    draw = gaussian(seed, null, known, 170, 30, shift=0)
    rows = [part.round(3) for part in (draw.null, draw.non_null, draw.test)]
    rows[1][:, 0] += 0.0005
    rows[2][draw.truth, 0] += 0.0005
    return ecot.Draw(null=rows[0], non_null=rows[1], test=rows[2], truth=draw.truth)


@ecot.score(symmetry="fixed")
def knows(view, rng):
    return lambda x: np.abs(x[:, 0] - x[:, 0].round(3)).round(4)


def useless(k):
    return ecot.score(symmetry="fixed", name=f"noise {k}")(lambda view, rng: lambda x: np.sin(1e4 * (k + 1) * x[:, 1]))


@ecot.score(symmetry="joint", needs_non_null=True)
def memorises(view, rng):
    seen = {row.tobytes() for row in view.non_null}
    return lambda x: np.array([row.tobytes() in seen for row in x]) + rng.random(len(x)) / 2


@ecot.score(symmetry="joint", train=0.5)
def likes_its_pool(view, rng):
    seen = {row.tobytes() for row in view.pool}
    return lambda x: np.array([row.tobytes() in seen for row in x]) + rng.random(len(x)) / 2


@ecot.score(symmetry="joint")
def likes_the_last_rows(view, rng):
    return np.arange(len(view.pool))


def with_candidates(*candidates, **options):
    return ecot.method("auto", candidates=list(candidates), **options)


@pytest.mark.parametrize("known", [0, 40])
def test_one_that_knows_the_answer_is_found_among_useless_ones(known):
    draws, method = [hidden_signal(seed, known) for seed in range(4)], with_candidates(*map(useless, range(20)), knows)
    assert simulate("auto", draws)[2] < 0.1 < 0.95 < simulate(method, draws)[2]
    result = run(draws[0], method)
    assert result.details["candidates"]["knows"].endswith('choose it as "the best candidate"') == bool(known)
    assert re.search(r"noise 0, noise 1, noise 2 and \d+ more: not clearly better than chance", str(result))


def test_a_candidate_that_too_few_training_nulls_cannot_vouch_for_is_still_chosen():
    draw = hidden_signal(0, 0)
    tests = np.vstack([draw.test[~draw.truth], draw.test[draw.truth][:15]])
    result = ecot.conformal_test(tests, draw.null, method=with_candidates(useless(0), knows), rng=0)
    assert result.details["candidates"]["knows"].endswith("so only tried alone")
    assert result.rejected[-15:].all()
    assert result.wins["knows alone"] >= 15


@pytest.mark.parametrize("known", [0, 40])
def test_useless_and_overfitting_candidates_change_nothing(known):
    draw, cheats = gaussian(0, 300, known, 170, 30, shift=1.5), [likes_its_pool, likes_the_last_rows, memorises]
    result = run(draw, with_candidates(useless(0), *cheats))
    assert result.rejected.tolist() == run(draw, "auto").rejected.tolist()
    assert result.details["candidates"]["likes-its-pool"].startswith("not clearly better than chance")
    assert ("memorises" in result.plan.left_out) == (not known)


def test_a_candidate_that_fails_is_named_and_left_out():
    raises = ecot.score(symmetry="joint", name="raises")(lambda view, rng: 1 / 0)
    gaps = ecot.score(symmetry="fixed", name="gaps")(lambda view, rng: lambda x: np.where(x[:, 0] > 2, np.nan, 0))
    costly = knows.replace(name="costly", fits=17)
    result = run(hidden_signal(0), with_candidates(raises, gaps, costly, "jackknife", "label-integrated", knows))
    verdicts, left_out = result.details["candidates"], result.plan.left_out
    assert "left out, as raises raised ZeroDivisionError" in verdicts["raises"]
    assert "left out, as gaps gave NaN" in verdicts["gaps"]
    assert set(left_out) == {"costly", "jackknife", "label-integrated"}
    assert "51 fits" in left_out["costly"]
    assert (result.plan.fits, result.rejected[-30:].all()) == (1 + 3 * 3, True)


@pytest.mark.slow
@pytest.mark.parametrize(("known", "non_null"), [(0, 15), (20, 15), (20, 0)])
def test_the_fdr_is_held_while_candidates_take_part(known, non_null):
    total = ecot.score(symmetry="fixed", name="total")(lambda view, rng: lambda x: x.sum(axis=1))
    method = with_candidates(total, likes_its_pool, ecot.method("adadetect", learner="ridge"))
    draws = [gaussian(seed, 120, known, 45, non_null, shift=1.5) for seed in range(40)]
    results = [run(draw, method, alpha=0.2) for draw in draws]
    false = [(r.rejected & ~d.truth).sum() / max(1, r.rejected.sum()) for r, d in zip(results, draws, strict=True)]
    assert holds((np.mean(false), np.std(false, ddof=1) / np.sqrt(len(false))), 0.2)
    assert sum("may choose it" in r.details["candidates"]["total"] or "total alone" in r.wins for r in results) > 5


def test_the_score_cannot_tell_calibration_rows_from_test_rows():
    draw, method = hidden_signal(0), with_candidates(knows, ecot.method("cp-bi", learner="ridge"), without="novelty")
    null, test = draw.null.copy(), draw.test.copy()
    null[:5], test[-5:] = draw.test[-5:], draw.null[:5]
    before, after = (
        ecot.conformal_test(*rows, draw.non_null, method=method, rng=0)
        for rows in ((draw.test, draw.null), (test, null))
    )
    assert before.scores[:-5].tolist() == after.scores[:-5].tolist()


def test_cross_fitting_against_its_definition():
    """Each labelled row is in the pool of exactly one fit, with no label, and is ranked among that fit's pool."""
    draw, calls, found = gaussian(0, 30, 9, 12, 3), [], []

    @ecot.score(symmetry="joint", train=0.5)
    def inner(view, rng):
        calls.append([set(part[:, 0]) for part in (view.non_null, view.train, view.pool)])
        assert not view.labels().any()
        return view.pool[:, 0]

    @ecot.score(symmetry="joint")
    def outer(view, rng):
        found.extend([view.pool[:, 0], view.non_null[:, 0], *view.cross_fit(inner, 3)])
        return found[2]

    run(draw, outer, alpha=0.5)
    pool, known, mean, one_fold, held_out = found

    def shares(value):
        references = [np.array(list(seen - set(known))) for _, _, seen in calls if value in seen]
        return [((fold < value).sum() + (fold == value).sum() / 2 + 0.5) / (len(fold) + 1) for fold in references]

    assert [len(shares(value)) for value in known] == [1] * 9
    assert all(not (a & b or a & c or b & c) and a | b | c == {*pool, *known} for a, b, c in calls)
    assert held_out == pytest.approx([shares(value)[0] for value in known])
    assert mean == pytest.approx([np.mean(shares(value)) for value in pool])
    assert all(np.isclose(shares(value), share).any() for value, share in zip(pool, one_fold, strict=True))


def test_the_merit_against_its_definition():
    rng = np.random.default_rng(0)
    scores, is_signal = rng.normal(size=300).round(1), rng.random(300) < 0.3
    tails = np.array([(scores[~is_signal] >= score).mean() for score in scores[is_signal]])
    assert Ranking(is_signal, 0.02).merit(scores) == pytest.approx(
        np.log(0.12 / (np.minimum(tails, 0.1) + 0.02)).mean()
    )


def test_the_command_takes_candidates_and_a_plugin_changes_no_other_run(tmp_path):
    draw = hidden_signal(0)
    table = pd.DataFrame(np.vstack([draw.null, draw.non_null, draw.test])).add_prefix("x")
    table.assign(y=["0"] * 300 + ["1"] * 40 + [""] * 200).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "own.py").write_text(
        "import ecot_framework as ecot\n"
        "@ecot.score(symmetry='fixed')\n"
        "def digits(view, rng):\n"
        "    return lambda x: abs(x[:, 0] - x[:, 0].round(3)).round(4)\n"
    )

    def command(*more):
        done = CliRunner().invoke(
            main, ["run", str(tmp_path / "rows.csv"), "--label", "y", "--seed", "0", "--json", *more]
        )
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    plugin = "--plugin", str(tmp_path / "own.py")
    assert command() == command(*plugin)
    asked = command(*plugin, "--set", "candidates=installed", "--set", "candidate_fits=0")
    assert "candidate_fits=0" in json.dumps(asked)
    assert "100% of the blend" in json.dumps(command(*plugin, "--set", "candidates=digits"))


def test_bad_candidates_are_refused():
    with pytest.raises(ecot.InputError, match="Unknown method 'fulnd'"):
        ecot.explain(with_candidates("fulnd"), null=400, test=100)


def select_by_digits(seed, method):
    draw = hidden_signal(seed, known=60)
    labelled, response = np.vstack([draw.null, draw.non_null]), np.repeat([0.0, 1.0], [300, 60])
    return ecot.conformal_select(draw.test, labelled, response, 0.5, method=method, alpha=0.2, rng=seed), draw.truth


def test_with_a_response_a_candidate_that_knows_is_used_and_a_useless_one_changes_nothing():
    alone, truth = select_by_digits(0, "auto")
    helped, _ = select_by_digits(0, with_candidates(knows))
    assert alone.rejected[truth].mean() < 0.2
    assert helped.rejected[truth].mean() > 0.9
    assert "% of the blend" in helped.details["candidates"]["knows"]
    assert helped.reasons()["column"].iloc[0] == 0
    assert select_by_digits(0, with_candidates(useless(0), useless(1)))[0].p_values.tolist() == alone.p_values.tolist()


def test_a_regressor_that_is_a_candidate_learns_no_response_of_a_hidden_row():
    seen = []

    @ecot.score(symmetry="fixed", train=0.5, label_integrated=True)
    def regressor(view, rng):
        seen.append((len(view.train), len(view.non_null)))
        return lambda x, labels: seen.append(labels.sum()) or x[:, 0]

    select_by_digits(0, with_candidates(regressor))
    assert seen == [(90, 40), 0] * 3


def test_with_a_response_and_groups_the_plan_says_that_candidates_are_left_out():
    groups = {"test": np.arange(200) % 2, "labelled": np.arange(360) % 2}
    result, _ = select_by_digits(0, ecot.method("auto", candidates=[knows], groups=groups))
    assert "under weights or groups" in result.plan.left_out["knows"]
