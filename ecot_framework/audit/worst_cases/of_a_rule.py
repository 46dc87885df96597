"""An online rule as a `Subject`: it is run as a monitor would run it."""

import types
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.judging.reproduction import QUIETLY, naming
from ecot_framework.audit.judging.watchdog import tick
from ecot_framework.audit.worst_cases.subjects import Subject, all_truths, sizes_of
from ecot_framework.decision.online import Windows, with_labels
from ecot_framework.errors import blamed
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.running_ranks import p_values_among
from ecot_framework.registry.stream_entries import OnlineRule


@attrs.define(eq=False, kw_only=True, slots=False)
class RuleSubject(Subject):
    """An online rule, on the first rows of one window."""

    plugin: OnlineRule

    fix = "Spend less of the level, or correct what the rule `needs` or `controls`."

    def times_of_findings(self, alpha: Fraction, parts: list[Array], n: int, horizon: int) -> Array:
        """For each p-value of a window that comes in these parts, when its row was reported. It is -1 for never."""
        tick()
        times = np.full(sum(map(len, parts)), -1)
        with blamed(f"The rule {self.plugin.name}"):
            windows = Windows(self.plugin, float(alpha), horizon, n)
            for part in parts:
                rows, at = windows.advance(part.copy())
                times[rows] = at
        return times

    def _findings(self, alpha: Fraction, p_values: Array, n: int, given: Given) -> Array:
        return self.times_of_findings(alpha, [p_values], n, given.get("horizon", len(p_values))) >= 0

    @property
    def _code_of_the_stream(self) -> str:
        return "monitor.update(test_scores)"

    def _result(self, alpha: Fraction, given: Given, rng: np.random.Generator) -> Any:
        n, _ = sizes_of(given)
        if "ranks" in given:
            p_values = given["ranks"] / (n + 1)
        else:
            p_values = p_values_among(
                np.sort(given["calibration_scores"]).astype(float), given["test_scores"].astype(float)
            )
        rejected = self._findings(alpha, p_values, n, given)
        return types.SimpleNamespace(rejected=rejected, p_values=p_values, alpha=float(alpha))

    def loss_code(self, alpha: Fraction, given: Given, row: int | None = None) -> str:
        """See `Subject`."""
        horizon = given.get("horizon", sizes_of(given)[1])
        last = self.call_of_the_loss if row is None else f"monitor.rejected[{row}]"
        if "ranks" in given:
            head = "def loss(truth, seed, ranks, n, **rows):  # The p-values are ranks / (n + 1)."
            head += "\n    test_scores, calibration_scores = n + 0.5 - ranks, np.arange(n)"
        else:
            head = "def loss(truth, seed, test_scores, calibration_scores, **rows):"
        return f"""{naming(self.plugin)}
alpha = {float(alpha)!r}
{QUIETLY}

{head}
    monitor = ecot.Monitor.from_scores(calibration_scores, rule=plugin, alpha=alpha, horizon={horizon}, rng=seed)
    {self._code_of_the_stream}
    rate = monitor.plan.error_rate
    result = SimpleNamespace(rejected=monitor.rejected, p_values=monitor.p_values, alpha=alpha)
    return float({last})"""


@attrs.define(eq=False, kw_only=True, slots=False)
class WithLabels(RuleSubject):
    """An online rule that gets labels before the next row: those of all rows, or `of_findings` alone."""

    of_findings: bool

    def _findings(self, alpha: Fraction, p_values: Array, n: int, given: Given) -> Array:
        truth = given.get("truth", np.zeros(len(p_values), bool))
        with blamed(f"The rule {self.plugin.name}"):
            windows = Windows(self.plugin, float(alpha), given.get("horizon", len(p_values)), n)
            return with_labels(windows, p_values, truth, of_findings=self.of_findings)

    @property
    def _code_of_the_stream(self) -> str:
        return f"""for row, score in enumerate(test_scores):
        news = monitor.update(score)
        known = {"news.found" if self.of_findings else "[row]"}
        monitor.reveal(known, np.array(truth)[known])"""

    def loss(self, alpha: Fraction, given: Given, truth: Array, rng: Any = None, row: int | None = None) -> float:
        """See `Subject`."""
        return super().loss(alpha, {**given, "truth": np.asarray(truth, bool)}, truth, rng, row)

    def losses(self, alpha: Fraction, given: Given) -> Array:
        """See `Subject`. Each truth has a run of its own."""
        of_one_run = super().losses
        truths = all_truths(sizes_of(given)[1])
        return np.array([of_one_run(alpha, {**given, "truth": truth})[line] for line, truth in enumerate(truths)])
