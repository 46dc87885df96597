"""Split the labelled rows for rows that come later, and learn a schema, an encoding and a score from a part."""

from functools import partial

import attrs
import numpy as np

from ecot_framework.api.checks import check_models
from ecot_framework.api.fixed_score import (
    Encoding,
    Fit,
    Fitter,
    FixedScore,
    as_a_learner_reads_them,
    embedding,
    our_encoding,
)
from ecot_framework.calibration.calibrating import anonymous_problem
from ecot_framework.calibration.problem import rows_of
from ecot_framework.data.encoded import Data
from ecot_framework.data.inputs import Labelled, read_later_rows
from ecot_framework.data.order.anonymous import Stream
from ecot_framework.data.schema.learning import Schema
from ecot_framework.data.schema.released import as_first_released
from ecot_framework.data.schema.tables import TableSchema
from ecot_framework.data.schema.uses import EMBEDDED, as_words
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, Rows, take
from ecot_framework.planning.task import Task
from ecot_framework.scoring.builder import ScoreBuilder, all_builders, option_values
from ecot_framework.scoring.learners.classes import classes_of
from ecot_framework.scoring.learners.trained import frozen_in

# If a score trains on no nulls and its encoding needs some, it takes this share of them.
_SHARE_SET_ASIDE = 0.25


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
    all_rows, learn_encoding = read(labelled.raw), None
    if is_encoded_here:
        encoding = our_encoding(schema, data.uses, take(all_rows, training))
        columns = as_words(encoding.uses)
        if encoding.labels:
            learn_encoding = partial(our_encoding, schema, data.uses)
    elif embed is None:
        encoding = Encoding(as_a_learner_reads_them(data, take(all_rows, training)), data.uses, gives_frames=True)
        columns = dict.fromkeys(data.uses, "passed to the learner")
    else:
        encoding = Encoding(embedding(embed, take(all_rows, training)), data.uses)
        columns = dict.fromkeys(data.uses, EMBEDDED.words)

    n_shown = len(origin) - len(calibration)
    fitter = Fitter(
        builder=builder,
        rows=encoding.applied(rows, encoding.encode(take(all_rows, origin))).without_the_pool(n_shown),
        training=take(all_rows, origin[:n_shown]),
        encoding=encoding,
        learn_encoding=learn_encoding,
    )
    first = fitter.fit(None, take(all_rows, Stream.GIVEN.of(seed).permutation(origin)) if is_for_a_stream else None)
    assert first is not None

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
