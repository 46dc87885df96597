"""Metrics for the harness, beside the FDR and the power."""

import ecot_framework as ecot


def fdp(rejected: ecot.Array, truth: ecot.Array) -> float:
    """The share of the reported rows that are null."""
    return int((rejected & ~truth).sum()) / max(1, int(rejected.sum()))


def overlap(rejected: ecot.Array, truth: ecot.Array, again: ecot.Array) -> float:
    """Jaccard's index of the findings under two seeds. Two empty sets agree."""
    either = int((rejected | again).sum())
    return int((rejected & again).sum()) / either if either else 1.0


@ecot.hookimpl
def ecot_metrics() -> list[ecot.Metric]:
    return [
        ecot.Metric("fdp-90", fdp, quantile=0.9, summary="The FDP that nine replicates in ten stay at or below."),
        ecot.Metric(
            "stability",
            overlap,
            second_seed=True,
            summary="Of the rows that either of two seeds reports, the share that both do. It doubles the runs.",
        ),
    ]
