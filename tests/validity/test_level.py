"""Each procedure holds the bound that its plan gives, and the same test fails it at 1.5 times its level."""

import attrs
import numpy as np
import pytest
from scipy.stats import norm

import ecot_framework as ecot
from ecot_framework.registry.plugins import catalogue
from ecot_plugins.modifiers.label_trim import none_is_an_outlier
from tests.validity.simulation import USUAL, Memoriser, NoisyShare, World, is_within, true_weights

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")

LEARNER = Memoriser()


def quick(name, **options):
    return ecot.method(name, **{"learner": LEARNER, **options})


BI, OC, ND, ADA, CP = map(quick, ("ecot-bi", "ecot-oc", "fullnd", "adadetect", "cp-oc"))
AS = ecot.method("ecot-as", candidates=[BI, OC, ND])
PROBE = ecot.score(symmetry="joint", name="probe")(lambda view, rng: lambda x: x[:, 0])


def leaning(symmetry):
    """A score that has this symmetry and no more."""

    def build(view, rng):
        centre = (view.point if symmetry in ("set", "none") else view.pool).mean(axis=0)
        return lambda x: x[:, 0] + 0.3 * np.abs(x - centre).sum(axis=1)

    return ecot.score(symmetry=symmetry, name=symmetry)(build)


# With one null test row nothing is pruned, so the bound is tight where the rows' own scores disagree.
ONE_ROW = World(null=18, non_null=4, test_null=1, test_non_null=0, alpha=0.45, draws=200)
TINY = World(null=2, non_null=2, test_null=1, test_non_null=0, alpha=0.45, draws=130)
# A mean of e-values is tight only where the smallest p-value, here 1/2, is just enough for a finding.
CLIFF = World(null=1, non_null=4, test_null=4, test_non_null=96, alpha=0.35, draws=160)
LARGE = attrs.evolve(USUAL, null=120, non_null=30, test_null=40, test_non_null=20, draws=30)
SHIFTED, GROUPED, RESPONSE = (attrs.evolve(USUAL, **{trait: True}) for trait in ("shifted", "grouped", "has_response"))
LOSSES = attrs.evolve(RESPONSE, has_losses=True, alpha=0.3, draws=40)
CLUSTERED = attrs.evolve(USUAL, clustered=True)
SHIFTED = attrs.evolve(SHIFTED, null=200, non_null=100)

PROCEDURES = [
    *((method, [USUAL]) for method in (BI, ND, ADA, CP, AS, quick("cp-bi"), quick("acs", refits=2))),
    *((quick(name), [USUAL]) for name in ("label-integrated", "cfbh")),
    *((quick(name), [ONE_ROW]) for name in ("ecot-oc", "integ", "localized")),
    *((quick(name, learner="ridge"), [USUAL]) for name in ("adadetect-enhanced", "jackknife")),
    (ecot.method("optcs-msel", learners=[LEARNER, "ridge"]), [USUAL]),
    (ecot.method("optcs-full-msel", learners=["ridge", {"name": "ridge", "alpha": 50}]), [USUAL]),
    (ecot.method("surprise"), [USUAL]),
    (ecot.method("auto"), [LARGE]),
    (ecot.method("auto"), [attrs.evolve(LARGE, non_null=0)]),
    (ecot.method("auto"), [attrs.evolve(LARGE, null=300, non_null=3, draws=20)]),
    (ecot.method("auto", candidates=[ND]), [LARGE]),
    (ecot.method("auto", without="storey"), [LARGE]),
    *((ecot.method(method, purify=0.3), [USUAL]) for method in (BI, ADA, AS)),
    *((ecot.method(method, null_proportion=how), [USUAL]) for method in (BI, AS) for how in ("storey", "labels")),
    (ecot.method(AS, purify=0.3, null_proportion="storey"), [USUAL]),
    *((ecot.method(AS, criterion=name), [USUAL]) for name in ("per-row", "per-row-plain")),
    (ecot.method(AS, criterion="joint", candidates=[BI, ND]), [USUAL]),
    (ecot.method(AS, criterion="split", candidates=[ADA, CP]), [USUAL]),
    (
        ecot.method(AS, criterion="median-difference", candidates=[quick("integ"), quick("integ", learner="kde")]),
        [ONE_ROW],
    ),
    (ecot.method(AS, criterion="permutation", candidates=[PROBE, leaning("joint")]), [TINY]),
    *((leaning(symmetry), [TINY]) for symmetry in ("jackknife", "calibration", "set", "none")),
    *((ecot.method(BI, tester=name), [USUAL]) for name in ("conditional", "e-bh", "e-bh-boosted", "e-bh-randomised")),
    *((ecot.method(OC, pruning=name), [ONE_ROW]) for name in ("heterogeneous", "deterministic")),
    (ecot.method("e-average", candidates=[PROBE, leaning("joint")]), [USUAL, CLIFF]),
    (ecot.method(PROBE, repeats=2), [USUAL, CLIFF]),
    *((ecot.method(method, weights=true_weights), [SHIFTED]) for method in (BI, AS, quick("label-integrated"))),
    (ecot.method(BI, weights=true_weights, null_proportion="labels"), [SHIFTED]),
    (ecot.method(BI, weights=NoisyShare()), [attrs.evolve(SHIFTED, test_null=60, test_non_null=30, draws=40)]),
    *((method, [GROUPED]) for method in (BI, AS)),
    *((method, [RESPONSE]) for method in (quick("cfbh", learner="ridge"), quick("acs", learner="ridge", refits=2))),
    (ecot.method("auto"), [attrs.evolve(RESPONSE, draws=40)]),
    (ecot.method("auto", candidates=[PROBE]), [attrs.evolve(RESPONSE, draws=40)]),
    *((method, [CLUSTERED]) for method in (ND, CP, AS)),
    (ecot.method("auto"), [attrs.evolve(LARGE, clustered=True)]),
    (quick("claw"), [attrs.evolve(LARGE, alpha=0.3)]),
    (ecot.method("claw"), [attrs.evolve(LARGE, alpha=0.3, non_null=0, draws=25)]),
    # Its proved bound is twice its level. With a stable learner it keeps the level itself, and that is what is tested.
    (quick("cross-conformal"), [attrs.evolve(USUAL, draws=20)]),
    (ecot.method(PROBE, label_trim=none_is_an_outlier), [USUAL]),
    # A loss of 0 or 1 varies more than the FDP does, so these take more draws.
    (ecot.method(PROBE, error_rate="fwer"), [attrs.evolve(USUAL, null=200, test_null=5, draws=170)]),
    (ecot.method(PROBE, error_rate="k-fwer(k=3)"), [attrs.evolve(USUAL, null=400, draws=170)]),
    (ecot.method(PROBE, error_rate="fdx(share=0.2)"), [attrs.evolve(ONE_ROW, alpha=0.3, null=19, draws=250)]),
    (ecot.method(PROBE, error_rate="fpr"), [USUAL]),
    *((ecot.method(PROBE, tester=name), [ONE_ROW]) for name in ("holm", "lehmann-romano(k=1)")),
    (ecot.method(PROBE, tester="lehmann-romano-fdx(share=0.2)"), [ONE_ROW]),
    *((ecot.method(method, error_rate="fpr"), [USUAL]) for method in (OC, AS, quick("label-integrated"))),
    (ecot.method(BI, error_rate="fpr", weights=true_weights), [SHIFTED]),
    (ecot.method(BI, error_rate="fpr"), [GROUPED]),
    *((ecot.method("auto", error_rate="fpr"), [world]) for world in (LARGE, attrs.evolve(LARGE, non_null=0))),
    (ecot.method("auto", error_rate="fpr"), [attrs.evolve(RESPONSE, draws=20)]),
    *(
        (ecot.method(method, error_rate="mean-loss"), [LOSSES])
        for method in (PROBE, BI, quick("cfbh", learner="ridge"))
    ),
    (ecot.method("auto", error_rate="mean-loss"), [attrs.evolve(LOSSES, null=160, non_null=80, draws=25)]),
]


