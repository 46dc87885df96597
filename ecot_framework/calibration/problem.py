"""What a calibrator works on. Unlike a builder, it knows which rows calibrate and which are tested."""

from collections import deque
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.evidence import evidence_from
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.ranks import CanAnswer, Groups, Scores, Weights
from ecot_framework.data.order.anonymous import AnonymousRows, Stream, train_size
from ecot_framework.data.side_data.side import MARGIN, Kind, SideData
from ecot_framework.errors import InputError, PluginError, blamed
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import Array, Rows
from ecot_framework.numerics.compute import setting
from ecot_framework.planning.choosing import choose_tester
from ecot_framework.planning.rates import name_and_options
from ecot_framework.planning.settings import settings_of
from ecot_framework.planning.support import promises_sizes
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Calibrator
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder
from ecot_framework.scoring.fitting import Fitted, fit
from ecot_framework.symmetry.declarations import Parts, Symmetry, merged
from ecot_framework.symmetry.layout import Layout
from ecot_framework.symmetry.views import View, layout_of

# This keeps a calibrator's random numbers apart from those of the training split and of the folds.
_OF_A_CALIBRATOR = 3
_MOST_FITS_KEPT = 5


def _symmetries() -> Mapping[str, Symmetry]:
    return catalogue().entries["symmetry"]


@attrs.frozen(eq=False)
class SideValues:
    """Some side data, in the order of `Problem.calibration` and of `Problem.test`. A side without them has None."""

    calibration: Array | None
    test: Array | None


class _Fits(dict[ScoreBuilder, deque[Fitted]]):
    """The latest fits of each builder that served all test rows, for the reasons. A worker process is sent none."""

    def __reduce__(self) -> Any:
        return _Fits, ()

    def kept(self, fitted: Fitted, builder: ScoreBuilder) -> Fitted:
        self.setdefault(builder, deque(maxlen=_MOST_FITS_KEPT)).append(fitted)
        return fitted


