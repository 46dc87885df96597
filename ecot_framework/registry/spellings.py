"""Turn each released way of saying what a part is proved for into one `Validity`, which is all that the planner reads.

Those ways are `supports`, `takes_groups`, `refuses` and `raised_by`, and a kind of evidence's own `supports`.
"""

from collections.abc import Collection, Iterable
from typing import Any

import attrs

from ecot_framework.errors import PluginError
from ecot_framework.registry.entries import Calibrator, EvidenceKind
from ecot_framework.scoring.builder import NullProportion
from ecot_framework.scoring.validity import Validity, no_objection

# Each is the name of a field of `Validity`, with hyphens.
_WORDS = (
    "groups", "clusters", "weights", "label-integrated", "null-proportion", "null-proportion-by-row", "selection",
    "p-values", "e-values", "bounds",
)  # fmt: skip


@attrs.frozen(kw_only=True, slots=False)
class Inferred(Validity):
    """The record for a calibrator that has no `validity`, and so has not said whether its scores are pairs.

    Attributes:
        has_sizes: Whether a selection may use its counts |R_j| even if it returns no `SharedScores`.
    """

    has_sizes: bool = True


def _fields(words: Collection[str], declared_by: str) -> dict[str, Any]:
    strange = set(words) - set(_WORDS)
    if strange:
        raise PluginError(f"{declared_by} supports {min(strange)!r}, which is none of: {', '.join(_WORDS)}.")
    return {word.replace("-", "_"): word in words for word in _WORDS}


def _if_it_says_nothing(calibrator: Calibrator, kinds: Iterable[EvidenceKind], *, is_permutable: bool) -> Inferred:
    """It is taken at its word only where `check` compares it with the permutation p-value.

    It then has what is proved for the kinds of evidence that it yields, but never the bounds for one run.
    """
    yielded = [kind for kind in kinds if kind.name in calibrator.yields]
    has_sizes = any(kind.sizes and "selection" in kind.supports for kind in yielded)
    if not is_permutable or calibrator.has_own_bound:
        return Inferred(has_sizes=has_sizes)
    if calibrator.raised_by:
        return Inferred(p_values=True, has_sizes=has_sizes)
    by_kind = [_fields(kind.supports, f"The evidence {kind.name}") for kind in yielded]
    proved: dict[str, Any] = {name: True for fields in by_kind for name in fields if fields[name] and name != "bounds"}
    return Inferred(**proved, has_sizes=has_sizes)


def of_a_calibrator(calibrator: Calibrator, kinds: Iterable[EvidenceKind], *, is_permutable: bool) -> Validity:
    """Its `validity`, or else an inferred one, with whatever it says in a released spelling.

    Args:
        calibrator: The calibrator.
        kinds: The installed kinds of evidence.
        is_permutable: Whether the score's symmetry is one for which the permutation p-value is valid.
    """
    validity = calibrator.validity
    if calibrator.supports is not None:
        listed = _fields(calibrator.supports, f"The calibrator {calibrator.name}")
        validity = attrs.evolve(validity or Inferred(), **listed)
    validity = validity or _if_it_says_nothing(calibrator, kinds, is_permutable=is_permutable)
    return attrs.evolve(
        validity,
        groups=validity.groups or calibrator.takes_groups,
        refuses=validity.refuses if calibrator.refuses is no_objection else calibrator.refuses,
        raised_by=calibrator.raised_by or validity.raised_by,
    )


def of_an_estimate(estimate: NullProportion) -> Validity:
    """Its `validity`, or the words that it `supports`."""
    if estimate.validity is not None and not estimate.supports:
        return estimate.validity
    return attrs.evolve(estimate.validity or Validity(), **_fields(estimate.supports, estimate.name))