def title(method, worlds):
    traits = [trait for trait in ("shifted", "grouped", "has_response", "clustered") if getattr(worlds[0], trait)]
    return " ".join([method.label, *traits, *([] if worlds[0].non_null else ["no labels"])])


each_procedure = pytest.mark.parametrize(("method", "worlds"), PROCEDURES, ids=[title(*case) for case in PROCEDURES])


def simulated(method, world, factor):
    return [world.run(method, seed, factor * world.alpha) for seed in range(world.draws)]


def holds(method, world, results):
    return is_within([world.loss(result) for result in results], world.bound(world.plan(method)))


def test_every_installed_method_tester_and_modifier_is_covered():
    plans = [worlds[0].plan(method) for method, worlds in PROCEDURES]
    options = {key for method, _ in PROCEDURES for key in method.configuration} | {"calibration_confidence"}
    assert {method.name for method, _ in PROCEDURES} >= set(ecot.methods())
    assert {plan.tester for plan in plans} == set(catalogue().entries["tester"])
    assert {plan.error_rate.partition("(")[0] for plan in plans} == set(catalogue().entries["error rate"])
    assert options >= set(catalogue().entries["modifier"])


def at_a_higher_level(method, world, results):
    """What the same draws give at 1.5 times the level. They are fitted again only if their scores depend on it."""
    if results[0]._evidence is None:
        return simulated(method, world, 1.5)
    return [result.at(1.5 * world.alpha) for result in results]


@each_procedure
def test_the_error_rate_is_held_but_not_at_one_and_a_half_times_the_level(method, worlds):
    simulations = [(world, simulated(method, world, 1)) for world in worlds]
    assert all(holds(method, world, results) for world, results in simulations)
    assert np.mean([result.rejected.any() for result in simulations[0][1]]) > 0.15
    assert not all(holds(method, world, at_a_higher_level(method, world, found)) for world, found in simulations[::-1])


@pytest.mark.parametrize(("factor", "expected"), [(1, True), (1.5, False)])
def test_calibration_confidence_holds_for_nine_sets_in_ten_but_not_at_a_higher_level(factor, expected):
    """A set's FDR on batches of one null row is above alpha if it reports the row at the nulls' quantile 1 - alpha."""
    fixed = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: x[:, 0])
    options = {"method": ecot.method(fixed, calibration_confidence=0.9), "alpha": factor * 0.1}
    nulls = (np.random.default_rng(seed).normal(size=1000) for seed in range(60))
    exceeds = [ecot.conformal_test([norm.isf(0.1)], null, **options).rejected[0] for null in nulls]
    assert is_within(np.array(exceeds, float), 0.1) == expected


@pytest.mark.parametrize("world", [SHIFTED, GROUPED], ids=["weights", "groups"])
def test_a_test_that_ignores_the_shift_or_the_groups_fails(world):
    method = ecot.method(BI, groups=False)

    def fdp(seed):
        rng, labels = np.random.default_rng(seed), np.zeros(world.null, bool)
        test, null = (world._side(rng, truth, is_test=truth is not labels)[0] for truth in (world.truth, labels))
        return world.loss(ecot.conformal_test(test, null, null + 10, method=method, alpha=world.alpha, rng=seed))

    assert not is_within(list(map(fdp, range(world.draws))), world.bound(USUAL.plan(BI)))
