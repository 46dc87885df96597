"""The declaration of a calibrator, or of an estimate of the share of nulls: what it is proved for."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs


def no_objection(task: Any) -> str | None:
    """The default of `refuses`."""
    return None


@attrs.frozen(kw_only=True, slots=False)
class Validity:
    """What a calibrator is proved for. The planner refuses any other setting, and a result offers no other figure.

    A score needs none, since its view keeps it valid in any setting. A `NullProportion` uses `weights`, `groups`,
    `clusters` and `label_integrated`.

    Attributes:
        p_values: Each null row's p-value is valid by itself. Otherwise they only rank the rows.
        e_values: The same for each null row's e-value.
        bounds: It returns `SharedScores` under which every order of the calibration rows and the null test rows is
            equally likely, so that the false findings of one run can be bounded.
        weights: It is valid under covariate shift, with `Problem.weights`.
        groups: It is valid for rows that are exchangeable only within `Problem.groups`.
        clusters: It is valid when each position stands for a whole cluster.
        label_integrated: It is valid where known non-nulls calibrate too.
        null_proportion: It is valid when the level is divided by one estimate of the share of nulls.
        null_proportion_by_row: The same with an estimate for each row.
        selection: It may score a candidate of a selection, because the count |R_j| stays the same if row j is swapped
            with a calibration row.
        pairs: It returns `SharedScores` in which the k-th calibration score is the partner of the k-th test score. The
            two stay together when the test rows are put in the user's order.
        refuses: Takes a `Task`, and gives any further reason that it cannot run there, or None.
        raised_by: If a modifier selects it, an example of that modifier's options. Unless it has a bound of its own,
            `check` then asks only that no p-value is below the permutation p-value.

    >>> Validity(p_values=True, refuses=lambda task: None if task.n_test > 1 else "it needs two test rows").weights
    False
    """

    p_values: bool = False
    e_values: bool = False
    bounds: bool = False
    weights: bool = False
    groups: bool = False
    clusters: bool = False
    label_integrated: bool = False
    null_proportion: bool = False
    null_proportion_by_row: bool = False
    selection: bool = False
    pairs: bool = False
    refuses: Callable[[Any], str | None] = no_objection
    raised_by: Mapping[str, Any] = attrs.field(factory=dict, hash=False)

    @property
    def option(self) -> str | None:
        """The option by which a user asks for the calibrator, if it has one."""
        return next(iter(self.raised_by), None)
