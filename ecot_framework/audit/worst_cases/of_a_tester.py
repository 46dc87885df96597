"""A tester as a `Subject`: it is run as a test would run it, on evidence that the audit has made."""

import functools
import types
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.figures import figures_of
from ecot_framework.api.from_scores import GIVEN_SCORES
from ecot_framework.api.result import Result
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.judging.reproduction import QUIETLY, keywords, naming
from ecot_framework.audit.worst_cases.subjects import Subject, sizes_of
from ecot_framework.calibration.auxiliary import AuxiliaryScores
from ecot_framework.calibration.evidence import Evidence, evidence_from
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.ranks import Groups, Ranks, Weights
from ecot_framework.data.side_data.side import Kind, SideData
from ecot_framework.data.side_data.values import encode_column
from ecot_framework.decision.deciding import decide
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning import rates
from ecot_framework.planning.plan import Guarantee, Plan
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_sizes
from ecot_framework.registry.entries import EvidenceKind, Tester


@functools.lru_cache(maxsize=4)
def _evenly_spaced(n: int) -> Array:
    return np.arange(float(n))


def _scores_of(given: Given) -> Any:
    if "scores" in given:
        return given["scores"]
    if "ranks" not in given:
        return SharedScores(given["calibration_scores"], given["test_scores"])
    ranks, n = given["ranks"], given["n"]
    if "sizes" not in given and "are_e_values" not in given:
        return SharedScores(_evenly_spaced(n), n + 0.5 - ranks)
    thresholds = np.where(ranks > n, np.inf, ranks) if "are_e_values" in given else None
    answer = Ranks(ranks, n + 1, (given.get("sizes", np.ones_like(ranks)),), thresholds=thresholds)
    return types.SimpleNamespace(reusable=True, answer=lambda question: answer)


