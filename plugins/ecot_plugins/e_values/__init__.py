"""Testers for e-values, and the means of e-values over seeds and over methods."""

import math

import ecot_framework as ecot
from ecot_plugins.e_values import boosting, means, testers


@ecot.hookimpl
def ecot_testers() -> list[ecot.Tester]:
    return [
        ecot.Tester(
            name="e-bh",
            needs="e-values",
            run=testers.plain,
            why="e-BH holds the FDR under any dependence between the e-values (Wang and Ramdas).",
        ),
        ecot.Tester(
            name="e-bh-boosted",
            needs="swaps",
            run=boosting.boosted,
            cost=3,
            why="Each e-value is raised as far as its exact mean over the swaps in its bag allows (Lee and Ren).",
        ),
        ecot.Tester(
            name="e-bh-randomised",
            needs="e-values",
            run=testers.randomised,
            cost=math.inf,
            why="e-BH still holds the FDR when all e-values are divided by one uniform number (Xu and Ramdas).",
            for_few_rows='tester="e-bh-randomised" can report fewer, at a price: whether it does is left to chance.',
        ),
    ]


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [means.e_average]


@ecot.hookimpl
def ecot_modifiers() -> list[ecot.Modifier]:
    summary = "Average the e-values of several splits and seeds. It buys stability, and costs some power."
    examples = [{"repeats": 2}]
    return [
        ecot.Modifier(name="repeats", apply=means.repeated, summary=summary, takes_procedures=True, examples=examples)
    ]
