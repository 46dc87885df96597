"""Registers the bundled symmetries, and takes a builder's own word for which one it has."""

from ecot_framework.registry.hooks import hookimpl
from ecot_framework.scoring.builder import ScoreBuilder
from ecot_framework.symmetry.declarations import SYMMETRIES, Symmetry


@hookimpl
def ecot_symmetries() -> list[Symmetry]:
    return list(SYMMETRIES)


@hookimpl(trylast=True)
def ecot_symmetry(builder: ScoreBuilder) -> str | None:
    return builder.symmetry
