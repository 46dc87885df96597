"""The attributes that every builder had while one class served for scores, compositions and procedures.

Programs may still read them on any builder. The library reads each only on the kind of builder that has it as a field.
"""

import types
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from ecot_framework.errors import unknown

# Version 0.2 also offered a builder's fields in these three sections.
SECTIONS = ("declaration", "choices", "derived")


def with_contaminant(tags: Mapping[str, Any], contaminant: str | None) -> dict[str, Any]:
    """The tags with that one, which was an argument of its own."""
    if contaminant not in ("non-null", "null", None):
        raise unknown("contaminant", contaminant, ["non-null", "null"])
    return {**tags, "contaminant": contaminant}


class ReleasedAttributes:
    """Each value is that of a builder whose kind has no such field."""

    symmetry: Any = None
    train: Any = 0.0
    needs_non_null: Any = False
    label_integrated: Any = False
    fit_once: Any = None
    fits: Any = 1
    shares: Any = ()
    shortcut: Any = None
    frames: Any = False
    takes_thresholds: Any = False
    takes_side: Any = ()
    if_trained: Any = types.MappingProxyType({})
    calibrator: Any = None
    tags: Any = types.MappingProxyType({})
    form: Any = "score"
    null_proportion: Any = None
    runs: Any = ()
    yields: Any = None
    level: Any = Fraction(1)
    composition: Any = False

    @property
    def contaminant(self) -> Any:
        """The tag of that name."""
        return self.tags.get("contaminant", "non-null" if self.yields is None else None)

    @property
    def declaration(self) -> types.SimpleNamespace:
        """Stands for each of the three sections, by holding the fields of all."""
        return types.SimpleNamespace(**{name: getattr(self, name) for name in (*FIELDS, *vars(self))})

    choices = derived = declaration


FIELDS = tuple(name for name in vars(ReleasedAttributes) if not name.startswith("_") and name not in SECTIONS)
