"""The reasons for the rows of one result, which are worked out when they are first asked for."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any
from warnings import catch_warnings

import attrs
import numpy as np

from ecot_framework.calibration.problem import rows_of
from ecot_framework.data.encoded import Data, source_of
from ecot_framework.data.schema.containers import sizes_of, split_into_sides
from ecot_framework.data.schema.encoding import Encoder
from ecot_framework.data.schema.ngrams import USE_OF_A_LOG
from ecot_framework.data.schema.objects import are_objects
from ecot_framework.data.schema.text import are_texts
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack
from ecot_framework.numerics.deferred import pd
from ecot_framework.reasons.columns import ColumnChanges, NullSample
from ecot_framework.reasons.known_nulls import KnownNulls
from ecot_framework.reasons.reason import Reason
from ecot_framework.reasons.search import weights_of_parts
from ecot_framework.reasons.tested import Run, TestedScore
from ecot_framework.reasons.words import EntryChanges, WordChanges

# The rows are compared with a sample of the nulls, of at most so many rows and cells.
_MOST_NULLS = 1000
_MOST_CELLS = 2**20
_FEWEST_NULLS = 50
_ROWS_AT_ONCE = 500

# For each row and each of its parts: its weight, and the function that describes it.
_Weighed = dict[int, dict[Hashable, tuple[float, Callable[[], Reason]]]]


def _as_it_is(rows: Rows) -> Rows:
    return rows


def _source_of(labels: Sequence[str], names: Sequence[Any]) -> Array:
    """For each encoded column, the number of the user's column that it was made from."""
    places = {str(name): place for place, name in enumerate(names)}
    return np.array([places[source_of(label, places)] for label in labels], np.intp)


def _cell(rows: Rows, row: int, column: int) -> Any:
    return rows.iat[row, column] if is_frame(rows) else rows[row].flat[column]


