"""A score that learns from its stream: what a refit sees, what it gains, and that each window keeps its FDR."""

import gc
import pickle
import types

import numpy as np
import pandas as pd
import pytest

import ecot_framework as ecot
from ecot_framework.api.monitor import memory_of
from tests.support import data_file, real_rows
from tests.validity.simulation import is_within

pytestmark = pytest.mark.filterwarnings("ignore::ecot_framework.EcotWarning")


def rows(seed, size, share=0.0, shift=2.5, columns=slice(2)):
    rng = np.random.default_rng([seed, size])
    truth, values = rng.random(size) < share, rng.normal(size=(size, 8))
    values[truth, columns] += shift
    return values, truth


NULL, (STREAM, TRUTH) = rows(0, 1000)[0], rows(1, 1500, 0.1)


@ecot.score(symmetry="fixed", train=0.3)
def towards_earlier(view, rng):
    if not len(view.earlier):
        return lambda x: x[:, -1]
    direction = view.earlier.mean(axis=0) - view.train.mean(axis=0)
    return lambda x: (x * direction).sum(axis=1)


def spy(fits):
    @ecot.score(symmetry="fixed", train=0.3)
    def records(view, rng):
        fits.append(
            types.SimpleNamespace(view=view, train=view.train.copy(), earlier=view.earlier, chance=rng.random())
        )
        return lambda x: x[:, 0]

    return records


def numbers_within_reach(root):
    """Every float in the arrays that can be reached from an object, through private attributes too."""
    seen, waiting, found = set(), [root], set()
    while waiting:
        if id(each := waiting.pop()) not in seen and not isinstance(each, type | types.ModuleType | types.FunctionType):
            seen.add(id(each))
            waiting += gc.get_referents(each)
            if isinstance(each, np.ndarray):
                waiting.append(each.base)
                found.update(each.ravel().tolist() if each.dtype.kind == "f" else ())
    return found


def test_no_fit_can_reach_a_calibration_row_or_a_row_that_it_will_serve():
    fits = []
    ecot.Monitor(NULL, rows(2, 7, 1)[0], method=spy(fits), horizon=500, rng=0).update(STREAM)
    assert [len(fit.earlier) for fit in fits] == [0, 500, 1000]
    calibration = set(NULL.ravel()) - set(fits[0].train.ravel())
    assert len(calibration) == 700 * 8
    for fit in fits:
        reach = numbers_within_reach(fit.view)
        assert np.array_equal(fit.earlier, STREAM[: len(fit.earlier)])
        assert set(fit.train.ravel()) | set(fit.earlier.ravel()) <= reach
        assert not reach & (calibration | set(STREAM[len(fit.earlier) :].ravel()))


def test_neither_the_findings_nor_the_labels_change_what_a_fit_is_given():
    seen = []
    for alpha, rule in ((0.001, "lond"), (0.5, "each-row")):
        monitor = ecot.Monitor(NULL, method=spy(fits := []), horizon=500, rng=0, alpha=alpha, rule=rule)
        for part in np.split(STREAM, 5):
            monitor.reveal(monitor.update(part).found, True)
        seen.append([(fit.earlier.tolist(), fit.train.tolist(), fit.chance) for fit in fits])
    assert seen[0] == seen[1]


def test_the_p_values_are_those_of_the_definition_and_the_alarm_keeps_the_first_score():
    ecot.Monitor(NULL, method=spy(fits := []), rng=0)
    train, calibration = fits[0].train, NULL[~np.isin(NULL[:, 0], fits[0].train[:, 0])]
    stream, _ = rows(1, 5000, 0.1, columns=slice(6, 8))
    monitor, fixed = (
        ecot.Monitor(NULL, method=towards_earlier, horizon=150, rng=0, learn=flag) for flag in (True, False)
    )
    monitor.update(stream), fixed.update(stream)
    assert monitor.plan.refit_every == 450 and fixed.plan.refit_every is None
    for start in range(0, 5000, 450):
        direction = stream[max(0, start - 3000) : start].mean(axis=0) - train.mean(axis=0) if start else np.eye(8)[-1]
        as_high = (calibration @ direction >= (stream[start : start + 450] @ direction)[:, None]).sum(axis=1)
        assert np.array_equal(monitor.p_values[start : start + 450], (1 + as_high) / 701)
    assert np.array_equal(monitor.evidence, fixed.evidence) and monitor.alarm_at == fixed.alarm_at is not None


def test_a_score_that_never_reads_the_earlier_rows_is_fitted_once():
    fits = []
    once = ecot.score(symmetry="fixed")(lambda view, rng: fits.append(1) or (lambda x: x[:, 0]))
    monitor = ecot.Monitor(NULL, method=once, horizon=100)
    monitor.update(STREAM)
    assert len(fits) == 1 and "fixed before the first row" in monitor.plan.explain()


def test_such_a_score_also_runs_in_a_batch_and_passes_its_audit():
    assert ecot.conformal_test(STREAM + 3, NULL, method=towards_earlier, rng=0).rejected.mean() > 0.9
    assert ecot.check(towards_earlier, replicates=50).ok


