"""Options that every method gains."""

import ecot_framework as ecot
from ecot_plugins.modifiers import calibration_confidence, null_proportion, purify


@ecot.hookimpl
def ecot_modifiers() -> list[ecot.Modifier]:
    return [
        ecot.Modifier(name="purify", apply=purify.apply, summary="Refit without the test rows that spoil the fit."),
        ecot.Modifier(
            name="null_proportion", apply=null_proportion.apply, summary="Raise the level by the share of nulls."
        ),
        ecot.Modifier(
            name="calibration_confidence",
            apply=calibration_confidence.apply,
            summary="Hold the FDR in every batch, for this share of calibration sets.",
        ),
    ]


@ecot.hookimpl
def ecot_calibrators() -> list[ecot.Calibrator]:
    return [calibration_confidence.CALIBRATOR]


@ecot.hookimpl
def ecot_assumptions() -> list[ecot.Assumption]:
    return [calibration_confidence.ASSUMPTION]
