"""Options that every method gains."""

import ecot_framework as ecot
from ecot_plugins.modifiers import null_proportion, purify


@ecot.hookimpl
def ecot_modifiers() -> list[ecot.Modifier]:
    return [
        ecot.Modifier(name="purify", apply=purify.apply, summary="Refit without the test rows that spoil the fit."),
        ecot.Modifier(
            name="null_proportion", apply=null_proportion.apply, summary="Raise the level by the share of nulls."
        ),
    ]
