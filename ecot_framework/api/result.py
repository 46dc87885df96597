"""The outcome of a test."""

import functools
import html
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.plot import p_value_plot
from ecot_framework.calibration.ranks import Groups
from ecot_framework.errors import InputError, counted, listed
from ecot_framework.moved import fill_defaults
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.planning.plan import Plan


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Result:
    """The findings, in the order of the test rows.

    Attributes:
        rejected: True for each row that is reported as non-null.
        p_values: The conformal p-values. After conditional calibration the rejections are not simply the smallest.
            For a procedure that yields e-values, they are min(1, 1/e).
        plan: How the test was run, and its guarantee.
        null_proportion: Each row's estimate of the share of nulls, if one was used.
        effective_sample_size: With weights, the number of unweighted calibration rows that they are worth.
        columns: For tables, how each column was used.
        details: What the method reported about itself.
    """

    rejected: Array
    p_values: Array
    plan: Plan
    null_proportion: Array | None = None
    effective_sample_size: float | None = None
    columns: Mapping[str, str] = attrs.field(factory=dict)
    details: Mapping[str, Any] = attrs.field(factory=dict)
    _choices: Array | None = None
    _candidates: tuple[str, ...] = ()
    _index: Any = None
    _again: Any = None
    _e_values: Array | None = None
    _groups: Groups | None = None
    _group_names: tuple[Any, ...] = ()
    __setstate__ = fill_defaults

    @functools.cached_property
    def e_values(self) -> Array | None:
        """The e-values, or None if the method has no guarantee. Over the null rows, their means sum to at most m."""
        if not self.plan.guarantee:
            return None
        return self._again.e_values(self.alpha) if self._e_values is None and self._again else self._e_values

    @property
    def alpha(self) -> float:
        """The bound on the FDR."""
        return self.plan.alpha

    @property
    def selected(self) -> Array | None:
        """After a selection, the name of the candidate that each row used."""
        return None if self._choices is None else np.array(self._candidates, object)[self._choices]

    @property
    def wins(self) -> dict[str, int]:
        """After a selection, how many rows used each candidate."""
        if self._choices is None:
            return {}
        return dict(
            zip(self._candidates, np.bincount(self._choices, minlength=len(self._candidates)).tolist(), strict=True)
        )

    @property
    def groups(self) -> Array | None:
        """Each row's group, if there are groups."""
        return None if self._groups is None else pd.Index(self._group_names, object).to_numpy()[self._groups.test]

    def by_group(self) -> Any:
        """A DataFrame with each group's numbers of calibration rows, test rows and rejections.

        The FDR is held over all groups together, and not within each.
        """
        if self._groups is None:
            raise InputError("This test had no groups. Pass groups= to it.")
        calibration, test = self._groups.calibration, self._groups.test
        sides = {"calibration": calibration, "test": test, "rejected": test[self.rejected]}
        counts = {name: np.bincount(codes, minlength=len(self._group_names)) for name, codes in sides.items()}
        return pd.DataFrame(counts, index=pd.Index(self._group_names, name="group"))

    def at(self, alpha: float) -> "Result":
        """What the same call would have given at another level, without a fit. Choose alpha before seeing results."""
        if self._again is None:
            raise InputError(
                f"{self.plan.method} cannot be re-thresholded, as its scores were not kept or depend on alpha. "
                f"Run the test again with alpha={alpha}."
            )
        again: Result = self._again(alpha)
        return again

    def to_frame(self) -> Any:
        """A DataFrame of `p_value` and `rejected`, with the test rows' index. `attrs` holds the guarantee."""
        frame = pd.DataFrame({"p_value": self.p_values, "rejected": self.rejected}, index=self._index)
        if self._groups is not None:
            frame["group"] = self.groups
        if not self.plan.guarantee:
            frame["guarantee"] = "no guarantee"
        frame.attrs["guarantee"] = self.plan.promise
        return frame

    def plot(self, ax: Any = None) -> Any:
        """Draw the sorted p-values against the BH line, on `ax` or a new figure, and return the axes."""
        return p_value_plot(self.p_values, self.rejected, self.alpha, self._headline, self.plan.promise, ax)

    @property
    def _headline(self) -> str:
        found = int(self.rejected.sum())
        return f"{found:,} of {counted(len(self.rejected), 'test row')} rejected at alpha={self.alpha:g}"

    @property
    def _scores_used(self) -> str:
        used = {name: rows for name, rows in self.wins.items() if rows}
        if len(used) == 1 and len(self.rejected) > 1:
            return f'All {len(self.rejected):,} rows used the score "{next(iter(used))}".'
        shares = [f'{counted(rows, "row")} used the score "{name}"' for name, rows in used.items()]
        return "; ".join(shares) + "." if shares else ""

    def _facts(self) -> dict[str, str]:
        plan = self.plan
        facts = {
            "method": plan.method,
            "guarantee": plan.promise,
            "plan": plan.steps,
            "scores": self._scores_used,
            "left out": ", ".join(plan.left_out),
        }
        if self._groups is not None:
            table = self.by_group().sort_values("rejected", ascending=False, kind="stable")
            facts["by group"] = listed(
                (f"{row.rejected:,} of {row.test:,} in {row.Index}" for row in table.itertuples()), 8
            )
        if self.null_proportion is not None and len(self.rejected):
            facts["null share"] = (
                f"Nulls are estimated to be {min(np.median(self.null_proportion), 1):.0%} of the test rows."
            )
        if self.effective_sample_size is not None:
            facts["weights"] = f"effective sample size {self.effective_sample_size:,.1f} of {plan.n_calibration:,}"
        for key, value in self.details.items():
            if isinstance(value, Mapping):
                value = ", ".join(f"{k} {v:.2g}" if isinstance(v, float) else f"{k} {v}" for k, v in value.items())
            facts[str(key)] = str(value)
        if len(self.rejected) and not self.rejected.any():
            facts["note"] = plan.resolution
        return {key: value for key, value in facts.items() if value}

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(map(len, facts))
        return "\n".join([self._headline, *(f"  {key:<{width}}  {value}" for key, value in facts.items())])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (f"<tr>{cell('th', html.escape(k))}{cell('td', html.escape(v))}</tr>" for k, v in self._facts().items())
        return (
            f"<p><strong>{self._headline}</strong></p><table>{''.join(rows)}</table>"
            f"<details><summary>The plan</summary><pre>{html.escape(self.plan.explain())}</pre></details>"
        )
