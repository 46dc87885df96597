"""Call a builder, check what it returns, and score rows with it."""

import functools
from collections.abc import Callable, Sized
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.order.anonymous import Stream
from ecot_framework.data.side_data.clusters import means
from ecot_framework.data.side_data.side import THRESHOLDS, SideData
from ecot_framework.errors import NanScores, PluginError, blamed
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import Array, Rows
from ecot_framework.numerics.compute import setting
from ecot_framework.numerics.reals import masked_rows
from ecot_framework.scoring.builder import ScoreBuilder
from ecot_framework.scoring.localized import Localizer
from ecot_framework.symmetry.declarations import is_permutable, merged
from ecot_framework.symmetry.layout import CHOICE, Layout
from ecot_framework.symmetry.views import View, layout_of

# The `batch` of a NanScores whose rows are positions in the anonymous order.
ANONYMOUS = -1
# What a builder of each symmetry may return in place of a function.
_OTHER_OUTPUTS = {"joint": ", or the scores of view.pool", "calibration": ", or (pool scores, others' scores)"}


@attrs.frozen(eq=False)
class Explained:
    """What a builder may return if its output is no score function, such as the held-out scores of its pool.

    The p-values come from the output alone. The function scores auxiliary rows for a tester. `Result.reasons` asks it
    too, and without one has to run the builder again for each column.

    Attributes:
        output: What the builder would otherwise return.
        by: A score function of the models behind that output.
        suggests: Takes rows, and gives a table of their shape with the value that the rest of its row suggests for a
            cell, or NaN. The reasons then name that value.
    """

    output: Any
    by: Callable[..., Array]
    suggests: Callable[[Rows], Array] | None = None


