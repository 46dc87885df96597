"""What a builder is shown. A view holds only what its symmetry allows, so the symmetry holds by construction."""

import types
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.auxiliary import named
from ecot_framework.data.side_data.side import MARGIN
from ecot_framework.errors import ViewError
from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows
from ecot_framework.symmetry.folds import cross_fit
from ecot_framework.symmetry.layout import CHOICE, Layout


@attrs.frozen(eq=False, repr=False)
class View:
    """The rows that a builder may use, read-only. C is the calibration rows, U the test rows, j the row under test.

    The parts of a plugin's own symmetry are attributes too. With clusters, each part holds whole clusters.
    """

    _layout: Layout
    _fit: Callable[[Layout, Any], Any]

    def __repr__(self) -> str:
        sizes = (f"{len(self._layout.positions(part))} {part}" for part in self._layout.holds)
        return f"<{self.symmetry} view: {', '.join(sizes)}>"

    def __getattr__(self, part: str) -> Rows:
        if part.startswith("_"):
            raise AttributeError(part)
        return self._layout.read(part)

    @property
    def symmetry(self) -> str:
        """The name of the view's symmetry."""
        return self._layout.symmetry

    @property
    def train(self) -> Rows:
        """The nulls set aside for training."""
        return self._layout.read("train")

    @property
    def non_null(self) -> Rows:
        """The known non-nulls, in random order. A label-integrated builder gets those set aside for training."""
        return self._layout.read("non_null")

    @property
    def pool(self) -> Rows:
        """In anonymous order: C + U ("joint"), less the row to score ("jackknife"), or C + j ("calibration")."""
        return self._layout.read("pool")

    @property
    def others(self) -> Rows:
        """U without j, in anonymous order."""
        return self._layout.read("others")

    @property
    def calibration(self) -> Rows:
        """C, in anonymous order ("set") or as given ("none")."""
        return self._layout.read("calibration")

    @property
    def point(self) -> Rows:
        """Row j, as a table of one row. With clusters, the rows of cluster j."""
        return self._layout.read("point")

    @property
    def earlier(self) -> Rows:
        """In a monitor, the latest rows of earlier windows, the oldest first. A score that reads them is refitted.

        There are none for the first fit, and none in a batch test. A refit may return None, to keep the first score.
        """
        layout = self._layout
        if "earlier" in layout.holds:  # A plugin's own symmetry has a part of this name.
            return layout.read("earlier")
        if layout.rows.earlier is None:
            return layout.rows.at(NO_ROWS, layout.frames)
        layout.rows.earlier.were_read = True
        return layout.rows.earlier.rows.read(layout.frames)

    @property
    def n_test(self) -> int:
        """The number of test rows. With clusters it is only typical, as the true one could tell which are tested."""
        rows = self._layout.rows
        if rows.starts is None:
            return rows.n_test
        return round(rows.n_test * float(np.diff(rows.starts[rows.n_known :]).mean()))

    @property
    def train_share(self) -> float:
        """The largest `train` that a builder run by `fit` may have."""
        return (len(self._layout.train) + 0.5) / self._layout.rows.n_labelled

    @property
    def sources(self) -> Array:
        """For each column of numbers, which of the user's columns it was made from, as a number from 0.

        A text, a vector or a category becomes several columns, which then have the same source.
        """
        rows = self._layout.rows
        return np.arange(rows.matrix.shape[1]) if rows.sources is None else rows.sources.copy()

    @property
    def column_kinds(self) -> Array:
        """For each column of numbers, what it holds: "number", "time", "category", "text", "log" or "missing".

        Times are in days. The columns of a category are equal in two rows just if its value is. Those of a text, or of
        the lines of a log, are the axes of its n-grams and then three more. A column of the kind "missing" is 1 where
        the column before it has been filled in.
        """
        rows = self._layout.rows
        return np.full(rows.matrix.shape[1], "number") if rows.column_kinds is None else rows.column_kinds.copy()

    @property
    def facts(self) -> Mapping[str, Any]:
        """What the calibrator of a plugin's symmetry tells its builders beside the rows, such as counts."""
        return types.MappingProxyType(self._layout.facts)

    def labels(self, part: str = "pool") -> Array:
        """For a label-integrated builder: return 1 for each known non-null in `part`, and 0 for its other rows."""
        rows, positions = self._layout.rows, self._layout.positions(part)
        return rows.by_row(rows.labels[positions].astype(np.int64), positions)

    def side(self, name: str, part: str = "pool") -> Array:
        """Return the side data `name` of each row of `part`.

        Data that travel with all rows are shown for any part. Data that only labelled rows have are shown for `train`
        and `non_null`. Data that only test rows have are shown only by a symmetry such as "paired".
        """
        return self._layout.side(name, part, self._layout.positions(part))

    def auxiliary(self, name: str) -> Rows:
        """Return the auxiliary rows `name`, in the form of the other parts. A view of any symmetry has them."""
        return named(self._layout.rows.auxiliary, name).read(self._layout.frames)

    def groups(self, part: str = "pool") -> Array:
        """Return the group of each row of `part`, as a number from 0. Without groups, all are 0."""
        rows, groups = self._layout.rows.members(self._layout.positions(part)), self._layout.rows.side.groups
        return np.zeros(len(rows), np.int64) if groups is None else groups[rows].astype(np.int64)

    def clusters(self, part: str = "pool") -> Array:
        """Return the cluster of each row of `part`, numbered 0, 1, 2 and so on. Without clusters, each row is one."""
        positions = self._layout.positions(part)
        return self._layout.rows.by_row(np.arange(len(positions)), positions)

    def cluster_means(self) -> "View":
        """Return this view with one row for each cluster, the mean of its rows. `clusters` says whose each is."""
        return View(attrs.evolve(self._layout, rows=self._layout.rows.cluster_means()), self._fit)

    def response(self, part: str) -> Array:
        """Return the responses of `part`, which is "train" or "non_null", as one number for each row.

        With a `region` they are what that function gave, and `side("response", part)` has the responses themselves.
        With no response, they are the 0/1 labels.
        """
        layout = self._layout
        positions, margins = layout.positions(part), layout.rows.side.get(MARGIN)
        layout.check_labelled(part, "The responses")
        return self.labels(part).astype(np.float64) if margins is None else margins[positions]

    def thresholds(self, part: str = "pool") -> Array:
        """Return, for each row of `part`, the response above which it is non-null. With no response, all are 0.5."""
        return self._layout.rows.thresholds(self._layout.positions(part))

    def report(self, key: str, value: Any) -> None:
        """Put `value` in `result.details`, under `key`."""
        self._layout.notes[key] = value

    def report_choice(self, name: str) -> None:
        """Say that the builder has chosen the candidate `name`, for `result.selected` and `result.wins`."""
        self._layout.notes[CHOICE] = name

    def subset(self, **keep: Array) -> "View":
        """Return this view with fewer rows.

        Args:
            **keep: For any of `pool`, `others`, `train` and `non_null`, the mask of that part's rows to keep. A
                cluster is kept whole if any of its rows is.
        """
        layout = self._layout
        for part, mask in keep.items():
            if part not in ("pool", "others", "train", "non_null"):
                raise ViewError(f"subset() takes pool=, others=, train= and non_null=, not {part}=.")
            positions = layout.positions(part)
            kept = layout.rows.by_row(positions, positions)[mask]
            if layout.rows.starts is not None:
                kept = positions[np.isin(positions, kept)]
            if part == "train":
                dropped = np.setdiff1d(layout.positions(part), kept)
                layout = attrs.evolve(layout, train=layout.train[~np.isin(layout.train, dropped)])
            elif part != "non_null":
                layout = attrs.evolve(layout, parts={**layout.parts, part: kept})
            elif layout.rows.n_known:
                layout = attrs.evolve(layout, known=kept)
            else:
                raise ViewError("subset(non_null=) needs known non-nulls that do not calibrate.")
        return View(layout, self._fit)

    def fit(self, builder: Any) -> Any:
        """Run another score `builder` on what its own declaration shows it of these rows, and return it `Fitted`."""
        return self._fit(self._layout, builder)

    def cross_fit(self, builder: Any, folds: int = 3) -> tuple[Array, ...]:
        """Held-out scores of another builder, which cannot gain by overfitting.

        This needs a "joint" view, or a "masked" one, whose hidden rows then stand for the pool.

        The labelled rows are `non_null`, or `train` if there are no known non-nulls. Each fit has one fold of them
        shuffled into its pool, with no label. A builder that trains on nulls, where the view has none to spare, gets
        a fold of the pool in their place, with their thresholds as responses. Scores are given as the share of the
        pool below them.

        Args:
            builder: A resolved score builder.
            folds: The number of fits.

        Returns:
            The pool's mean scores over the fits; the pool's scores from one fit each; and the labelled rows' scores,
            which compare with the second array.
        """
        return cross_fit(self._layout, builder, folds, self._fit)


def layout_of(view: View) -> Layout:
    """For the core: the positions behind a view."""
    return view._layout  # noqa: SLF001
