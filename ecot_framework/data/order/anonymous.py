"""Put the rows in an order that is a function of their content and the seed, and split off the training rows."""

import enum
import functools
import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.auxiliary import AuxiliaryRows
from ecot_framework.data.encoded import Data, kinds_of
from ecot_framework.data.order.embedding import frame_hashes
from ecot_framework.data.schema.containers import sizes_of, split_into_sides
from ecot_framework.data.side_data.clusters import means, members
from ecot_framework.data.side_data.side import GROUPS, ROW_CLUSTERS, THRESHOLDS, Kind, SideData
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack, take, unsorted
from ecot_framework.numerics.levels import as_fraction
from ecot_framework.numerics.pickling import with_defaults

Seed = int | np.random.Generator | np.random.SeedSequence | None

_BLOCK_CELLS = 2**16


class Stream(enum.IntEnum):
    """The independent uses of a test's seed."""

    HASH, TIES, SPLIT, BUILDER, PRUNING, WEIGHTS, GIVEN, RUNS = range(8)

    def of(self, seed: int, *keys: int) -> np.random.Generator:
        """A new generator for this use of `seed`. Different `keys` give independent generators."""
        return np.random.default_rng([seed, self.value, *keys])


@attrs.define(eq=False)
class EarlierRows:
    """The rows of a stream's earlier windows. A score whose builder never reads them need not be fitted again."""

    rows: AuxiliaryRows
    were_read: bool = False


@attrs.frozen(eq=False, slots=False)
class AnonymousRows:
    """Every row, with nothing that tells calibration rows from test rows.

    First come `n_known` non-nulls, then the labelled rows set aside for training, in random order. The rest is the
    pool: the calibration rows and the test rows, in the order of their hashes.

    With clusters, a position stands for a whole cluster, and the labels and the counts are those of clusters. So no
    split and no fold can part a cluster's rows. Only `matrix`, `frame` and `side` have an entry for each row.

    Attributes:
        matrix: The encoded rows, read-only.
        frame: The same rows as a table, texts or images, if the builder asked for those. Otherwise it is None.
        labels: 1 for a known non-null, and 0 for every other row.
        n_known: The number of known non-nulls that take no part in calibration.
        n_labelled: The number of labelled rows that are split into training and calibration rows.
        n_test: The number of test rows.
        seed: The seed of the test.
        digest: A hash of the pool as a set.
        side: The rows' side data, in the same order.
        starts: With clusters, the first row of each position, and then the number of rows. Otherwise it is None.
        sources: See `Data.sources`. It is None if each column of `matrix` stands by itself.
        auxiliary: The auxiliary rows by name, which have no positions.
        column_kinds: See `View.column_kinds`. It is None if all columns are numbers.
        earlier: In a monitor, the rows of earlier windows, which have no positions either.
    """

    matrix: Rows
    frame: Any
    labels: Array
    n_known: int
    n_labelled: int
    n_test: int
    seed: int
    digest: int = 0
    side: SideData = attrs.field(factory=SideData)
    starts: Array | None = None
    sources: Array | None = None
    auxiliary: Mapping[str, AuxiliaryRows] = attrs.field(factory=dict)
    column_kinds: Array | None = None
    earlier: EarlierRows | None = None

    __setstate__ = with_defaults

    def members(self, which: Array) -> Array:
        """The rows at some positions."""
        return which if self.starts is None else members(self.starts, which)

    def sizes(self, which: Array) -> Array:
        """How many rows each of some positions has."""
        return np.ones(len(which), np.intp) if self.starts is None else self.starts[which + 1] - self.starts[which]

    def by_row(self, values: Array, which: Array) -> Array:
        """A value for each of some positions, repeated for each of its rows."""
        return values if self.starts is None else np.repeat(values, self.sizes(which), axis=0)

    @functools.cached_property
    def side_by_position(self) -> SideData:
        """The side data with one entry for each position."""
        return self.side if self.starts is None else self.side.of_clusters(self.starts)

    def cluster_means(self) -> "AnonymousRows":
        """The same positions, each with one row that is the mean of its cluster's."""
        if self.starts is None:
            return self
        matrix = means(self.matrix, np.diff(self.starts))
        return attrs.evolve(self, matrix=matrix, frame=None, side=self.side_by_position, starts=None)

    def without_the_pool(self, n_kept: int) -> "AnonymousRows":
        """A copy of the first rows, which are the known non-nulls and the training rows, and of nothing else."""
        kept = np.arange(n_kept)
        frame = None if self.frame is None else take(self.frame, kept)
        side = self.side.at(kept)
        return attrs.evolve(self, matrix=self.matrix[kept], frame=frame, labels=self.labels[kept], side=side, digest=0)

    def thresholds(self, which: Array) -> Array:
        """The thresholds of the rows at some positions. Without a response, the labels 0 and 1 stand for it."""
        rows, thresholds = self.members(which), self.side.get(THRESHOLDS)
        return np.full(len(rows), 0.5) if thresholds is None else thresholds[rows]

    def at(self, which: Array, frames: bool) -> Rows:
        """The rows at the positions `which`: from `frame` if `frames` asks for that, and else read-only numbers."""
        which = self.members(which)
        if frames and self.frame is not None:
            return take(self.frame, which)
        if is_sparse(self.matrix):
            return self.matrix[which]
        # A slice needs no copy.
        rows = self.matrix[which[0] : which[-1] + 1] if _are_consecutive(which) else self.matrix[which]
        rows.flags.writeable = False
        return rows


