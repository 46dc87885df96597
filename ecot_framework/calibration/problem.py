"""What a calibrator works on. Unlike a builder, it knows which rows calibrate and which are tested."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.evidence import NullShares, evidence_from
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.ranks import Groups, Scores, Weights
from ecot_framework.data.anonymous import AnonymousRows, Stream, train_size
from ecot_framework.errors import InputError, PluginError, blamed
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import Array, Rows
from ecot_framework.numerics.compute import setting
from ecot_framework.planning.choosing import choose_tester
from ecot_framework.planning.options import settings_of
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Calibrator
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.fitting import Fitted, fit
from ecot_framework.symmetry.declarations import Parts, Symmetry, merged
from ecot_framework.symmetry.layout import Layout
from ecot_framework.symmetry.views import View, layout_of


def _symmetries() -> Mapping[str, Symmetry]:
    return catalogue().entries["symmetry"]


@attrs.frozen(eq=False)
class Problem:
    """A task with its rows. A row is known by its position, which says nothing about where it came from.

    Attributes:
        task: The sizes, the level and the builder.
        calibration: The positions of the calibration rows, in the order given.
        test: The positions of the test rows, rising.
        notes: What the builder has reported.
    """

    task: Task
    calibration: Array
    test: Array
    _rows: AnonymousRows = attrs.field(alias="bag")
    _weights: Array | None = None
    notes: dict[str, Any] = attrs.field(factory=dict)
    # They travel with the problem, since a worker process has not registered this one's plugins.
    _symmetries: Mapping[str, Symmetry] = attrs.field(factory=_symmetries)

    @classmethod
    def within(cls, view: View, builder: Builder, alpha: Fraction) -> "Problem":
        """The unweighted problem that a "set" or "none" view shows, for a builder that runs whole tests."""
        layout = layout_of(view)
        rows, calibration = layout.rows, layout.positions("calibration")
        test = merged(layout.parts, "point", "others")
        n_non_null = int(rows.labels.sum())
        task = Task(
            builder=builder,
            n_null=len(rows.labels) - n_non_null - rows.n_test,
            n_non_null=n_non_null,
            n_test=len(test),
            alpha=alpha,
            train=view.train_share,
            largest_group=None if rows.side.groups is None else len(calibration),
            has_response=rows.side.response is not None,
        )
        return cls(task, calibration, test, rows, symmetries=layout.symmetries)

    @property
    def builder(self) -> Builder:
        """The builder to calibrate."""
        return self.task.builder

    @property
    def weights(self) -> Weights | None:
        """The weights of the calibration and test rows, if there are any."""
        return None if self._weights is None else Weights(self._weights[self.calibration], self._weights[self.test])

    @property
    def groups(self) -> Groups | None:
        """The groups of the calibration and test rows, if there are any."""
        groups = self._rows.side.groups
        return None if groups is None else Groups(groups[self.calibration], groups[self.test])

    @property
    def non_null_weight(self) -> float:
        """The total weight of the known non-nulls that do not calibrate."""
        known = self._rows.n_known
        return float(known if self._weights is None else self._weights[:known].sum())

    def rows(self, positions: Array) -> Rows:
        """The rows at some positions, read-only."""
        return self._rows.at(np.asarray(positions), self.builder.wants_frames)

    def of(self, builder: Builder) -> "Problem":
        """The same rows, with another builder."""
        return attrs.evolve(self, task=self.task.of(builder))

    def fit(self, point: int | None = None, calibration: Array | None = None) -> Fitted:
        """Call the builder once, on the view that it declares.

        With no arguments, on the pooled rows. Otherwise `point` takes the place of j, `calibration` (by default the
        true one, without `point`) that of C, and the remaining rows are the other test rows.
        """
        pool = np.arange(self._start, len(self._rows.labels))
        if point is None:
            return fit(self._layout("joint", {"pool": pool}, self.notes), self.builder)
        inside = self.calibration[self.calibration != point] if calibration is None else np.asarray(calibration)
        is_placed = np.zeros(len(self._rows.labels), bool)
        is_placed[inside] = is_placed[point] = True
        parts = {"calibration": inside, "point": np.array([point]), "others": pool[~is_placed[self._start :]]}
        with setting(reuse.store, None):
            return fit(self._layout("none", parts, {}), self.builder)

    def fit_on(self, parts: Parts, **facts: Any) -> Fitted:
        """For the calibrator of a plugin's own symmetry: call the builder on a view with these parts and `facts`.

        Each part is put in anonymous order, so the order of the positions given tells the builder nothing.
        """
        parts = {name: merged(parts, name) for name in parts}
        layout = attrs.evolve(self._layout(str(self.builder.symmetry), parts, self.notes), facts=facts)
        with setting(reuse.store, None):
            return fit(layout, self.builder)

    def scores(self, calibrator: Calibrator | None = None) -> Scores:
        """The builder's scores: from the calibrator given, or the one that it names, or else the cheapest valid one."""
        is_a_part = calibrator is None
        calibrator = calibrator or self.task.calibrator()
        with blamed(f"The calibrator {calibrator.name}"):
            scores: Scores = calibrator.run(self)
        if not hasattr(scores, "answer"):
            raise PluginError(f"The calibrator {calibrator.name} must return SharedScores, RowScores or other Scores.")
        # Positive dependence says nothing of the sizes |R_j|, unless the core works them out from one shared score.
        declares_sizes = "conditional" in calibrator.yields or calibrator.supports is not None
        if is_a_part and not declares_sizes and not isinstance(scores, SharedScores):
            raise InputError(
                f"{self.builder.label} cannot run inside another method: its calibrator {calibrator.name} neither "
                'yields "conditional" nor returns SharedScores. Run it alone, or with another calibrator.'
            )
        return scores

    def rejections(self) -> Array:
        """The mask of the test rows that the builder's own plan rejects.

        Its random number is not the one that will prune the whole test, which must be independent of any selection.
        """
        calibrator, settings = self.task.calibrator(), settings_of(self.builder)
        choice = choose_tester(self.task, calibrator.name, calibrator.yields, settings.get("tester"))
        evidence = evidence_from(
            self.scores(calibrator), self.task.alpha, NullShares(), self.weights, choice.kind, self.groups
        )
        return choice.tester.run(evidence, Stream.PRUNING.of(self._rows.seed), settings.get("pruning", "homogeneous"))

    @property
    def _start(self) -> int:
        """The position at which the training rows end and the pool begins."""
        return self._rows.n_known + train_size(max(self.task.train, self.builder.train), self._rows.n_labelled)

    def _layout(self, symmetry: str, parts: Parts, notes: dict[str, Any]) -> Layout:
        known, train = np.split(np.arange(self._start), [self._rows.n_known])
        return Layout(
            rows=self._rows,
            symmetries=self._symmetries,
            symmetry=symmetry,
            known=known,
            train=train,
            parts=parts,
            notes=notes,
        )
