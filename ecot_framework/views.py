"""What a builder is shown. A view holds only what its symmetry allows, so the symmetry holds by construction."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ecot_framework.arrays import NO_ROWS, Array, Rows
from ecot_framework.builders import Builder
from ecot_framework.data.anonymous import Bag, train_size
from ecot_framework.errors import InputError, ViewError, counted

if TYPE_CHECKING:
    from ecot_framework.fitting import Fitted

_HOLDERS = {
    "pool": ("joint", "jackknife", "calibration"),
    "others": ("calibration", "set", "none"),
    "calibration": ("set", "none"),
    "point": ("set", "none"),
}
# The symmetries of the builders that a view can run: it holds all that their own views would.
_RUNS = {
    "fixed": {"fixed"},
    "joint": {"fixed", "joint", "jackknife"},
    "jackknife": {"fixed", "joint", "jackknife"},
    "calibration": {"fixed", "joint", "jackknife", "calibration"},
    "set": {"fixed", "joint", "jackknife", "calibration", "set"},
    "none": {"fixed", "joint", "jackknife", "calibration", "set", "none"},
}


def calls(symmetry: str, n: int, m: int) -> int:
    """How often a builder is called, with n calibration and m test rows. Past 30 rows, (n + 1)! is given as 31!."""
    if symmetry == "none":
        return m * int(np.prod(range(1, min(n, 30) + 2), dtype=object))
    return {"fixed": 1, "joint": 1, "jackknife": n + m, "calibration": m, "set": m * (n + 1)}[symmetry]


@attrs.frozen(eq=False)
class Layout:
    """Positions in the bag. `inside` is the pool or, next to a `point`, the calibration rows."""

    known: Array
    train: Array
    inside: Array
    point: Array = NO_ROWS
    others: Array = NO_ROWS


def _union(*parts: Array) -> Array:
    """The positions in rising order, which is the anonymous one. Sorting erases which part each came from."""
    filled = [part for part in parts if len(part)]
    return np.sort(np.concatenate(filled), kind="stable") if filled else NO_ROWS


@attrs.frozen(eq=False, repr=False)
class View:
    """The rows that a builder may use, read-only. C is the calibration rows, U the test rows, j the row under test."""

    symmetry: str
    _bag: Bag
    _layout: Layout
    _notes: dict[str, Any]
    _frames: bool = False

    def __repr__(self) -> str:
        held = ["train", "non_null", *(part for part, holders in _HOLDERS.items() if self.symmetry in holders)]
        return f"<{self.symmetry} view: {', '.join(f'{len(self._positions(part))} {part}' for part in held)}>"

    @property
    def train(self) -> Rows:
        """The nulls set aside for training."""
        return self._rows("train")

    @property
    def non_null(self) -> Rows:
        """The known non-nulls, in random order. A label-integrated builder gets those set aside for training."""
        return self._rows("non_null")

    @property
    def pool(self) -> Rows:
        """In anonymous order: C + U ("joint"), less the row to score ("jackknife"), or C + j ("calibration")."""
        return self._rows("pool")

    @property
    def others(self) -> Rows:
        """U without j, in anonymous order."""
        return self._rows("others")

    @property
    def calibration(self) -> Rows:
        """C, in anonymous order ("set") or as given ("none")."""
        return self._rows("calibration")

    @property
    def point(self) -> Rows:
        """Row j, as a table of one row."""
        return self._rows("point")

    @property
    def n_test(self) -> int:
        """The number of test rows."""
        return self._bag.n_test

    @property
    def train_share(self) -> float:
        """The largest `train` that a builder run by `fit` may have."""
        return (len(self._layout.train) + 0.5) / self._bag.n_labelled

    def labels(self, part: str = "pool") -> Array:
        """For a label-integrated builder: 1 for each known non-null in a part, and 0 for its nulls and test rows."""
        return np.asarray(self._bag.labels[self._positions(part)], np.int64)

    def report(self, key: str, value: Any) -> None:
        """Put a value in `result.details`. The key "selected" names the candidate that served."""
        self._notes[key] = value

    def subset(self, **keep: Array) -> "View":
        """This view with fewer rows: `pool=`, `others=` or `non_null=` give the mask of those to keep."""
        changes = {}
        for part, mask in keep.items():
            if part not in ("pool", "others", "non_null"):
                raise ViewError(f"subset() takes pool=, others= and non_null=, not {part}=.")
            kept = self._positions(part)[mask]
            if part == "non_null" and not self._bag.n_known:
                raise ViewError("subset(non_null=) needs known non-nulls that do not calibrate.")
            changes[{"pool": "inside", "non_null": "known"}.get(part, part)] = kept
        return attrs.evolve(self, layout=attrs.evolve(self._layout, **changes))

    def fit(self, builder: Builder) -> "Fitted":
        """Run another builder on what its own declaration shows it of these rows."""
        from ecot_framework.fitting import fit

        return fit(self, builder)

    def _positions(self, part: str) -> Array:
        layout = self._layout
        if part in ("train", "non_null"):
            flagged = self._bag.labels[layout.train] == 1
            return layout.train[~flagged] if part == "train" else np.append(layout.known, layout.train[flagged])
        if part not in _HOLDERS:
            raise ViewError(f"A view has no {part!r}. Its parts are train, non_null, {', '.join(_HOLDERS)}.")
        if self.symmetry not in _HOLDERS[part]:
            n, m = self._bag.n_labelled - len(layout.train), self.n_test
            ways = ", ".join(f'symmetry="{s}" ({counted(calls(s, n, m), "fit")} here)' for s in _HOLDERS[part])
            raise ViewError(f'A "{self.symmetry}" view does not hold `{part}`. These declarations do: {ways}.')
        return {"point": layout.point, "others": layout.others}.get(part, layout.inside)

    def _rows(self, part: str) -> Rows:
        if not self._bag.matrix.shape[1] and not self._frames:
            raise InputError("No column can be used: each is empty, or text that differs in most rows. Add features.")
        return self._bag.rows(self._positions(part), self._frames)

    def _narrowed(self, builder: Builder) -> "View":
        """The view that `builder` declares. Training rows that it does not ask for join its calibration rows."""
        symmetry, layout = builder.fit_once or builder.symmetry, self._layout
        size = train_size(builder.train, self._bag.n_labelled)
        if symmetry is None or symmetry not in _RUNS[self.symmetry] or size > len(layout.train):
            raise ViewError(
                f'A "{self.symmetry}" view with {len(layout.train)} training rows cannot run {builder.name}, '
                f'which declares symmetry="{builder.symmetry}" and train={builder.train}.'
            )
        inside = np.append(layout.train[size:], layout.inside) if size < len(layout.train) else layout.inside
        point, others = layout.point, layout.others
        if symmetry in ("fixed", "joint"):
            hidden = self.symmetry == "jackknife"
            inside, point, others = _union(inside, NO_ROWS if hidden else point, others), NO_ROWS, NO_ROWS
        elif symmetry == "jackknife":
            inside, others = _union(inside, others), NO_ROWS
        elif symmetry == "calibration":
            inside, point = _union(inside, point), NO_ROWS
        elif symmetry == "set":
            inside = _union(inside)
        narrowed = Layout(layout.known, layout.train[:size], inside, point, others)
        return View(symmetry, self._bag, narrowed, self._notes, builder.wants_frames)
