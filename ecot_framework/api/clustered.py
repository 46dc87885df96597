"""The outcome of a test of clusters, with an entry for each row."""

import functools
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.result import Result
from ecot_framework.data.side_data.side import SideData
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.report.findings import PageContent


def _of_the_clusters(name: str) -> Any:
    """A property that is the clusters' own."""
    return property(lambda self: getattr(self.of_clusters, name), doc=getattr(Result, name).__doc__)


def _by_row(name: str) -> Any:
    """A property that gives each row its cluster's value."""

    def by_row(self: Any) -> Array | None:
        values = getattr(self.of_clusters, name)
        return None if values is None else values[self.cluster_of_row]

    return property(by_row, doc=getattr(Result, name).__doc__)


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class ClusteredResult(Result):
    """A `Result` in which each row has its cluster's answer. Every count, bound and error rate is over clusters.

    Attributes:
        cluster_of_row: For each test row, the place of its cluster in `of_clusters`.
    """

    cluster_of_row: Array
    _clusters: Result

    @classmethod
    def of(cls, clusters: Result, cluster_of_row: Array, index: Any, side: SideData) -> "ClusteredResult":
        """From the result of the clusters, whose index is their labels. `index` and `side` are those of the rows."""
        shares = clusters.null_proportion
        return cls(
            clusters=clusters,
            cluster_of_row=cluster_of_row,
            index=index,
            side=side,
            explainer=clusters._explainer,  # noqa: SLF001
            provenance=clusters._provenance,  # noqa: SLF001
            outputs={name: values[cluster_of_row] for name, values in clusters.outputs.items()},
            rejected=clusters.rejected[cluster_of_row],
            p_values=clusters.p_values[cluster_of_row],
            null_proportion=None if shares is None else shares[cluster_of_row],
            **{name: getattr(clusters, name) for name in ("plan", "columns", "details", "warnings", "error_rate")},
        )

    @functools.cached_property
    def of_clusters(self) -> Result:
        """The result with an entry for each cluster, in the order of their first rows."""
        return attrs.evolve(self._clusters, warnings=self.warnings, details=self.details)

    scores = _by_row("scores")
    ranks = _by_row("ranks")
    q_values = _by_row("q_values")
    e_values = _by_row("e_values")
    selected = _by_row("selected")
    groups = _by_row("groups")
    global_p_value = _of_the_clusters("global_p_value")
    threshold = _of_the_clusters("threshold")
    wins = _of_the_clusters("wins")
    suspect_nulls = _of_the_clusters("suspect_nulls")
    why_no_bound = _of_the_clusters("why_no_bound")
    bound_score = _of_the_clusters("bound_score")

    @property
    def clusters(self) -> Array:
        """Each row's cluster."""
        return np.asarray(self.of_clusters.to_frame().index.to_numpy(object)[self.cluster_of_row])

    def by_cluster(self) -> Any:
        """Return a DataFrame with a line for each tested cluster."""
        frame = self.of_clusters.to_frame()
        frame.insert(0, "rows", np.bincount(self.cluster_of_row, minlength=len(frame)))
        return frame

    def by_group(self) -> Any:
        """Return a DataFrame with each group's numbers of calibration clusters, test clusters and rejections."""
        return self.of_clusters.by_group()

    def truth_of_clusters(self, truth: Any) -> Array:
        """Return the mask of the non-null clusters, which are those with a row that `truth` marks as non-null."""
        is_non_null = np.asarray(truth, bool)
        if is_non_null.shape != self.rejected.shape:
            raise InputError(f"truth has the shape {is_non_null.shape} for {len(self.rejected):,} test rows.")
        return self._hold(is_non_null)

    def _hold(self, rows: Array) -> Array:
        """The mask of the clusters that hold any of some rows."""
        return np.bincount(self.cluster_of_row[rows], minlength=self.plan.n_test) > 0

    def loss(self, truth: Any = None, outcome: Any = None) -> float:
        """Return this run's loss over the clusters. `truth` says for each test row whether it is non-null."""
        if self.error_rate.reads_outcome:
            raise InputError(
                f"The error rate {self.error_rate.label} reads each row's response, and so does not combine with "
                "clusters that are tested as wholes. Combine each cluster's rows into one."
            )
        return self.of_clusters.loss(self.truth_of_clusters(truth))

    def fdp_bound(self, rows: Any = None, confidence: float = 0.9) -> float:
        """Bound the share of null clusters among those that hold any of the `rows`."""
        return self.of_clusters.fdp_bound(None if rows is None else self._hold(self._positions(rows)), confidence)

    def non_null_count(self, rows: Any = None, confidence: float = 0.9) -> int:
        """Bound from below the number of non-null clusters among those that hold any of the `rows`."""
        return self.of_clusters.non_null_count(None if rows is None else self._hold(self._positions(rows)), confidence)

    def at(self, alpha: float) -> Result:
        """Return what the same call would have given at the level `alpha`, with no new fit."""
        at_alpha = self.of(self.of_clusters.at(alpha), self.cluster_of_row, self._index, self._side)
        return attrs.evolve(at_alpha, provenance=self._provenance)

    def plot(self, ax: Any = None) -> Any:
        """Draw the clusters' sorted p-values on `ax` or a new figure, and return the axes."""
        return self.of_clusters.plot(ax)

    def _page_content(self) -> PageContent:
        def row_for(cluster: int) -> int:
            rows = np.flatnonzero(self.cluster_of_row == cluster)
            return self._explainer.most_remote(rows) if self._explainer else int(rows[0])

        content = self.of_clusters._page_with_reasons_of(row_for)  # noqa: SLF001
        return attrs.evolve(content, provenance=self._provenance)

    def __repr__(self) -> str:
        return repr(self.of_clusters)


def as_tested(result: Result, truth: Array) -> tuple[Result, Array]:
    """A result and the truth of its rows, with an entry for each of the things that were tested: rows or clusters."""
    if isinstance(result, ClusteredResult):
        return result.of_clusters, result.truth_of_clusters(truth)
    return result, truth
