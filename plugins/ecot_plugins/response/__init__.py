"""Methods that learn from a response, and masking, the symmetry that lets them go on learning."""

import ecot_framework as ecot
from ecot_plugins.response import by_loss, masking, methods
from ecot_plugins.response.masking import next_to_reveal
from ecot_plugins.response.methods import clipped, labelled

# What other plugins may build on. The modules of this package are its own.
__all__ = ["clipped", "labelled", "next_to_reveal"]


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [methods.cfbh, methods.acs]


@ecot.hookimpl
def ecot_symmetries() -> list[ecot.Symmetry]:
    return [masking.SYMMETRY]


@ecot.hookimpl
def ecot_evidence_kinds() -> list[ecot.EvidenceKind]:
    return [masking.EVIDENCE]


@ecot.hookimpl
def ecot_calibrators() -> list[ecot.Calibrator]:
    return [masking.CALIBRATOR]


@ecot.hookimpl
def ecot_testers() -> list[ecot.Tester]:
    return [masking.TESTER, by_loss.TESTER]
