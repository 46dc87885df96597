"""Options that every method gains."""

import ecot_framework as ecot
from ecot_plugins.modifiers import calibration_confidence, label_trim, null_proportion, purify
from ecot_plugins.modifiers.purify import check_share as check_share_to_purify
from ecot_plugins.modifiers.purify import objection as objection_to_purifying

# What other plugins may build on. The modules of this package are its own.
__all__ = ["check_share_to_purify", "objection_to_purifying"]


@ecot.hookimpl
def ecot_modifiers() -> list[ecot.Modifier]:
    return [
        ecot.Modifier(
            name="purify",
            apply=purify.apply,
            summary="Refit without the test rows that spoil the fit.",
            examples=[{"purify": 0.3}],
        ),
        ecot.Modifier(
            name="null_proportion",
            apply=null_proportion.apply,
            summary="Raise the level by the share of nulls.",
            examples=[{"null_proportion": "storey"}, {"null_proportion": "labels"}],
        ),
        ecot.Modifier(
            name="calibration_confidence",
            apply=calibration_confidence.apply,
            summary="Hold the error rate in every batch, for this share of calibration sets.",
            examples=[{"calibration_confidence": 0.9}],
        ),
        ecot.Modifier(
            name="label_trim",
            apply=label_trim.apply,
            summary="Have the most suspect nulls checked, and leave out those that are outliers.",
            examples=[{"label_trim": label_trim.none_is_an_outlier}],
            error_rate="fpr",
        ),
    ]


@ecot.hookimpl
def ecot_calibrators() -> list[ecot.Calibrator]:
    return [calibration_confidence.CALIBRATOR, label_trim.CALIBRATOR]


@ecot.hookimpl
def ecot_assumptions() -> list[ecot.Assumption]:
    return [calibration_confidence.ASSUMPTION, label_trim.ASSUMPTION]
