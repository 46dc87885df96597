"""The score that each row was tested with, as a function that can be asked about changed rows."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import attrs
import numpy as np

from ecot_framework.calibration.calibrating import Source
from ecot_framework.calibration.problem import Problem, fits_of, on_other_rows, rows_of
from ecot_framework.calibration.ranks import RankQuery
from ecot_framework.data.inputs import Data
from ecot_framework.errors import InputError, blamed, counted
from ecot_framework.numerics.arrays import Array, Rows, is_sparse, stack, take, unsorted
from ecot_framework.planning.plan import Plan
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder
from ecot_framework.scoring.fitting import Fitted, of_other_rows, scores_any_rows, suggests_of
from ecot_framework.symmetry.declarations import is_permutable

# A score depends on its batch if so many changed rows, by themselves, differ by more than this share of the scores'
# range.
_FEW = 16
_ROUNDING = 1e-3
_NULLS_IN_A_BATCH = 500


@attrs.frozen(eq=False, kw_only=True)
class TestedScore:
    """One score, and those of the rows in question that it served.

    Attributes:
        rows: Those rows, by their places among the user's test rows.
        of: Takes the place of the test row that each changed row stands for, and the changed rows. It gives their
            scores.
        takes_tables: Whether the changed rows come as the user's tables, texts or images, and not encoded.
        is_costly: Whether it fits the method again for each change to a row.
        suggests: Gives what `Explained.suggests` does for some encoded rows.
    """

    __test__ = False

    rows: Array
    of: Callable[[Array, Rows], Array]
    takes_tables: bool
    is_costly: bool = False
    suggests: Callable[[Rows], Array] | None = None


@attrs.frozen(eq=False)
class Run:
    """What is kept of one run of a score.

    Attributes:
        plan: Its plan.
        source: Its rows, and its problem, which has kept the fits.
        choices: After a selection, for each test row or cluster, the place among the `candidates` of the one that it
            chose.
    """

    plan: Plan
    source: Source
    choices: Array | None
    candidates: tuple[str, ...]

    @property
    def problem(self) -> Problem:
        """The rows in anonymous order."""
        return self.source.problem

    def scores(self, data: Data, rows: Array) -> Iterator[TestedScore]:
        """The scores of some test rows. A row that several fits have served is in the entry of each."""
        n_labelled, whole = sum(data.sizes[:2]), self.problem.builder
        units = n_labelled + np.arange(data.sizes[2]) if data.clusters is None else data.clusters.of_row[n_labelled:]
        positions = unsorted(np.arange(len(self.source.origin)), self.source.origin)[units]
        places = {row: self._place_of(data, row, positions[row]) for row in rows.tolist()}
        choices = self.choices if len(self.candidates) == len(whole.parts) else None
        by_builder = defaultdict(list)
        for row in rows.tolist():
            unit = units[row] - sum(data.unit_sizes[:2])
            by_builder[whole if choices is None else whole.parts[choices[unit]]].append(row)
        for builder, its_rows in by_builder.items():
            yield from self._of_a_builder(builder, data, np.array(its_rows), positions, places)

    def _place_of(self, data: Data, row: int, position: int) -> int:
        """Where a test row is in the run's own copy of the rows. The caller's may have been changed since."""
        anonymous = rows_of(self.problem)
        members = anonymous.members(np.array([position]))
        if is_sparse(data.test):
            is_equal = np.asarray(abs(anonymous.matrix[members] - data.test[[row] * len(members)]).sum(axis=1)) == 0
        else:
            is_equal = (anonymous.matrix[members] == data.test[row]).all(axis=1)
        if not is_equal.any():
            raise InputError("The test rows have been changed in place since the test. Run it again to get reasons.")
        return int(members[is_equal.argmax()])

    def _of_a_builder(
        self, builder: ScoreBuilder, data: Data, rows: Array, positions: Array, places: dict[int, int]
    ) -> Iterator[TestedScore]:
        problem = self.problem if builder is self.problem.builder else self.problem.of(builder)
        kept = fits_of(problem)
        with_a_function = [fitted for fitted in kept if scores_any_rows(fitted)]
        if with_a_function:
            yield from (_of_a_fit(fitted, problem, data, rows) for fitted in with_a_function)
            return
        # What is left is a score that is fitted for each row, or one that has no function.
        can_be_refitted = not kept and is_permutable(str(builder.symmetry), catalogue().entries["symmetry"])
        for place, row in enumerate(rows.tolist()):
            fitted = problem.fit(positions[row]) if can_be_refitted else None
            if fitted is None or not scores_any_rows(fitted):
                of = partial(self._by_running_again, problem, places, positions)
                yield TestedScore(
                    rows=rows[place:], of=of, takes_tables=_takes_tables(problem, builder), is_costly=True
                )
                return
            yield _of_a_fit(fitted, problem, data, np.array([row]))

    def _by_running_again(
        self, problem: Problem, places: dict[int, int], positions: Array, rows: Array, changed: Rows
    ) -> Array:
        """For a builder that returns only its pool's scores. Each run has one change in the place of every row."""
        turns = _in_turns(rows)
        n_fits = len(turns) * self.plan.fits
        if n_fits > self.plan.max_fits:
            raise InputError(
                f"{self.plan.method} gives no score function, so its reasons would take {counted(n_fits, 'fit')}, past "
                f"the budget of max_fits={self.plan.max_fits:,}. Raise max_fits, or have it return ecot.Explained."
            )
        anonymous, scores = rows_of(problem), np.empty(len(rows))
        takes_tables = _takes_tables(problem, problem.builder)
        originals = anonymous.frame if takes_tables else anonymous.matrix
        for now in turns:
            sources = np.arange(originals.shape[0])
            sources[[places[row] for row in rows[now].tolist()]] = len(sources) + np.arange(len(now))
            with_changes = {"frame" if takes_tables else "matrix": take(stack(originals, take(changed, now)), sources)}
            again = on_other_rows(problem, attrs.evolve(anonymous, **with_changes))
            scores[now] = self._test_scores(again)[np.searchsorted(problem.test, positions[rows[now]])]
        return scores

    def _test_scores(self, problem: Problem) -> Array:
        is_the_whole = problem.builder is self.problem.builder
        calibrator = catalogue().get("calibrator", self.plan.calibrator) if is_the_whole else None
        ranks = problem.scores(calibrator).answer(RankQuery(problem.task.alpha))
        return np.asarray(-ranks.tail / ranks.total if ranks.scores is None else ranks.scores)


