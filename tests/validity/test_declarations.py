"""Options that are valid alone. Together they are refused, or give a guarantee and figures that are true."""

import attrs
import numpy as np
import pytest
from sklearn.decomposition import PCA

import ecot_framework as ecot
from tests.support import gaussian, run
from tests.validity.simulation import USUAL, Memoriser, is_within

SIZES = {"null": 400, "non_null": 100, "test": 100}
FIRST = ecot.score(symmetry="fixed", name="first")(lambda view, rng: lambda x: x[:, 0])
SECOND = ecot.score(symmetry="fixed", name="second")(lambda view, rng: lambda x: x[:, 1])
CAREFUL = ecot.method(SECOND, calibration_confidence=0.9)
SPLIT = ecot.method("ecot-as", criterion="split", candidates=[FIRST, SECOND])


def ones(rows):
    return np.ones(len(rows))


def mean_of(*runs):
    def mean(results, rng):
        return np.mean([result.e_values for result in results], axis=0)

    return ecot.procedure(runs=runs, yields="e-values", level=0.5)(mean)


def wrapped(method):
    """The same method, with its options out of sight."""
    return ecot.composition(name="wrapped")(lambda task: method)


def one_score(problem):
    fitted = problem.fit()
    return ecot.SharedScores(fitted.at(problem.calibration), fitted.at(problem.test))


def calibrator(**declared):
    fields = {"name": "mine", "reduction": "joint", "symmetries": ["fixed"], "run": one_score, "why": ""}
    return ecot.Calibrator(fits=lambda task: 0, **fields | declared)


@pytest.mark.parametrize(
    "candidates",
    [
        [FIRST, CAREFUL],
        [CAREFUL, FIRST],
        [FIRST, wrapped(CAREFUL)],
        [FIRST, ecot.method("ecot-as", candidates=[FIRST, CAREFUL])],
    ],
)
def test_a_modifier_with_no_proof_in_a_selection_is_refused_at_any_depth(candidates):
    with pytest.raises(ecot.InputError, match=r"inside ecot-as: calibration_confidence has no proof.*alone"):
        ecot.explain(ecot.method("ecot-as", candidates=candidates), **SIZES)


def test_an_installed_method_that_cannot_be_a_candidate_is_left_out():
    with ecot.register(wrapped(CAREFUL)):
        plan = ecot.explain(ecot.method("ecot-as", candidates="installed"), **SIZES)
    assert "calibration_confidence has no proof inside a selection" in plan.left_out["wrapped"]


def test_candidates_that_count_in_different_units_keep_their_p_values():
    test, null = [[9, -9], [8, -8], [7, -7], [-1, 0.5]], [[0, 0], [1, 1], [2, 2]]
    draw = ecot.Draw(null=null, non_null=None, test=test, truth=None)
    enumerated = ecot.method(SECOND, calibrator="permutation")
    results = (run(draw, ecot.method("ecot-as", candidates=[own, FIRST]), alpha=0.6) for own in (enumerated, SECOND))
    mixed, plain = results
    assert set(plain.selected) >= {"first"}
    np.testing.assert_allclose(mixed.p_values, plain.p_values)


@pytest.mark.parametrize(
    ("method", "options"),
    [(ecot.method("ecot-as", criterion="joint", candidates=[FIRST, CAREFUL]), {}), (CAREFUL, {"reduction": "joint"})],
)
def test_an_option_that_has_no_effect_is_named(method, options):
    with pytest.warns(ecot.EcotWarning, match="calibration_confidence has no effect"):
        assert "No effect" in run(gaussian(0), method, **options).plan.explain()


def test_weights_are_estimated_within_groups():
    def fdp(seed):
        rng = np.random.default_rng(seed)
        sites = {"null": np.repeat([0, 1], [150, 150]), "test": np.repeat([0, 1], [95, 5])}
        null, test = (rng.normal(3 * site)[:, None] for site in sites.values())
        test[:30] += 8
        options = {"method": FIRST, "groups": sites, "weights": "estimate", "alpha": 0.2, "rng": seed}
        rejected = ecot.conformal_test(test, null, **options).rejected
        return rejected[30:].sum() / max(1, rejected.sum())

    def with_one_estimate(seed):
        """Weights that fall with the reading, as an estimate over both sites does."""
        rng = np.random.default_rng(seed)
        null, test = rng.normal(size=150), rng.normal(size=95) + 8 * (np.arange(95) < 30)
        weights = {"test_weights": np.exp(-test.clip(max=3)), "calibration_weights": np.exp(-null)}
        rejected = ecot.from_scores(test, null, alpha=0.2, rng=seed, **weights).rejected
        return rejected[30:].sum() / max(1, rejected.sum())

    assert is_within(list(map(fdp, range(25))), 0.2 * 0.7)
    assert not is_within(list(map(with_one_estimate, range(25))), 0.2 * 0.7)


