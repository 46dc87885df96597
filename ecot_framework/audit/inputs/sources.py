"""Where the rows of a simulated test come from: a Gaussian law, an author's own rows, or a data set."""

import math
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.judging.reproduction import source
from ecot_framework.data.draws import Dataset, Draw
from ecot_framework.data.inputs import prepare
from ecot_framework.errors import InputError, counted
from ecot_framework.numerics.arrays import Array, Rows, stack
from ecot_framework.registry.plugins import catalogue

# The numbers of known nulls, known non-nulls and test rows.
Sizes = tuple[int, int, int]
# The same with the test rows counted as nulls and non-nulls.
Counts = tuple[int, int, int, int]

USUAL_SIZES = {"null": 400, "non_null": 24, "test": 100}
SMALLEST: Sizes = (3, 2, 2)


def gaussian(rng: np.random.Generator, *counts: int) -> dict[str, Array]:
    """Normal nulls, and non-nulls that are wider and far off in a direction that differs from draw to draw."""
    truth = np.repeat([False, True, False, True], counts)
    rows = rng.normal(size=(len(truth), 4))
    rows[truth] = 1.5 * rows[truth] + 3 * rng.choice([-1, 1], 4)
    null, non_null, test = np.split(rows, np.cumsum(counts[:2]))
    return {"null": null, "non_null": non_null, "test": test, "truth": truth[sum(counts[:2]) :]}


@attrs.frozen(eq=False)
class GaussianRows:
    """The rows of an audit that was given no data. The other sources differ from it only where they say so."""

    words = "Gaussian rows"

    @property
    def are_labelled(self) -> bool:
        """Whether its non-nulls are known to be non-null."""
        return True

    @property
    def own_sizes(self) -> Sizes:
        """The sizes of a test on all of its rows, or else the usual ones."""
        n_null, n_non_null, n_test = USUAL_SIZES.values()
        return n_null, n_non_null, n_test

    def as_numbers(self) -> "GaussianRows":
        """The same rows, encoded once for all draws where that can be done."""
        return self

    def counts(self, sizes: Sizes) -> Counts:
        """A quarter of the test rows are non-null."""
        n_null, n_non_null, n_test = sizes
        return n_null, n_non_null, n_test - max(1, n_test // 4), max(1, n_test // 4)

    def shortage(self, sizes: Sizes) -> str | None:
        """Why it has too few rows for these sizes, if it has."""
        return None

    def draw(self, rng: np.random.Generator, counts: Counts) -> Draw:
        """The rows of one test."""
        rows: dict[str, Any] = gaussian(rng, *counts)
        return Draw(**rows)

    @property
    def code(self) -> str:
        """Lines that define `draw(rng, *counts)`."""
        return f"{source(gaussian)}\n\ndef draw(rng, *counts):\n    return ecot.Draw(**gaussian(rng, *counts))"


@attrs.frozen(eq=False)
class AuthorsRows(GaussianRows):
    """An author's rows. Null test rows are drawn from the known nulls, so that the truth is known.

    With no known non-nulls, the author's test rows stand in for them.
    """

    rows: Rows
    is_non_null: Array
    has_non_nulls: bool
    n_test: int
    numbers: Rows

    words = "your rows"

    @classmethod
    def of(cls, data: Any) -> "AuthorsRows":
        """From (test, null) or (test, null, non_null)."""
        if not isinstance(data, tuple | list) or len(data) not in (2, 3):
            raise InputError("data must be (test, null), (test, null, non_null), a Dataset or a data set's name.")
        encoded = prepare(data[0], data[1], data[2] if len(data) == 3 else None)
        null, non_null, test = encoded.tables or encoded.parts.values()
        others = non_null if non_null.shape[0] else test
        labels = np.repeat([False, True], [null.shape[0], others.shape[0]])
        numbers = stack(encoded.null, encoded.non_null if others is non_null else encoded.test)
        return cls(stack(null, others), labels, others is non_null, test.shape[0], numbers)

    def as_numbers(self) -> "AuthorsRows":
        """See `GaussianRows`."""
        return attrs.evolve(self, rows=self.numbers)

    @property
    def are_labelled(self) -> bool:
        """See `GaussianRows`."""
        return self.has_non_nulls

    @property
    def _n_null(self) -> int:
        return int((~self.is_non_null).sum())

    @property
    def own_sizes(self) -> Sizes:
        """As many test rows as the author has, if a third of the nulls will do for them."""
        n_test = max(2, min(self.n_test or USUAL_SIZES["test"], self._n_null // 3))
        return self._n_null - n_test, int(self.is_non_null.sum()), n_test

    def counts(self, sizes: Sizes) -> Counts:
        """There are no more non-nulls than the author has."""
        n_null, n_non_null, n_test = sizes
        available = int(self.is_non_null.sum())
        tested = min(max(1, n_test // 4), math.ceil(available / 3))
        known = min(n_non_null, available - tested) if self.has_non_nulls else 0
        return n_null, known, n_test - tested, tested

    def shortage(self, sizes: Sizes) -> str | None:
        """See `GaussianRows`."""
        if sizes[0] + sizes[2] <= self._n_null:
            return None
        return (
            f"The audit needs at least {sizes[0] + sizes[2]:,} known nulls in its data, for "
            f"{counted(sizes[0], 'null')} and {counted(sizes[2], 'null test row')}. There are {self._n_null:,}."
        )

    def draw(self, rng: np.random.Generator, counts: Counts) -> Draw:
        """See `GaussianRows`."""
        return Draw.from_labelled(self.rows, self.is_non_null, rng, *counts)

    @property
    def code(self) -> str:
        """See `GaussianRows`."""
        others = "non-nulls" if self.has_non_nulls else "test rows"
        return (
            f"# Put your nulls and then your {others} into `rows`.\ndef draw(rng, *counts):\n"
            f"    return ecot.Draw.from_labelled(rows, np.arange(len(rows)) >= {self._n_null}, rng, *counts)"
        )


@attrs.frozen(eq=False)
class DrawnRows(GaussianRows):
    """A data set, whose draws bring their side data, clusters and responses. It says itself if it is too small."""

    dataset: Dataset

    words = "your data set"

    @property
    def own_sizes(self) -> Sizes:
        """See `GaussianRows`."""
        n_null, n_non_null, n_test = (int(self.dataset.sizes.get(key, size)) for key, size in USUAL_SIZES.items())
        return n_null, n_non_null, n_test

    def draw(self, rng: np.random.Generator, counts: Counts) -> Draw:
        """See `GaussianRows`."""
        return self.dataset.draw(rng, *counts)

    @property
    def code(self) -> str:
        """See `GaussianRows`."""
        return f"# Put the Dataset {self.dataset.name!r} into `dataset`.\ndraw = dataset.draw"


def with_random_labels(rng: np.random.Generator, counts: Counts) -> Counts:
    """As many rows of each class, which fall among the labelled rows and the test rows at random."""
    nulls, non_nulls, n_test = counts[0] + counts[2], counts[1] + counts[3], counts[2] + counts[3]
    tested = int(rng.hypergeometric(non_nulls, nulls, n_test))
    return nulls - (n_test - tested), non_nulls - tested, n_test - tested, tested


def rows_for(data: Any) -> GaussianRows | None:
    """The source for any value of the argument `data`."""
    if isinstance(data, str):
        data = catalogue().get("dataset", data)
    if isinstance(data, Dataset):
        return DrawnRows(data)
    return None if data is None else AuthorsRows.of(data)
