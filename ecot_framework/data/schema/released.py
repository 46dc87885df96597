"""The switch by which the first state files of `ecot watch` get the score that they began with."""

from contextvars import ContextVar

as_first_released: ContextVar[bool] = ContextVar("as_first_released", default=False)
"""Whether to fit the score that the first state files of `ecot watch` hold, so that their streams can go on with it.

Its spellings are those of all labelled rows. It restores no ties, weighs no blocks of columns, and makes nothing of
what the training nulls never showed. It reads a log's lines as any other texts, and categories that are equally common
get equal shares.
"""
