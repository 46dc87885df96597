"""Make a row's score a function of that row alone, whichever rows arrive with it.

Some detectors, such as PyOD's ECOD, compare a row with the rest of its batch. Many others only round differently in
batches of another size, which is enough to break a tie. So a few rows are scored in several companies, and the quickest
way that always gives them the same scores is kept.
"""

from collections.abc import Callable

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, Rows, ScoreFunction, take

_BLOCK = 64
_TRIED_ALONE = 12
_TRIED_TOGETHER = 200


@attrs.frozen(eq=False)
class _InBlocks:
    """Scores blocks of one size, and fills the last with copies of its rows."""

    score: ScoreFunction
    size: int

    def __call__(self, rows: Rows) -> Array:
        n_rows = rows.shape[0]
        scores = np.empty(n_rows)
        for start in range(0, n_rows, self.size):
            members = np.arange(start, min(start + self.size, n_rows))
            scores[members] = self.score(take(rows, np.resize(members, self.size)))[: len(members)]
        return scores


def _ignores_company(score: ScoreFunction, rows: Rows) -> bool:
    """Whether rows score the same all together, alone, and among only the lowest or only the highest."""
    together = score(rows)
    rising = np.argsort(together)
    spread_out = np.unique(rising[np.linspace(0, len(rising) - 1, _TRIED_ALONE).astype(int)])
    third = max(1, len(rising) // 3)
    companies = [*spread_out[:, None], rising[:third], rising[-third:], rising[-2:], rising[::-1]]
    return all(np.array_equal(score(take(rows, members)), together[members]) for members in companies)


def one_by_one(
    score: ScoreFunction, examples: Rows, name: str, *, in_blocks: bool = False
) -> tuple[Callable[[Rows], Array], str]:
    """A score function that ignores the batch, and a remark for the plan if that took a slower way.

    Args:
        score: The fitted score.
        examples: Some rows to try it on.
        name: What an error calls it.
        in_blocks: Whether to use blocks of one size even if the examples show no need for them.
    """
    examples = take(examples, slice(_TRIED_TOGETHER))
    together, alone = score(examples), _InBlocks(score, 1)
    blocks = _InBlocks(score, _BLOCK)
    try:
        for candidate in (blocks,) if in_blocks else (score, blocks):
            if _ignores_company(candidate, examples):
                return candidate, ""
        by_itself = alone(take(examples, np.argsort(together)[:: max(1, len(together) // _TRIED_ALONE)]))
    except ValueError as error:
        raise InputError(f"{name} cannot watch a stream, since it cannot score a row by itself. {error}") from error
    if (by_itself == by_itself[0]).all() and (together != together[0]).any():
        raise InputError(
            f"{name} cannot watch a stream: it compares a row with the rest of its batch, and gives every row that "
            "comes by itself the same score. Use a score that compares a row with the training rows."
        )
    return alone, "A row's score would depend on its batch, so each row is scored by itself, which is slower."
