"""The standings of a benchmark: whether each method's error rate held, its rank, and its paired gains in power."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError, counted
from ecot_framework.numerics.deferred import pd
from ecot_framework.report import error_rate
from ecot_framework.report.estimate import Estimate
from ecot_framework.report.intervals import t_margin
from ecot_framework.report.ranks import mean_ranks

AXIS = "non_null"
ALL, HELD_OUT, GUIDING = "all", "held out", "guiding"
# About the chance that a valid method is found above its bound. Three kinds of test share it equally.
_LEVEL = 0.01
# A method makes few false findings where it finds little, so such data sets would hide an excess on the others.
MUCH_POWER = 0.5


@attrs.frozen(kw_only=True)
class Roles:
    """What a benchmark's record says beside its cells.

    Attributes:
        own: The titles of the user's methods.
        held_out: The data sets that never guided the design of the default method.
        scores: If testers are ranked, the score that they all get, by the number of known non-nulls as text.
    """

    own: Sequence[str]
    held_out: Sequence[str]
    scores: Mapping[str, str] = attrs.field(factory=dict)


def mean_over_sets(values: Any) -> Estimate:
    """Average a Series by data set and replicate, with each set counting alike.

    The sets are fixed, so only the draws add to the error. Its degrees of freedom are Satterthwaite's.
    """
    by_set = values.groupby("dataset")
    variances, counts = by_set.var() / by_set.count(), by_set.count()
    total, of_each = float(variances.sum(min_count=1)), float((variances**2 / (counts - 1)).sum())
    freedom = total**2 / of_each if of_each else (counts - 1).sum()
    return Estimate(round(freedom) + 1, float(by_set.mean().mean()), math.sqrt(total) / max(len(counts), 1))


@attrs.frozen(kw_only=True)
class Verdict:
    """How a method's own error rate stands to its bound.

    Attributes:
        rate_name: That rate.
        bound: The bound, which is NaN if it is known only in words.
        rate: Its mean over all data sets and points.
        where_strong: Its mean where the method has `MUCH_POWER`, or NaN.
        above: Where it is significantly above the bound, as the point, the data sets in words, and the rate there.
        n_failed: The number of draws on which the method failed, of `n_draws`.
        has_findings: Whether it ever reported a row.
    """

    rate_name: str
    bound: float
    rate: Estimate
    where_strong: float
    above: tuple[int, str, float] | None
    n_failed: int
    n_draws: int
    has_findings: bool


def _above_the_bound(cells: Any, losses: Any) -> tuple[int, str, float] | None:
    """`cells` are a method's rows of the summary, and `losses` those of its replicates that succeeded."""
    bounds = cells.groupby(AXIS)[error_rate.BOUND].max()
    for point, of_the_point in losses.droplevel(AXIS).groupby(losses.index.get_level_values(AXIS)):
        strong = list(cells.loc[(cells[AXIS] == point) & (cells["power"] >= MUCH_POWER), "dataset"])
        where = f"on the {counted(len(strong), 'data set')} where its power is at least {MUCH_POWER}"
        for words, some in (("on average", of_the_point), (where, of_the_point.loc[strong])):
            if len(some) and (rate := mean_over_sets(some)).lower_bound(_LEVEL / 3 / len(bounds)) > bounds[point]:
                return point, words, rate.mean
    margins = t_margin(cells[error_rate.RATE_SE], cells["replicates"], _LEVEL / 3 / len(cells))
    above = cells[cells[error_rate.RATE] - margins > cells[error_rate.BOUND]]
    worst = above.nlargest(1, error_rate.RATE).to_dict("records")
    return (worst[0][AXIS], f"on {worst[0]['dataset']}", worst[0][error_rate.RATE]) if worst else None


def _verdict(cells: Any, replicates: Any) -> Verdict:
    losses = replicates["loss" if "loss" in replicates else "fdp"].dropna()
    return Verdict(
        rate_name=cells[error_rate.NAME].iloc[0],
        bound=float(cells[error_rate.BOUND].max()),
        # The points share their nulls, so a replicate counts once, with its mean over them.
        rate=mean_over_sets(losses.groupby(["dataset", "replicate"]).mean()),
        where_strong=float(cells.loc[cells["power"] >= MUCH_POWER, error_rate.RATE].mean()),
        above=_above_the_bound(cells, losses),
        n_failed=len(replicates) - len(losses),
        n_draws=len(replicates),
        has_findings=bool(replicates["rejections"].any()),
    )


