"""Which rows are in which part of a view. The core works with this, and a builder only with the `View` around it."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.order.anonymous import AnonymousRows, train_size
from ecot_framework.data.side_data.side import Kind
from ecot_framework.errors import InputError, ViewError, counted
from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows
from ecot_framework.symmetry.declarations import SYMMETRIES, Parts, Symmetry, implied_by, is_permutable

# The key under which a layout's notes hold the candidate that a builder has chosen.
CHOICE = "selected"


@attrs.frozen(eq=False, kw_only=True)
class Layout:
    """The parts of one view, as positions in `rows`.

    Attributes:
        symmetry: The name of the view's symmetry, among all `symmetries` in force.
        known: The known non-nulls that do not calibrate.
        train: The labelled rows that are set aside for training.
        parts: The other rows. The symmetry says which of these parts a builder may read.
        facts: What else a calibrator has chosen to tell the builder.
        notes: What builders have reported.
        frames: Whether rows come as DataFrames.
    """

    rows: AnonymousRows
    symmetries: Mapping[str, Symmetry]
    symmetry: str
    known: Array
    train: Array
    parts: Parts
    notes: dict[str, Any]
    facts: Mapping[str, Any] = attrs.field(factory=dict)
    frames: bool = False

    @property
    def holds(self) -> tuple[str, ...]:
        """The parts that a builder may read."""
        return ("train", "non_null", *self.symmetries[self.symmetry].holds)

    def positions(self, part: str) -> Array:
        """The positions of a part that the view holds."""
        if part in ("train", "non_null"):
            is_non_null = self.rows.labels[self.train] == 1
            if part == "train":
                return np.asarray(self.train[~is_non_null])
            return np.append(self.known, self.train[is_non_null])
        if part in self.holds:
            return self.parts.get(part, NO_ROWS)
        holders = [symmetry for symmetry in self.symmetries.values() if part in symmetry.holds]
        if not holders:
            raise ViewError(f"A view has no {part!r}. This one's parts are {', '.join(self.holds)}.")
        n, m = self.rows.n_labelled - len(self.train), self.rows.n_test
        ways = ", ".join(f'symmetry="{holder.name}" ({counted(holder.calls(n, m), "fit")} here)' for holder in holders)
        raise ViewError(f'A "{self.symmetry}" view does not hold `{part}`. These declarations do: {ways}.')

    def read(self, part: str) -> Rows:
        """The rows of a part that the view holds."""
        if not self.rows.matrix.shape[1] and not self.frames:
            raise InputError("No column can be used: each is empty, or text that differs in most rows. Add features.")
        return self.rows.at(self.positions(part), self.frames)

    def side(self, name: str, part: str | None, positions: Array) -> Array:
        """The side data of the rows at some positions, unless having them would tell a test row from the others.

        The positions are those of `part`, or with None those that a score function is applied to.
        """
        # Where test rows trade places with calibration rows, nothing may tell them apart, whatever a symmetry declares.
        rows_trade_places = is_permutable(self.symmetry, self.symmetries)
        column = self.rows.side.column(name, Kind.TRAVELS if rows_trade_places or not part else Kind.TEST_ONLY)
        if column.kind is Kind.TEST_ONLY and (rows_trade_places or not part):
            raise ViewError(
                f'Only the test rows have the side data {name!r}, so it would tell a "{self.symmetry}" score which '
                'rows are tested, and void the guarantee. Read it in a tester, or declare symmetry="paired". If the '
                "known nulls have it too, and it is exchangeable along with the rows, pass theirs as well."
            )
        if column.kind is Kind.LABELLED_ONLY:
            self.check_labelled(part, f"The side data {name!r}")
        rows = self.rows.members(positions)
        if not column.has(rows):
            raise ViewError(f"Not every row of `{part or 'the pool'}` has the side data {name!r}. Give theirs too.")
        return column.read(rows)

    def check_labelled(self, part: str | None, what: str) -> None:
        """Refuse to show `what` only labelled rows have, unless the part is known to hold only such rows."""
        labelled_parts = ["train", "non_null"]
        if not is_permutable(self.symmetry, self.symmetries):
            labelled_parts += self.symmetries[self.symmetry].labelled
        if part not in labelled_parts:
            raise ViewError(f"{what} of `{part or 'the pool'}` are hidden, since a row that has one is no test row.")

    def narrowed(self, name: str, symmetry: str | None, train: float, frames: bool) -> "Layout":
        """The view that the builder `name` declares. Training rows that it does not ask for calibrate."""
        size = train_size(train, self.rows.n_labelled)
        if symmetry is None or self.symmetry not in implied_by(symmetry, self.symmetries) or size > len(self.train):
            raise ViewError(
                f'A "{self.symmetry}" view with {len(self.train)} training rows cannot run {name}, '
                f'which declares symmetry="{symmetry}" and train={train}.'
            )
        parts = dict(self.parts)
        if size < len(self.train):
            calibrating = "calibration" if "calibration" in parts else "pool"
            parts[calibrating] = np.append(self.train[size:], parts.get(calibrating, NO_ROWS))
        parts = dict(self._narrowed_parts(parts, self.symmetries[symmetry]))
        return attrs.evolve(self, symmetry=symmetry, train=self.train[:size], parts=parts, frames=frames)

    def _narrowed_parts(self, parts: Parts, target: Symmetry) -> Parts:
        if any(target.name == bundled.name for bundled in SYMMETRIES):
            return target.narrow(parts)
        if target.name == self.symmetry:
            return parts
        # A plugin's view is cut from the view that it implies, so that it cannot hold more than that one does.
        implied = next(name for name in target.implies if self.symmetry in implied_by(name, self.symmetries))
        wider = self.symmetries[implied]
        wider_parts = self._narrowed_parts(parts, wider)
        shown = target.narrow({name: wider_parts.get(name, NO_ROWS) for name in wider.holds})
        readable = {*wider.holds, *target.holds}
        hidden = {name: positions for name, positions in wider_parts.items() if name not in readable}
        return {**hidden, **shown}