def test_auto_gains_power_and_neither_the_cuts_nor_a_pickle_change_an_answer():
    whole, cut, fixed = (ecot.Monitor(NULL, horizon=500, rng=0, learn=flag) for flag in (True, True, False))
    whole.update(STREAM), fixed.update(STREAM)
    for part in np.split(STREAM, [1, 499, 500, 501, 502, 1003, 1004]):
        cut.update(part)
        stored = pickle.dumps(cut)
        cut = pickle.loads(stored)
    assert b"CodeType" not in stored
    assert np.array_equal(cut.scores, whole.scores) and np.array_equal(cut.rejected, whole.rejected)
    assert np.array_equal(whole.p_values[:500], fixed.p_values[:500])
    assert whole.rejected[500:][TRUTH[500:]].mean() > fixed.rejected[500:][TRUTH[500:]].mean() + 0.2


def test_after_a_quiet_start_auto_keeps_its_first_score():
    is_kept = []
    for seed in range(5):
        stream = np.vstack([rows(seed + 10, 1000)[0], STREAM[:500]])
        learning, fixed = (ecot.Monitor(NULL, horizon=1000, rng=seed, learn=flag) for flag in (True, False))
        is_kept.append(np.array_equal(learning.update(stream).p_values, fixed.update(stream).p_values))
    assert sum(is_kept) >= 4


def test_a_refit_encodes_its_earlier_rows_as_it_does_the_training_nulls():
    """With the first encoding, a category that no training null has would tell the earlier rows from those."""

    def table(seed, size):
        zones = np.random.default_rng(seed).zipf(1.3, size) % 150
        return pd.DataFrame({"value": rows(seed, size)[0][:, 0], "zone": [f"zone {zone}" for zone in zones]})

    ecot.Monitor(table(0, 600), method=spy(fits := []), horizon=1000, rng=0).update(table(1, 1001))
    train, earlier = fits[1].train[:, 1:], fits[1].earlier[:, 1:]
    assert not np.array_equal(fits[0].train, fits[1].train)
    assert earlier[:, -1].min() > 0 and abs(earlier.mean(axis=0) - train.mean(axis=0)).max() < 0.1


def test_auto_still_finds_a_new_kind_after_it_has_learnt_another():
    new, truth = rows(3, 500, 0.1, shift=-4, columns=slice(5, 8))
    monitor = ecot.Monitor(NULL, horizon=500, rng=0)
    monitor.update(np.vstack([STREAM[:1000], new]))
    assert monitor.rejected[1000:][truth].mean() > 0.85


def test_auto_learns_a_broken_relation_and_says_which():
    null, stream = NULL.copy(), rows(4, 1500)[0]
    for each in (null, stream):
        each[:, 0] = each[:, 1:].sum(axis=1) + 0.01 * each[:, 0]
    stream[::10, 0] += 0.3
    monitor = ecot.Monitor(null, horizon=500, rng=0)
    monitor.update(stream)
    assert monitor.rejected[:500:10].mean() < 0.1 and monitor.rejected[1000::10].mean() > 0.9
    assert monitor.reasons([1400], in_words=True)["reason"].str.contains("other columns suggest").any()


def test_rows_with_gaps_need_not_be_scored_one_at_a_time():
    null, stream = (
        pd.DataFrame(each).mask(np.random.default_rng(0).random(each.shape) < 0.1) for each in (NULL, STREAM)
    )
    whole, cut = (ecot.Monitor(null, horizon=1000, rng=0) for _ in range(2))
    whole.update(stream)
    for start in range(0, 1500, 37):
        cut.update(stream[start : start + 37])
    fit = memory_of(whole).learning.fit_at(1000)
    assert fit.suggests and not any("by itself" in remark for remark in fit.remarks)
    assert np.array_equal(whole.scores, cut.scores)


@pytest.mark.parametrize("share", [0, 0.1])
def test_a_null_row_that_is_sent_again_is_not_found_by_its_copies(share):
    n_found = 0
    for seed in range(3):
        stream, truth = rows(seed + 20, 1500, share, shift=4)
        resent = np.flatnonzero(~truth)[::10]
        stream[resent] = stream[np.resize(resent[:8], len(resent))]
        monitor = ecot.Monitor(NULL, horizon=500, rng=seed)
        monitor.update(stream)
        n_found += monitor.rejected[resent[-8:]].sum()
    assert n_found <= 2


@pytest.mark.parametrize("wild", [1e300, -1e30])
def test_wild_values_among_the_earlier_rows_stop_nothing(wild):
    stream = STREAM.copy()
    stream[[3, 700, 1200], 4] = wild
    monitor = ecot.Monitor(NULL, horizon=500, rng=0)
    monitor.update(stream)
    assert monitor.rejected[1200] and monitor.rejected[1000:][TRUTH[1000:]].mean() > 0.35


def test_what_is_kept_does_not_grow_with_the_stream():
    monitor = ecot.Monitor(NULL, method=spy(fits := []), horizon=500, rng=0, alarm_every=100)
    for seed in range(60):
        monitor.update(rows(seed, 1000, 0.3, shift=5)[0])
    kept = memory_of(monitor).kept
    kept.join()
    assert monitor.rejected.sum() > 15_000 and len(kept.positions) < 4 * 3000
    assert max(len(fit.earlier) for fit in fits) == 3000


