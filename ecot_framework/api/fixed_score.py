"""A fixed score for rows that come later: the encoding of its rows, and what fits it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from ecot_framework.data.auxiliary import AuxiliaryRows
from ecot_framework.data.encoded import Data, kinds_of, sources_of
from ecot_framework.data.inputs import check_finite
from ecot_framework.data.order.anonymous import AnonymousRows, EarlierRows
from ecot_framework.data.order.embedding import fitted_embedding
from ecot_framework.data.schema.categories import categorical_as_in
from ecot_framework.data.schema.encoding import Encoder
from ecot_framework.data.schema.learning import Schema
from ecot_framework.data.schema.matrices import flattened
from ecot_framework.data.schema.never_seen import NeverSeen
from ecot_framework.data.schema.ngrams import NgramAxes
from ecot_framework.data.schema.released import as_first_released
from ecot_framework.data.schema.tables import TableSchema
from ecot_framework.data.schema.text import TextSchema
from ecot_framework.data.schema.uses import Use
from ecot_framework.errors import EcotError, InputError, PluginError, positions
from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows, ScoreFunction, is_frame, is_sparse, stack, take
from ecot_framework.numerics.deferred import pd
from ecot_framework.planning.options import named_learner
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder
from ecot_framework.scoring.fitting import fit, suggests_of
from ecot_framework.scoring.learners.conventions import as_trained_on, spellings_of
from ecot_framework.scoring.learners.inspection import is_fitted
from ecot_framework.scoring.learners.seeding import seeded_copy
from ecot_framework.scoring.one_by_one import one_by_one
from ecot_framework.symmetry.layout import Layout

Encode = Callable[[Rows], Rows]

# So many training nulls are scored to learn what a high score is.
_MOST_SCORED = 1500
# What nulls have with at most this chance counts as something that they never have.
_NEVER = 0.002


@attrs.frozen(eq=False, kw_only=True)
class FixedScore:
    """A score for rows that come later.

    Attributes:
        read: Reads one row or many.
        score: Gives each of those a score.
        calibration: The scores of the nulls that it has not seen, in the order in which the user gave them.
        columns: For tables, how each column is used.
        remarks: Sentences for the plan.
    """

    read: Callable[[Any], Rows]
    score: ScoreFunction
    calibration: Array
    columns: dict[str, str] = attrs.field(factory=dict)
    remarks: tuple[str, ...] = ()


@attrs.frozen(eq=False)
class _EncodeAndScore:
    """Calls the builder's function on rows that have no label, and checks what it returns."""

    encode: Encode
    function: Callable[..., Any]
    name: str
    takes_labels: bool
    takes_thresholds: bool

    def __call__(self, rows: Rows) -> Array:
        n_rows, arguments = rows.shape[0], [self.encode(rows)]
        if self.takes_labels:
            arguments.append(np.zeros(n_rows, np.int64))
        if self.takes_thresholds:
            arguments.append(np.full(n_rows, 0.5))
        try:
            output = self.function(*arguments)
            scores = np.array(output.filled(np.nan) if np.ma.isMaskedArray(output) else output, np.float64)
        except EcotError:
            raise
        except Exception as error:
            raise PluginError(f"{self.name} raised {type(error).__name__}: {error}") from error
        if scores.shape not in ((n_rows,), (n_rows, 1)):
            raise PluginError(f"{self.name} gave scores of shape {scores.shape} for {n_rows} rows. Give one for each.")
        if np.isnan(scores).any():
            raise InputError(f"{self.name} gave NaN scores at {positions(np.flatnonzero(np.isnan(scores)))}.")
        return scores.reshape(n_rows)


