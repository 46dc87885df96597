"""What a calibrator works on. Unlike a builder, it knows which rows calibrate and which are tested."""

from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework import sharing
from ecot_framework.arrays import Array, Rows
from ecot_framework.builders import Builder
from ecot_framework.compute import setting
from ecot_framework.data.anonymous import Bag, Stream, train_size
from ecot_framework.errors import PluginError
from ecot_framework.fitting import Fitted, blamed
from ecot_framework.planner import Task, choose_calibrator, choose_tester
from ecot_framework.records import Calibrator
from ecot_framework.scores.evidence import Shares, weigh
from ecot_framework.scores.measures import Scores, Weights
from ecot_framework.views import Layout, View


@attrs.frozen(eq=False)
class Problem:
    """A task with its rows. A row is known by its position, which says nothing about where it came from.

    Attributes:
        task: The sizes, the level and the builder.
        calibration: The positions of the calibration rows, in the order given.
        test: The positions of the test rows, rising.
    """

    task: Task
    calibration: Array
    test: Array
    _bag: Bag
    _weights: Array | None = None
    notes: dict[str, Any] = attrs.field(factory=dict)

    @classmethod
    def within(cls, view: View, builder: Builder, alpha: Fraction) -> "Problem":
        """The unweighted problem that a "set" or "none" view shows, for a builder that runs whole tests."""
        bag, calibration = view._bag, view._positions("calibration")
        test = np.sort(np.append(view._positions("point"), view._positions("others")))
        n_non_null = int(bag.labels.sum())
        task = Task(
            builder=builder,
            n_null=len(bag.labels) - n_non_null - bag.n_test,
            n_non_null=n_non_null,
            n_test=len(test),
            alpha=alpha,
            train=view.train_share,
        )
        return cls(task, calibration, test, bag)

    @property
    def builder(self) -> Builder:
        """The builder to calibrate."""
        return self.task.builder

    @property
    def weights(self) -> Weights | None:
        """The weights of the calibration and test rows, if there are any."""
        return None if self._weights is None else Weights(self._weights[self.calibration], self._weights[self.test])

    @property
    def non_null_weight(self) -> float:
        """The total weight of the known non-nulls that do not calibrate."""
        return float(self._bag.n_known if self._weights is None else self._weights[: self._bag.n_known].sum())

    def rows(self, positions: Array) -> Rows:
        """The rows at some positions, read-only."""
        return self._bag.rows(np.asarray(positions), self.builder.wants_frames)

    def of(self, builder: Builder) -> "Problem":
        """The same rows, with another builder."""
        return attrs.evolve(self, task=self.task.of(builder))

    def fit(self, point: int | None = None, calibration: Array | None = None) -> Fitted:
        """Call the builder once, on the view that it declares.

        With no arguments, on the pooled rows. Otherwise `point` takes the place of j, `calibration` (by default the
        true one, without `point`) that of C, and the remaining rows are the other test rows.
        """
        bag = self._bag
        start = bag.n_known + train_size(max(self.task.train, self.builder.train), bag.n_labelled)
        known, train, rest = np.split(np.arange(len(bag.labels)), [bag.n_known, start])
        if point is None:
            return View("joint", bag, Layout(known, train, rest), self.notes).fit(self.builder)
        inside = self.calibration[self.calibration != point] if calibration is None else np.asarray(calibration)
        placed = np.zeros(len(bag.labels), bool)
        placed[inside] = placed[point] = True
        layout = Layout(known, train, inside, np.array([point]), rest[~placed[start:]])
        with setting(sharing.store, None):
            return View("none", bag, layout, {}).fit(self.builder)

    def scores(self, calibrator: Calibrator | None = None) -> Scores:
        """The builder's scores, from the cheapest valid calibrator unless one is given."""
        calibrator = calibrator or choose_calibrator(self.task)[0]
        with blamed(f"The calibrator {calibrator.name}"):
            scores = calibrator.run(self)
        if not hasattr(scores, "answer"):
            raise PluginError(f"The calibrator {calibrator.name} must return SharedScores, RowScores or other Scores.")
        return scores

    def rejections(self) -> Array:
        """The mask of the test rows that the builder's own plan rejects, with the default pruning.

        Its random number is not the one that will prune the whole test, which must be independent of any selection.
        """
        calibrator = choose_calibrator(self.task)[0]
        tester = choose_tester(self.task, calibrator)[0]
        conditional = tester.needs == "conditional"
        evidence, _ = weigh(self.scores(calibrator), self.task.alpha, Shares(), self.weights, conditional=conditional)
        return tester.run(evidence, Stream.PRUNING.of(self._bag.seed), "homogeneous")
