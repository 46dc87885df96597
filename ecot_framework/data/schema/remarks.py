"""Tell the user what was done to columns, without a message for each one."""

from collections.abc import Callable, Mapping

from ecot_framework.errors import listed


def tell_by_column(tell: Callable[[str], None], reasons: Mapping[str, str]) -> None:
    """Give one message for each distinct reason. `reasons` has one for each column, and `tell` is `note` or `warn`."""
    columns_by_reason: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        columns_by_reason.setdefault(reason, []).append(repr(name))
    for reason, names in columns_by_reason.items():
        noun = "Columns" if len(names) > 1 else "Column"
        tell(f"{noun} {listed(names)}: {reason}.")