@attrs.frozen(eq=False)
class Problem:
    """A task with its rows. A row is known by its position, which says nothing about where it came from.

    With clusters, a position stands for a whole cluster.

    Attributes:
        task: The sizes, the level and the builder.
        calibration: The positions of the calibration rows, in the order given.
        test: The positions of the test rows, rising.
        notes: What the builder has reported.
    """

    task: Task
    calibration: Array
    test: Array
    _rows: AnonymousRows = attrs.field(alias="bag")  # The argument keeps its released name.
    _weights: Array | None = None
    notes: dict[str, Any] = attrs.field(factory=dict)
    # They travel with the problem, since a worker process has not registered this one's plugins.
    _symmetries: Mapping[str, Symmetry] = attrs.field(factory=_symmetries)
    # Gives what the user calls the nulls at some positions.
    _null_ids: Callable[[Array], Any] | None = None
    _fits: _Fits = attrs.field(factory=_Fits)

    @classmethod
    def within(cls, view: View, builder: ScoreBuilder, alpha: Fraction) -> "Problem":
        """For a builder that runs whole tests: the unweighted problem that its view shows.

        Args:
            view: A view of the symmetry "set" or "none".
            builder: The resolved score builder to calibrate on those rows.
            alpha: The level.
        """
        layout = layout_of(view)
        rows, calibration = layout.rows, layout.positions("calibration")
        test = merged(layout.parts, "point", "others")
        n_non_null = int(rows.labels.sum())
        # The view may have swapped a test row with a calibration row, and data that only test rows have would tell.
        side = SideData({name: data for name, data in rows.side.columns.items() if data.kind is not Kind.TEST_ONLY})
        task = Task(
            builder=builder,
            n_null=len(rows.labels) - n_non_null - rows.n_test,
            n_non_null=n_non_null,
            n_test=len(test),
            alpha=alpha,
            train=view.train_share,
            largest_group=None if rows.side.groups is None else len(calibration),
            clustered=rows.starts is not None,
            side=side.kinds,
            has_response=MARGIN in side.columns,
        )
        return cls(task, calibration, test, attrs.evolve(rows, side=side), symmetries=layout.symmetries)

    @property
    def builder(self) -> ScoreBuilder:
        """The builder to calibrate."""
        builder: ScoreBuilder = self.task.builder
        return builder

    @property
    def weights(self) -> Weights | None:
        """The weights of the calibration and test rows, if there are any."""
        return None if self._weights is None else Weights(self._weights[self.calibration], self._weights[self.test])

    @property
    def groups(self) -> Groups | None:
        """The groups of the calibration and test rows, if there are any."""
        groups = self._rows.side_by_position.groups
        return None if groups is None else Groups(groups[self.calibration], groups[self.test])

    def side(self, name: str) -> SideValues:
        """Return the side data `name` of the calibration rows and of the test rows, whichever kind it is."""
        column = self._rows.side_by_position.column(name, Kind.TEST_ONLY)
        return SideValues(*(column.read(rows) if column.has(rows) else None for rows in (self.calibration, self.test)))

    def placed(self, rows: Array, at: Array) -> "Problem":
        """Return the problem in which other rows stand where some test rows do, and share their test-only side data.

        A view of a plugin's own symmetry shows such data for a part in which every row has them.

        Args:
            rows: The positions of calibration rows.
            at: For each of those, the position of a test row.
        """
        if self.task.clustered:
            raise InputError("A cluster cannot stand in another's place, since their rows do not match one to one.")
        source = np.arange(len(self._rows.labels))
        source[rows] = at
        side = self._rows.side
        copied = {name: column.at(source) for name, column in side.columns.items() if column.kind is Kind.TEST_ONLY}
        return attrs.evolve(self, bag=attrs.evolve(self._rows, side=side.with_columns(copied)))

    def null_ids(self, positions: Array) -> list[Any]:
        """Return what the user calls the calibration nulls at `positions`, as `Result.suspect_nulls` names them."""
        are_nulls = np.isin(positions, self.calibration).all() and not self._rows.labels[positions].any()
        if self._null_ids is None or not are_nulls:
            raise PluginError("null_ids() takes the positions of calibration nulls, in the problem of a whole test.")
        return list(self._null_ids(positions).tolist())

    @property
    def non_null_weight(self) -> float:
        """The total weight of the known non-nulls that do not calibrate."""
        n_known = self._rows.n_known
        return float(n_known if self._weights is None else self._weights[:n_known].sum())

    def rows(self, positions: Array) -> Rows:
        """Return the rows at `positions`, read-only."""
        return self._rows.at(np.asarray(positions), self.builder.wants_frames)

    def rng(self) -> np.random.Generator:
        """Return a generator for the calibrator's own choices. Each call starts it afresh, from the test's seed."""
        return Stream.SPLIT.of(self._rows.seed, _OF_A_CALIBRATOR, self._rows.digest)

    def of(self, builder: ScoreBuilder) -> "Problem":
        """Return the problem of another resolved score `builder` on the same rows."""
        return attrs.evolve(self, task=self.task.of(builder))

    def fit(self, point: int | None = None, calibration: Array | None = None) -> Fitted:
        """Call the builder once, on the view that it declares.

        Args:
            point: The position of the row that takes the place of the test row j. With None, the builder is called on
                the pooled rows.
            calibration: The positions that take the place of the calibration rows. By default they are the true ones,
                less `point`. All remaining rows are the other test rows.

        Returns:
            The fitted score, whose `at(positions)` gives the scores of any rows.
        """
        pool = np.arange(self._first_pooled, len(self._rows.labels))
        if point is None:
            return self._fits.kept(fit(self._layout("joint", {"pool": pool}, self.notes), self.builder), self.builder)
        calibration = self.calibration[self.calibration != point] if calibration is None else np.asarray(calibration)
        is_placed = np.zeros(len(self._rows.labels), bool)
        is_placed[calibration] = is_placed[point] = True
        others = pool[~is_placed[self._first_pooled :]]
        parts = {"calibration": calibration, "point": np.array([point]), "others": others}
        with setting(reuse.store, None):
            return fit(self._layout("none", parts, {}), self.builder)

    def fit_on(self, parts: Parts, **facts: Any) -> Fitted:
        """For the calibrator of a plugin's own symmetry: call the builder on a view with these parts.

        Each part is put in anonymous order, so the order of the positions given tells the builder nothing.

        Args:
            parts: For each part that the symmetry `holds`, by name, the positions of its rows.
            **facts: What else the builder may know, which it finds in `view.facts`.

        Returns:
            The fitted score. `at(positions)` gives the scores of any rows, and `output` is what the builder returned.
        """
        parts = {name: merged(parts, name) for name in parts}
        layout = attrs.evolve(self._layout(str(self.builder.symmetry), parts, self.notes), facts=facts)
        with setting(reuse.store, None):
            return self._fits.kept(fit(layout, self.builder), self.builder)

    def scores(self, calibrator: Calibrator | None = None) -> Scores:
        """Calibrate the builder, and return its `Scores`.

        Args:
            calibrator: The one to use. Leave it out for a builder that runs inside another: it then gets the one that
                it names, or else the cheapest valid one.
        """
        is_a_part = calibrator is None
        calibrator = calibrator or self.task.calibrator()
        with blamed(f"The calibrator {calibrator.name}"):
            scores: Scores = calibrator.run(self, **_options_for(calibrator, self.task))
        if not isinstance(scores, CanAnswer):
            raise PluginError(f"The calibrator {calibrator.name} must return SharedScores, RowScores or other Scores.")
        # A selection needs the sizes |R_j|. The core works them out from one shared score, and else must be promised.
        if is_a_part and not isinstance(scores, SharedScores) and not promises_sizes(calibrator, self.builder):
            raise InputError(
                f"{self.builder.label} cannot run inside another method: its calibrator {calibrator.name} neither "
                'yields "conditional" nor returns SharedScores. Run it alone, or with another calibrator.'
            )
        return scores

    def rejections(self) -> Array:
        """Return the mask of the test rows that the builder's own plan rejects.

        Its random number is not the one that will prune the whole test, which must be independent of any selection.
        """
        calibrator, settings = self.task.calibrator(), settings_of(self.builder)
        tester, _ = choose_tester(self.task, settings, calibrator.name, calibrator.yields)
        kind = catalogue().get("evidence kind", tester.needs)
        scores = self.scores(calibrator)
        evidence = evidence_from(scores, self.task.alpha, kind, weights=self.weights, groups=self.groups)
        evidence = attrs.evolve(evidence, side=self._rows.side_by_position.at(self.test))
        return tester.run(evidence, Stream.PRUNING.of(self._rows.seed), settings.pruning, **tester.options)

    @property
    def _first_pooled(self) -> int:
        """The position at which the training rows end and the pool begins."""
        return self._rows.n_known + train_size(max(self.task.train, self.builder.train), self._rows.n_labelled)

    def _layout(self, symmetry: str, parts: Parts, notes: dict[str, Any]) -> Layout:
        known, train = np.split(np.arange(self._first_pooled), [self._rows.n_known])
        return Layout(
            rows=self._rows,
            symmetries=self._symmetries,
            symmetry=symmetry,
            known=known,
            train=train,
            parts=parts,
            notes=notes,
        )


def rows_of(problem: Problem) -> AnonymousRows:
    """For the core: the rows behind a problem."""
    return problem._rows  # noqa: SLF001


def fits_of(problem: Problem) -> list[Fitted]:
    """For the core: the latest fits of its builder that served all test rows."""
    return list(problem._fits.get(problem.builder, ()))  # noqa: SLF001


def on_other_rows(problem: Problem, rows: AnonymousRows) -> Problem:
    """For the core: the problem with other values in its rows, and with no notes or fits."""
    return attrs.evolve(problem, bag=rows, notes={}, fits=_Fits())


def _options_for(calibrator: Calibrator, task: Task) -> dict[str, Any]:
    """The options that were set for a calibrator on the whole test, or on the builder that it is about to run."""
    settings = task.settings.calibrator, settings_of(task.builder).calibrator
    named = [name_and_options(each, "calibrator") for each in settings if each is not None]
    return {key: value for name, options in named if name == calibrator.name for key, value in options.items()}
