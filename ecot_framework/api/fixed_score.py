"""Fit a fixed score, together with the schema and the encoding of its rows, for rows that come later."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from ecot_framework.api.checks import check_models
from ecot_framework.calibration.calibrating import anonymous_problem
from ecot_framework.calibration.problem import rows_of
from ecot_framework.data.auxiliary import AuxiliaryRows
from ecot_framework.data.encoded import Data, kinds_of, sources_of
from ecot_framework.data.inputs import Labelled, check_finite, read_later_rows
from ecot_framework.data.order.anonymous import AnonymousRows, EarlierRows, Stream
from ecot_framework.data.order.embedding import fitted_embedding
from ecot_framework.data.schema.encoding import Encoder
from ecot_framework.data.schema.learning import Schema
from ecot_framework.data.schema.matrices import flattened
from ecot_framework.data.schema.never_seen import NeverSeen
from ecot_framework.data.schema.ngrams import NgramAxes
from ecot_framework.data.schema.released import as_first_released
from ecot_framework.data.schema.tables import TableSchema
from ecot_framework.data.schema.uses import EMBEDDED, Use, as_words
from ecot_framework.errors import EcotError, InputError, PluginError, positions
from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows, ScoreFunction, is_frame, is_sparse, take
from ecot_framework.numerics.deferred import pd
from ecot_framework.planning.options import named_learner
from ecot_framework.planning.task import Task
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder, all_builders, option_values
from ecot_framework.scoring.fitting import fit, suggests_of
from ecot_framework.scoring.learners.classes import classes_of
from ecot_framework.scoring.learners.conventions import as_trained_on, spellings_of
from ecot_framework.scoring.learners.inspection import is_fitted
from ecot_framework.scoring.learners.seeding import seeded_copy
from ecot_framework.scoring.learners.trained import frozen_in
from ecot_framework.scoring.one_by_one import one_by_one
from ecot_framework.symmetry.layout import Layout

Encoding = Callable[[Rows], Rows]

# If a score trains on no nulls and its encoding needs some, it takes this share of them.
_SHARE_SET_ASIDE = 0.25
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

    encode: Encoding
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


def _raised_if_new(score: ScoreFunction, function: object, nulls: Rows, builder: ScoreBuilder) -> ScoreFunction:
    never_seen = NeverSeen.learn(nulls, with_constants=bool(builder.tags.get("constants")))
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


def _embedding(embed: Any, training: Rows) -> Encoding:
    embed = named_learner(embed).make() if isinstance(embed, str | dict) else embed
    return partial(_checked_embedding, fitted_embedding(embed, training, is_fitted, partial(seeded_copy, seed=0)))


def _under_its_name(name: Any, texts: Array) -> Any:
    return pd.DataFrame({name: texts})


def as_it_is(rows: Rows) -> Rows:
    """The encoding of rows that need none."""
    return rows


def _as_a_learner_reads_them(data: Data, training: Rows) -> Encoding:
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


def _encoding(schema: Schema, data: Data, training: Rows) -> tuple[Encoding, dict[str, Use], list[str]]:
    """The function from rows to a matrix, how it uses each column, and the labels of any columns that it makes."""
    if data.is_free_text:
        axes = NgramAxes.fit(training, next(iter(data.uses)))
        return axes.transform, {"text": axes.use}, ["text"] * axes.width
    if not isinstance(schema, TableSchema):
        return flattened, {}, []
    if not len(training):
        return partial(table_to_matrix, None), data.uses, []
    encoder = Encoder.fit(training)
    if not encoder.labels:
        raise InputError("No column can be used: each is empty, or text that differs in most rows. Add features.")
    return partial(table_to_matrix, encoder), schema.uses(encoder.uses), encoder.labels


def _has_an_encoding_to_learn(labelled: Labelled) -> bool:
    """Whether the rows have n-grams, categories, or missing cells that need medians."""
    if not isinstance(labelled.schema, TableSchema):
        return labelled.data.is_free_text
    types = labelled.schema.types
    return len(types.numeric) < len(types.names) or labelled.data.labels != list(map(str, types.names))


def _must_guess_a_class(builder: ScoreBuilder) -> bool:
    """With no training nulls, a trained classifier would compare the known non-nulls with each batch."""
    return any(classes_of(model) for model in frozen_in(option_values(builder))) and (
        builder.configuration.get("non_null_class") is None
    )


def reads_rows_itself(builder: ScoreBuilder, data: Data) -> bool:
    """Whether a builder's learner gets the tables, texts or images, and not our encoding of them."""
    return bool(data.tables) and any(part.wants_frames for part in all_builders(builder))