def test_a_refit_that_fails_gives_a_warning_and_the_first_score():
    @ecot.score(symmetry="fixed")
    def fragile(view, rng):
        return (lambda x: x[:, 0]) if not len(view.earlier) else {}["no"]

    monitor, fixed = (ecot.Monitor(NULL, method=fragile, horizon=500, rng=0, learn=flag) for flag in (True, False))
    with pytest.warns(ecot.EcotWarning, match="The refit after 500 rows failed.*KeyError"):
        assert np.array_equal(monitor.update(STREAM[:600]).p_values, fixed.update(STREAM[:600]).p_values)


def test_a_refit_that_changes_the_alarms_score_is_refused():
    model = types.SimpleNamespace()

    @ecot.score(symmetry="fixed")
    def shared(view, rng):
        model.column = int(len(view.earlier) > 0)
        return lambda x: x[:, model.column]

    with pytest.raises(ecot.PluginError, match="has changed its first score"):
        ecot.Monitor(NULL, method=shared, horizon=500).update(STREAM)


def test_a_row_that_a_later_score_refuses_takes_no_row_of_its_call():
    @ecot.score(symmetry="fixed")
    def picky(view, rng):
        limit = 50 if len(view.earlier) else np.inf
        return lambda x: np.where(x[:, 0] > limit, np.nan, x[:, 0])

    monitor = ecot.Monitor(NULL, method=picky, horizon=500, rng=0)
    with pytest.raises(ecot.InputError, match="NaN scores"):
        monitor.update(np.vstack([STREAM[:600], np.full(8, 99)]))
    assert monitor.n_rows == 0 and len(monitor.update(STREAM).p_values) == 1500


def test_a_score_that_changes_its_rows_spoils_no_later_fit():
    @ecot.score(symmetry="fixed")
    def in_place(view, rng):
        view.earlier[:] = 0
        return lambda x: np.add(x, 1, out=x)[:, 0]

    monitor = ecot.Monitor(NULL, method=in_place, horizon=500, rng=0)
    monitor.update(STREAM)
    assert np.array_equal(monitor.scores, STREAM[:, 0] + 1)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "replicates"), [(towards_earlier, 400), ("auto", 80)])
def test_a_window_after_a_refit_holds_its_fdr_and_not_at_a_higher_level(method, replicates):
    losses = {0.2: [], 0.3: []}
    for seed in range(replicates):
        stream, truth = rows(seed, 800, 0.15, shift=3)
        monitor = ecot.Monitor(rows(seed, 900)[0], method=method, horizon=400, alpha=0.2, rng=seed, n_jobs=1)
        monitor.update(stream)
        for alpha, found in ((0.2, monitor.rejected[400:]), (0.3, ecot.bh(monitor.p_values[400:], 0.3))):
            losses[alpha].append((found & ~truth[400:]).sum() / max(1, found.sum()))
    assert is_within(losses[0.2], 0.2) and not is_within(losses[0.3], 0.2)


@pytest.mark.slow
def test_on_real_rows_the_third_window_has_the_power_that_the_fixed_score_lacks():
    values, truth = real_rows("covtype")
    rng = np.random.default_rng(0)
    nulls, outliers = rng.permutation(values[~truth]), rng.permutation(values[truth])
    is_outlier = np.arange(1500) % 10 == 0
    monitor = ecot.Monitor(nulls[:1000], horizon=500, rng=0)
    monitor.update(
        np.where(is_outlier[:, None], np.resize(outliers, (1500, 10)).repeat(10, 0)[:1500], nulls[1000:2500])
    )
    assert monitor.rejected[:500:10].mean() < 0.3 and monitor.rejected[1000::10].mean() > 0.7


@pytest.mark.slow
def test_the_alerts_of_a_real_log_are_found_once_they_have_repeated():
    log = pd.read_csv(data_file("bgl")).sample(frac=1, random_state=0)
    null, stream = log[:1000].query("outlier == 0"), log[1000:]
    monitor = ecot.Monitor(null["text"].tolist(), horizon=500, rng=0)
    monitor.update(stream["text"].tolist())
    assert monitor.rejected[500:1000][stream["outlier"][500:1000] == 1].mean() > 0.5


def test_a_new_category_stays_a_signal_after_a_refit_however_the_stream_is_cut():
    def table(values, seed):
        return pd.DataFrame(values).assign(site=np.random.default_rng(seed).choice(["a", "b", "c"], len(values)))

    null, stream = table(NULL, 0), table(STREAM, 1)
    plain = 1000 + np.flatnonzero(~TRUTH[1000:])[0]
    stream.loc[plain, "site"] = "never seen"
    scores = []
    for size in (1500, 37):
        monitor = ecot.Monitor(null, horizon=500, rng=0)
        for start in range(0, len(stream), size):
            monitor.update(stream[start : start + size])
        assert monitor.p_values[plain] < 0.01
        scores.append(monitor.scores)
    assert np.array_equal(*scores)
