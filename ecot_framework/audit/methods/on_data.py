"""Try a calibrator, a tester or an online rule within a whole method, on the rows and sizes asked for."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.findings import Check, Finding, not_checked
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.inputs.sources import DrawnRows
from ecot_framework.audit.judging import search
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.reproduction import keywords, naming, program
from ecot_framework.audit.methods import probes, rates
from ecot_framework.audit.methods.probes import Probe
from ecot_framework.audit.methods.problems import SmallProblems
from ecot_framework.audit.worst_cases.of_a_rule import RuleSubject
from ecot_framework.audit.worst_cases.of_a_tester import TesterSubject
from ecot_framework.errors import EcotError, InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry.plugins import methods

_OR_THE_DATA = "Or else the data set's nulls and null test rows are not exchangeable."


def _plain_probe() -> Probe:
    return Probe.of(probes.its_length, "a row's length", symmetry="fixed")


def _problems(probe: Probe, request: Request) -> SmallProblems:
    """The sizes are those of the data, unless others were asked for."""
    sizes, rows = request.sizes or (request.rows.own_sizes if request.rows else None), request.rows
    rows = rows.as_numbers() if rows and probe.definition else rows
    # For these plugins `replicates` scales the work, and is no number of draws.
    request = attrs.evolve(request, sizes=sizes, rows=rows, replicates=None, share=request.budget(1))
    return SmallProblems(probe.builder, request)


def of_a_method(probe: Probe, head: str, request: Request, fix: str) -> Finding:
    """The error rate of a method with some non-nulls, and with none. `head` registers the plugin under audit."""
    problems = _problems(probe, attrs.evolve(request, share=request.share / 2))
    try:
        problems.plan(problems.simulated_sizes)
    except InputError as refusal:
        raise Declined(str(refusal)) from None
    fix = f"{fix} {_OR_THE_DATA}" if isinstance(request.rows, DrawnRows) else fix
    definition, findings = f"{head}\n\n{probe.code}", []
    for only_nulls in (False, True):
        findings.append(rates.judged(problems, definition, fix, only_nulls=only_nulls))
        if findings[-1].status == "failed":
            return findings[-1]
    message = f"{findings[0].message} {findings[1].message} The score is {probe.words}."
    return attrs.evolve(findings[0], message=message)


def _of_a_tester(subject: TesterSubject) -> Finding:
    tester, request = subject.tester, subject.request
    options = {"tester": tester, "error_rate": subject.rate} | ({"pruning": subject.pruning} if tester.prunes else {})
    in_code = (
        f", tester=ecot.tester(plugin{keywords(tester.options)})" + f", pruning={subject.pruning!r}" * tester.prunes
    )
    for probe in [_plain_probe(), *map(Probe.installed, methods().values())]:
        try:
            probe = probe.with_options(options, in_code)
            problems = _problems(probe, request)
            with request.side.on_trial():
                if problems.plan(problems.simulated_sizes).flaw:
                    continue
        except EcotError:
            continue
        return of_a_method(probe, naming(subject.plugin), request, subject.fix)
    return not_checked(f"no installed method yields {tester.needs!r} on these rows")


def checks(subject: TesterSubject) -> Iterator[tuple[str, Check]]:
    """The check of a tester within a whole method."""
    yield "on your data" if subject.request.rows else "at your sizes", functools.partial(_of_a_tester, subject)


def of_a_rule(subject: RuleSubject) -> Finding:
    """An online rule on windows of the rows."""
    probe, alpha = _plain_probe(), subject.level(1, 5)
    problems = _problems(probe, subject.request)
    rows, losses, plan = problems.rows, [], problems.plan(problems.simulated_sizes)
    if plan.weighted or plan.grouped or plan.clustered:
        return not_checked("a monitor takes no weights, groups or clusters, which these rows have")
    runs = rates.raised_if_failed(problems.simulation)
    for draw, result in runs:
        n = result.plan.n_calibration
        given: dict[str, Any] = {"ranks": np.rint(result.p_values * (n + 1)).astype(int), "n": n}
        losses.append(subject.loss(alpha, given, draw.truth))
    body = f"""losses = []
for seed in range({max(len(losses), 1000)}):
    rows_of = draw(np.random.default_rng(seed), *{rows.counts(problems.simulated_sizes)})
    p_values = ecot.conformal_test(rows_of.test, rows_of.null, method=method, rng=seed).p_values
    losses.append(loss(rows_of.truth, seed, np.rint(p_values * {given["n"] + 1}), {given["n"]}))
print(np.mean(losses))"""
    code = functools.partial(program, subject.loss_code(alpha, given), probe.code, rows.code, body)
    return search.judged(losses, subject.claim(alpha, given), problems.in_words(runs), code)


def p_values(request: Request) -> Array:
    """Those of the test rows of one draw."""
    problems = _problems(_plain_probe(), request)
    return problems.run(problems.draw(0, problems.simulated_sizes)).p_values