def schema_for_later_rows(labelled: Labelled, training: Array, *, is_for_a_learner: bool) -> Schema:
    """The schema that the rows with the numbers `training` give. It `is_for_a_learner` that reads tables itself."""
    if as_first_released.get():
        schema = labelled.schema.for_later_rows(labelled.raw, restores_ties=False)
    else:
        schema = labelled.schema.for_later_rows(take(labelled.raw, training))
    if is_for_a_learner and isinstance(schema, TableSchema):
        example = labelled.data.tables[0] if labelled.data.tables else schema.no_rows
        return attrs.evolve(schema, own_types=dict(example.dtypes))
    return schema


def _with_training_rows(task: Task, labelled: Labelled) -> tuple[ScoreBuilder, list[str]]:
    """The builder, with some nulls set aside if it trains on none and something must be learnt; and remarks."""
    builder: ScoreBuilder = task.builder
    if task.settings.embed is None:
        learns_an_encoding = not reads_rows_itself(builder, labelled.data) and _has_an_encoding_to_learn(labelled)
    else:
        learns_an_encoding = not task.trained_embedding
    if not builder.train and learns_an_encoding:
        why = "the encoding of the rows is learnt from them."
    elif not builder.train and task.n_non_null and _must_guess_a_class(builder):
        why = (
            "they and the non-nulls show which of the trained model's classes is non-null. To keep them, name that "
            "class with non_null_class."
        )
    else:
        return builder, list(builder.remarks)
    remark = f"A quarter of the nulls do not calibrate, since {why}"
    return builder.replace(train=_SHARE_SET_ASIDE), [*builder.remarks, remark]


@attrs.frozen(eq=False, kw_only=True)
class Fit:
    """One fit of a fixed score.

    Attributes:
        score: Gives a score to each row that the schema has read.
        suggests: The builder's `Explained.suggests`, which takes encoded rows, if it has one.
        learns: Whether the builder read `view.earlier`.
        remarks: Sentences for the plan.
    """

    score: ScoreFunction
    suggests: Callable[[Rows], Array] | None
    learns: bool
    remarks: tuple[str, ...]


@attrs.frozen(eq=False, kw_only=True)
class Fitter:
    """All that a score is fitted from. It holds no calibration row, so no fit can depend on one.

    Attributes:
        builder: The resolved builder.
        rows: The known non-nulls and the training rows, as the builder reads them.
        training_nulls: The nulls among those, as the schema has read them.
        encode: Turns rows that the schema has read into those that the builder reads.
        gives_frames: Whether those are tables, texts or images, and no matrix.
        labels: If the encoding is ours, the labels of any columns that it makes. Otherwise it is None.
        uses: How our encoding uses each column.
    """

    builder: ScoreBuilder
    rows: AnonymousRows
    training_nulls: Rows
    encode: Encoding
    gives_frames: bool
    labels: list[str] | None
    uses: dict[str, Use]

    def fit(self, earlier: Rows | None, examples: Rows | None) -> Fit:
        """Call the builder, with any `earlier` rows of a stream.

        If there are `examples`, they serve to find a way in which no row's score depends on its batch.
        """
        builder, rows = self.builder, self.rows
        encoded = (
            take(rows.frame if self.gives_frames else rows.matrix, NO_ROWS) if earlier is None else self.encode(earlier)
        )
        shown = EarlierRows(AuxiliaryRows(encoded))
        # A builder may change what it is given, and a later fit must not inherit that.
        rows = attrs.evolve(rows.without_the_pool(len(rows.labels)), earlier=shown)
        known, train = np.split(np.arange(len(rows.labels)), [rows.n_known])
        symmetries = catalogue().entries["symmetry"]
        layout = Layout(
            rows=rows,
            symmetries=symmetries,
            symmetry="joint",
            known=known,
            train=train,
            parts={"pool": NO_ROWS},
            notes={},
        )
        fitted = fit(layout, builder)
        function, remarks = fitted.output, list[str]()
        if not callable(function):
            raise PluginError(
                f'{builder.label} returned {type(function).__name__}. A "fixed" builder returns a function.'
            )
        score: ScoreFunction = _EncodeAndScore(
            self.encode, function, builder.label, builder.label_integrated, builder.takes_thresholds
        )
        if examples is not None:
            score, remark = one_by_one(score, examples, builder.label)
            remarks += filter(None, [remark])
        if self.labels is not None and not as_first_released.get():
            score = _raised_if_new(score, function, self.training_nulls, builder)
        if isinstance(score, _RaisedIfNew):
            remarks.append(
                "A row's score is raised if it has what the training nulls seldom had, such as a new category."
            )
        return Fit(score=score, suggests=suggests_of(fitted), learns=shown.were_read, remarks=tuple(remarks))


