"""Recognise a monitor whose rows the first release misread, by the notes that it gave then."""

import re
from collections.abc import Iterable

from ecot_framework.data.schema.spelling import MISSING

_CLEANED_THE_NULLS_ALONE = re.compile(
    rf"made of .*(NaN|(?i:'({'|'.join(map(re.escape, MISSING))})'))|in the non-null rows but .* so all were"
)


def changes_to_the_nulls_alone(warnings: Iterable[str]) -> list[str]:
    """A monitor's notes of changes that the first release made to the nulls, and not to later rows."""
    return list(filter(_CLEANED_THE_NULLS_ALONE.search, warnings))


def warning_of_misread_rows(warnings: Iterable[str]) -> str | None:
    """What to tell the user who opens a pickle of that release with these notes, if anything."""
    if not (causes := changes_to_the_nulls_alone(warnings)):
        return None
    return (
        "This monitor is from an earlier release, which made a change to the nulls and not to later rows. "
        f"{' '.join(causes)} So it has misread such rows, and still does: its findings and its alarm have no "
        "guarantee. To go on, make a new monitor from the same nulls, and give it the stream from its start."
    )