def _takes_tables(problem: Problem, builder: ScoreBuilder) -> bool:
    return rows_of(problem).frame is not None and builder.wants_frames


def _in_turns(rows: Array) -> list[Array]:
    """The places of every row's first change, then those of every row's second, and so on."""
    turn = np.zeros(len(rows), np.intp)
    for row in np.unique(rows):
        turn[rows == row] = np.arange((rows == row).sum())
    return [np.flatnonzero(turn == number) for number in range(turn.max() + 1)]


def _of_a_fit(fitted: Fitted, problem: Problem, data: Data, rows: Array) -> TestedScore:
    n_labelled, takes_tables = sum(data.sizes[:2]), _takes_tables(problem, fitted.builder)

    def scores_of(row_numbers: Array, changed: Rows) -> Array:
        with blamed(fitted.builder.label):
            return of_other_rows(fitted, changed, data.side.at(row_numbers), problem.calibration)

    def of(test_rows: Array, changed: Rows) -> Array:
        scores = scores_of(n_labelled + test_rows, changed)
        few = slice(min(_FEW, len(scores) // 2) or 1)
        rounding = _ROUNDING * np.ptp(scores[np.isfinite(scores)]) if np.isfinite(scores).any() else 0
        if np.allclose(
            scores_of(n_labelled + test_rows[few], take(changed, few)), scores[few], rtol=1e-9, atol=rounding
        ):
            return scores
        # A detector such as ECOD compares a row with its batch, so an odd value must be as rare there as it was tested.
        nulls = np.arange(min(data.sizes[0], _NULLS_IN_A_BATCH))
        company = data.as_passed(nulls) if takes_tables else data.null[nulls]
        scores = np.empty(len(scores))
        for now in _in_turns(test_rows):
            together = scores_of(np.append(n_labelled + test_rows[now], nulls), stack(take(changed, now), company))
            scores[now] = together[: len(now)]
        return scores

    suggests = None if takes_tables else suggests_of(fitted)
    return TestedScore(rows=rows, of=of, takes_tables=takes_tables, suggests=suggests)