@attrs.frozen(eq=False, kw_only=True)
class FirstFit:
    """What `fit_fixed_score` makes.

    Attributes:
        fixed: The score with its reader.
        fit: The fit behind that score.
        fitter: What can fit it again.
        schema: The schema for later rows.
        calibration: The numbers of the labelled rows that calibrate the score.
        nulls: All known nulls, as that schema reads them.
    """

    fixed: FixedScore
    fit: Fit
    fitter: Fitter
    schema: Schema
    calibration: Array
    nulls: Rows


def fit_fixed_score(task: Task, labelled: Labelled, seed: int, *, is_for_a_stream: bool = True) -> FirstFit:
    """Split the labelled rows, and fit the schema, the encoding and the score to one part.

    Args:
        task: A resolved task with a fixed score.
        labelled: The labelled rows, before any embedding.
        seed: The seed of the monitor or the estimator.
        is_for_a_stream: Whether a row's score must not depend on its batch. If not, no null is scored yet.
    """
    data, embed = labelled.data, task.settings.embed
    builder, remarks = _with_training_rows(task, labelled)
    if embed is None:
        check_models(task.builder, data)
    task = attrs.evolve(task, builder=builder, n_test=0)
    source = anonymous_problem(task, data, seed)
    rows, origin = rows_of(source.problem), source.origin
    calibration = origin[source.problem.calibration]
    # With no training nulls, the known non-nulls alone would give poor medians.
    training = origin[~np.isin(origin, calibration)][: None if builder.train else 0]

    is_encoded_here = embed is None and not reads_rows_itself(builder, data)
    schema = schema_for_later_rows(labelled, training, is_for_a_learner=not is_encoded_here)
    schema.tell()
    read = partial(read_later_rows, schema)
    all_rows, sources, kinds, labels, uses = read(labelled.raw), None, None, None, data.uses
    if is_encoded_here:
        encode, uses, labels = _encoding(schema, data, take(all_rows, training))
        columns = as_words(uses)
        if labels and not as_first_released.get():
            sources, kinds = None if data.is_free_text else sources_of(labels, uses), kinds_of(labels, uses)
    elif embed is None:
        encode = _as_a_learner_reads_them(data, take(all_rows, training))
        columns = dict.fromkeys(data.uses, "passed to the learner")
    else:
        encode, columns = _embedding(embed, take(all_rows, training)), dict.fromkeys(data.uses, EMBEDDED.words)

    encoded = encode(take(all_rows, origin))
    gives_frames = not is_encoded_here and embed is None
    if gives_frames:
        rows = attrs.evolve(rows, frame=encoded)
    else:
        rows = attrs.evolve(rows, matrix=encoded, frame=None, sources=sources, column_kinds=kinds)
    fitter = Fitter(
        builder=builder,
        rows=rows.without_the_pool(len(origin) - len(calibration)),
        training_nulls=take(all_rows, training[training < task.n_null]),
        encode=encode,
        gives_frames=gives_frames,
        labels=labels,
        uses=uses,
    )
    first = fitter.fit(None, take(all_rows, Stream.GIVEN.of(seed).permutation(origin)) if is_for_a_stream else None)

    nulls = np.sort(calibration[calibration < task.n_null])
    if not len(nulls):
        raise InputError(f"{builder.label} leaves no null to calibrate on. Pass more nulls.")
    scores = first.score(take(all_rows, nulls)) if is_for_a_stream else np.zeros(0)
    remarks += first.remarks
    return FirstFit(
        fixed=FixedScore(read=read, score=first.score, calibration=scores, columns=columns, remarks=tuple(remarks)),
        fit=first,
        fitter=fitter,
        schema=schema,
        calibration=calibration,
        nulls=take(all_rows, slice(task.n_null)),
    )
