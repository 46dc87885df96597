"""Call a builder, check what it returns, and score rows with it."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.anonymous import Stream
from ecot_framework.errors import NanScores, PluginError, blamed
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compute import setting
from ecot_framework.numerics.reals import masked_rows
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.localized import Localizer
from ecot_framework.symmetry.declarations import merged
from ecot_framework.symmetry.layout import Layout
from ecot_framework.symmetry.views import View, layout_of

# The `batch` of a NanScores whose rows are positions in the anonymous order.
ANONYMOUS = -1


@attrs.frozen(eq=False, slots=False)
class Fitted:
    """A builder's score, ready to be read. A builder may return one that it got from `View.fit`."""

    builder: Builder
    output: Any
    _seen: Layout
    _around: Layout

    def scores(self, view: View, part: str = "pool") -> Array:
        """The scores of a part of `view`, which may hold rows that the fit did not see."""
        return self.at(layout_of(view).positions(part))

    def at(self, rows: Array) -> Array:
        """The scores of the rows at these positions of a `Problem`."""
        alone = len(rows) == 1 and "left_out" in self._seen.parts
        if callable(self.output) and len(rows) and (alone or rows.min() < self._start):
            return self._evaluated(self.output, rows)
        scores = self._all[rows]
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
    def _start(self) -> int:
        return self._seen.rows.n_known + len(self._seen.train)

    @functools.cached_property
    def _batch(self) -> Array:
        """Calibration and test rows are scored in one anonymous batch, so a batch-dependent score stays symmetric."""
        return np.arange(self._start, len(self._seen.rows.labels))

    @functools.cached_property
    def _features(self) -> Array:
        return self._evaluated(self.output.features, self._batch, ndim=2)

    def features(self, rows: Array) -> Array:
        """A localised score's features at these positions."""
        return self._features[rows - self._start]  # type: ignore[no-any-return]

    def localized(self, pool: Array) -> tuple[Array, str | None]:
        """A localised score by position, when C + j is `pool`, and the candidate that it chose, if any."""
        with blamed(self.builder.label):
            output = self.output.score(self.features(np.sort(pool)), self._features)
        scores, chosen = output if isinstance(output, tuple) else (output, None)
        return self._spread([(self._batch, scores)]), chosen

    @functools.cached_property
    def _all(self) -> Array:
        output, parts, symmetry = self.output, self._seen.parts, self._seen.symmetry
        if isinstance(output, Localizer):
            scores, chosen = self.localized(merged(self._around.parts, "pool", "calibration", "point"))
            if chosen is not None:
                self.notes["selected"] = chosen
            return scores
        if callable(output):
            return self._spread([(self._batch, self._evaluated(output, self._batch))])
        if set(parts) == {"pool"} and "pool" in self._seen.holds and hasattr(output, "__len__"):
            return self._spread([(parts["pool"], output)])
        if symmetry == "calibration" and isinstance(output, tuple) and len(output) == 2:
            return self._spread([(parts["pool"], output[0]), (parts["others"], output[1])])
        also = {"joint": ", or the scores of view.pool", "calibration": ", or (pool scores, others' scores)"}
        raise PluginError(
            f"{self.builder.label} returned {type(output).__name__}. "
            f'A "{symmetry}" builder returns a function from rows to scores{also.get(symmetry, "")}.'
        )

    def _spread(self, parts: list[tuple[Array, Any]]) -> Array:
        result = np.full(len(self._seen.rows.labels), np.nan)
        for rows, scores in parts:
            result[rows] = self._checked(scores, rows)
        return result

    def _evaluated(self, function: Callable[..., Any], rows: Array, ndim: int = 1) -> Array:
        source = self._seen.rows
        labels = [source.labels[rows].astype(np.int64)] if self.builder.label_integrated else []
        if self.builder.declaration.takes_thresholds:
            labels.append(source.thresholds(rows))
        try:
            with blamed(self.builder.label):
                return self._checked(function(source.at(rows, self._seen.frames), *labels), rows, ndim)
        except NanScores as error:
            if error.batch != len(rows):
                raise
            raise NanScores(error.source, rows[error.rows], ANONYMOUS) from None

    def _checked(self, output: Any, rows: Array, ndim: int = 1) -> Array:
        with blamed(f"Reading the scores of {self.builder.label} as numbers"):
            if np.iscomplexobj(output):
                raise TypeError("they are complex")
            scores = np.array(output, dtype=np.float64)
        if len(masked := masked_rows(output)) and len(scores) == len(rows):
            raise NanScores(f"{self.builder.label} masked some scores, and so", rows[masked], ANONYMOUS)
        if scores.shape in ((len(rows),), (len(rows), 1)):
            scores = scores.reshape((len(rows), 1)[:ndim])
        if scores.ndim != ndim or len(scores) != len(rows):
            raise PluginError(
                f"{self.builder.label} gave scores of shape {scores.shape} for {len(rows)} rows. "
                "Return one number for each row (of predict_proba, one column)."
            )
        if (bad := np.isnan(scores)).any():
            raise NanScores(self.builder.label, rows[bad if ndim == 1 else bad.any(axis=1)], ANONYMOUS)
        scores.flags.writeable = False
        return scores


def _left_out(around: Layout, seen: Layout, builder: Builder) -> Fitted:
    """Each row's score from a fit without it. Permuting the rows permutes these scores, as with a joint score."""
    joint = around.narrowed(builder.name, "joint", builder.train, seen.frames)
    pool = joint.parts["pool"]
    scores = np.empty(len(pool))
    with setting(reuse.store, None):
        for i in range(len(pool)):
            parts = {"pool": np.delete(pool, i), "left_out": pool[i : i + 1]}
            scores[i] = fit(attrs.evolve(joint, symmetry="jackknife", parts=parts), builder).at(parts["left_out"])[0]
    return Fitted(builder, scores, joint, around)


def fit(around: Layout, builder: Builder) -> Fitted:
    """Call a builder on its own view of these rows.

    Every call starts from the same seed, so chance cannot tell one row from another.
    """
    seen = around.narrowed(builder.name, builder.fit_once or builder.symmetry, builder.train, builder.wants_frames)
    if "left_out" in seen.parts and not len(seen.parts["left_out"]):
        return _left_out(around, seen, builder)
    with blamed(builder.label):
        output = builder(View(seen, fit), Stream.BUILDER.of(around.rows.seed))
    fitted = (
        attrs.evolve(output, around=around) if isinstance(output, Fitted) else Fitted(builder, output, seen, around)
    )
    if builder.fit_once and not isinstance(fitted.output, Localizer):
        raise PluginError(f"{builder.label} declares fit_once, so it must return a Localized, RankRatio or Summed.")
    if isinstance(fitted.output, Localizer) and builder.symmetry in ("fixed", "joint", "jackknife"):
        raise PluginError(f'{builder.label} returned a localised score: declare symmetry="calibration" and fit_once.')
    return fitted
