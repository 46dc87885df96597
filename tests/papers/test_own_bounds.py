"""A tester's own bound and assumptions are what the plan prints, and what `check` and `compare` hold it to."""

import pickle

import attrs
import numpy as np
import pytest

import ecot_framework as ecot
from tests.audit.making import a_tester, bh
from tests.support import gaussian, run

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")
FIRST = ecot.score(symmetry="fixed", name="first")(lambda view, rng: lambda x: x[:, 0])
TWICE = a_tester(lambda p, alpha: bh(p, 2 * alpha))
MOSTLY_NON_NULL = ecot.Assumption(name="half", statement="At least half of the test rows are non-null.")


def result_of(method=FIRST, **declared):
    return run(gaussian(0, 99), method, tester=attrs.evolve(TWICE, **declared))


def test_the_plan_prints_the_bound_at_each_level():
    result = result_of(factor=2, excess=lambda task: float(task.alpha) / 2 + 1 / (task.n_calibration + 1))
    assert result.plan.promise == "FDR <= 0.26 in finite samples, when it is run at alpha=0.1"
    assert result.at(0.2).plan.bound == pytest.approx(0.51)
    assert result.plan.figures.why_no_p_values is None  # The tester's bound leaves the ranks as they are.
    with pytest.raises(ecot.InputError, match="a pickle does not keep"):
        pickle.loads(pickle.dumps(result)).at(0.2)
    assert pickle.loads(pickle.dumps(result_of(excess=0.05))).at(0.2).plan.bound == 0.25


def test_the_advice_on_nulls_is_not_passed_off_as_that_of_a_more_lenient_tester():
    assert result_of(factor=2).plan.resolution.startswith("For BH at alpha, ")
    assert "For BH" not in run(gaussian(0, 99), FIRST).plan.resolution


def test_a_procedure_is_no_better_than_its_runs():
    inner = ecot.method(FIRST, tester=attrs.evolve(TWICE, factor=2))
    merged = ecot.procedure(runs=[inner], yields="e-values")(lambda results, rng: results[0].e_values)
    assert run(gaussian(0), merged).plan.bound == 0.2


@pytest.mark.parametrize(
    "declared", [{"factor": 0}, {"excess": -0.1}, {"excess": lambda task: np.nan}, {"factor": "a"}]
)
def test_a_bound_that_is_no_bound_is_refused(declared):
    with pytest.raises(ecot.PluginError, match="mine"):
        result_of(**declared)


def test_assumptions_add_to_the_usual_ones_or_replace_them(tmp_path):
    usual = result_of().plan.assumptions
    assert result_of(assumes=[MOSTLY_NON_NULL]).plan.assumptions == (*usual, MOSTLY_NON_NULL.statement)
    other = ecot.Assumption(name="lower", statement="The null test rows score lower.", replaces=["exchangeable-nulls"])
    with ecot.register(other):
        result = result_of(assumes=["lower"])
    assert result.plan.assumptions == (other.statement,) and result.why_no_bound and result.plan.figures.why_no_p_values
    result.save_report(tmp_path / "page.html")
    assert "It needs this: The null test rows score lower." in (tmp_path / "page.html").read_text()
    for assumes in (["lowr"], [attrs.evolve(other, replaces=["exchangable-nulls"])]):
        with pytest.raises(ecot.InputError, match="assumption"):
            result_of(assumes=assumes)


def test_compare_holds_it_to_its_bound():
    methods = {
        name: ecot.method(FIRST, tester=attrs.evolve(TWICE, factor=k)) for name, k in (("true", 2), ("false", 1))
    }
    data = ecot.Dataset("clear", lambda rng, *counts: gaussian(rng, *counts, shift=9))
    summary = ecot.compare(methods, [data], replicates=40, n_jobs=1).summary.set_index("method")
    assert summary["bound"].to_dict() == {"true": 0.2, "false": 0.1}
    assert ["above" in flags for flags in summary["flags"]] == [False, True]


def test_the_audit_cannot_read_an_assumption_and_takes_a_data_set_for_it():
    def half_non_null(rng, null, non_null, *test):
        return gaussian(rng, null, non_null, sum(test) // 2, sum(test) // 2, shift=9)

    tester = attrs.evolve(TWICE, assumes=[MOSTLY_NON_NULL])
    assert "If this case breaks its assumption half, pass data=" in ecot.check(tester, replicates=50).failures[0].fix
    audit = ecot.check(tester, data=ecot.Dataset("half", half_non_null), replicates=50)
    assert audit.ok and audit.verdict == "no counterexample found" and "is taken to break" in str(audit)
    too_high = attrs.evolve(tester, run=lambda evidence, *_: bh(evidence.p_values, 4 * evidence.alpha))
    assert ecot.check(too_high, data=ecot.Dataset("half", half_non_null), replicates=50).verdict == "refuted"
