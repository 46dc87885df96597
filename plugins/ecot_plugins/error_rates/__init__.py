"""Error rates beside the FDR. Each has a tester for any valid p-values, and most a stronger one for one score."""

import ecot_framework as ecot
from ecot_plugins.error_rates import any_p_values, one_score, rates

_STEP_DOWN = "holds under any dependence between valid p-values"
_EXACT_LAW = (
    "With one score, the number of null test rows above a calibration score has a known beta-binomial law. Groups have "
    "independent numbers."
)


@ecot.hookimpl
def ecot_error_rates() -> list[ecot.ErrorRate]:
    return [rates.FWER, rates.K_FWER, rates.FDX, rates.FPR]


@ecot.hookimpl
def ecot_testers() -> list[ecot.Tester]:
    return [
        ecot.Tester(
            name="exact-fwer",
            controls="fwer",
            needs="interleaved-in-groups",
            run=one_score.fwer,
            fewest_findings=one_score.fewest_for_k_fwer,
            cost=0,
            why=_EXACT_LAW,
        ),
        ecot.Tester(
            name="holm",
            controls="fwer",
            needs="p-values",
            run=any_p_values.holm,
            fewest_findings=any_p_values.fewest_for_k_fwer,
            cost=1,
            why=f"Holm's step-down rule {_STEP_DOWN}.",
        ),
        ecot.Tester(
            name="exact-k-fwer",
            controls="k-fwer",
            needs="interleaved-in-groups",
            run=one_score.k_fwer,
            fewest_findings=one_score.fewest_for_k_fwer,
            cost=0,
            why=_EXACT_LAW,
        ),
        ecot.Tester(
            name="lehmann-romano",
            controls="k-fwer",
            needs="p-values",
            run=any_p_values.k_fwer,
            fewest_findings=any_p_values.fewest_for_k_fwer,
            cost=1,
            why=f"Lehmann and Romano's step-down rule {_STEP_DOWN}.",
        ),
        ecot.Tester(
            name="exact-fdx",
            controls="fdx",
            needs="interleaved-nulls",
            run=one_score.fdx,
            fewest_findings=one_score.fewest_for_fdx,
            fewest_is_rough=True,
            cost=0,
            why="With confidence 1 - alpha, one envelope bounds the nulls in every top of the ranking at once (Gazin, "
            "Blanchard and Roquain).",
        ),
        ecot.Tester(
            name="lehmann-romano-fdx",
            controls="fdx",
            needs="p-values",
            run=any_p_values.fdx,
            fewest_findings=any_p_values.fewest_for_fdx,
            cost=1,
            why=f"Lehmann and Romano's step-down rule, with its harmonic factor, {_STEP_DOWN}.",
        ),
        ecot.Tester(
            name="unadjusted",
            controls="fpr",
            needs="p-values",
            run=any_p_values.unadjusted,
            fewest_findings=any_p_values.fewest_for_fpr,
            cuts_at_alpha=True,
            cost=0,
            why="A row is reported if its p-value is at most alpha, so the rate is the chance of that for a null row.",
        ),
    ]
