"""The bundled calibrators: the full permutation p-value, and what it reduces to under each symmetry."""

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import attrs
import numpy as np

from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.per_row import RowScore, RowScores
from ecot_framework.calibration.problem import Problem
from ecot_framework.calibration.rank_ratio import RatioScores
from ecot_framework.calibration.ranks import Scores, exchanged
from ecot_framework.errors import blamed
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compute import each_row
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Calibrator
from ecot_framework.registry.hooks import hookimpl
from ecot_framework.scoring.builder import ScoreBuilder
from ecot_framework.scoring.fitting import Fitted
from ecot_framework.scoring.localized import RankRatio, Summed
from ecot_framework.scoring.validity import Validity
from ecot_framework.symmetry.declarations import SYMMETRIES

_BY_NAME = {symmetry.name: symmetry for symmetry in SYMMETRIES}
_SHARED = ("positive-dependence", "conditional", "swaps", "one-score", "interleaved-in-groups", "labelled-scores")
_WITHOUT_REFITS = ("conditional", "swaps")
# The permutation p-value is proved in every setting, and so is whatever equals it.
_PROVED = Validity(
    p_values=True,
    e_values=True,
    bounds=True,
    weights=True,
    groups=True,
    clusters=True,
    label_integrated=True,
    null_proportion=True,
    null_proportion_by_row=True,
    selection=True,
)


def _joint(problem: Problem) -> Scores:
    """One fit to the pool scores every row."""
    fitted = problem.fit()
    return SharedScores(fitted.at(problem.calibration), fitted.at(problem.test))


def _left_out_score(problem: Problem, rows: Array, i: int) -> float:
    return float(problem.fit(rows[i]).at(rows[i : i + 1])[0])


def _jackknife(problem: Problem) -> Scores:
    rows = np.append(problem.calibration, problem.test)
    scores = np.fromiter(each_row(partial(_left_out_score, problem, rows), len(rows)), np.float64)
    return SharedScores(*np.split(scores, [len(problem.calibration)]))


def _refitted(problem: Problem, j: int) -> RowScore:
    fitted = problem.fit(problem.test[j])
    calibration, test = fitted.at(problem.calibration), fitted.at(problem.test)
    return RowScore.of(calibration, test, j, fitted.choice)


def _localized(problem: Problem, fitted: Fitted, j: int) -> RowScore:
    scores, chosen = fitted.localized(np.append(problem.calibration, problem.test[j]))
    return RowScore.of(scores[problem.calibration], scores[problem.test], j, chosen)


def _fit_once(problem: Problem) -> Scores:
    return _from_one_fit(problem.fit(), problem)


def _swapped(fitted: Fitted, problem: Problem, i: int, j: int) -> Scores:
    calibration, test = exchanged(problem.calibration, problem.test, i, j)
    return _from_one_fit(fitted, attrs.evolve(problem, calibration=calibration, test=test))


def _from_one_fit(fitted: Fitted, problem: Problem) -> Scores:
    form, n, m = fitted.output, len(problem.calibration), len(problem.test)
    swap = partial(_swapped, fitted, problem)
    # The fast forms give a row its score, and a cluster's is the mean of several.
    if not isinstance(form, RankRatio | Summed) or problem.task.clustered:
        return RowScores(partial(_localized, problem, fitted), m, refits=False, swap=swap)
    rows = np.append(problem.calibration, problem.test)
    if isinstance(form, RankRatio):
        features = fitted.features(rows)
        return RatioScores(features[:, 0], features[:, 1], n)
    # The formula sees the rows in anonymous order. `place` says where in that order each of `rows` is.
    batch, place = fitted.features(np.sort(rows)), np.argsort(np.argsort(rows))
    batch.flags.writeable = False
    with blamed(problem.builder.label):
        over_calibration = form.total(batch[place[:n]], batch)

    def row(j: int) -> RowScore:
        with blamed(problem.builder.label):
            of_row_j = form.total(batch[place[n + j], None], batch)
            scores = np.asarray(form.finish(over_calibration + of_row_j))[place]
        return RowScore.of(scores[:n], scores[n:], j)

    return RowScores(row, m, refits=False, swap=swap)


def _swaps(n: int) -> Iterable[Array]:
    """The orders of n + 1 rows in which the last has changed places with one row, the identity first."""
    for i in range(n, -1, -1):
        order = np.arange(n + 1)
        order[[i, n]] = n, i
        yield order


def _orders(n: int) -> Iterable[Array]:
    """Every order of n + 1 rows, the identity first."""
    return map(np.array, itertools.permutations(range(n + 1)))


def _permuted(problem: Problem, orders: Callable[[int], Iterable[Array]], j: int) -> RowScore:
    """Refit with j's bag in each order, the identity first. The last row of an order stands in j's place."""
    rows, others, groups = np.append(problem.calibration, problem.test[j]), np.delete(problem.test, j), problem.groups
    bag = np.arange(len(rows))
    if groups:
        bag = bag[np.append(groups.calibration == groups.test[j], True)]
        others = np.append(others, problem.calibration)  # The other groups' rows are ranked among their own.
    holders, scores, chosen = [], [], []
    for order in orders(len(bag) - 1):
        moved = rows.copy()
        moved[bag] = rows[bag[order]]
        fitted = problem.fit(moved[-1], moved[:-1])
        holders.append(bag[order[-1]])
        scores.append(fitted.at(np.append(moved[-1], others)))
        chosen.append(fitted.choice)
    table = np.array(scores)
    # Any summary that ignores the order is valid, so the one undefined median, of -inf and inf, may as well be 0.
    with np.errstate(invalid="ignore"):
        medians = np.median(table[:, 1:], axis=0)
    test, calibration = np.split(np.where(np.isnan(medians), 0, medians), [len(problem.test) - 1])
    return RowScore(table[:, 0], np.array(holders), table[0, 0], test, chosen[0], calibration if groups else None)


