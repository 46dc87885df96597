"""A tester of labelled scores as a `Subject`.

Its rows have `calibration_responses` beside the scores, and their truth is the test rows' responses. Both run from 0,
for a null row, to 1. For the mean loss, a row's loss is 1 less its response.
"""

from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.result import Result
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.judging.reproduction import QUIETLY, literal
from ecot_framework.audit.worst_cases.of_a_tester import TesterSubject
from ecot_framework.audit.worst_cases.subjects import sizes_of
from ecot_framework.calibration.evidence import evidence_from
from ecot_framework.calibration.labelled import LabelledScores, for_ranking
from ecot_framework.data.side_data.side import LOSSES, RESPONSE, THRESHOLDS, Column, SideData
from ecot_framework.data.side_data.values import encode_column
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning import assumptions
from ecot_framework.registry.entries import MEAN_LOSS

CLUSTERS = "clusters"


def _are_numbers(responses: Array) -> bool:
    """Of any other responses, such as classes or vectors, the first example stands for the nulls."""
    return responses.ndim == 1 and responses.dtype.kind == "f"


@attrs.define(eq=False, kw_only=True, slots=False)
class LabelledSubject(TesterSubject):
    """`names_read` are those of the labelled rows' side data that the tester has read in any run."""

    names_read: set[str] = attrs.field(factory=set)

    @property
    def has_losses(self) -> bool:
        """Whether it controls the mean loss."""
        return self.rate.name == MEAN_LOSS.name

    @property
    def takes_clusters(self) -> bool:
        """Whether it reads the rows' clusters, and has an assumption that allows for them."""
        replaced = assumptions.replaced_by(assumptions.of_a_tester(self.tester))
        return CLUSTERS in self.request.side.kinds and any(each.name == "random-labels" for each in replaced)

    @property
    def examples(self) -> Array | None:
        """Any responses that the author has given as examples. They take the place of those from 0 to 1."""
        side = self.request.side
        return side.typical(RESPONSE) if RESPONSE in side.examples and not self.has_losses else None

    @property
    def _traits(self) -> dict[str, Any]:
        return {"has_response": True, "has_losses": self.has_losses}

    def as_the_tester_gets(self, responses: Array) -> Array:
        """The losses, the author's examples, or else the responses as they are."""
        if self.has_losses:
            return 1.0 - responses
        examples = self.examples
        return responses if examples is None else examples[np.ceil(responses * (len(examples) - 1)).astype(int)]

    def _is_null(self, seen: Array) -> Array:
        if self.has_losses:
            return seen > 0
        if self.examples is None or _are_numbers(seen):
            return seen <= 0
        return np.asarray((seen == self.examples[0]).reshape(len(seen), -1).all(axis=1))

    def _truth_and_outcome(self, truth: Array) -> tuple[Array, Array]:
        outcome = self.as_the_tester_gets(truth)
        return ~self._is_null(outcome), outcome

    def loss_on(self, result: Result, responses: Array) -> float:
        """The loss of a result if the test rows have these responses."""
        return float(self._losses_of(result, responses[None])[0])

    def _result(self, alpha: Fraction, given: Given, rng: np.random.Generator) -> Result:
        (n, m), seen = sizes_of(given), self.as_the_tester_gets(given["calibration_responses"])
        by_name = dict(given.get("side", {}))
        if CLUSTERS in self.request.side.kinds:
            by_name[CLUSTERS] = given.get(CLUSTERS, {"labelled": np.arange(n), "test": n + np.arange(m)})
        columns = {name: encode_column(name, values, {"labelled": n, "test": m}) for name, values in by_name.items()}
        side = SideData({**columns, THRESHOLDS: Column(values=np.zeros(n + m))})
        of_labelled = side.at(slice(n)).with_columns({LOSSES if self.has_losses else RESPONSE: Column(values=seen)})
        labelled = LabelledScores(given["calibration_scores"], self._is_null(seen), of_labelled, self.names_read)
        evidence = evidence_from(for_ranking(labelled, given["test_scores"]), alpha, self.kind)
        return self._decided(alpha, attrs.evolve(evidence, labelled=labelled), given, rng, side.at(slice(n, None)))

    def loss_code(self, alpha: Fraction, given: Given, row: int | None = None) -> str:
        """See `Subject`."""
        seen, wanted, is_non_null = "y", "above=0", "outcome > 0"
        if self.has_losses:
            seen, wanted, is_non_null = "1 - y", "loss=np.asarray", "outcome == 0"
        elif (examples := self.examples) is not None:
            seen = f"{literal(examples)}[np.ceil(y * {len(examples) - 1}).astype(int)]"
            if not _are_numbers(examples):
                differs = f"(y != {literal(examples[0])}).reshape(len(y), -1).any(axis=1)"
                wanted, is_non_null = f"region=lambda y: {differs}", f"(lambda y: {differs})(outcome)"
        elif given["calibration_responses"].dtype.kind != "f":
            wanted = "region=lambda y: 1.0 * y"
        pruning = f", pruning={self.pruning!r}" if self.tester.prunes else ""
        own_clusters = ""
        if CLUSTERS in self.request.side.kinds and CLUSTERS not in given:
            sizes = '{"labelled": np.arange(len(labelled)), "test": len(labelled) + np.arange(len(test))}'
            own_clusters = f'\n    rows["side"] = {{**rows.get("side", {{}}), "clusters": {sizes}}}'
        return (
            "\n".join(self._head(alpha))
            + f"""
{QUIETLY}

@ecot.score(symmetry="fixed")
def as_given(view, rng):
    return lambda rows: rows[:, 0]

method = ecot.method(as_given, tester=tester, error_rate=rate{pruning})

def loss(truth, seed, test_scores, calibration_scores, calibration_responses, **rows):
    test, labelled = test_scores[:, None], calibration_scores[:, None]{own_clusters}
    rows["auxiliary"] = {{name: scores[:, None] for name, scores in rows.get("auxiliary", {{}}).items()}}
    response, outcome = ({seen} for y in (calibration_responses, truth))
    result = ecot.conformal_select(test, labelled, response, {wanted}, method=method, alpha=alpha, rng=seed, **rows)
    return result.loss({is_non_null}, outcome)"""
        )
