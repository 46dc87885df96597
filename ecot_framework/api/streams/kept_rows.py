"""The few rows of a stream that a monitor keeps, to learn from and to give reasons."""

import math

import numpy as np

from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows, is_sparse, stack, take

_MOST_ROWS, _FEWEST_ROWS = 3000, 100
_MOST_CELLS = 2**24
# Single rows are joined to the others only once so many have come.
_MOST_LOOSE = 256


class KeptRows:
    """Rows by their positions in the stream.

    Attributes:
        size: How many of the latest rows are kept, which is fewer if they are as wide as images.
        positions: Those of the rows, in rising order, once `join` has been called.
    """

    def __init__(self, nulls: Rows) -> None:
        width = 1 if is_sparse(nulls) else math.prod(nulls.shape[1:])
        self.size = int(np.clip(_MOST_CELLS // max(width, 1), _FEWEST_ROWS, _MOST_ROWS))
        self.positions, self._rows = NO_ROWS, take(nulls, NO_ROWS)
        self._loose: list[tuple[int, Rows]] = []
        self._n_since_a_drop = 0

    def add(self, first: int, rows: Rows) -> bool:
        """Keep the rows from the position `first` on, and return whether it is time to drop some."""
        self._loose.append((first, rows))
        self._n_since_a_drop += rows.shape[0]
        return len(self._loose) >= _MOST_LOOSE or self._n_since_a_drop >= self.size

    def join(self) -> None:
        """Bring `positions` up to date."""
        if self._loose:
            new = [np.arange(first, first + rows.shape[0]) for first, rows in self._loose]
            self._rows = stack(self._rows, *(rows for _, rows in self._loose))
            self.positions, self._loose = np.concatenate([self.positions, *new]), []

    def drop(self, before: int, *spared: Array) -> None:
        """Drop the rows `before` a position, but for the latest `size` in each of some masks of `positions`."""
        is_kept, self._n_since_a_drop = self.positions >= before, 0
        for mask in spared:
            is_kept[np.flatnonzero(mask)[-self.size :]] = True
        self.positions, self._rows = self.positions[is_kept], take(self._rows, np.flatnonzero(is_kept))

    def has(self, positions: Array) -> Array:
        """For each position, whether its row is kept."""
        self.join()
        return np.isin(positions, self.positions)

    def at(self, positions: Array) -> Rows:
        """A copy of the rows at some positions, all of which must be kept."""
        if not self.has(positions).all():
            raise LookupError("A row that the monitor needs is no longer kept.")
        return take(self._rows, np.searchsorted(self.positions, positions))
