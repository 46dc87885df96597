"""Labelled data sets, and the draws of nulls, non-nulls and test rows that the harness takes from them."""

from collections.abc import Callable, Mapping

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, Rows, ScoreFunction, take


@attrs.frozen(eq=False, kw_only=True)
class Draw:
    """One replicate's rows. `truth` is True for each non-null test row.

    A simulation may add the `likelihood_ratio` of non-nulls to nulls, and the `weights` of its covariate shift.
    `groups` has the keys "test", "null" and "non_null". With a threshold `above`, `response` holds the responses of
    the nulls and then the non-nulls, and the harness calls `conformal_select`.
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
        """
        n_labelled, n_test = sum(counts[:2]), sum(counts[2:])
        if n_labelled + n_test > len(response):
            raise InputError(
                f"A draw needs {n_labelled:,} labelled and {n_test:,} test rows, and the data have {len(response):,}. "
                "Lower the sizes: null, non_null and test."
            )
        labelled, test = np.split(rng.choice(len(response), n_labelled + n_test, replace=False), [n_labelled])
        null, non_null = labelled[response[labelled] <= above], labelled[response[labelled] > above]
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
        """Draw the four counts of a `Dataset` from labelled rows, without replacement."""
        sides = []
        for flag, name in enumerate(("nulls", "non-nulls")):
            known, tested = counts[flag::2]
            available = np.flatnonzero(is_non_null == flag)
            if known + tested > len(available):
                raise InputError(
                    f"A draw needs {known:,} + {tested:,} {name}, and the data have {len(available):,}. "
                    "Lower the sizes: null, non_null, test and share."
                )
            sides.append(np.split(rng.choice(available, known + tested, replace=False), [known]))
        test = rng.permutation(np.append(sides[0][1], sides[1][1]))
        null, non_null = (take(rows, side[0]) for side in sides)
        return cls(null=null, non_null=non_null, test=take(rows, test), truth=is_non_null[test])


@attrs.frozen
class Dataset:
    """A source of draws: `draw(rng, null, non_null, test_null, test_non_null, **options)`, given those four counts.

    `sizes` replaces the harness's defaults for `null`, `non_null`, `test` and `share`.
    """

    name: str
    draw: Callable[..., Draw]
    summary: str = ""
    sizes: Mapping[str, float] = attrs.field(factory=dict)