def test_the_estimate_in_groups_ignores_the_groups_shares_and_names_a_group_that_is_too_small():
    rng = np.random.default_rng(0)
    sites = {"null": np.repeat([0, 1, 2], [300, 300, 20]), "test": np.repeat([0, 1, 2], [190, 10, 3])}
    null, test = (rng.normal(3 * site)[:, None] for site in sites.values())
    with pytest.warns(ecot.EcotWarning, match="No shift can be estimated in the group 2"):
        result = ecot.conformal_test(test, null, method=FIRST, groups=sites, weights="estimate", rng=0)
    assert result.effective_sample_size > 0.9 * len(null)
    assert any("within each row's own group" in assumption for assumption in result.plan.assumptions)


@pytest.mark.parametrize("hide", [lambda run: run, wrapped, mean_of])
def test_weights_inside_a_procedure_count_as_weights_outside(hide):
    result = run(gaussian(0), mean_of(hide(ecot.method(FIRST, weights=ones))))
    assert result.plan.weighted
    with pytest.raises(ecot.InputError, match="With weights"):
        result.non_null_count()


def test_a_run_with_weights_of_its_own_is_built_for_them():
    assert "Storey" in ecot.explain(mean_of("auto"), **SIZES).explain()
    assert "Storey" not in ecot.explain(mean_of(ecot.method("auto", weights=ones)), **SIZES).explain()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (mean_of(ecot.method(CAREFUL, weights=ones)), "calibration_confidence does not combine with weights"),
        (mean_of(ecot.method(FIRST, weights=ones, null_proportion="storey")), "does not combine with weights"),
        (mean_of(ecot.method(FIRST, weights=ones), SECOND), "a run with weights, and runs second without"),
        (ecot.method("ecot-as", candidates=[wrapped(ecot.method(FIRST, weights=ones))]), "Set weights on ecot-as"),
        (ecot.method("auto", candidates=[wrapped(ecot.method(FIRST, weights=ones))]), "Set weights on auto"),
    ],
)
def test_hidden_weights_are_refused_where_open_ones_would_be(method, message):
    with pytest.raises(ecot.InputError, match=message):
        ecot.explain(method, **SIZES)


def test_a_part_with_no_guarantee_leaves_the_whole_with_none():
    naive = ecot.method("ecot-as", criterion="naive", candidates=[FIRST, SECOND])
    whole = ecot.composition()(lambda task: FIRST.replace(parts=(task.resolve(naive),)))
    with pytest.raises(ecot.InputError, match="no guarantee: it picks the candidate"):
        ecot.explain(whole, **SIZES)


@pytest.mark.parametrize("share", ["storey", "labels"])
def test_the_p_values_of_repeats_with_a_share_of_nulls_are_valid(share):
    method = ecot.method(FIRST, repeats=2, null_proportion=share)
    world = attrs.evolve(USUAL, null=60, non_null=180, test_null=20, test_non_null=60, alpha=0.2)
    results = [world.run(method, seed) for seed in range(25)]
    assert is_within([np.mean(result.p_values[:20] <= 0.1) for result in results], 0.1)
    assert not is_within([np.mean(result.e_values[:20] >= 10) for result in results], 0.1)
    assert np.mean([result.p_values[20:].max() for result in results]) < 0.05
    assert "only in their sum" in " ".join(results[0].plan.explain().split())


@pytest.mark.parametrize(
    "method",
    [
        SPLIT,
        ecot.method("ecot-as", criterion="joint", candidates=[FIRST, SPLIT]),
        ecot.method("ecot-as", candidates=[FIRST, SPLIT]),
        mean_of(SPLIT),
    ],
)
def test_a_score_that_depends_on_alpha_has_no_q_values_and_no_other_level(method):
    result = run(gaussian(0), method)
    assert result.q_values is None
    with pytest.raises(ecot.InputError, match="cannot be re-thresholded"):
        result.at(0.2)


