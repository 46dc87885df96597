"""Choosing among methods without losing the guarantee (Huo et al., Section 4 and Supplement B)."""

import ecot_framework as ecot
from ecot_plugins.selection import ecot_as, optcs, per_row
from ecot_plugins.selection.candidates import Candidates, configured, gather, refuse_settings
from ecot_plugins.selection.per_row import MARGIN, Rule, names_of, select

# What other plugins may build on. The modules of this package are its own.
__all__ = ["MARGIN", "Candidates", "Rule", "configured", "gather", "names_of", "refuse_settings", "select"]


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [ecot_as.ecot_as, optcs.optcs_msel, optcs.optcs_full_msel]


@ecot.hookimpl
def ecot_calibrators() -> list[ecot.Calibrator]:
    return [per_row.CALIBRATOR]
