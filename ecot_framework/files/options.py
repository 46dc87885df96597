"""What a user can say about a file that does not speak for itself."""

import attrs


@attrs.frozen(kw_only=True)
class ReadOptions:
    """None leaves a choice to the file. Columns in `text` are kept as typed, and those in `unread` do not matter."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    dates: str | None = None
    text: tuple[str, ...] = ()
    unread: tuple[str, ...] = ()