def _by_row(row: Callable[..., RowScore], *arguments: object) -> Callable[[Problem], Scores]:
    return lambda problem: RowScores(partial(row, problem, *arguments), len(problem.test))


def _shortcut(builder: ScoreBuilder) -> ScoreBuilder | None:
    """The builder's own cheap equivalent. It sees a joint view, so it is valid even if it is not quite equal."""
    with blamed(builder.label):
        function = builder.shortcut and builder.shortcut(**builder.options)
    if not function:
        return None
    declaration = {"symmetry": "joint"} if builder.symmetry == "jackknife" else {"fit_once": "joint"}
    return builder.replace(function=function, options={}, shortcut=None, **declaration)


def _by_shortcut(run: Callable[[Problem], Scores]) -> Callable[[Problem], Scores]:
    return lambda problem: run(problem.of(_shortcut(problem.builder) or problem.builder))


def _has_weights(task: Task) -> str | None:
    return "weights give each test row its own p-value formula" if task.weighted else None


def _no_shortcut(task: Task) -> str | None:
    return None if _shortcut(task.builder) else "the method has no exact shortcut with these options"


def _cost(symmetry: str) -> Callable[[Task], int]:
    def fits(task: Task) -> int:
        n = task.n_calibration
        if task.largest_group is not None and symmetry in ("set", "none"):  # Rows are only moved within a group.
            n = min(n, task.largest_group)
        return int(task.builder.fits) * _BY_NAME[symmetry].calls(n, task.n_test)

    return fits


@hookimpl
def ecot_calibrators() -> list[Calibrator]:
    bundled = partial(Calibrator, validity=_PROVED, ranks_parts=False)
    left_out = "Each row is scored by a fit to all the others, which treats calibration and test rows alike"
    same_for_all = "The score for row j is the same for every order of the calibration rows and j"
    return [
        bundled(
            name="joint",
            summary="One score ranks every test row among the calibration rows",
            reduction="joint",
            symmetries=("fixed", "joint"),
            yields=_SHARED,
            fits=_cost("joint"),
            run=_joint,
            validity=attrs.evolve(_PROVED, refuses=_has_weights),
            why="The builder cannot tell calibration rows from test rows, so one score serves all (Proposition 2).",
        ),
        bundled(
            name="weighted",
            summary="One score ranks every test row among the weighted calibration rows",
            reduction="calibration",
            symmetries=("fixed", "joint"),
            yields=_WITHOUT_REFITS,
            fits=_cost("joint"),
            run=_joint,
            validity=attrs.evolve(_PROVED, refuses=lambda task: None if task.weighted else "there are no weights"),
            why="One score serves all rows, and each is ranked among the calibration rows by weight (Section A.4).",
        ),
        bundled(
            name="leave-one-out",
            summary="Each row is scored without itself, by a closed form",
            reduction="jackknife",
            symmetries=("jackknife",),
            yields=_SHARED,
            fits=_cost("joint"),
            run=_by_shortcut(_joint),
            # A closed form leaves out one row, and not the rest of its cluster.
            validity=attrs.evolve(_PROVED, clusters=False, refuses=_no_shortcut),
            why=f"{left_out}; a closed form gives those scores from one fit (Section A.5).",
        ),
        bundled(
            name="fit-once",
            summary="Each test row has a score of its own, from one set of models",
            reduction="calibration",
            symmetries=("calibration",),
            yields=_WITHOUT_REFITS,
            fits=_cost("joint"),
            run=_by_shortcut(_fit_once),
            validity=attrs.evolve(_PROVED, refuses=lambda task: None if task.builder.fit_once else _no_shortcut(task)),
            why=f"{same_for_all}, and only a formula on top of one set of fits varies with j (Proposition 1).",
        ),
        bundled(
            name="jackknife",
            summary="Each row is scored by a fit to all the others",
            reduction="jackknife",
            symmetries=("fixed", "joint", "jackknife"),
            yields=_SHARED,
            fits=_cost("jackknife"),
            run=_jackknife,
            why=f"{left_out} (Section A.5).",
        ),
        bundled(
            name="calibration",
            summary="The score is refitted for each test row",
            reduction="calibration",
            symmetries=("fixed", "joint", "calibration"),
            fits=_cost("calibration"),
            run=_by_row(_refitted),
            why=f"{same_for_all}, so one fit a row gives its permutation p-value (Proposition 1).",
        ),
        bundled(
            name="swap",
            summary="The score is refitted with each calibration row in each test row's place",
            reduction="swap",
            symmetries=tuple(name for name in _BY_NAME if name != "none"),
            fits=_cost("set"),
            run=_by_row(_permuted, _swaps),
            why="The builder sees the calibration rows as a set, so the permutations fall into equal classes, "
            "one for each row that can take j's place.",
        ),
        bundled(
            name="permutation",
            summary="The score is refitted under every order of the rows",
            reduction="permutation",
            symmetries=tuple(_BY_NAME),
            fits=_cost("none"),
            run=_by_row(_permuted, _orders),
            why="The score is refitted under every order of the calibration rows and j (Theorem 1).",
        ),
    ]