@pytest.mark.parametrize(
    ("runs", "read", "has_q_values"),
    [
        ([FIRST], lambda result: result.p_values, True),
        ([FIRST], lambda result: np.where(result.rejected, result.p_values, 1.0), False),
        ([ecot.method("ecot-as", candidates=[FIRST, SECOND])], lambda result: result.p_values, False),
    ],
)
def test_a_procedure_has_q_values_only_if_it_reads_nothing_that_depends_on_alpha(runs, read, has_q_values):
    method = ecot.procedure(runs=runs, yields="positive-dependence")(lambda results, rng: read(results[0]))
    assert (run(gaussian(0), method).q_values is not None) == has_q_values


@pytest.mark.parametrize(
    ("options", "clash"),
    [({"weights": ones}, "weights"), ({"null_proportion": "labels"}, "null_proportion"), ({"groups": True}, "groups")],
)
def test_a_calibrator_of_a_new_kind_supports_only_what_it_declares(options, clash):
    kind = ecot.EvidenceKind(name="mine", description="my evidence")
    tester = ecot.Tester(name="my tester", needs="mine", run=lambda evidence, *_: evidence.bh(), why="")
    method, groups = ecot.method(FIRST, calibrator="my calibrator", **options), 2 if "groups" in options else None
    with ecot.register(kind, tester):
        with ecot.register(calibrator(name="my calibrator", yields=["mine"])):
            with pytest.raises(ecot.InputError, match=f"does not combine with {clash}.*my calibrator"):
                ecot.explain(method, groups=groups, **SIZES)
            result = run(gaussian(0), ecot.method(FIRST, calibrator="my calibrator"), alpha=0.3)
        declared = {"supports": ["weights", "null-proportion"], "takes_groups": True}
        with ecot.register(calibrator(name="my calibrator", yields=["mine"], **declared)):
            assert ecot.explain(method, groups=groups, **SIZES).guarantee
    assert 'does not list "bounds"' in result.why_no_bound
    assert "only rank the rows" in result.plan.explain()
    assert result.e_values.tolist() == (result.rejected * 40 / (0.3 * result.rejected.sum())).tolist()


def test_a_calibrator_of_the_permutation_p_value_needs_a_declaration_only_for_bounds():
    draw, selection = gaussian(0), ecot.method("ecot-as", candidates=[FIRST, SECOND])
    expected = run(draw, FIRST, weights=ones), run(draw, selection)
    with ecot.register(calibrator()):
        weighted = run(draw, FIRST, weights=ones)
        assert 'does not list "bounds"' in run(draw, FIRST).why_no_bound
    with ecot.register(calibrator(yields=["positive-dependence"])):
        selected = run(draw, selection)
    assert (weighted.plan.calibrator, selected.plan.fits) == ("mine", 0)
    assert [result.p_values.tolist() for result in (weighted, selected)] == [
        each.p_values.tolist() for each in expected
    ]


@attrs.frozen
class Unweighted:
    """Scores that rank the rows in their own way, and forget the weights."""

    scores: ecot.SharedScores
    reusable = True

    def answer(self, question):
        return self.scores.answer(attrs.evolve(question, weights=None))


def test_scores_of_a_plugins_own_are_refused_where_they_do_not_keep_its_word():
    own = calibrator(run=lambda problem: Unweighted(one_score(problem)))
    with ecot.register(own), pytest.raises(ecot.InputError, match="mine does not combine with weights"):
        run(gaussian(0), FIRST, weights=ones)
    own = attrs.evolve(own, yields=["positive-dependence"])
    with ecot.register(own), pytest.raises(ecot.InputError, match="cannot run inside another method"):
        run(gaussian(0), ecot.method("ecot-as", candidates=[FIRST, SECOND]))
    with ecot.register(calibrator(supports=["wieghts"])), pytest.raises(ecot.PluginError, match="'wieghts'"):
        run(gaussian(0), FIRST)


