"""The outcome of a test."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.api import context, summary
from ecot_framework.api.figures import figures_of
from ecot_framework.calibration.evidence import Evidence
from ecot_framework.calibration.joint_score import JointScore, Rankings
from ecot_framework.calibration.outputs import as_cells
from ecot_framework.calibration.ranks import Groups, HasACut
from ecot_framework.data.encoded import Data
from ecot_framework.data.order.anonymous import Stream
from ecot_framework.data.schema.containers import check_order
from ecot_framework.data.schema.ngrams import USE_OF_A_LOG
from ecot_framework.data.side_data.losses import LossFunction
from ecot_framework.data.side_data.side import SideData
from ecot_framework.data.side_data.subsets import chosen_rows
from ecot_framework.decision.bounds import BestBound
from ecot_framework.decision.deciding import decide
from ecot_framework.decision.global_null import global_p_value
from ecot_framework.decision.suspects import Signs, Suspects, suspects
from ecot_framework.errors import EcotError, InputError, blamed, counted, listed, warn
from ecot_framework.numerics.arrays import Array, unsorted
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.levels import as_fraction, bh_floats, exact, nulls_needed, q_values
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import make_plan, with_advice
from ecot_framework.planning.rates import any_level, check_level
from ecot_framework.planning.task import Task
from ecot_framework.reasons.explainer import Explainer
from ecot_framework.reasons.reason import Reason, as_frame, checked_top, worth_a_mention
from ecot_framework.registry.entries import FDR, ErrorRate, Tester, loss_of
from ecot_framework.report import findings as page
from ecot_framework.report.findings_figures import ScoresOfBothSides
from ecot_framework.report.p_values import p_value_plot
from ecot_framework.report.provenance import Provenance


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Result:
    """The findings, in the order of the test rows.

    Attributes:
        rejected: True for each row that is reported as non-null.
        p_values: The conformal p-values. After conditional calibration the rejections are not simply the smallest.
            For a procedure that yields e-values, they are min(1, 1/e); or twice the mean of its runs' p-values, if
            the runs' e-values are valid only in their sum. `plan.figures` says whether they are proved valid.
        plan: How the test was run, and its guarantee.
        null_proportion: Each row's estimate of the share of nulls, if one was used.
        effective_sample_size: With weights, the number of unweighted calibration rows that they are worth.
        columns: For tables, how each column was used.
        details: What the method reported about itself.
        warnings: The warnings and notes that the run gave.
        error_rate: The error rate that is controlled.
        outputs: By name, any further values that the tester has given each row, such as an interval or a set.
    """

    rejected: Array
    p_values: Array
    plan: Plan
    null_proportion: Array | None = None
    effective_sample_size: float | None = None
    columns: Mapping[str, str] = attrs.field(factory=dict)
    details: Mapping[str, Any] = attrs.field(factory=dict)
    warnings: tuple[str, ...] = ()
    error_rate: ErrorRate = FDR
    outputs: Mapping[str, Array] = attrs.field(factory=dict)
    # What the properties below are read from.
    _scores: Array | None = None
    _e_values: Array | None = None
    _is_bh: bool = False
    _choices: Array | None = None
    _candidates: tuple[str, ...] = ()
    _groups: Groups | None = None
    _side: SideData = attrs.field(factory=SideData)
    _joint: JointScore | None = None
    _further_joints: tuple[JointScore, ...] = ()
    _rankings: Rankings | None = None
    _loss_function: LossFunction | None = None
    # How the user knows the rows and the groups.
    _index: Any = None
    _null_index: Any = None
    _group_names: tuple[Any, ...] = ()
    _explainer: Explainer | None = None
    _provenance: Provenance | None = None
    # The rows. A pickle has none, and keeps instead what `context` reads from them.
    _data: Data | None = None
    _by_distance: Rankings | None = None
    _strongest_rows: Mapping[int, Mapping[str, str]] = attrs.field(factory=dict)
    # What `at` needs to test again. There is no evidence if it holds at one level only.
    _evidence: Any = None
    _tester: Tester | None = None
    _seed: tuple[int, int] = (0, 0)
    _notes: Mapping[str, Any] = attrs.field(factory=dict)
    # The task is kept only if the bound has an excess, which may depend on the level. A pickle has none.
    _task: Task | None = None
    # A result that a program makes itself may bring its own function for `at`.
    _again: Callable[[float], "Result"] | None = None

    def __getstate__(self) -> dict[str, Any]:
        by_distance, cells = self._from_the_rows
        fields = {field.name: vars(self)[field.name] for field in attrs.fields(type(self))}
        return fields | {"_data": None, "_task": None, "_by_distance": by_distance, "_strongest_rows": cells}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """The earliest pickles have no `_evidence`, and keep in `_again` what compatibility.py turns into that."""
        if "_evidence" not in state and state.get("_again") is not None:
            state = {**state, **state["_again"].fields_of_result(state["plan"]), "_again": None}
        with_defaults(self, state)

    @functools.cached_property
    def _from_the_rows(self) -> tuple[Rankings | None, Mapping[int, Mapping[str, str]]]:
        if self._data is None:
            return self._by_distance, self._strongest_rows
        data = self._explainer.as_tested(self._data) if self._explainer else self._data
        return context.ranking_by_distance(self, data), context.strongest_cells(self, data)

    @property
    def alpha(self) -> float:
        """The level at which the error rate is controlled."""
        return self.plan.alpha

    @property
    def scores(self) -> Array:
        """Each row's own score, larger for more evidence. For a procedure it is the e-value, or minus the p-value."""
        return -self.p_values if self._scores is None else self._scores

    @functools.cached_property
    def ranks(self) -> Array:
        """1 for the strongest row: by p-value, and among equal p-values by score."""
        return unsorted(np.arange(1, len(self.p_values) + 1), np.lexsort([-self.scores, self.p_values]))

    @functools.cached_property
    def q_values(self) -> Array | None:
        """The least level at which each row would be reported. None unless BH tests p-values free of the level."""
        if not self._is_bh:
            return None
        scaled = self.p_values if self.null_proportion is None else self.p_values * self.null_proportion
        return q_values(scaled, self.rejected, self.alpha)

    @functools.cached_property
    def e_values(self) -> Array | None:
        """The e-values, or None where none are proved. Over the null rows, their means sum to at most m.

        In a selection by a loss, it is each e-value times its row's loss that has a mean of at most 1.
        """
        if not self.plan.guarantee or self.plan.figures.e_values == "none":
            return None
        if self._e_values is None and self._evidence is not None and not self.plan.holds_out_labelled:
            return np.array(self._evidence.e_values[self._evidence.order])
        return self._e_values

    @functools.cached_property
    def global_p_value(self) -> float | None:
        """The p-value for "no test row is non-null". It is None where there is no proof, and `why_no_bound` says why.

        It is Fisher's statistic against its exact law, which is enumerated for a few rows and otherwise drawn from.
        """
        if self.why_no_bound or self._joint is None or not len(self.rejected):
            return None
        seed, digest = self._seed
        return global_p_value(self._joint.nulls_above, len(self._joint.calibration), Stream.PRUNING.of(seed, 2, digest))

    @property
    def threshold(self) -> float | None:
        """The score above which a row is reported, if that does not depend on the other test rows' p-values.

        That is so for the error rate "fpr", with one score for all rows and no weights or groups. Otherwise it is None.
        """
        if self._tester is None or not self._tester.cuts_at_alpha or self.plan.weighted or self.plan.grouped:
            return None
        scores = self._evidence.scores if isinstance(self._evidence, Evidence) else None
        return scores.cut(as_fraction(self.alpha)) if isinstance(scores, HasACut) else None

    def loss(self, truth: Any = None, outcome: Any = None) -> float:
        """Return this run's loss, whose mean over runs is the error rate. For the FDR, that is the FDP.

        Args:
            truth: For each test row, whether it is non-null. An error rate that reads the outcome may do without it.
            outcome: The test rows' true responses, if the error rate reads them. After `calibration_losses`, they are
                the true losses.
        """
        m, rate = len(self.rejected), self.error_rate
        if outcome is not None:
            check_order(outcome, None if self._index is None else pd.Series(index=self._index), "true responses")
            if not np.ndim(outcome) or len(outcome) != m:
                raise InputError(f"outcome has the shape {np.shape(outcome)} for {m:,} test rows. Give one a row.")
            outcome = self._loss_function(outcome, "test") if self._loss_function else np.asarray(outcome)
        if truth is None and self._loss_function and outcome is not None:
            truth = outcome == 0
        if truth is None and not rate.reads_outcome:
            raise InputError(f"The error rate {rate.label} needs truth, the mask of the non-null test rows.")
        if truth is not None and (truth := np.asarray(truth, bool)).shape != (m,):
            raise InputError(f"truth has the shape {truth.shape} for {m:,} test rows.")
        with blamed(f"The loss of the error rate {rate.name}"):
            return loss_of(rate, self, truth, outcome)

    @property
    def selected(self) -> Array | None:
        """After a selection, the name of the candidate that each row used."""
        return None if self._choices is None else np.array(self._candidates, object)[self._choices]

    @property
    def wins(self) -> dict[str, int]:
        """After a selection, how many rows used each candidate."""
        if self._choices is None:
            return {}
        counts = np.bincount(self._choices, minlength=len(self._candidates))
        return dict(zip(self._candidates, counts.tolist(), strict=True))

    @property
    def _group_index(self) -> Any:
        return pd.Index(list(self._group_names), name="group", tupleize_cols=False)

    @property
    def groups(self) -> Array | None:
        """Each row's group, if there are groups."""
        return None if self._groups is None else self._group_index.to_numpy(object)[self._groups.test]

    def by_group(self) -> Any:
        """Return a DataFrame with each group's numbers of calibration rows, test rows and rejections.

        The error rate is held over all groups together, and not within each.
        """
        if self._groups is None:
            raise InputError("This test had no groups. Pass groups= to it.")
        calibration, test = self._groups.calibration, self._groups.test
        sides = {"calibration": calibration, "test": test, "rejected": test[self.rejected]}
        counts = {name: np.bincount(codes, minlength=len(self._group_names)) for name, codes in sides.items()}
        return pd.DataFrame(counts, index=self._group_index)

    @property
    def clusters(self) -> Array | None:
        """Each row's cluster, if there are clusters."""
        return None

    def by_cluster(self) -> Any:
        """Return a DataFrame with a line for each tested cluster: its number of `rows`, and its answer."""
        raise InputError("This test had no clusters. Pass clusters= to it.")

    def side(self, name: str) -> Array:
        """Return the test rows' side data `name`, which the loss of an error rate may need."""
        return self._side.of_test_rows(name)

    @functools.cached_property
    def _suspects(self) -> Suspects:
        # With too few nulls, no row would be reported without them either.
        if self.plan.lacks_nulls or self.plan.holds_out_labelled:
            return Suspects()
        rankings = [ranking for ranking in (self._rankings, self._from_the_rows[0]) if ranking]
        # Under a stricter rate, the nulls are not to blame for few findings if BH would have made many.
        found = self.rejected if self.plan.controls_fdr else self.rejected | bh_floats(self.p_values, self.alpha)
        signs = Signs(surplus=not self.plan.weighted, gap=USE_OF_A_LOG.words not in self.columns.values())
        return suspects(rankings, int(found.sum()), self.alpha, signs)

    @property
    def suspect_nulls(self) -> list[Any]:
        """Known nulls that score like the strongest test rows and keep them from being reported, the highest first.

        They are given by the index of your nulls, or else by position, and clusters by their labels. Check whether they
        are null. To drop them without checking voids the guarantee.
        """
        rows = self._suspects.rows
        return list((rows if self._null_index is None else self._null_index[rows]).tolist())

    @property
    def why_no_bound(self) -> str | None:
        """Why `fdp_bound` and `non_null_count` have no proof for this run, or None if they have."""
        if self.plan.figures.why_no_bounds:
            return self.plan.figures.why_no_bounds
        if self._joint is None and len(self.rejected):
            return (
                f"{self.plan.method} gives each row a score of its own. Use a method with one score for all rows, "
                "such as ecot-bi or fullnd, or a selection that has one, such as auto."
            )
        return None

    @property
    def _joints(self) -> tuple[JointScore, ...]:
        return () if self._joint is None else (self._joint, *self._further_joints)

    @property
    def bound_score(self) -> str | None:
        """Where a method has several scores, the one that best bounds the false findings, at a confidence of 0.9."""
        if not self._further_joints or self.why_no_bound:
            return None if self._joint is None else self._joint.name
        rows = np.flatnonzero(self.rejected) if self.rejected.any() else np.arange(len(self.rejected))
        return self._joints[int(np.argmin(self._nulls_by_score(rows, 0.9)))].name

    @functools.cached_property
    def _best_bounds(self) -> dict[float, BestBound]:
        return {}

    def _positions(self, rows: Any) -> Array:
        return chosen_rows(rows, self.rejected, self._index)

    def _nulls_by_score(self, rows: Array, confidence: float) -> list[int]:
        confidence = float(exact(confidence, "confidence"))
        if self.why_no_bound:
            raise InputError(f"No bound is proved for this run. {self.why_no_bound}")
        if self._joint is None:
            return [0]
        if confidence not in self._best_bounds:
            self._best_bounds[confidence] = BestBound.of(self._joints, confidence)
        return self._best_bounds[confidence].by_score(rows)

    def fdp_bound(self, rows: Any = None, confidence: float = 0.9) -> float:
        """Bound the share of nulls among some rows of this run.

        The bound holds for all sets of rows at once, together with `non_null_count`, so a set may be chosen after
        looking at the result.

        Args:
            rows: A mask, flags of 0 and 1, or positions. A Series of flags or of labels, and an Index, go by the test
                rows' index. By default they are the rejected rows.
            confidence: The chance that the bound holds.

        Returns:
            A number such that, with that confidence, at most this share of the rows is null.
        """
        rows = self._positions(self.rejected if rows is None else rows)
        return min(self._nulls_by_score(rows, confidence)) / max(1, len(rows))

    def non_null_count(self, rows: Any = None, confidence: float = 0.9) -> int:
        """Bound from below the number of non-nulls among some rows of this run.

        Args:
            rows: As for `fdp_bound`, but by default all test rows.
            confidence: The chance that the bound holds.

        Returns:
            A number such that, with that confidence, at least so many of the rows are non-null.
        """
        rows = np.arange(len(self.rejected)) if rows is None else self._positions(rows)
        return len(rows) - min(self._nulls_by_score(rows, confidence))

    def reasons(self, rows: Any = None, top: int = 3, *, in_words: bool = False) -> Any:
        """Name the columns, or for text the words, that made some rows stand out.

        This describes the score that each row was tested with, and carries no guarantee. It is worked out now, from
        changed copies of the rows, and changes no result.

        Args:
            rows: As for `fdp_bound`. By default they are the reported rows.
            top: The most reasons to give for a row.
            in_words: Add the column `suggested`, with the value that the row's other columns suggest if the method has
                learnt such a relation; and `reason`, as in "total is 27.3; the other columns suggest 12.3".

        Returns:
            A DataFrame with a line for each reason, from the strongest row and within a row from the strongest reason.
            Its columns are `row`, by your index or else by position; `column`; the row's `value`; the `usual` value
            among the nulls; and `weight`, the reason's share of all that raises the row's score.
        """
        top = checked_top(top)
        positions = self._positions(self.rejected if rows is None else rows)
        positions = positions[np.argsort(self.ranks[positions], kind="stable")]
        names = positions if self._index is None else self._index[positions]
        return as_frame(names.tolist(), reasons_of(self, positions, top), in_words=in_words)

    def at(self, alpha: float) -> "Result":
        """Return what the same call would have given at the level `alpha`, with no new fit.

        The guarantee is for a level that was chosen without looking at any result.
        """
        if self._again is not None:
            return self._again(alpha)
        result = at_level(self, alpha)
        warn_of_too_few_nulls(result)
        return result

    def to_frame(self) -> Any:
        """Return a DataFrame with the test rows' index. Its `attrs` hold the guarantee.

        The columns are `p_value`, `rejected`, `score` and `rank`, and where they exist `q_value`, `group` and
        `cluster`. Each of the `outputs` has a column too.
        """
        columns = {"p_value": self.p_values, "rejected": self.rejected, "score": self.scores, "rank": self.ranks}
        optional = {"q_value": self.q_values, "group": self.groups, "cluster": self.clusters}
        columns |= {name: column for name, column in optional.items() if column is not None}
        columns |= {name: as_cells(values) for name, values in self.outputs.items()}
        frame = pd.DataFrame(columns, index=self._index)
        if not self.plan.guarantee:
            frame["guarantee"] = "no guarantee"
        frame.attrs["guarantee"] = self.plan.promise
        return frame

    def plot(self, ax: Any = None) -> Any:
        """Draw the sorted p-values on `ax` or a new figure, and return the axes. For the FDR it has the BH line."""
        slope = self.alpha if self.plan.controls_fdr and not self.plan.holds_out_labelled else None
        return p_value_plot(self.p_values, self.rejected, slope, summary.headline(self), self.plan.promise, ax)

    @property
    def _facts(self) -> dict[str, str]:
        wanted = self._provenance.wanted if self._provenance else ""
        return summary.facts(self, self._index, self._suspects.n_alike, wanted)

    def _page_content(self) -> page.PageContent:
        return self._page_with_reasons_of(lambda position: position)

    def _page_with_reasons_of(self, row_for: Callable[[int], int]) -> page.PageContent:
        """`row_for` gives the test row that stands for the row or the cluster at a position."""
        shown = page.positions_to_show(self)
        rows = np.array([row_for(position) for position in shown.tolist()], np.intp)
        try:
            reasons, why_no_reasons = reasons_of(self, rows, 3), None
        except EcotError as error:
            reasons, why_no_reasons = [[] for _ in rows], str(error)
        entries = [
            page.Entry(
                position=position,
                name=position if self._index is None else self._index[position],
                reasons=worth_a_mention(of_row),
                content=self._explainer.as_passed(row) if self._explainer else None,
                cells=self._from_the_rows[1].get(position, {}),
            )
            for position, row, of_row in zip(shown.tolist(), rows.tolist(), reasons, strict=True)
        ]
        facts = self._facts
        return page.PageContent(self, facts, self._most_used_score(), entries, why_no_reasons, self._provenance)

    def _most_used_score(self) -> ScoresOfBothSides | None:
        """The score that most rows were tested with, if it ranks the nulls and all test rows together."""
        if self.plan.grouped or self.plan.runs or self._joint is None:
            return None
        if self._choices is None or len(self._candidates) == 1:
            return ScoresOfBothSides(self._joint.calibration, self._joint.test, self.scores[self.rejected])
        if self._rankings is None or len(self._rankings.scores) != len(self._candidates):
            return None
        chosen = int(np.bincount(self._choices[self.rejected] if self.rejected.any() else self._choices).argmax())
        of_findings = self.scores[self.rejected & (self._choices == chosen)]
        calibration, test = self._rankings.scores[chosen]
        return ScoresOfBothSides(calibration, test, of_findings) if np.isin(of_findings, test).all() else None

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write the findings with their reasons, the guarantee and the warnings to `path`, as one offline HTML page."""
        page.write_page(self._page_content(), Path(path))

    def _repr_html_(self) -> str:
        return page.as_html(self._page_content())

    def __repr__(self) -> str:
        facts = self._facts
        width = max(map(len, facts))
        return "\n".join([summary.headline(self), *(f"  {title:<{width}}  {text}" for title, text in facts.items())])


def provenance_of(result: Result) -> Provenance:
    """Where a result of this release comes from."""
    assert result._provenance is not None
    return result._provenance


def with_all_nulls(result: Result, read: Callable[[], Data]) -> Result:
    """The result of an estimator, whose reasons also count the nulls that trained its score. `read` gives them all."""
    return attrs.evolve(result, explainer=result._explainer and attrs.evolve(result._explainer, all_nulls=read))


def reasons_of(result: Result, positions: Array, top: int) -> list[list[Reason]]:
    """The reasons for the test rows at some positions."""
    if not len(positions):
        return []
    if result._explainer is None:
        raise InputError(
            "This result has no columns to name: it comes from scores, or from an earlier release. For reasons, pass "
            "the rows to conformal_test, with your model as a trained learner."
        )
    return result._explainer.reasons(positions, top)


def at_level(result: Result, alpha: float | Fraction) -> Result:
    """`Result.at` without its warnings, which would be no news about the runs of a procedure."""
    if result._evidence is None or result._tester is None:
        raise InputError(
            f"{result.plan.method} cannot be re-thresholded, as its scores were not kept or depend on alpha. "
            f"Run the test again with alpha={alpha}."
        )
    check_level(any_level(alpha), result.error_rate)
    with blamed(f"The calibrator {result.plan.calibrator}"):
        evidence = result._evidence.at(alpha)
    plan, tester = result.plan, result._tester
    if evidence.alpha != result.alpha:
        plan = with_advice(plan.at(evidence.alpha), tester)
        if result._task is not None:
            bound = make_plan(attrs.evolve(result._task, alpha=any_level(alpha))).bound_rule
            plan = attrs.evolve(plan, bound_rule=bound)
        elif callable(tester.excess):
            raise InputError(
                f"The bound of {tester.name} may depend on the level, and a pickle does not keep what that needs. Run "
                f"the test again with alpha={alpha}."
            )
    rejected = decide(plan, tester, evidence, result._seed)
    figures = figures_of(plan, tester, evidence, rejected, result._notes, keep=True)
    return attrs.evolve(result, rejected=rejected, plan=plan, **figures)


def holds_at_any_level(result: Result) -> bool:
    """Whether `at_level` can take the result."""
    return result._evidence is not None


def seed_of(result: Result) -> tuple[int, int]:
    """The seed of its test, and the hash of its pool."""
    return result._seed


def inherited_from(runs: Sequence[Result]) -> dict[str, Any]:
    """Those arguments of a procedure's `Result` that come from its runs."""
    joints = [
        attrs.evolve(joint, name=joint.name or run.plan.method)
        for run in runs
        for joint in run._joints
        if not run.plan.figures.why_no_bounds
    ]
    return {
        "groups": runs[0]._groups,
        "group_names": runs[0]._group_names,
        "side": runs[0]._side,
        "joint": next(iter(joints), None),
        "further_joints": tuple(joints[1:]),
        "rankings": next((run._rankings for run in runs if run._rankings), None),
        "explainer": Explainer.of_all([run._explainer for run in runs if run._explainer]),
    }


def warn_of_too_few_nulls(result: Result) -> None:
    """Warn if no row at all could have been reported, or none of some group."""
    plan, alpha = result.plan, as_fraction(result.alpha)
    if plan.n_test and plan.lacks_nulls and not result.rejected.any():
        warn(plan.resolution)
    if result._groups is None:
        return
    names, needed = result._group_names, nulls_needed(1, 1, alpha)
    n_nulls = np.bincount(result._groups.calibration, minlength=len(names))
    n_tested = np.bincount(result._groups.test, minlength=len(names))
    small = np.flatnonzero((n_tested > 0) & (n_nulls < needed))
    if len(small):
        warn(
            f"Too few nulls calibrate in the group {listed(f'{names[k]!r} ({n_nulls[k]})' for k in small)}. At "
            f"alpha={plan.alpha:g} a group needs {needed} before any of its {plan.unit}s can be reported, and far more "
            f"for good power. This concerns {counted(int(n_tested[small].sum()), f'test {plan.unit}')}: add nulls, or "
            "merge groups."
        )
