"""The checks of a score."""

import pickle
import random
from collections.abc import Callable, Iterator
from functools import partial

import attrs
import cloudpickle
import numpy as np

from ecot_framework.audit.findings import PASSED, REFUTED, Check, Finding
from ecot_framework.audit.inputs.sources import DrawnRows, Sizes
from ecot_framework.audit.judging.faults import raised_at
from ecot_framework.audit.judging.reproduction import naming
from ecot_framework.audit.judging.search import Claim, judged
from ecot_framework.audit.judging.statistics import exceeds, over
from ecot_framework.audit.methods import rates
from ecot_framework.audit.methods.problems import Runs, SmallProblems, shown
from ecot_framework.audit.methods.symmetry import cheaper_symmetry
from ecot_framework.data.draws import Draw
from ecot_framework.errors import EcotError, NanScores, counted
from ecot_framework.harness.executors import new_process
from ecot_framework.harness.fingerprint import fingerprint
from ecot_framework.numerics.arrays import Array, take
from ecot_framework.numerics.compute import with_standard_streams
from ecot_framework.numerics.levels import as_fraction
from ecot_framework.registry import plugins

_CANNOT_RUN = Finding("skipped", "the score does not run")
_LEAK = "Use only the view and rng: no global data, no earlier calls, and no choice made from the real rejections."


def _described(error: EcotError) -> str:
    if isinstance(error, NanScores):
        return f"{error.source} gave NaN scores."
    return str(error) + raised_at(error)


def _breaks(problems: SmallProblems, draw: Draw) -> str | None:
    """What goes wrong with the scores on a draw, if anything."""
    try:
        if not np.isfinite(problems.scores(draw)).all():
            return "Some scores are infinite, and all of those tie."
        problems.run(draw)
    except EcotError as error:
        return _described(error)
    return None


def _elsewhere(payload: bytes) -> Array:
    additions, problems, draw = pickle.loads(payload)
    with plugins.adopt(additions):
        return problems.scores(draw)  # type: ignore[no-any-return]


def _stateless(problems: SmallProblems) -> Finding:
    first, second = problems.draw(0), problems.draw(1)
    before = fingerprint(problems.builder)
    try:
        payload = cloudpickle.dumps((plugins.additions(), problems, second))
    except Exception as error:
        fix = "Create locks, open files and connections inside the builder."
        return Finding("failed", "It cannot be sent to a worker.", f"cloudpickle.dumps raises {error!r}", fix)
    problems.scores(first)
    here = problems.scores(second)
    fix = "Fit everything anew in each call. Keep no cache, counter, generator or estimator outside the builder."
    example = f"call it on one problem, and then on {shown(second)}"
    if fingerprint(problems.builder) != before:
        return Finding("failed", "A call changed a global, a default argument or an option.", example, fix)
    with with_standard_streams(), new_process() as process:
        fresh = process.submit(_elsewhere, payload).result()
    if not np.allclose(here, fresh, rtol=1e-5, atol=1e-8) and np.array_equal(here, problems.scores(second)):
        return Finding("failed", "Its scores differ from those of a fresh process.", example, fix)
    return PASSED


def _global_state() -> str:
    return fingerprint([np.random.get_state(), random.getstate()])  # noqa: NPY002


def _reproducible(problems: SmallProblems) -> Finding:
    draw, before = problems.draw(0), _global_state()
    # With the same draw, a seed that the builder takes from its rows would repeat the last check's.
    problems.scores(problems.draw(2))
    changed = _global_state() != before
    first, second = problems.scores(draw), problems.scores(draw)
    fix = "Draw from the builder's rng, and seed estimators from it, as ecot.fit_classifier and ecot.fit_detector do."
    if not np.allclose(first, second, rtol=1e-12, atol=0):
        k = int(np.argmax(first != second))
        example = f"one row scored {first[k]:.6g} and then {second[k]:.6g}, with the same seed, on {shown(draw)}"
        return Finding("failed", "Two calls with one seed gave different scores.", example, fix)
    if changed or _global_state() != before:
        return Finding("failed", "It uses or seeds the global random state.", f"any call, as on {shown(draw)}", fix)
    return PASSED


def _on_draws(problems: SmallProblems, change: Callable[[Draw], Draw], fix: str, *, writes: bool = False) -> Finding:
    def fault(sizes: Sizes) -> str | None:
        message = _breaks(problems, change(problems.draw(0, sizes)))
        return message if message and writes == ("read-only" in message) else None

    found = problems.smallest(fault)
    return Finding("failed", found[0], shown(change(problems.draw(0, found[1]))), fix) if found else PASSED


def _inputs_alone(problems: SmallProblems) -> Finding:
    return _on_draws(
        problems, lambda draw: draw, "Write `x = x - centre` for `x -= centre`, or work on x.copy().", writes=True
    )


def _finite(problems: SmallProblems) -> Finding:
    fix = "Return a function that gives one finite number for each row, from what the declared view holds."
    return _on_draws(problems, lambda draw: draw, fix)


def _signs(rows: Array) -> Array:
    """Rows of 0 and 1, whose first column is constant."""
    return np.asarray(1.0 * (rows > 0) * (np.arange(rows.shape[1]) > 0))


def _repeated(distinct: int, draw: Draw) -> Draw:
    """A draw of the same sizes, all of whose rows are copies of a few nulls."""
    sizes = {name: getattr(draw, name).shape[0] for name in ("null", "non_null", "test")}
    return attrs.evolve(draw, **{name: take(draw.null, np.arange(size) % distinct) for name, size in sizes.items()})