@attrs.frozen(eq=False, slots=False)
class Fitted:
    """A builder's score, ready to be read. A builder may return one that it got from `View.fit`.

    Attributes:
        builder: The builder that was called.
        output: What it returned.
    """

    builder: ScoreBuilder
    output: Any
    # The rows as the builder saw them, and the wider view from which that one was cut.
    _seen: Layout
    _around: Layout
    _explained_by: Callable[..., Array] | None = None
    _suggests: Callable[[Rows], Array] | None = None

    def scores(self, view: View, part: str = "pool") -> Array:
        """Return the scores of the `part` of `view`, which may hold rows that the fit did not see."""
        layout = layout_of(view)
        positions = layout.positions(part)
        return layout.rows.by_row(self.at(positions), positions)

    def at(self, rows: Array) -> Array:
        """Return the scores of the rows at the positions `rows` of a `Problem`. A cluster has its rows' mean."""
        if callable(self.output) and len(rows):
            is_left_out_row = len(rows) == 1 and "left_out" in self._seen.parts
            has_training_rows = rows.min() < self._first_pooled
            if is_left_out_row or has_training_rows:
                return self._evaluated(self.output, rows)
        scores = self._scores_by_position[rows]
        if np.isnan(scores).any():
            raise PluginError(
                f"{self.builder.label} returns its pool's scores, so it cannot score rows that were held out of the "
                "pool, as purification and cross-fitting need. Make it return a score function."
            )
        return scores

    @property
    def notes(self) -> dict[str, Any]:
        """What the builder reported."""
        return self._around.notes

    @property
    def choice(self) -> str | None:
        """The name of the candidate that the builder chose, if it made a choice."""
        return self.notes.get(CHOICE)

    @property
    def _first_pooled(self) -> int:
        """The first position after the known non-nulls and the training rows."""
        return self._seen.rows.n_known + len(self._seen.train)

    @functools.cached_property
    def _batch(self) -> Array:
        """Calibration and test rows are scored in one anonymous batch, so a batch-dependent score stays symmetric."""
        return np.arange(self._first_pooled, len(self._seen.rows.labels))

    @functools.cached_property
    def _features(self) -> Array:
        return self._evaluated(self.output.features, self._batch, ndim=2)

    def features(self, rows: Array) -> Array:
        """Return a localised score's features for the rows at the positions `rows`."""
        members = self._seen.rows.members
        return np.asarray(self._features[members(rows) - members(self._batch[:1])[0]])

    def localized(self, pool: Array) -> tuple[Array, str | None]:
        """Evaluate a localised score for one test row.

        Args:
            pool: The positions of the calibration rows and of that test row.

        Returns:
            The scores by position, and the name of the candidate that the score chose, if it made a choice.
        """
        with blamed(self.builder.label):
            output = self.output.score(self.features(np.sort(pool)), self._features)
        scores, choice = output if isinstance(output, tuple) else (output, None)
        return self._by_position([(self._batch, scores)]), choice

    @functools.cached_property
    def _scores_by_position(self) -> Array:
        """A score at each position, whichever form the output has, and NaN where it gives none."""
        output, parts, symmetry = self.output, self._seen.parts, self._seen.symmetry
        if isinstance(output, Localizer):
            scores, choice = self.localized(merged(self._around.parts, "pool", "calibration", "point"))
            if choice is not None:
                self.notes[CHOICE] = choice
            return scores
        if callable(output):
            return np.append(np.full(self._first_pooled, np.nan), self._evaluated(output, self._batch))
        tests_only_the_pool = set(parts) == {"pool"} or not is_permutable(symmetry, self._seen.symmetries)
        if tests_only_the_pool and "pool" in self._seen.holds and isinstance(output, Sized):
            return self._by_position([(parts["pool"], output)])
        if symmetry == "calibration" and isinstance(output, tuple) and len(output) == 2:
            return self._by_position([(parts["pool"], output[0]), (parts["others"], output[1])])
        raise PluginError(
            f"{self.builder.label} returned {type(output).__name__}. "
            f'A "{symmetry}" builder returns a function from rows to scores{_OTHER_OUTPUTS.get(symmetry, "")}.'
        )

    def _by_position(self, positions_and_scores: list[tuple[Array, Any]]) -> Array:
        by_position = np.full(len(self._seen.rows.labels), np.nan)
        for positions, scores in positions_and_scores:
            by_position[positions] = self._checked(scores, positions)
        return by_position

    def _evaluated(self, function: Callable[..., Any], positions: Array, ndim: int = 1) -> Array:
        rows = self._seen.rows
        arguments = [rows.at(positions, self._seen.frames)]
        if self.builder.label_integrated:
            arguments.append(rows.by_row(rows.labels[positions].astype(np.int64), positions))
        if self.builder.takes_thresholds:
            arguments.append(rows.thresholds(positions))
        try:
            with blamed(self.builder.label):
                arguments += [self._seen.side(name, None, positions) for name in self.builder.takes_side]
                return self._checked(function(*arguments), positions, ndim)
        except NanScores as error:
            position_of_row = rows.by_row(positions, positions)
            if error.batch != len(position_of_row):
                raise
            raise NanScores(error.source, np.unique(position_of_row[error.rows]), ANONYMOUS) from None

    def _checked(self, output: Any, positions: Array, ndim: int = 1) -> Array:
        """The output as read-only floats: a score for each position, or with `ndim=2` features for each row."""
        rows = self._seen.rows
        position_of_row = rows.by_row(positions, positions)
        label, size = self.builder.label, len(position_of_row)
        with blamed(f"Reading the scores of {label} as numbers"):
            if np.iscomplexobj(output):
                raise TypeError("they are complex")
            scores = np.array(output, dtype=np.float64)
        masked = masked_rows(output)
        if len(masked) and len(scores) == size:
            raise NanScores(f"{label} masked some scores, and so", np.unique(position_of_row[masked]), ANONYMOUS)
        if scores.shape in ((size,), (size, 1)):
            scores = scores.reshape(size if ndim == 1 else (size, 1))
        if scores.ndim != ndim or len(scores) != size:
            raise PluginError(
                f"{label} gave scores of shape {scores.shape} for {size} rows. "
                "Return one number for each row (of predict_proba, one column)."
            )
        is_nan = np.isnan(scores) if ndim == 1 else np.isnan(scores).any(axis=1)
        if is_nan.any():
            raise NanScores(label, np.unique(position_of_row[is_nan]), ANONYMOUS)
        if ndim == 1 and rows.starts is not None:
            scores = means(scores, rows.sizes(positions))
            scores[np.isnan(scores)] = 0  # The mean of -inf and inf may be any number that ignores the cluster's side.
        scores.flags.writeable = False
        return scores


