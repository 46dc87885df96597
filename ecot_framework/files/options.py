"""What a user can say about a file that does not speak for itself."""

import attrs


@attrs.frozen(kw_only=True)
class ReadOptions:
    """How to read the files of a run. None leaves a choice to the file.

    Attributes:
        encoding: The encoding of the text files, such as "cp1250".
        delimiter: The character between cells, or the word "tab".
        decimal: The decimal mark, for numbers that do not show it.
        header: Whether the first row names the columns.
        sheet: The sheet of an Excel file.
        dates: "dmy" if the day comes first in dates, and "mdy" if the month does.
        text: The columns to keep as they were written, whatever they look like.
        unread: The columns that will be dropped, so that a fault in them does not matter.
        log: Whether the text files are logs, with each line a row.
        all_as_text: Whether to keep every column as it was written.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    dates: str | None = None
    text: tuple[str, ...] = ()
    unread: tuple[str, ...] = ()
    log: bool | None = None
    all_as_text: bool = False
