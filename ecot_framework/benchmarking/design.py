"""What the benchmark runs, as known/design.toml has it."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from ecot_framework.harness.cells import Sampler, sampler_of
from ecot_framework.harness.study import Entry, Study
from ecot_framework.registry.plugins import catalogue

FOLDER = Path(__file__).parent / "known"
# The two kinds of known entries. A new tester meets the known testers, and anything else the known methods.
METHODS, TESTERS = "methods", "testers"


@attrs.frozen
class Point:
    """A number of known non-nulls, the `score` that testers get there, and the methods that run only there."""

    non_null: int
    score: Mapping[str, Any]
    further_methods: Sequence[Any]

    def with_its_score(self, tester: Entry) -> Entry:
        """The method that applies a tester to the score. The entry's options name the tester."""
        options = {key: value for key, value in self.score.items() if key != "name"}
        return Entry(self.score["name"], {**options, **tester.options}, tester.title)


@attrs.frozen(kw_only=True)
class Design:
    """The fields are the keys of the file."""

    held_out: Sequence[str]
    guiding: Sequence[str]
    methods: Sequence[Any]
    testers: Sequence[Mapping[str, Any]]
    libraries: Mapping[str, str]
    study: Study
    points: Sequence[Point]

    @property
    def datasets(self) -> list[str]:
        """All data sets, with the held-out ones first."""
        return [*self.held_out, *self.guiding]

    def known(self, kind: str, point: Point) -> list[Entry]:
        """The known methods or testers at a point, each with its title."""
        if kind == TESTERS:
            tables = [{**table, "name": table["tester"]} for table in self.testers]
            return [point.with_its_score(entry) for entry in Study().updated({"methods": tables}).methods]
        entries = Study().updated({"methods": [*self.methods, *point.further_methods]}).methods
        located = [attrs.evolve(each, what=str(FOLDER / each.what)) if ":" in each.what else each for each in entries]
        return [attrs.evolve(entry, title=entry.title or entry.what) for entry in located]

    def library_of(self, entry: Entry) -> str | None:
        """The library that a known method needs, if it is a peer's."""
        return self.libraries.get(Path(entry.what).name)

    def study_at(self, point: Point, methods: Sequence[Entry], datasets: Sequence[str]) -> Study:
        """The study of some methods at one point. A folder with the name of a data set is not taken for it."""
        installed = [catalogue().get("dataset", name) for name in datasets]
        return self.study.updated({"methods": methods, "datasets": installed, "grid": {"non_null": [point.non_null]}})

    def sampler(self, dataset: str, point: Point) -> Sampler:
        """What gives the draws of a data set at a point."""
        return sampler_of(catalogue().get("dataset", dataset), {}, self.study, {"non_null": point.non_null})


def read_design() -> Design:
    """Read the file."""
    fields = tomllib.loads((FOLDER / "design.toml").read_text(encoding="utf-8"))
    fields["study"] = Study().updated(fields["study"])
    fields["points"] = [Point(**point) for point in fields["points"]]
    return Design(**fields)