@attrs.frozen(eq=False)
class _Comparison:
    """Some test rows, by their places, and the nulls that they are compared with, by theirs.

    Those nulls may be a sample, so what a reason says of the nulls comes from the `known` ones.
    """

    data: Data
    rows: Array
    nulls: Array
    known: KnownNulls

    def weighed(self, score: TestedScore, top: int) -> _Weighed:
        nulls, rows = self.data.as_passed(self.nulls), self.data.as_passed(sum(self.data.sizes[:2]) + self.rows)
        if are_texts(rows) and not are_objects(rows):
            return self._by_a_lone_text("text", nulls, rows, score, top)
        if is_frame(rows) and (self.data.is_free_text or self._is_one_embedded_text(rows)):
            return self._by_a_lone_text(next(iter(rows)), nulls.iloc[:, 0], rows.iloc[:, 0], score, top)
        if are_objects(rows):
            raise InputError("These rows are objects, which have no columns to name. Test their features in a table.")
        if is_sparse(rows):
            return self._by_entries(nulls, rows, score, top)
        weighed = self._by_columns(nulls, rows, score, top)
        for column, name in enumerate(rows.columns if self.data.free_texts else ()):
            if str(name) in self.data.free_texts:
                self._with_words(weighed, column, nulls, rows, score, top)
        return weighed

    def _is_one_embedded_text(self, rows: Rows) -> bool:
        return self.data.unembedded is not None and rows.shape[1] == 1 and isinstance(rows.iat[0, 0], str)

    def _encoder_for(self, score: TestedScore) -> Callable[[Rows], Rows]:
        return _as_it_is if score.takes_tables or self.data.encode is None else self.data.encode

    def _by_a_lone_text(self, column: Any, nulls: Any, texts: Any, score: TestedScore, top: int) -> _Weighed:
        encode, passed = self._encoder_for(score), self.data.as_passed(self.nulls[:1])
        wants_a_frame = is_frame(passed) and (score.takes_tables or self.data.unembedded is not None)

        def encoded(rows: Array, new_texts: Array) -> Rows:
            return encode(pd.DataFrame({column: new_texts}) if wants_a_frame else new_texts)

        return self._by_words(column, (nulls, texts), encoded, score, top)

    def _with_words(
        self, weighed: _Weighed, column: int, nulls: Rows, rows: Rows, score: TestedScore, top: int
    ) -> None:
        """Share the weight of a table's column of free text among its words. A row's other columns stay as they are."""
        name, place_of = list(rows)[column], {row: place for place, row in enumerate(self.rows.tolist())}
        is_of_the_text = _source_of(self.data.labels, rows.columns) == column

        def encoded(some_rows: Array, new_texts: Array) -> Rows:
            if score.takes_tables:
                table = rows.iloc[[place_of[row] for row in some_rows.tolist()]].copy()
                table[name] = new_texts
                return table
            numbers = self.data.test[some_rows]
            numbers[:, is_of_the_text] = self.data.free_texts[str(name)](new_texts)
            return numbers

        named = np.array([row for row in weighed if column in weighed[row]], np.intp)
        if not len(named):
            return
        by_words = self._by_words(name, (nulls[name], rows[name]), encoded, attrs.evolve(score, rows=named), top)
        for row, words in by_words.items():
            if total := sum(weight for weight, _ in words.values()):
                whole, _ = weighed[row].pop(column)
                weighed[row] |= {(column, word): (whole * own / total, say) for word, (own, say) in words.items()}

    def _by_words(
        self, column: Any, sides: tuple[Any, Any], encoded: Callable[[Array, Array], Rows], score: TestedScore, top: int
    ) -> _Weighed:
        """`sides` are the texts of the nulls and of the rows. See `WordChanges` for `encoded`."""
        nulls, texts = ([text if isinstance(text, str) else "" for text in side] for side in sides)
        is_a_log = not score.takes_tables and self.data.uses.get(str(column)) == USE_OF_A_LOG
        changes = WordChanges(nulls, dict(zip(self.rows.tolist(), texts, strict=True)), encoded, is_a_log=is_a_log)

        return {
            row: {
                (word := changes.words[row][part]): (weight, partial(self.known.word, column, word))
                for part, weight in weights.items()
            }
            for row, weights in weights_of_parts(score, changes, top).items()
        }

    def _by_entries(self, nulls: Rows, rows: Rows, score: TestedScore, top: int) -> _Weighed:
        by_place = dict(zip(self.rows.tolist(), rows, strict=True))

        def described(row: int, column: int) -> Reason:
            return self.known.column(column).reason(by_place[row][0, column], np.nan)

        found = weights_of_parts(score, EntryChanges(nulls, by_place, self._encoder_for(score)), top)
        return {
            row: {part: (weight, partial(described, row, part)) for part, weight in found[row].items()} for row in found
        }

    def _numbers(self, table: Rows) -> tuple[Array, Array]:
        """The nulls and the rows as numbers, and the user's column that each column of those comes from."""
        if self.data.unembedded is None:
            numbers = np.vstack([self.data.null[self.nulls], self.data.test[self.rows]])
            return numbers, _source_of(self.data.labels, table.columns) if is_frame(table) else np.arange(
                numbers.shape[1]
            )
        if not is_frame(table):
            return table.reshape(len(table), -1).astype(float), np.arange(table[0].size)
        encoder = Encoder.fit(table, reads_free_text=False)
        if not encoder.labels:
            return np.zeros((len(table), 1)), np.zeros(1, np.intp)
        return encoder.transform(table), _source_of(encoder.labels, table.columns)

    def _by_columns(self, nulls: Rows, rows: Rows, score: TestedScore, top: int) -> _Weighed:
        table, n_nulls = stack(nulls, rows), len(self.nulls)
        numbers, column_of = self._numbers(table)
        sample = NullSample(numbers[:n_nulls].astype(float), column_of)
        by_place = dict(zip(self.rows.tolist(), numbers[n_nulls:].astype(float), strict=True))
        suggested = np.full((len(by_place), numbers.shape[1]), np.nan)
        if score.suggests and self.data.unembedded is None:
            suggested = score.suggests(numbers[n_nulls:])
        if score.takes_tables or self.data.unembedded is not None:
            every_column = np.arange(table.shape[1] if is_frame(table) else table[0].size)
            changes = ColumnChanges(sample, by_place, table, every_column, self._encoder_for(score))
        else:
            changes = ColumnChanges(sample, by_place, numbers, column_of, _as_it_is, suggested)
        in_table = {row: n_nulls + place for place, row in enumerate(by_place)}

        def described(row: int, column: int) -> Reason:
            similar = changes.donors(row, [np.array([column])], 1).item()
            own, of_similar = (_cell(table, place, column) for place in (in_table[row], similar))
            return self.known.column(column).reason(own, of_similar, suggestion(row, column))

        def suggestion(row: int, column: int) -> Any:
            """For a number or a time, that in the encoding. For a category, the cell of a null that is encoded so."""
            is_its = column_of == column
            encoded = suggested[in_table[row] - n_nulls, is_its]
            if not len(encoded) or np.isnan(encoded[0]):
                return None
            if self.known.column(column).is_a_quantity:
                return encoded[0]
            alike = np.flatnonzero((self.data.null[:, is_its] == encoded).all(axis=1))
            return _cell(self.data.as_passed(alike[:1]), 0, column) if len(alike) else None

        found = weights_of_parts(score, changes, top)
        return {
            row: {part: (weight, partial(described, row, part)) for part, weight in found[row].items()} for row in found
        }


