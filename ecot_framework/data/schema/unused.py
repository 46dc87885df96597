"""Say which columns of a table are no features, and what to do about each."""

from collections.abc import Mapping

from ecot_framework.errors import listed

EMPTY = "not used: it is empty"
LIKE_AN_ID = "not used: text that is different in most rows, like an id"
OBJECTS = "not used: lists or records that are no vectors of one length"
_REMEDIES = {
    EMPTY: "Drop it, or fill it in.",
    LIKE_AN_ID: "If it names the rows, make it the index (--id). If it is the signal, test it alone or pass embed=.",
    OBJECTS: "Give each value a column, pad the vectors to one length, or pass embed=.",
}


def sentences(uses: Mapping[str, str]) -> str:
    """From `Data.uses`, a sentence for each reason to leave columns out, with those columns and the remedy."""
    remarks = []
    for reason, remedy in _REMEDIES.items():
        names = [repr(name) for name, use in uses.items() if use.startswith(reason)]
        if names:
            remarks.append(f"{listed(names)}, {reason}. {remedy}")
    return " ".join(remarks)


def likely_signal(uses: Mapping[str, str]) -> dict[str, str]:
    """The entries of `uses` for the columns that were left out although they hold lists or records."""
    return {name: use for name, use in uses.items() if use.startswith(OBJECTS)}
