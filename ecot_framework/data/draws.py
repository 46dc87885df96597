"""Labelled data sets, and the draws of nulls, non-nulls and test rows that the harness takes from them."""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from ecot_framework.data.side_data.labels import number_every_row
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
        clusters: The rows' clusters, under the same keys. Error rates and power are then over clusters.
        side: For each name of side data, its values under some of those keys.
        response: The responses of the nulls and then the non-nulls. With them, the harness runs `conformal_select`.
        above: The threshold for the responses.
        region: In place of a threshold, the function that says which responses are wanted.
        auxiliary: Auxiliary rows, by name.
        outcome: The test rows' true responses. Only an error rate or a metric with a parameter `outcome` gets them.
        loss: The function from responses to losses, for a method whose error rate reads the outcome.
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
    clusters: Mapping[str, Array] | None = None
    side: Mapping[str, Mapping[str, Array]] | None = None
    region: Callable[[Array], Array] | None = None
    auxiliary: Mapping[str, Rows] | None = None
    outcome: Array | None = None
    loss: Callable[[Array], Array] | None = None

    @classmethod
    def from_response(
        cls,
        rows: Rows,
        response: Array,
        above: float | Callable[[Array], Array],
        rng: np.random.Generator,
        *counts: int,
        side: Mapping[str, Array] | None = None,
        loss: Callable[[Array], Array] | None = None,
    ) -> "Draw":
        """Draw as many labelled rows as the first two counts add up to, and as many test rows as the last two.

        Both are random samples, so how many of each are non-null is left to chance.

        Args:
            rows: All rows of the data set.
            response: Each row's response.
            above: A row is non-null if its response is above this. It may also be a `region`, as in `conformal_select`.
            rng: The source of randomness.
            counts: The four counts that a `Dataset` is asked for.
            side: For each name of side data, a value for each row.
            loss: As in `conformal_select`. Power is still the share of the non-null rows that are reported.
        """
        n_labelled, n_test = sum(counts[:2]), sum(counts[2:])
        if n_labelled + n_test > len(response):
            raise InputError(
                f"A draw needs {n_labelled:,} labelled and {n_test:,} test rows, and the data have {len(response):,}. "
                "Lower the sizes: null, non_null and test."
            )
        drawn = rng.choice(len(response), n_labelled + n_test, replace=False)
        labelled, test = drawn[:n_labelled], drawn[n_labelled:]
        is_non_null = np.asarray(above(response)) > 0 if callable(above) else response > above
        null, non_null = labelled[~is_non_null[labelled]], labelled[is_non_null[labelled]]
        return attrs.evolve(
            cls._of({"null": null, "non_null": non_null, "test": test}, rows, is_non_null, side),
            response=response[np.append(null, non_null)],
            above=None if callable(above) else above,
            region=above if callable(above) else None,
            outcome=response[test],
            loss=loss,
        )

    @classmethod
    def _of(
        cls, drawn: Mapping[str, Array], rows: Rows, is_non_null: Array, side: Mapping[str, Array] | None
    ) -> "Draw":
        """The draw of the rows at some positions on each side."""
        side_by_name = {name: _by_side(values, drawn) for name, values in (side or {}).items()}
        parts = {key: take(rows, positions) for key, positions in drawn.items()}
        return cls(**parts, truth=is_non_null[drawn["test"]], side=side_by_name or None)

    @classmethod
    def from_labelled(
        cls,
        rows: Rows,
        is_non_null: Array,
        rng: np.random.Generator,
        *counts: int,
        side: Mapping[str, Array] | None = None,
        clusters: Array | None = None,
    ) -> "Draw":
        """Draw from labelled rows, without replacement.

        Args:
            rows: All rows of the data set.
            is_non_null: True for each non-null row.
            rng: The source of randomness.
            counts: The numbers of known nulls, known non-nulls, null test rows and non-null test rows.
            side: For each name of side data, a value for each row.
            clusters: Each row's cluster. Whole clusters are then drawn, and `counts` are numbers of clusters. A cluster
                is non-null if any of its rows is.
        """
        if clusters is None:
            return cls._of(_draw_sides(is_non_null, counts, rng, ""), rows, is_non_null, side)
        cluster_of_row, _ = number_every_row({"data set's": clusters}, {"data set's": len(is_non_null)}, "cluster")
        has_a_non_null = np.bincount(cluster_of_row, is_non_null) > 0
        drawn_clusters = _draw_sides(has_a_non_null, counts, rng, " as whole clusters")
        drawn = {key: np.flatnonzero(np.isin(cluster_of_row, chosen)) for key, chosen in drawn_clusters.items()}
        return attrs.evolve(cls._of(drawn, rows, is_non_null, side), clusters=_by_side(cluster_of_row, drawn))


def _by_side(values: Array, drawn: Mapping[str, Array]) -> dict[str, Array]:
    return {key: np.asarray(values)[positions] for key, positions in drawn.items()}


def _draw_sides(is_non_null: Array, counts: Sequence[int], rng: np.random.Generator, how: str) -> dict[str, Array]:
    """The positions that are drawn for each side. `how` ends the name of a class in a message."""
    n_null, n_non_null, n_test_null, n_test_non_null = counts
    null, test_null = _draw_class(is_non_null == 0, f"nulls{how}", n_null, n_test_null, rng)
    non_null, test_non_null = _draw_class(is_non_null == 1, f"non-nulls{how}", n_non_null, n_test_non_null, rng)
    return {"null": null, "non_null": non_null, "test": rng.permutation(np.append(test_null, test_non_null))}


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