def _comparisons(data: Data, rows: Array, known: dict[int, KnownNulls]) -> Iterator[_Comparison]:
    """With groups, a row is compared with the nulls of its own. `known` keeps the nulls of each group that is met."""
    n_null, groups = data.sizes[0], data.side.groups
    of_nulls = np.zeros(n_null) if groups is None else groups[:n_null]
    of_rows = np.zeros(len(rows)) if groups is None else groups[sum(data.sizes[:2]) + rows]
    most = (
        _MOST_NULLS
        if is_sparse(data.null)
        else np.clip(_MOST_CELLS // max(1, data.null.shape[1]), _FEWEST_NULLS, _MOST_NULLS)
    )
    for group in np.unique(of_rows):
        nulls = np.flatnonzero(of_nulls == group) if group in of_nulls else np.arange(n_null)
        of_its_group = known.setdefault(int(group), KnownNulls(data, nulls))
        if len(nulls) > most:
            nulls = np.sort(np.random.default_rng(0).choice(nulls, most, replace=False))
        members = rows[of_rows == group]
        for start in range(0, len(members), _ROWS_AT_ONCE):
            yield _Comparison(data, members[start : start + _ROWS_AT_ONCE], nulls, of_its_group)


def reasons_by(
    scores: Iterable[TestedScore], data: Data, rows: Array, top: int, known: dict[int, KnownNulls]
) -> dict[int, list[Reason]]:
    """Up to `top` reasons for each of some test rows, by their scores. See `_comparisons` for `known`."""
    shares: dict[int, dict[Hashable, float]] = {row: defaultdict(float) for row in rows.tolist()}
    describers: dict[tuple[int, Hashable], Callable[[], Reason]] = {}
    for score in scores:
        for comparison in _comparisons(data, score.rows, known):
            for row, parts in comparison.weighed(attrs.evolve(score, rows=comparison.rows), top).items():
                # Where several fits have scored a row, each has the same say, whatever the scale of its scores.
                total = sum(weight for weight, _ in parts.values())
                for part, (weight, describe) in parts.items():
                    shares[row][part] += weight / total
                    describers[row, part] = describe
    reasons = {}
    for row, by_part in shares.items():
        strongest, total = sorted(by_part, key=by_part.__getitem__, reverse=True)[:top], sum(by_part.values())
        reasons[row] = [attrs.evolve(describers[row, part](), weight=by_part[part] / total) for part in strongest]
    return reasons


@attrs.define(eq=False)
class Explainer:
    """Holds a result's rows and fitted scores. A pickle keeps neither, but only the reasons that have been worked out.

    Attributes:
        runs: The runs of a score that the result comes from. A procedure has several.
        data: The rows of the test.
        all_nulls: If the test had only those nulls that calibrate an estimator, a function that reads all of them.
    """

    runs: tuple[Run, ...] = ()
    data: Data | None = None
    # For each row: how many reasons were looked for, and those that were found.
    _known: dict[int, tuple[int, list[Reason]]] = attrs.field(factory=dict)
    all_nulls: Callable[[], Data] | None = None

    @classmethod
    def of_all(cls, explainers: Sequence["Explainer"]) -> "Explainer | None":
        """That of a procedure, from those of its runs."""
        return cls(tuple(run for each in explainers for run in each.runs), explainers[0].data) if explainers else None

    def __reduce__(self) -> Any:
        return Explainer, ((), None, self._known)

    def __deepcopy__(self, memo: Any) -> "Explainer":
        return self

    def reasons(self, rows: Array, top: int) -> list[list[Reason]]:
        """For each of some test rows, by their places, up to `top` reasons from the strongest."""
        is_known = [row in self._known and self._known[row][0] >= top for row in rows.tolist()]
        if not all(is_known):
            self._work_out(rows[~np.array(is_known)], top)
        return [self._known[row][1][:top] for row in rows.tolist()]

    def _work_out(self, rows: Array, top: int) -> None:
        if self.data is None:
            raise InputError(
                "A pickled result keeps neither the rows nor the fitted score, so it has only the reasons that were "
                "asked for before it was pickled. Call reasons() first, or run the test again."
            )
        known = {}
        if self.all_nulls:
            with catch_warnings(action="ignore"):  # They were given when the estimator was fitted.
                nulls = self.all_nulls()
            known[0] = KnownNulls(nulls, np.arange(nulls.sizes[0]))
        scores = (score for run in self.runs for score in run.scores(self.data, rows))
        for row, reasons in reasons_by(scores, self.data, rows, top, known).items():
            self._known[row] = top, reasons

    def as_tested(self, data: Data) -> Data:
        """The rows with the numbers that were tested. The caller's own arrays may have been changed since."""
        if not self.runs or data.clusters:
            return data
        source = self.runs[0].source
        in_order = rows_of(source.problem).matrix[np.argsort(source.origin)]
        sides = split_into_sides(in_order, sizes_of(data.parts))
        return attrs.evolve(data, null=sides["null"], non_null=sides["non-null"], test=sides["test"])

    def most_remote(self, rows: Array) -> int:
        """Of some test rows, such as those of a cluster, the one that lies furthest from the nulls' mean."""
        known = [row for row in rows.tolist() if row in self._known]
        if self.data is None or is_sparse(self.data.test):
            return int((known or rows)[0])
        sample = NullSample(self.data.null[:_MOST_NULLS].astype(float), np.arange(self.data.null.shape[1]))
        return int(rows[np.square(sample.standardised(self.data.test[rows])).sum(axis=1).argmax()])

    def as_passed(self, row: int) -> Any:
        """A test row's text or image, if it is one and the rows are at hand. Otherwise None."""
        if self.data is None:
            return None
        passed = self.data.as_passed(np.array([sum(self.data.sizes[:2]) + row]))
        if is_frame(passed):
            return passed.iat[0, 0] if self.data.is_free_text else None
        return passed[0] if passed.ndim > 2 or (are_texts(passed) and not are_objects(passed)) else None
