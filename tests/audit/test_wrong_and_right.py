"""Measure the audit: it refutes every wrong plugin, and passes every right one. Each plugin gets a seed of its own."""

import re
from fractions import Fraction

import pytest

import ecot_framework as ecot
from ecot_framework.registry.plugins import catalogue
from tests.audit.making import SPLIT, column, printed_by
from tests.audit.right import RIGHT
from tests.audit.wrong import WRONG
from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def with_the_symmetry(without_a_new_process):
    with ecot.register(SPLIT):
        yield


@pytest.mark.parametrize(("seed", "name"), list(enumerate(WRONG)))
def test_a_wrong_plugin_is_refuted_and_the_lines_reproduce_that(seed, name):
    audit = ecot.check(WRONG[name], seed=seed)
    finding = audit.failures[0]
    assert audit.verdict == finding.verdict == "refuted" and finding.counterexample and finding.fix
    assert "audit" not in finding.reproduction
    rate = printed_by(finding.reproduction, plugin=WRONG[name])
    assert rate > finding.bound
    if isinstance(finding.rate, Fraction):
        assert rate == pytest.approx(float(finding.rate))
    else:
        assert rate == pytest.approx(finding.rate, rel=0.3)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(RIGHT)))
def test_a_right_plugin_passes(seed, name):
    for audit in (ecot.check(RIGHT[name], seed=seed), ecot.check(RIGHT[name], seed=100 + seed, replicates=60)):
        assert audit.ok and audit.verdict != "not checked", audit


BUNDLED = {
    f"{kind}:{plugin.name}": plugin
    for kind in ("tester", "calibrator", "online rule", "bet")
    for plugin in catalogue().all(kind)
}
# These take no plain score, and the installed methods that they take fit forests. So each gets a quick one.
QUICK = {
    "calibrator:masking": ecot.method("acs", learner="ridge"),
    "calibrator:selection": ecot.method("ecot-as", candidates=[column(0), column(0).replace(name="again")]),
}


# How the page names a size, and how a finding does.
SIZES_ON_THE_PAGE = {
    r"with ties for n \+ m ≤ (\d+)": r"with every pattern of ties at every n \+ m <= (\d+)",
    r"n \+ m ≤ (\d+)": r"every n \+ m <= (\d+)",
    r"any dependence for m ≤ (\d+)": r"(\d+) test rows, at",
    r"up to (\d+) pairs": r"(\d+) pairs",
}


def audit_of(name):
    if name not in QUICK:
        return ecot.check(BUNDLED[name])
    with ecot.register(QUICK[name].replace(name="quick"), block=ecot.methods()):
        return ecot.check(BUNDLED[name])


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_plugin_has_the_verdict_that_the_manual_gives(name):
    audit = audit_of(name)
    assert audit.ok, audit
    page = (ROOT / "docs/guarantees.md").read_text(encoding="utf-8")
    table = page[page.index("## What the audit finds") :]
    kind, own_name = name.split(":")
    (line,) = [line for line in table.splitlines() if line.startswith(f"| {kind} ") and f"`{own_name}`" in line]
    assert ("| proved" in line) == audit.verdict.startswith("proved")
    for claim in re.split(r"[,;] (?:and )?| and (?=under)", line.split("|")[3]):
        proofs = [finding.message for finding in audit.findings if finding.verdict.startswith("proved")]
        for named, pattern in SIZES_ON_THE_PAGE.items():
            if size := re.search(named, claim):
                reached = [int(size) for message in proofs for size in re.findall(pattern, message)]
                assert max(reached) >= int(size[1]), claim
                break