def _are_consecutive(positions: Array) -> bool:
    if not len(positions) or positions[-1] - positions[0] != len(positions) - 1:
        return False
    return bool((positions[1:] > positions[:-1]).all())


@functools.lru_cache(maxsize=64)
def train_size(share: float, n_labelled: int) -> int:
    """How many of `n_labelled` rows are set aside for training, if that is to be this `share` of them."""
    return math.floor(as_fraction(share) * n_labelled)


def _folded_bits(values: Array) -> Array:
    """The bits of each float, with the upper half mixed into the lower, which is all zeros in a round number."""
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
    bits ^= bits >> np.uint64(32)
    return bits


def _odd_keys(rng: np.random.Generator, count: int) -> Array:
    """Random multipliers for a hash. An odd one loses no bits modulo 2^64."""
    return rng.integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)


def _row_hashes(matrix: Rows, keys: Array) -> Array:
    """For each row, the sum of its values' bits times their columns' `keys`, modulo 2^64. A zero adds nothing."""
    if is_sparse(matrix):
        running_sums = np.cumsum(_folded_bits(matrix.data) * keys[matrix.indices])
        running_sums = np.concatenate([np.zeros(1, np.uint64), running_sums])
        return np.asarray(np.diff(running_sums[matrix.indptr]))
    hashes = np.empty(len(matrix), np.uint64)
    step = max(1, _BLOCK_CELLS // max(1, len(keys)))
    for start in range(0, len(matrix), step):
        hashes[start : start + step] = _folded_bits(matrix[start : start + step]) @ keys
    return hashes


def _scrambled(hashes: Array) -> Array:
    """Mix the bits with SplitMix64's multipliers, so that the order of the hashes does not follow the values."""
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        hashes = (hashes ^ (hashes >> np.uint64(31))) * np.uint64(multiplier)
    return hashes


def row_codes(rows: Rows) -> Array:
    """A number for each row of a matrix: 0, 1, 2 and so on, with one number for all rows that are equal.

    The numbers follow the order in which the rows first appear. Rows are compared by a hash of 64 bits.

    >>> row_codes(np.array([[5.0, 1.0], [2.0, 2.0], [5.0, 1.0]])).tolist()
    [0, 1, 0]
    """
    hashes = _row_hashes(rows, _odd_keys(np.random.default_rng(0), rows.shape[1]))
    _, first_rows, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    code_of_each_hash = unsorted(np.arange(len(first_rows)), np.argsort(first_rows))
    return code_of_each_hash[inverse]


def digest_of(scores: Sequence[Array], weights: Sequence[Array] = ()) -> int:
    """A hash of a set of scores with their weights, whatever their order or side. Each side is one array."""
    hashes = np.concatenate(scores)
    hashes += 0.0  # This turns -0.0 into 0.0.
    hashes = hashes.view(np.uint64)
    if weights:
        # The scale of the weights means nothing, and in float32 it leaves no trace in their last bits.
        hashes += np.concatenate(weights, dtype=np.float32).view(np.uint32)
    hashes ^= hashes >> np.uint64(32)
    return int(hashes @ hashes)


def _ordered_by_hash(
    row_numbers: Array, hashes: Array, tie_breaks: Array, tie_rng: Callable[[], np.random.Generator]
) -> Array:
    """Some rows in the order of their hashes. Equal rows fall in a uniformly random order, whichever came first."""
    their_hashes = hashes[row_numbers]
    order = np.argsort(their_hashes)
    has_ties = (np.diff(their_hashes[order]) == 0).any()
    if has_ties:
        row_numbers = tie_rng().permutation(row_numbers)
        keys = [tie_breaks[row_numbers], hashes[row_numbers]]
        order = np.lexsort(keys) if tie_breaks.any() else np.argsort(keys[-1])
    return row_numbers[order]


def _reordered_matrix(data: Data, origin: Array) -> Rows:
    """The rows with the numbers `origin`. Each side is written straight to its places, so there is only one copy."""
    sides = data.parts
    if is_sparse(data.null):
        return stack(*sides.values())[origin]
    new_positions = split_into_sides(unsorted(np.arange(len(origin)), origin), sizes_of(sides))
    matrix = np.empty((len(origin), data.null.shape[1]), np.result_type(*sides.values()))
    for side, rows in sides.items():
        matrix[new_positions[side]] = rows
    matrix += 0.0  # This turns -0.0, which some formats keep and others do not, into 0.0.
    matrix.flags.writeable = False
    return matrix


def _content_hashes(data: Data, labels: Array, seed: int, *, frames: bool) -> Array:
    """For each row, a hash of its features, its label, its group and its threshold."""
    keys = _odd_keys(Stream.HASH.of(seed), len(data.labels) + 1)
    label_key, column_keys = keys[0], keys[1:]
    hashes = np.concatenate([_row_hashes(rows, column_keys) for rows in data.parts.values()])
    if frames and is_frame(data.frame) and any(data.uses[str(name)].is_left_out for name in data.frame):
        hashes += frame_hashes(data.frame)  # The builder sees columns that the matrices lack.
    for number, column in enumerate(map(data.side.get, (GROUPS, THRESHOLDS))):
        if column is not None:
            hashes += _folded_bits(column) * Stream.HASH.of(seed, 1, number).integers(2**64, dtype=np.uint64)
    return _scrambled(hashes + (labels + 1).astype(np.uint64) * label_key)


def _side_hashes(data: Data, seed: int) -> Array:
    """For each row, a hash of the user's side data that travel with it. Any other kind would tell the row's side.

    They only order rows that are otherwise equal, so side data that a method does not read leave its result alone.
    """
    hashes = np.zeros(sum(data.sizes), np.uint64)
    names = sorted(name for name, kind in data.side.kinds.items() if kind is Kind.TRAVELS)
    if not names:
        return hashes
    rng = Stream.HASH.of(seed, 2)
    for name in names:
        values = data.side.columns[name].values.reshape(len(hashes), -1).astype(np.float64)
        hashes += _row_hashes(values, _odd_keys(rng, values.shape[1]))
    return hashes


def _summed(hashes: Array, cluster_of_row: Array) -> Array:
    """For each cluster, a hash of its rows as a set."""
    sums = np.zeros(cluster_of_row.max() + 1, np.uint64)
    np.add.at(sums, cluster_of_row, hashes)
    return sums


def anonymise(
    data: Data, seed: int, *, train: float, label_integrated: bool, frames: bool, hides_labels: bool = False
) -> tuple[AnonymousRows, Array]:
    """Put the rows in an order that does not tell calibration rows from test rows.

    Args:
        data: The encoded rows.
        seed: The seed of the test.
        train: The share of the labelled rows to set aside for training.
        label_integrated: Whether the known non-nulls are split into training and calibration rows as the nulls are.
        frames: Whether the builder reads tables, texts or images as they are.
        hides_labels: Whether the pool must not show its labels either, in `labels` or by its order.

    Returns:
        The anonymous rows, and the origin of each position: the number of its row in `data`, or of its cluster.
    """
    n_null, n_non_null, n_test = data.unit_sizes
    first_test_row = n_null + n_non_null
    classes = np.array([0, not hides_labels, 0], np.int8)
    frames = frames and bool(data.tables)
    row_hashes = _content_hashes(data, np.repeat(classes, data.sizes), seed, frames=frames)
    row_tie_breaks = _side_hashes(data, seed)
    hashes, tie_breaks = row_hashes, row_tie_breaks
    if data.clusters:
        hashes, tie_breaks = (_summed(each, data.clusters.of_row) for each in (row_hashes, row_tie_breaks))

    # A split by hash alone would send all copies of a row to one side, and calibration rows would then differ from
    # null test rows. So the hash only fixes an order, and the split is a uniformly random one.
    # A generator takes a while to start, and a small test may need neither of these.
    tie_rng, split_rng = (functools.cache(functools.partial(use.of, seed)) for use in (Stream.TIES, Stream.SPLIT))
    n_labelled = first_test_row if label_integrated else n_null
    n_train = train_size(train, n_labelled)
    known_non_nulls = np.arange(n_labelled, first_test_row)
    if len(known_non_nulls):
        known_non_nulls = split_rng().permutation(_ordered_by_hash(known_non_nulls, hashes, tie_breaks, tie_rng))
    labelled = np.arange(n_labelled)
    if n_train:
        labelled = split_rng().permutation(_ordered_by_hash(labelled, hashes, tie_breaks, tie_rng))
    if n_train and (clusters := data.side.get(ROW_CLUSTERS)) is not None:  # Whole clusters train, in a random order.
        turns = split_rng().permutation(clusters.max() + 1)
        labelled = labelled[np.argsort(turns[clusters[labelled]], kind="stable")]
    training, calibration = labelled[:n_train], labelled[n_train:]
    pool = np.concatenate([calibration, first_test_row + np.arange(n_test)])
    origin = np.concatenate([known_non_nulls, training, _ordered_by_hash(pool, hashes, tie_breaks, tie_rng)])
    rows, starts = origin, None
    if data.clusters:
        position_of_row = unsorted(np.arange(len(origin)), origin)[data.clusters.of_row]
        rows = np.lexsort([row_tie_breaks, row_hashes, position_of_row])
        starts = np.append(0, np.cumsum(np.bincount(position_of_row)))

    labels = np.repeat(classes, data.unit_sizes)[origin]
    if hides_labels:
        labels[:n_train] = data.is_non_null[training]
    anonymous = AnonymousRows(
        matrix=_reordered_matrix(data, rows),
        frame=take(data.frame, rows) if frames else None,
        labels=labels,
        n_known=len(known_non_nulls),
        n_labelled=n_labelled,
        n_test=n_test,
        seed=seed,
        digest=int(hashes[pool].sum()),
        side=data.side.at(rows),
        starts=starts,
        sources=data.sources,
        auxiliary=data.auxiliary,
        column_kinds=kinds_of(data.labels, data.uses),
    )
    return anonymous, origin


def repeatable(rng: Seed) -> Seed:
    """The user's seed, or in place of None a new one, which a report can then show."""
    return secrets.randbits(64) if rng is None else rng


def seed_from(rng: Seed) -> int:
    """One integer, from which every random choice of a test follows."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise InputError(f"rng must be None, a seed of 0 or more, or a NumPy Generator; got {rng!r}.") from None