@attrs.define(eq=False, kw_only=True, slots=False)
class TesterSubject(Subject):
    """A tester, with the options of one error rate and one kind of pruning. `plugin` is the tester as it was given."""

    __test__ = False

    plugin: Tester
    kind: EvidenceKind
    pruning: str = "homogeneous"
    _plans: dict[tuple[Any, ...], Plan] = attrs.field(factory=dict)
    _last_side: tuple[Any, SideData] = attrs.field(factory=lambda: (None, SideData()))

    fix = "Spend less of the level, or correct what the tester `needs` or `controls`."

    @functools.cached_property
    def tester(self) -> Tester:
        """The tester with the options of its rate."""
        return rates.for_rate(self.plugin, self.rate)

    @property
    def _traits(self) -> dict[str, Any]:
        """Further fields of its tasks."""
        return {}

    def _planned(self, alpha: Fraction, n: int, m: int, given: Given) -> Plan:
        is_weighted, is_grouped, names = "test_weights" in given, "test_groups" in given, tuple(given.get("side", ()))
        auxiliary = {name: len(scores) for name, scores in given.get("auxiliary", {}).items()}
        key = alpha, n, m, is_weighted, is_grouped, names, *auxiliary.items()
        if key not in self._plans:
            traits = {"side": dict.fromkeys(names, Kind.TEST_ONLY), "auxiliary": auxiliary, **self._traits}
            task = task_for_sizes(GIVEN_SCORES, (n, 0, m), alpha, largest_group=n if is_grouped else None, **traits)
            # The advice on the number of nulls takes a search, and is not needed.
            tester = attrs.evolve(self.tester, fewest_findings=None)
            settings = {"tester": tester, "error_rate": self.rate, "pruning": self.pruning, "allow_invalid": True}
            self._plans[key] = make_plan(resolve_task(task, weights=is_weighted or None, **settings))
        return self._plans[key]

    def takes(self, alpha: Fraction, given: Given) -> bool:
        """See `Subject`."""
        return self._planned(alpha, *sizes_of(given), given).flaw is None

    def bound(self, alpha: Fraction, given: Given) -> float:
        """See `Subject`."""
        n, m = sizes_of(given)
        if not m:
            evidence = evidence_from(_scores_of(given), alpha, self.kind)
            n, m = evidence.n_calibration, len(evidence.ranks.tail)
        bound = self._planned(alpha, n, m, given).bound
        return float(alpha) if bound is None else bound

    def _plan_to_follow(self, alpha: Fraction, evidence: Evidence, given: Given) -> Plan:
        """No calibrator need yield such evidence, so the rows are taken at their word. One plan serves all levels."""
        n, m = evidence.n_calibration, len(evidence.ranks.tail)
        key = "followed", alpha, n, m, *given
        if key not in self._plans:
            plan = self._planned(self.level(1, 2), n, m, given)
            self._plans[key] = attrs.evolve(plan, alpha=float(alpha), guarantee=Guarantee.FINITE_SAMPLE, flaw=None)
        return self._plans[key]

    def _side_data(self, side: Mapping[str, Any], m: int) -> SideData:
        if side is not self._last_side[0]:
            columns = {name: encode_column(name, values, {"test": m}) for name, values in side.items()}
            self._last_side = side, SideData(columns)
        return self._last_side[1]

    def _result(self, alpha: Fraction, given: Given, rng: np.random.Generator) -> Result:
        weights = Weights(given["calibration_weights"], given["test_weights"]) if "test_weights" in given else None
        groups = Groups(given["calibration_groups"], given["test_groups"]) if "test_groups" in given else None
        evidence = evidence_from(_scores_of(given), alpha, self.kind, weights=weights, groups=groups)
        side = self._side_data(given["side"], len(evidence.ranks.tail)) if given.get("side") else None
        return self._decided(alpha, evidence, given, rng, side)

    def _decided(
        self, alpha: Fraction, evidence: Evidence, given: Given, rng: np.random.Generator, side: SideData | None
    ) -> Result:
        fields: dict[str, Any] = {"side": side} if side else {}
        if side or "auxiliary" in given:
            evidence = attrs.evolve(evidence, **fields, auxiliary=AuxiliaryScores.of(given.get("auxiliary", {})))
        plan = self._plan_to_follow(alpha, evidence, given)
        rejected = decide(plan, self.tester, evidence, rng)
        figures = figures_of(plan, self.tester, evidence, rejected, {}, keep=True)
        return Result(rejected=rejected, plan=plan, error_rate=self.rate, groups=evidence.groups, **fields, **figures)

    def _head(self, alpha: Fraction) -> list[str]:
        return [
            naming(self.plugin),
            f"tester, alpha = ecot.tester(plugin{keywords(self.tester.options)}), {alpha!r}",
            f"rate = ecot.error_rate(tester.controls{keywords(self.rate.options)})",
        ]

    def loss_code(self, alpha: Fraction, given: Given, row: int | None = None) -> str:
        """See `Subject`."""
        head = self._head(alpha)
        is_direct = given.keys() & {"scores", "sizes", "are_e_values"}
        body = list(self._by_evidence(given) if is_direct else self._by_from_scores(given))
        last = self.call_of_the_loss if row is None else f"result.rejected[{row}]"
        return "\n".join([*head, *([] if is_direct else [QUIETLY]), "", *body, f"    return float({last})"])

    def _by_from_scores(self, given: Given) -> Iterator[str]:
        pruning = f", pruning={self.pruning!r}" if self.tester.prunes else ""
        scores = "n + 0.5 - ranks, np.arange(n), " if "ranks" in given else ""
        if "ranks" in given:
            yield "def loss(truth, seed, ranks, n, **rows):  # The p-values are ranks / (n + 1)."
        else:
            yield "def loss(truth, seed, **rows):"
        if self.reads_calibration_order and "ranks" not in given:
            yield '    order = np.random.default_rng([seed, 1]).permutation(len(rows["calibration_scores"]))'
            yield '    rows |= {key: rows[key][order] for key in rows if key.startswith("calibration")}'
        settings = f"alpha=alpha, tester=tester, error_rate=rate, rng=seed{pruning}"
        yield f"    result = ecot.from_scores({scores}**rows, {settings})"

    def _by_evidence(self, given: Given) -> Iterator[str]:
        if "scores" in given:
            yield "def loss(truth, seed, scores, side=None, auxiliary=None):"
        else:
            if "sizes" in given:
                yield "def loss(truth, seed, ranks, n, sizes, side=None, auxiliary=None):"
                yield "    answer = ecot.Ranks(ranks, n + 1, (sizes,))  # The p-values are ranks / (n + 1)."
            else:
                yield "def loss(truth, seed, ranks, n, are_e_values, side=None, auxiliary=None):"
                yield "    thresholds = np.where(ranks > n, np.inf, ranks)  # The e-values are (n + 1) / thresholds."
                yield "    answer = ecot.Ranks(ranks, n + 1, (np.ones_like(ranks),), thresholds=thresholds)"
            yield "    scores = SimpleNamespace(reusable=True, answer=lambda question: answer)"
        yield f"    level = ecot.Level((alpha,), thresholds={self.kind.values == 'e-values'})"
        yield f"    answer = scores.answer(ecot.RankQuery(alpha, {'(level,)' if self.kind.sizes else '()'}))"
        yield "    evidence = ecot.Evidence(alpha, level, answer, scores, n_calibration=int(np.max(answer.total)) - 1)"
        if given.get("side"):
            yield '    vars(evidence)["side"] = lambda name: side[name]["test"]'
        if given.get("auxiliary"):
            yield '    vars(evidence)["auxiliary"] = auxiliary.get'
        yield f"    rejected = tester.run(evidence, np.random.default_rng(seed), {self.pruning!r}, **tester.options)"
        yield "    figures = dict(p_values=evidence.p_values, details=evidence.notes, side=evidence.side)"
        yield "    result = SimpleNamespace(rejected=rejected, outputs=evidence.outputs, **figures)"