@attrs.frozen(eq=False, kw_only=True)
class Contest:
    """The methods that keep to one bound on one error rate, with one number of known non-nulls.

    Attributes:
        power: A column for each method, and a row for each data set and replicate. A failed draw finds nothing.
        rates: Each method's own error rate here.
        ranked: The methods that get a rank.
        sets: The data sets of each part that has any: `ALL`, and if both are there, `HELD_OUT` and `GUIDING`.
    """

    non_null: int
    rate_name: str
    power: Any
    rates: Mapping[str, float]
    ranked: Sequence[str]
    sets: Mapping[str, Sequence[str]]

    def by_set(self, part: str = ALL) -> Any:
        """Each method's mean power on each data set of a part."""
        return self.power.groupby("dataset").mean().loc[list(self.sets[part])]

    def ranks(self, part: str = ALL) -> Any:
        """The rank by mean power of each method that gets one. Equal methods share the better rank."""
        return self.by_set(part)[self.ranked].mean().round(12).rank(method="min", ascending=False).astype(int)

    def gain(self, method: str, other: str) -> Estimate:
        """The mean paired difference in power."""
        return mean_over_sets(self.power[method] - self.power[other])

    def mean_ranks(self, part: str = ALL) -> Any:
        """The methods' ranks on each data set, averaged, with the critical difference."""
        power = self.by_set(part)[self.ranked].round(12).stack().rename("power")
        return mean_ranks(power.reset_index(), ())


@attrs.frozen(eq=False)
class Standings:
    """Each method's verdict, by its title, and the contests."""

    roles: Roles
    verdicts: Mapping[str, Verdict]
    contests: Sequence[Contest]

    def contest_at(self, point: Mapping[str, Any]) -> Contest:
        """The first contest with the number of known non-nulls that `point` gives, or with any if it gives none."""
        for contest in self.contests:
            if point.get(AXIS, contest.non_null) == contest.non_null:
                return contest
        raise InputError(f"No method of this benchmark has results at {dict(point)}.")

    def as_frame(self) -> Any:
        """A row for each contest, part of the data sets and method, from the most powerful."""
        rows = []
        for contest in self.contests:
            for part in contest.sets:
                ranks, powers = contest.ranks(part), contest.by_set(part).mean()
                rows += [
                    (contest.non_null, contest.rate_name, part, method, ranks.get(method, np.nan), power)
                    for method, power in powers.sort_values(ascending=False, kind="stable").items()
                ]
        return pd.DataFrame(rows, columns=[AXIS, error_rate.NAME, "sets", "method", "rank", "power"])


def _parts(datasets: Sequence[str], held_out: Sequence[str]) -> dict[str, Sequence[str]]:
    apart = {HELD_OUT: [each for each in datasets if each in held_out]}
    apart[GUIDING] = [each for each in datasets if each not in held_out]
    return {ALL: datasets, **(apart if all(apart.values()) else {})}


def standings_of(summary: Any, replicates: Any, roles: Roles) -> Standings:
    """Work them out from a comparison's two frames. Of a study that was cut short, the draws that all methods have."""
    if not error_rate.has_own_rates(summary):
        as_its_own = error_rate.FDR_NAME, summary["fdr"], summary["fdr_se"], summary["alpha"]
        summary = summary.assign(**dict(zip(error_rate.OWN_COLUMNS, as_its_own, strict=True)))
    indexed = replicates.set_index([AXIS, "dataset", "replicate"])
    verdicts = {
        method: _verdict(summary[summary["method"] == method], rows)
        for method, rows in indexed.groupby("method", sort=False)
    }
    contests = []
    for (point, rate_name, _), cells in summary.groupby([AXIS, error_rate.NAME, error_rate.BOUND], dropna=False):
        methods = [method for method in cells["method"].unique() if method in verdicts]
        rows = replicates[(replicates[AXIS] == point) & replicates["method"].isin(methods)]
        power = rows.fillna({"power": 0}).pivot(index=["dataset", "replicate"], columns="method", values="power")
        power = power.reindex(columns=methods).dropna()
        if power.empty:
            continue
        rates = cells.groupby("method")[error_rate.RATE].mean()
        ranked = [method for method in methods if not verdicts[method].above and not math.isnan(rates[method])]
        datasets = [each for each in cells["dataset"].unique() if each in power.index.unique("dataset")]
        contests.append(
            Contest(
                non_null=int(point),
                rate_name=rate_name,
                power=power,
                rates=rates.to_dict(),
                ranked=ranked if len(ranked) > 1 else [],
                sets=_parts(datasets, roles.held_out),
            )
        )
    return Standings(roles, verdicts, contests)
