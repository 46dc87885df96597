"""The methods of Huo, Wu, Zou and Ren, and those that they compare with."""

import ecot_framework as ecot
from ecot_plugins.methods import adadetect, full, integrative, jackknife, label_integrated, localized, split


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
    ]
