"""A promise for each row, group or window is tested where it is worst, since a mean over them can hide an excess."""

import attrs
import numpy as np
import pytest
from scipy.stats import binom

import ecot_framework as ecot
from tests.validity.combinations import NOTHING, SETTINGS, accepted, methods, named
from tests.validity.simulation import World, is_within
from tests.validity.test_pairs import world_for

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")
FPR = named(error_rate="fpr")
HIGHEST = ecot.score(symmetry="fixed", name="highest")(lambda view, rng: lambda x: x[:, 0])


def holds_at_each(is_false, bound):
    """Whether no column of draws is true more often than a chance of `bound` allows, at a level of 0.001 in all."""
    n_draws, n_places = np.shape(is_false)
    return bool(np.sum(is_false, axis=0).max() <= binom.isf(0.001 / n_places, n_draws, bound))


@attrs.frozen(kw_only=True)
class WithABurst(World):
    """The last null test row stands amid the non-nulls."""

    @property
    def truth(self):
        sizes = [self.test_null - 1, self.test_non_null // 2, 1, self.test_non_null - self.test_non_null // 2]
        return np.repeat([False, True, False, True], sizes)


def false_findings(combination, n_draws, factor=1):
    world = WithABurst(**attrs.asdict(world_for(combination)) | {"has_side_data": not combination.world.clustered})
    results = [world.run(combination.method, seed, factor * world.alpha) for seed in range(n_draws)]
    return [result.rejected[~world.truth] for result in results], world.plan(combination.method).bound


@pytest.mark.slow
@pytest.mark.parametrize("title", [title for title in methods() if accepted(FPR, methods()[title])])
def test_the_fpr_of_each_method_holds_at_each_row(title):
    assert holds_at_each(*false_findings(accepted(FPR, methods()[title]), 150))


@pytest.mark.slow
@pytest.mark.parametrize("option", [NOTHING, named(repeats=2), *SETTINGS[:1], *SETTINGS[2:6]], ids=lambda o: o.title)
def test_the_fpr_holds_at_each_row_with_an_option_but_not_at_a_higher_level(option):
    combination = accepted(option & FPR, methods()["fullnd"])
    assert holds_at_each(*false_findings(combination, 200))
    if "repeats" not in option.arguments:  # Twice a mean of p-values leaves room.
        assert not holds_at_each(*false_findings(combination, 200, factor=1.5))


def test_a_mean_over_rows_hides_what_a_paired_score_does_to_a_null_in_a_burst():
    near_the_end = ecot.score(symmetry="paired")(lambda view, rng: view.pool[:, 0] + 9 * (view.side("position") > 15))
    world = WithABurst(null=60, non_null=0, test_null=17, test_non_null=8, alpha=0.4, draws=0, has_side_data=True)
    is_small = [world.run(near_the_end, seed).p_values[~world.truth] <= 0.3 for seed in range(60)]
    assert is_within(np.mean(is_small, axis=1), 0.3) and not holds_at_each(is_small, 0.3)


@pytest.mark.parametrize(("factor", "holds"), [(1, True), (1.5, False)])
def test_the_fpr_holds_in_each_group_however_small_or_high(factor, holds):
    sites = {"null": np.repeat([0, 1, 2], [99, 19, 4]), "test": np.array([0, 1, 2])}

    def reported(seed):
        null, test = (np.random.default_rng([seed, len(site)]).normal(3 * site) for site in sites.values())
        options = {"groups": sites, "error_rate": "fpr", "alpha": 0.4 * factor, "rng": seed}
        return ecot.conformal_test(test, null, method=HIGHEST, **options).rejected

    by_group = np.array(list(map(reported, range(300))))
    assert [holds_at_each(by_group[:, [site]], 0.4) for site in range(3)] == [holds] * 3


def quiet_streams(n_streams, n_null, n_rows, **options):
    for seed in range(n_streams):
        rng = np.random.default_rng(seed)
        monitor = ecot.Monitor.from_scores(rng.normal(size=n_null), rng=seed, **options)
        monitor.update(rng.normal(size=n_rows))
        yield monitor.rejected


@pytest.mark.parametrize(("factor", "holds"), [(1, True), (1.5, False)])
def test_a_monitor_holds_its_rate_at_each_row_and_in_each_window(factor, holds):
    options = {"alpha": 0.2 * factor, "horizon": 10}
    assert holds_at_each(list(quiet_streams(600, 99, 40, error_rate="fpr", **options)), 0.2) == holds
    for rule in ("online-bh", "lond", "online-bonferroni"):
        has_a_finding = np.reshape(list(quiet_streams(600, 99, 40, rule=rule, **options)), (600, 4, 10)).any(axis=2)
        assert holds_at_each(has_a_finding, 0.2) == holds, rule


@pytest.mark.slow
def test_the_share_of_windows_with_a_finding_is_a_mean_over_calibration_sets():
    """The figures of docs/streams.md."""

    def shares(n_null):
        streams = quiet_streams(200, n_null, 40_000, horizon=100)
        return np.array([rejected.reshape(-1, 100).any(axis=1).mean() for rejected in streams])

    few, many = shares(999), shares(19_999)
    assert is_within(few, 0.1) and 0.3 < np.mean(few > 0.1) < 0.5
    assert np.quantile(few, 0.9) == pytest.approx(0.22, abs=0.03)
    assert np.quantile(many, 0.9) == pytest.approx(0.13, abs=0.015)


def test_check_tries_a_tester_of_the_fpr_at_its_worst_row():
    def favours_the_last(evidence, rng, pruning):
        is_last = np.arange(len(evidence.p_values)) == len(evidence.p_values) - 1
        return evidence.p_values <= evidence.alpha * np.where(is_last, 1 + (len(is_last) > 50), 0.5)

    tester = ecot.Tester(name="favours", controls="fpr", needs="one-score", run=favours_the_last, why="")
    audit = ecot.check(tester, replicates=600)
    assert not audit.ok and "a promise for each null row" in " ".join(str(audit).split())
