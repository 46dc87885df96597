"""Put the rows in an order that is a function of their content and the seed, and split off the training rows."""

import enum
import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.embedding import frame_hashes
from ecot_framework.data.inputs import Data
from ecot_framework.data.side import SideData
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack, take, unsorted
from ecot_framework.numerics.levels import as_fraction

Seed = int | np.random.Generator | np.random.SeedSequence | None

_BLOCK_CELLS = 2**16


class Stream(enum.IntEnum):
    """The independent uses of a test's seed."""

    HASH, TIES, SPLIT, BUILDER, PRUNING, WEIGHTS, GIVEN, RUNS = range(8)

    def of(self, seed: int, *keys: int) -> np.random.Generator:
        """This use's generator, from its start."""
        return np.random.default_rng([seed, self.value, *keys])


@attrs.frozen(eq=False)
class AnonymousRows:
    """Every row, with nothing that tells calibration rows from test rows.

    First come `n_known` non-nulls, then the labelled rows set aside for training, in random order, then the pool.
    `labels` is 1 for a known non-null and 0 for everything else. `digest` is a hash of the pool as a set.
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

    def thresholds(self, which: Array) -> Array:
        """The thresholds at some positions. Without a response, the labels 0 and 1 stand for it."""
        return np.full(len(which), 0.5) if self.side.thresholds is None else self.side.thresholds[which]

    def at(self, which: Array, frames: bool) -> Rows:
        """The rows at some positions, read-only. Consecutive rows are not copied."""
        if frames and self.frame is not None:
            return take(self.frame, which)
        if is_sparse(self.matrix):
            return self.matrix[which]
        run = len(which) and which[-1] - which[0] == len(which) - 1 and (which[1:] > which[:-1]).all()
        rows = self.matrix[which[0] : which[-1] + 1] if run else self.matrix[which]
        rows.flags.writeable = False
        return rows


@functools.lru_cache(maxsize=64)
def train_size(share: float, n_labelled: int) -> int:
    """How many labelled rows a training share takes."""
    return math.floor(as_fraction(share) * n_labelled)


def _folded(values: Array) -> Array:
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
    bits ^= bits >> np.uint64(32)
    return bits


def _hashes(matrix: Rows, keys: Array) -> Array:
    if is_sparse(matrix):
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(_folded(matrix.data) * keys[matrix.indices])])
        return np.asarray(np.diff(sums[matrix.indptr]))
    result = np.empty(len(matrix), np.uint64)
    step = max(1, _BLOCK_CELLS // max(1, len(keys)))
    for start in range(0, len(matrix), step):
        result[start : start + step] = _folded(matrix[start : start + step]) @ keys
    return result


def _mixed(hashes: Array) -> Array:
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        hashes = (hashes ^ (hashes >> np.uint64(31))) * np.uint64(multiplier)
    return hashes


def row_codes(rows: Rows) -> Array:
    """A number for each row of a matrix: 0, 1, 2 and so on, with one number for all rows that are equal.

    The numbers follow the order in which the rows first appear. Rows are compared by a hash of 64 bits.

    >>> row_codes(np.array([[5.0, 1.0], [2.0, 2.0], [5.0, 1.0]])).tolist()
    [0, 1, 0]
    """
    keys = np.random.default_rng(0).integers(2**64, size=rows.shape[1], dtype=np.uint64) | np.uint64(1)
    _, first, inverse = np.unique(_hashes(rows, keys), return_index=True, return_inverse=True)
    return unsorted(np.arange(len(first)), np.argsort(first))[inverse]


def digest_of(scores: Sequence[Array], weights: Sequence[Array] = ()) -> int:
    """A hash of a set of scores with their weights, whatever their order or side. Each side is one array."""
    hashes = np.concatenate(scores)
    hashes += 0.0
    hashes = hashes.view(np.uint64)
    if weights:
        # The scale of the weights means nothing, and in float32 it leaves no trace in their last bits.
        hashes += np.concatenate(weights, dtype=np.float32).view(np.uint32)
    hashes ^= hashes >> np.uint64(32)
    return int(hashes @ hashes)


def _by_hash(rows: Array, hashes: Array, ties: np.random.Generator) -> Array:
    """`rows` in the order of their hashes. Equal rows fall in a uniformly random order, whichever came first."""
    own = hashes[rows]
    order = np.argsort(own)
    if (np.diff(own[order]) == 0).any():
        rows = ties.permutation(rows)
        order = np.argsort(hashes[rows])
    return rows[order]


def _gathered(data: Data, origin: Array) -> Rows:
    parts = list(data.parts.values())
    if is_sparse(data.null):
        return stack(*parts)[origin]
    position = unsorted(np.arange(len(origin)), origin)
    matrix = np.empty((len(origin), data.null.shape[1]), np.result_type(*parts))
    for rows, at in zip(parts, np.split(position, np.cumsum(data.sizes)[:2]), strict=True):
        matrix[at] = rows
    matrix += 0.0  # This turns -0.0, which some formats keep and others do not, into 0.0.
    matrix.flags.writeable = False
    return matrix


def anonymise(
    data: Data, seed: int, *, train: float, label_integrated: bool, frames: bool
) -> tuple[AnonymousRows, Array]:
    """The anonymous rows, and for each of them the row's number among the nulls, non-nulls and test rows as given."""
    n_null, n_non_null, n_test = data.sizes
    labels = np.repeat(np.array([0, 1, 0], np.int8), data.sizes)
    keys = Stream.HASH.of(seed).integers(2**64, size=len(data.labels) + 1, dtype=np.uint64) | np.uint64(1)
    hashes = np.concatenate([_hashes(rows, keys[1:]) for rows in data.parts.values()])
    frames = frames and bool(data.tables)
    if frames and is_frame(data.frame) and any(data.uses[str(name)].startswith("not used") for name in data.frame):
        hashes += frame_hashes(data.frame)
    # A row's group and threshold travel with it. Its response does not: only the labelled rows have one.
    for k, column in enumerate((data.side.groups, data.side.thresholds)):
        if column is not None:
            hashes += _folded(column) * Stream.HASH.of(seed, 1, k).integers(2**64, dtype=np.uint64)
    hashes = _mixed(hashes + (labels + 1).astype(np.uint64) * keys[0])

    # A split by hash alone would send all copies of a row to one side, and calibration rows would then differ from
    # null test rows. So the hash only fixes an order, and the split is a uniformly random one.
    ties, split = Stream.TIES.of(seed), Stream.SPLIT.of(seed)
    n_labelled = n_null + n_non_null if label_integrated else n_null
    n_train = train_size(train, n_labelled)
    known = split.permutation(_by_hash(np.arange(n_labelled, n_null + n_non_null), hashes, ties))
    labelled = np.arange(n_labelled)
    if n_train:
        labelled = split.permutation(_by_hash(labelled, hashes, ties))
    pool = np.concatenate([labelled[n_train:], np.arange(n_test) + n_null + n_non_null])
    origin = np.concatenate([known, labelled[:n_train], _by_hash(pool, hashes, ties)])
    frame = take(data.frame, origin) if frames else None
    digest = int(hashes[pool].sum())
    return AnonymousRows(
        _gathered(data, origin),
        frame,
        labels[origin],
        len(known),
        n_labelled,
        n_test,
        seed,
        digest,
        data.side.at(origin),
    ), origin


def seed_from(rng: Seed) -> int:
    """One integer, from which every random choice of a test follows."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise InputError(f"rng must be None, a seed of 0 or more, or a NumPy Generator; got {rng!r}.") from None