def scores_any_rows(fitted: Fitted) -> bool:
    """Whether a fit can score rows that it has not been shown."""
    return callable(fitted._explained_by or fitted.output) or isinstance(fitted.output, Localizer)


def suggests_of(fitted: Fitted) -> Callable[[Rows], Array] | None:
    """The builder's `Explained.suggests`, if it has one, with its answers checked."""
    return fitted._suggests and functools.partial(_suggestions, fitted._suggests, fitted.builder.label)


def _suggestions(suggests: Callable[[Rows], Array], label: str, rows: Rows) -> Array:
    with blamed(label):
        return np.asarray(suggests(rows), np.float64).reshape(rows.shape)


def of_other_rows(fitted: Fitted, rows: Rows, side: SideData, pool: Array) -> Array:
    """A fit's scores for unlabelled rows with these side data. A localised score is that of the positions `pool`."""
    builder, size, arguments = fitted.builder, rows.shape[0], [rows]
    if builder.label_integrated:
        arguments.append(np.zeros(size, np.int64))
    if builder.takes_thresholds:
        arguments.append(side.columns[THRESHOLDS].values if THRESHOLDS in side.columns else np.full(size, 0.5))
    arguments += [side.columns[name].read(slice(None)) for name in builder.takes_side]
    if isinstance(fitted.output, Localizer):
        features = np.asarray(fitted.output.features(*arguments), np.float64).reshape(size, -1)
        output = fitted.output.score(fitted.features(np.sort(pool)), features)
        return np.asarray(output[0] if isinstance(output, tuple) else output, np.float64)
    function = fitted._explained_by or fitted.output
    return np.asarray(function(*arguments), np.float64).reshape(size)


def _fit_without_each_row(around: Layout, seen: Layout, builder: ScoreBuilder) -> Fitted:
    """Each row's score from a fit without it. Permuting the rows permutes these scores, as with a joint score."""
    joint = around.narrowed(builder.name, "joint", builder.train, seen.frames)
    pool = joint.parts["pool"]
    scores = np.empty(len(pool))
    with setting(reuse.store, None):
        for i in range(len(pool)):
            left_out = pool[i : i + 1]
            parts = {"pool": np.delete(pool, i), "left_out": left_out}
            fitted = fit(attrs.evolve(joint, symmetry="jackknife", parts=parts), builder)
            scores[i] = fitted.at(left_out)[0]
    return Fitted(builder, scores, joint, around)


def fit(around: Layout, builder: ScoreBuilder) -> Fitted:
    """Call a builder on the view that it declares, which is cut from the wider view `around`.

    Every call starts from the same seed, so chance cannot tell one row from another.
    """
    seen = around.narrowed(builder.name, builder.fit_once or builder.symmetry, builder.train, builder.wants_frames)
    if "left_out" in seen.parts and not len(seen.parts["left_out"]):
        return _fit_without_each_row(around, seen, builder)
    with blamed(builder.label):
        output = builder(View(seen, fit), Stream.BUILDER.of(around.rows.seed))
    if isinstance(output, Fitted):
        fitted = attrs.evolve(output, around=around)
    elif isinstance(output, Explained):
        fitted = Fitted(builder, output.output, seen, around, output.by, output.suggests)
    else:
        fitted = Fitted(builder, output, seen, around)
    is_localised = isinstance(fitted.output, Localizer)
    if builder.fit_once and not is_localised:
        raise PluginError(f"{builder.label} declares fit_once, so it must return a Localized, RankRatio or Summed.")
    if is_localised and builder.symmetry in ("fixed", "joint", "jackknife"):
        raise PluginError(f'{builder.label} returned a localised score: declare symmetry="calibration" and fit_once.')
    return fitted
