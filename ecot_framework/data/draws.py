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
    """

    null: Rows
    non_null: Rows
    test: Rows
    truth: Array
    likelihood_ratio: ScoreFunction | None = None
    weights: ScoreFunction | None = None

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