@attrs.frozen(eq=False)
class _RaisedIfNew:
    """A score that is at least as high as the news in a row is rare, by the `ordered` scores of training nulls."""

    score: ScoreFunction
    never_seen: NeverSeen
    ordered: Array

    def __call__(self, rows: Rows) -> Array:
        scores, chances = self.score(rows), self.never_seen.chances(rows)
        if len(new := np.flatnonzero(chances < 1)):
            n_nulls, highest = len(self.ordered), self.ordered[-1]
            as_rare = self.ordered[((1 - chances[new]) * (n_nulls - 1)).astype(int)]
            beyond_all = highest + (highest - self.ordered[n_nulls // 2])
            is_unheard_of = chances[new] <= max(_NEVER, 1 / n_nulls)
            scores[new] = np.maximum(scores[new], np.where(is_unheard_of, beyond_all, as_rare))
        return scores


@runtime_checkable
class _WithHeldOutScores(Protocol):
    """A score function may say how it would score its training nulls as new rows. Most score those lower."""

    held_out_scores: Array


def _raised_if_new(
    score: ScoreFunction, function: object, nulls: Rows, met: Rows, builder: ScoreBuilder
) -> ScoreFunction:
    never_seen = NeverSeen.learn(met, with_constants=bool(builder.tags.get("constants")))
    if never_seen is None:
        return score
    if isinstance(function, _WithHeldOutScores):
        scores = np.asarray(function.held_out_scores, np.float64)
    else:
        scores = score(take(nulls, slice(_MOST_SCORED)))
    ordered = np.sort(scores[np.isfinite(scores)])
    return _RaisedIfNew(score, never_seen, ordered) if len(ordered) else score


def _checked_embedding(embed: Callable[[Rows], Rows], rows: Rows) -> Rows:
    features = embed(rows)
    check_finite(features, "embed gave them.")
    return features.toarray() if is_sparse(features) and features.shape[1] <= 2**12 else features


def embedding(embed: Any, training: Rows) -> Encode:
    """The user's embedding, fitted to the training rows if it needs that."""
    embed = named_learner(embed).make() if isinstance(embed, str | dict) else embed
    return partial(_checked_embedding, fitted_embedding(embed, training, is_fitted, partial(seeded_copy, seed=0)))


def _under_its_name(name: Any, texts: Array) -> Any:
    return pd.DataFrame({name: texts})


def as_it_is(rows: Rows) -> Rows:
    """The encoding of rows that need none."""
    return rows


def as_a_learner_reads_them(data: Data, training: Rows) -> Encode:
    """For a learner that reads tables, texts or images itself."""
    if is_frame(training):
        return partial(as_trained_on, spellings=spellings_of(training, declared=data.tables[0]))
    if is_frame(data.tables[0]):
        return partial(_under_its_name, data.tables[0].columns[0])
    return as_it_is


def table_to_matrix(encoder: Encoder | None, table: Any) -> Array:
    """With no `encoder`, all columns are numbers and none may be missing."""
    if encoder:
        return np.ascontiguousarray(encoder.transform(table))
    matrix = np.array(table, np.float64, order="C")
    check_finite(matrix, "This method trains on no nulls, so it has no medians to fill them in with.")
    return matrix


@attrs.frozen(eq=False)
class Encoding:
    """How the rows that a schema has read become those that a builder reads.

    Attributes:
        encode: The function that does so.
        uses: How it uses each column.
        labels: If it is our own encoding, the labels of any columns that it makes. Otherwise it is None.
        gives_frames: Whether it gives tables, texts or images, and no matrix.
        is_of_texts: Whether it takes texts, and no table.
    """

    encode: Encode
    uses: dict[str, Use]
    labels: list[str] | None = None
    gives_frames: bool = False
    is_of_texts: bool = False

    def applied(self, rows: AnonymousRows, encoded: Rows) -> AnonymousRows:
        """Some rows with their `encoded` form in place of the one that they have."""
        if self.gives_frames:
            return attrs.evolve(rows, frame=encoded)
        sources = kinds = None
        if self.labels and not as_first_released.get():
            sources = None if self.is_of_texts else sources_of(self.labels, self.uses)
            kinds = kinds_of(self.labels, self.uses)
        return attrs.evolve(rows, matrix=encoded, frame=None, sources=sources, column_kinds=kinds)


def our_encoding(schema: Schema, uses: dict[str, Use], training: Rows) -> Encoding:
    """The encoding as a matrix that some rows teach. `uses` are those of a batch test of the labelled rows."""
    if isinstance(schema, TextSchema):
        axes = NgramAxes.fit(training, next(iter(uses)))
        return Encoding(axes.transform, {"text": axes.use}, ["text"] * axes.width, is_of_texts=True)
    if not isinstance(schema, TableSchema):
        return Encoding(flattened, {}, [])
    if not len(training):
        return Encoding(partial(table_to_matrix, None), uses, [])
    encoder = Encoder.fit(training)
    if not encoder.labels:
        raise InputError("No column can be used: each is empty, or text that differs in most rows. Add features.")
    return Encoding(partial(table_to_matrix, encoder), schema.uses(encoder.uses), encoder.labels)


@attrs.frozen(eq=False, kw_only=True)
class Fit:
    """One fit of a fixed score.

    Attributes:
        score: Gives a score to each row that the schema has read.
        encoding: How the builder reads those.
        suggests: The builder's `Explained.suggests`, which takes encoded rows, if it has one.
        learns: Whether the builder read `view.earlier`.
        remarks: Sentences for the plan.
    """

    score: ScoreFunction
    encoding: Encoding
    suggests: Callable[[Rows], Array] | None
    learns: bool
    remarks: tuple[str, ...]


@attrs.frozen(eq=False, kw_only=True)
class Fitter:
    """All that a score is fitted from. It holds no calibration row, so no fit can depend on one.

    Attributes:
        builder: The resolved builder.
        rows: The known non-nulls and the training rows, as the builder reads them.
        training: The same rows, as the schema has read them.
        encoding: The first encoding.
        learn_encoding: For tables and texts, the function that learns an encoding from some. A refit gives it the
            earlier rows too. Otherwise their new words and categories would set even the nulls among them apart.
    """

    builder: ScoreBuilder
    rows: AnonymousRows
    training: Rows
    encoding: Encoding
    learn_encoding: Callable[[Rows], Encoding] | None

    def joined(self, *parts: Rows) -> Rows:
        """Sets of rows as one, with types that do not depend on how the stream was cut."""
        rows = stack(*parts)
        return categorical_as_in(self.training, rows) if is_frame(rows) else rows

    def _layout(self, earlier: Rows | None) -> tuple[Layout, Encoding, EarlierRows]:
        """Each fit gets copies of the rows, since a builder may change what it is given."""
        rows, encoding = self.rows.without_the_pool(len(self.rows.labels)), self.encoding
        if earlier is not None and self.learn_encoding:
            encoding = self.learn_encoding(self.joined(self.training, earlier))
            rows = encoding.applied(rows, encoding.encode(self.training))
        encoded = rows.at(NO_ROWS, encoding.gives_frames) if earlier is None else encoding.encode(earlier)
        shown = EarlierRows(AuxiliaryRows(encoded))
        known, train = np.split(np.arange(len(rows.labels)), [rows.n_known])
        layout = Layout(
            rows=attrs.evolve(rows, earlier=shown),
            symmetries=catalogue().entries["symmetry"],
            symmetry="joint",
            known=known,
            train=train,
            parts={"pool": NO_ROWS},
            notes={},
        )
        return layout, encoding, shown

    def fit(self, earlier: Rows | None, examples: Rows | None) -> Fit | None:
        """Call the builder, with any `earlier` rows of a stream. It may then answer None, to keep its first score.

        If there are `examples`, they serve to find a way in which no row's score depends on its batch.
        """
        builder, (layout, encoding, shown) = self.builder, self._layout(earlier)
        fitted = fit(layout, builder)
        function, remarks = fitted.output, list[str]()
        if function is None and earlier is not None:
            return None
        if not callable(function):
            raise PluginError(
                f'{builder.label} returned {type(function).__name__}. A "fixed" builder returns a function.'
            )
        score: ScoreFunction = _EncodeAndScore(
            encoding.encode, function, builder.label, builder.label_integrated, builder.takes_thresholds
        )
        if examples is not None:
            # A refit's examples are rows that it was fitted to, which it may treat unlike others.
            score, remark = one_by_one(score, examples, builder.label, in_blocks=earlier is not None)
            remarks += filter(None, [remark])
        if encoding.labels is not None and not as_first_released.get():
            nulls = take(self.training, np.flatnonzero(self.rows.labels == 0))
            # What the encoding has met among the earlier rows is no news, since it has a column for that.
            met = nulls if earlier is None or encoding is self.encoding else self.joined(nulls, earlier)
            score = _raised_if_new(score, function, nulls, met, builder)
        if isinstance(score, _RaisedIfNew):
            remarks.append(
                "A row's score is raised if it has what the training nulls seldom had, such as a new category."
            )
        return Fit(
            score=score, encoding=encoding, suggests=suggests_of(fitted), learns=shown.were_read, remarks=tuple(remarks)
        )