@pytest.mark.parametrize("supports", [(), ("weights",)])
def test_an_estimate_of_a_plugins_own_needs_to_declare_weights(supports):
    def halve(builder, task, *, halve):
        estimate = ecot.NullProportion(estimate=lambda *_: ecot.NullShares(), why="", supports=supports)
        return builder.replace(null_proportion=estimate)

    with ecot.register(ecot.Modifier(name="halve", apply=halve)):
        method = ecot.method(FIRST, halve=True)
        assert run(gaussian(0), method).plan.guarantee
        with pytest.raises(ecot.InputError, match="calibration_confidence does not combine with null_proportion"):
            ecot.explain(ecot.method(method, calibration_confidence=0.9), **SIZES)
        if supports:
            assert run(gaussian(0), method, weights=ones).plan.guarantee
        else:
            with pytest.raises(ecot.InputError, match="share of nulls does not combine with weights"):
                run(gaussian(0), method, weights=ones)


def select(method, above=0.5, seed=0):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(300, 3))
    return ecot.conformal_select(rows[:100], rows[100:], rows[100:, 0], above, method=method, rng=0)


def test_no_response_tells_the_sides_apart_inside_cross_fit():
    seen = []

    @ecot.score(symmetry="fixed", train=0.5)
    def inner(view, rng):
        seen.append((view.response("train"), view.response("non_null"), view.non_null[:, 0]))
        return lambda x: x[:, 0]

    select(ecot.score(symmetry="joint")(lambda view, rng: view.cross_fit(inner)[0]))
    assert len(seen) == 3
    for of_pool, of_non_nulls, expected in seen:
        assert len(of_pool) > 50
        assert set(of_pool) == {0.5}
        assert of_non_nulls.tolist() == expected.tolist()


def test_a_view_that_is_cut_from_the_pool_has_no_responses_whatever_it_declares():
    leaky = ecot.Symmetry(
        name="leaky", holds=["some"], labelled=["some"], implies=["joint"], narrow=lambda parts: {"some": parts["pool"]}
    )
    with ecot.register(leaky), pytest.raises(ecot.PluginError, match="responses of `some` are hidden"):
        select(ecot.score(symmetry="leaky")(lambda view, rng: view.response("some")))


@pytest.mark.parametrize(
    ("labelled", "test", "differ"),
    [
        (1, 0, True),
        (np.linspace(0, 1, 200), np.linspace(-0.5, 0.5, 100), True),
        (np.linspace(0, 1, 200), np.linspace(0, 1, 100), False),
    ],
)
def test_thresholds_must_be_exchangeable_too(labelled, test, differ):
    result = select(FIRST, {"labelled": labelled, "test": test})
    assert any("thresholds are exchangeable" in assumption for assumption in result.plan.assumptions)
    assert any("thresholds differ by side" in warning for warning in result.warnings) == differ
    assert not any("thresholds" in assumption for assumption in select(FIRST).plan.assumptions)


@pytest.mark.parametrize(("first", "second"), [("a", "A"), ("a", "a "), ("1", "1.0"), ("NA", "None"), ("ß", "ss")])
@pytest.mark.parametrize("tested", [(50, 150), (0, 200)])
def test_two_groups_that_are_spelt_alike_stay_apart(first, second, tested):
    rng = np.random.default_rng(0)
    sites = [np.repeat([0, 1], counts) for counts in (tested, (900, 100))]
    scores = [rng.normal(3 * site) for site in sites]
    expected = ecot.from_scores(*scores, test_groups=sites[0], calibration_groups=sites[1])
    test_groups, groups = (np.array([first, second])[site] for site in sites)
    result = ecot.from_scores(*scores, test_groups=test_groups, calibration_groups=groups)
    assert result.p_values.tolist() == expected.p_values.tolist()
    assert set(result.by_group().index) == {first, second}


def test_the_plan_states_what_it_assumes_of_an_embedding():
    def states_it(embed, name=FIRST):
        assumptions = ecot.explain(ecot.method(name, embed=embed), **SIZES).assumptions
        return any("embedding has not seen" in assumption for assumption in assumptions)

    fitted = PCA().fit(gaussian(0).null)
    assert [states_it(embed) for embed in (fitted, np.square, PCA(), None)] == [True, True, False, False]
    assert states_it(fitted, ecot.method("e-average", learner=Memoriser()))
