"""The methods of Huo, Wu, Zou and Ren, those that they compare with, and cross-conformal p-values."""

import ecot_framework as ecot
from ecot_plugins.methods import (
    adadetect,
    cross_conformal,
    full,
    integrative,
    jackknife,
    label_integrated,
    localized,
    split,
)
from ecot_plugins.methods.full import fullnd
from ecot_plugins.methods.integrative import fit_to_non_nulls, integ, rank_among, split_non_null
from ecot_plugins.methods.label_integrated import label_integrated as label_integrated_split
from ecot_plugins.methods.label_integrated import label_integrated_full
from ecot_plugins.methods.trained import WITH_NON_NULLS

# What other plugins may build on. The modules of this package are its own.
__all__ = [
    "WITH_NON_NULLS",
    "fit_to_non_nulls",
    "fullnd",
    "integ",
    "label_integrated_full",
    "label_integrated_split",
    "rank_among",
    "split_non_null",
]


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [
        full.ecot_bi,
        integrative.ecot_oc,
        split.cp_bi,
        split.cp_oc,
        adadetect.adadetect,
        adadetect.adadetect_enhanced,
        full.fullnd,
        integrative.integ,
        localized.localized,
        jackknife.jackknife,
        label_integrated.label_integrated,
        cross_conformal.cross_conformal,
    ]


@ecot.hookimpl
def ecot_symmetries() -> list[ecot.Symmetry]:
    return [cross_conformal.SYMMETRY]


@ecot.hookimpl
def ecot_calibrators() -> list[ecot.Calibrator]:
    return [cross_conformal.CALIBRATOR]