def _ties(problems: SmallProblems) -> Finding:
    def changed(change: Callable[[Array], Array], draw: Draw) -> Draw:
        return attrs.evolve(draw, null=change(draw.null), non_null=change(draw.non_null), test=change(draw.test))

    problems.scores(problems.draw(0))
    fix = "Guard against a spread, a distance or a determinant of 0: add a small constant, or use a pseudo-inverse."
    changes = [partial(changed, _signs), partial(changed, np.ones_like)]
    for change in [partial(_repeated, 3), partial(_repeated, 1)] if problems.request.rows else changes:
        if (finding := _on_draws(problems, change, fix)) is not PASSED:
            return finding
    return PASSED


def simulated(problems: SmallProblems) -> Runs:
    """Many draws with their results."""
    return rates.raised_if_failed(problems.simulation)


def _super_uniform(problems: SmallProblems) -> Finding:
    runs, cuts = simulated(problems), (0.1, 0.25, 0.5)
    plan = runs[0][1].plan
    if plan.bound_rule.may_exceed_alpha or (plan.figures.why_no_p_values and not plan.flaw):
        return Finding("skipped", "it does not claim that its p-values are valid one by one")
    # Label-integrated p-values bound the chance of being null and small, and not of being small if null.
    jointly = plan.needs_random_labels
    among = "len(d.truth)" if jointly else "(~d.truth).sum()"
    for cut in cuts:
        shares = [
            (r.p_values[~d.truth] <= cut).sum() / (len(d.truth) if jointly else (~d.truth).sum()) for d, r in runs
        ]
        quantity = f"The share of the null p-values that are at most {cut}"
        claim = Claim(quantity=quantity, alpha=as_fraction(plan.alpha), bound=cut, fix=_LEAK)
        code = partial(
            problems.code, definition_of(problems), runs, f"(result.p_values[~d.truth] <= {cut}).sum() / {among}"
        )
        if (finding := judged(shares, claim, problems.in_words(runs), code, len(cuts))).verdict == REFUTED:
            return finding
    return Finding("passed", over(len(runs)))


def definition_of(problems: SmallProblems) -> str:
    return f"{naming(problems.builder)}\nmethod = plugin"


def _holds_its_rate(problems: SmallProblems, *, only_nulls: bool) -> Finding:
    return rates.judged(problems, definition_of(problems), _LEAK, only_nulls=only_nulls)


def checks_of_the_rate(problems: SmallProblems) -> dict[str, Callable[[SmallProblems], Finding]]:
    """The checks of a method's error rate, by name. Clear non-nulls can hide an excess that shows without them."""
    title = f"holds the {problems.rate_name}"
    return {
        title: partial(_holds_its_rate, only_nulls=False),
        f"{title} with only nulls": partial(_holds_its_rate, only_nulls=True),
    }


def _direction(problems: SmallProblems) -> Finding:
    if not problems.rows.are_labelled:
        return Finding("skipped", "its data have no known non-nulls")
    if simulated(problems) and problems.side.auxiliary and not isinstance(problems.rows, DrawnRows):
        return Finding("skipped", "its auxiliary rows are made up, and may mislead it")
    runs = [(draw, result) for draw, result in simulated(problems) if 0 < draw.truth.sum() < len(draw.truth)]
    gaps = [result.p_values[draw.truth].mean() - result.p_values[~draw.truth].mean() for draw, result in runs]
    wrong = [float(gap > 0) for gap in gaps if abs(gap) > 1e-12]
    if not wrong:
        return Finding("advice", "it gives far outliers the same p-values as nulls, so it will find nothing")
    if exceeds(wrong, 0.5):
        message = (
            f"Far outliers got larger p-values than nulls in {np.mean(wrong):.0%} of the draws {over(len(wrong))}."
        )
        fix = "Negate the score: larger must mean non-null. scikit-learn's detectors score inliers higher."
        return Finding("failed", message, shown(runs[int(np.argmax(gaps))][0]), fix)
    return Finding("passed", over(len(wrong)))


def _cheapest(problems: SmallProblems) -> Finding:
    problems.scores(problems.draw(0))  # This finds out which side data it needs.
    problem = problems.problem(problems.draw(0))
    stronger = cheaper_symmetry(problem, np.random.default_rng(problems.seed))
    if stronger is None:
        return PASSED
    declared = str(problem.builder.symmetry)
    now, then = (
        counted(plugins.catalogue().get("symmetry", symmetry).calls(400, 1000), "fit")
        for symmetry in (declared, stronger)
    )
    return Finding(
        "advice",
        f'it is declared "{declared}" but behaved as "{stronger}" in every trial. Written for that symmetry, it '
        f"would take {then} in place of {now}, with 400 nulls and 1,000 test rows. Nothing was redeclared.",
    )


def _guarded(check: Callable[[SmallProblems], Finding], problems: SmallProblems) -> Finding:
    """An error on the first draw belongs to two checks, and the rest are skipped. One on a later draw is a failure."""
    try:
        return check(problems)
    except EcotError as error:
        try:
            seen = _breaks(problems, problems.draw(0)) and check not in (_finite, _inputs_alone)
        except EcotError:
            seen = False
        example = f"one of the draws of `ecot check --seed {problems.seed}`"
        return _CANNOT_RUN if seen else Finding("failed", _described(error), example, "Mend what the message names.")


def checks(problems: SmallProblems) -> Iterator[tuple[str, Check]]:
    """State is looked at first, before another check can have filled a cache."""
    for name, check in {
        "keeps no state": _stateless,
        "finite scores of the right shape": _finite,
        "leaves its inputs alone": _inputs_alone,
        "reproducible from its seed": _reproducible,
        "survives ties and duplicates": _ties,
        "super-uniform null p-values": _super_uniform,
        **checks_of_the_rate(problems),
        "points the right way": _direction,
        "cheapest symmetry": _cheapest,
    }.items():
        yield name, partial(_guarded, check, problems)
