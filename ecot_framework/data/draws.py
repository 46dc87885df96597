"""Labelled data sets, and the draws of nulls, non-nulls and test rows that the harness takes from them."""

from collections.abc import Callable, Mapping

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, Rows, ScoreFunction, take


@attrs.frozen(eq=False, kw_only=True)
class Draw:
    """One replicate's rows.

    Attributes:
        null: The rows that are known to be null.
        non_null: The rows that are known to be non-null.
        test: The rows to test.
        truth: True for each non-null test row.
        likelihood_ratio: In a simulation, the function that gives the density ratio of non-nulls to nulls.
        weights: In a simulation of covariate shift, the function that gives the density ratio of test to labelled rows.
        groups: The rows' groups, under the keys "test", "null" and "non_null".
        response: The responses of the nulls and then the non-nulls.
        above: The threshold for the responses. With one, the harness calls `conformal_select`.
    """

    null: Rows
    non_null: Rows
    test: Rows
    truth: Array
    likelihood_ratio: ScoreFunction | None = None
    weights: ScoreFunction | None = None
    groups: Mapping[str, Array] | None = None
    response: Array | None = None
    above: float | None = None

    @classmethod
    def from_response(cls, rows: Rows, response: Array, above: float, rng: np.random.Generator, *counts: int) -> "Draw":
        """Draw as many labelled rows as the first two counts add up to, and as many test rows as the last two.

        Both are random samples, so how many of each are non-null is left to chance.

        Args:
            rows: All rows of the data set.
            response: Each row's response.
            above: A row is non-null if its response is above this.
            rng: The source of randomness.
            counts: The four counts that a `Dataset` is asked for.
        """
        n_labelled, n_test = sum(counts[:2]), sum(counts[2:])
        if n_labelled + n_test > len(response):
            raise InputError(
                f"A draw needs {n_labelled:,} labelled and {n_test:,} test rows, and the data have {len(response):,}. "
                "Lower the sizes: null, non_null and test."
            )
        drawn = rng.choice(len(response), n_labelled + n_test, replace=False)
        labelled, test = drawn[:n_labelled], drawn[n_labelled:]
        null = labelled[response[labelled] <= above]
        non_null = labelled[response[labelled] > above]
        return cls(
            null=take(rows, null),
            non_null=take(rows, non_null),
            test=take(rows, test),
            truth=response[test] > above,
            response=response[np.append(null, non_null)],
            above=above,
        )

    @classmethod
    def from_labelled(cls, rows: Rows, is_non_null: Array, rng: np.random.Generator, *counts: int) -> "Draw":
        """Draw from labelled rows, without replacement.

        Args:
            rows: All rows of the data set.
            is_non_null: True for each non-null row.
            rng: The source of randomness.
            counts: The numbers of known nulls, known non-nulls, null test rows and non-null test rows.
        """
        n_null, n_non_null, n_test_null, n_test_non_null = counts
        null, test_null = _draw_class(is_non_null == 0, "nulls", n_null, n_test_null, rng)
        non_null, test_non_null = _draw_class(is_non_null == 1, "non-nulls", n_non_null, n_test_non_null, rng)
        test = rng.permutation(np.append(test_null, test_non_null))
        return cls(null=take(rows, null), non_null=take(rows, non_null), test=take(rows, test), truth=is_non_null[test])


def _draw_class(
    is_in_class: Array, name: str, n_known: int, n_test: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The positions of the known rows and of the test rows that are drawn from one class."""
    available = np.flatnonzero(is_in_class)
    if n_known + n_test > len(available):
        raise InputError(
            f"A draw needs {n_known:,} + {n_test:,} {name}, and the data have {len(available):,}. "
            "Lower the sizes: null, non_null, test and share."
        )
    drawn = rng.choice(available, n_known + n_test, replace=False)
    return drawn[:n_known], drawn[n_known:]


@attrs.frozen
class Dataset:
    """A source of draws.

    Attributes:
        name: What users call it.
        draw: Gives one `Draw`. It is called as `draw(rng, null, non_null, test_null, test_non_null, **options)`, with
            the numbers of rows of those four kinds.
        summary: A sentence that describes the data.
        sizes: Replaces the harness's defaults for `null`, `non_null`, `test` and `share`.
    """

    name: str
    draw: Callable[..., Draw]
    summary: str = ""
    sizes: Mapping[str, float] = attrs.field(factory=dict)
