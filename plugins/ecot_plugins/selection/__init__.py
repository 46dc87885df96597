"""Choosing among methods without losing the guarantee (Huo et al., Section 4 and Supplement B)."""

import ecot_framework as ecot
from ecot_plugins.selection import ecot_as, optcs, per_row


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [ecot_as.ecot_as, optcs.optcs_msel, optcs.optcs_full_msel]


@ecot.hookimpl
def ecot_calibrators() -> list[ecot.Calibrator]:
    return [per_row.CALIBRATOR]
