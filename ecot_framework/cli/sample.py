"""The file of `ecot run --sample`: one run draws rows to be checked, and the next tests the others against them.

The sample is a random one, so its nulls and the other nulls are exchangeable, however the table came about.
"""

import re
from pathlib import Path

import attrs
import numpy as np

from ecot_framework.cli.checking_nulls import ANSWER, read_answers, write_checklist
from ecot_framework.cli.inputs import TableRows
from ecot_framework.data.features import holds_a_log
from ecot_framework.errors import InputError, counted, listed
from ecot_framework.files.table import Table
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.sampling import sample_size, way_in
from ecot_framework.scoring.builder import Builder

_ROW, _CODE = "row", "sample_code"
_LENGTH_OF_DIGEST = 10
_SMALLER = " If many rows may be faulty, --sample to_check.csv with a larger --share, such as 0.1, takes a smaller one."


def check_flags(path: Path, *, has_one_bare_file: bool, has_groups_or_weights: bool) -> None:
    """Refuse what a random sample does not go with."""
    if not has_one_bare_file or path.suffix.lower() != ".csv":
        raise InputError(
            "--sample names a file that ends in .csv, and goes with one FILE of rows that have no labels. It does "
            "not combine with --response, --loss, --cluster or --label-trim."
        )
    if has_groups_or_weights:
        raise InputError(
            "--sample does not combine with --group or weights. A random sample is exchangeable with the other "
            "rows as it is, so leave those out."
        )


def _drawn(table: Table, size: int, seed: int) -> Array:
    """NumPy keeps the stream of `RandomState` the same in every version, so the draw can be checked later."""
    return np.random.RandomState(seed % 2**32).permutation(len(table.frame))[:size]


@attrs.frozen(eq=False)
class Unlabelled:
    """A table in which no row is known to be null, and the test that is wanted for it.

    Attributes:
        table: The table.
        not_features: The columns that the test will not read.
        builder: The method.
        alpha: The level.
        error_rate: The error rate, unless it is the method's own.
        share: A sample must be so large that rows are reported if this share of them stand out.
    """

    table: Table
    not_features: list[str]
    builder: Builder
    alpha: float
    error_rate: str | None
    share: float

    def _size(self) -> int | None:
        rows = TableRows.all_of(self.table).features(self.not_features, None)
        is_a_log = any(holds_a_log(rows[[name]]) for name in rows)
        return sample_size(len(rows), self.builder, self.alpha, self.error_rate, self.share, is_a_log=is_a_log)

    def refusal(self) -> InputError:
        """The error that tells the user how to get nulls."""
        how = "Add --sample to_check.csv, with no --label, and that sample is written out for you to fill in."
        size = self._size()
        advice = way_in(len(self.table.frame), size, how) + ("" if size else _SMALLER)
        return InputError(f"{advice} If some rows are known to be null, give --null FILE or --label COLUMN.")

    def write_sample(self, path: Path, seed: int) -> str:
        """Write a random sample of the rows with an empty column for the answers, and return what to do with it."""
        size = self._size()
        if size is None:
            raise InputError(way_in(len(self.table.frame), size, "") + _SMALLER)
        code = f"seed{seed}-size{size}-{self.table.digest[:_LENGTH_OF_DIGEST]}"
        write_checklist(path, TableRows.all_of(self.table), _drawn(self.table, size, seed), _ROW, {_CODE: code})
        return (
            f"Wrote {path}, with a random sample of {size:,} of the {len(self.table.frame):,} rows. Nothing has been "
            f"tested yet. Check every row of it, and in its column {ANSWER} write 1 for an outlier and 0 for an "
            "ordinary row. Then run the same command again.\nThis size lets a single test report rows if about "
            f"{100 * self.share:g}% of the others stand out clearly. For rarer faults, or to test with repeats, draw a "
            "new sample with a smaller --share."
        )


@attrs.frozen
class CheckedSample:
    """A sample that has been filled in.

    Attributes:
        path: Its file.
        answers: For each row's number: True for an outlier, False for a null, and None if it is not checked.
        seed: The seed of the run that drew it.
        size: How many rows were drawn.
        digest: The start of the hash of the table's file.
    """

    path: Path
    answers: dict[int, bool | None]
    seed: int
    size: int
    digest: str

    @classmethod
    def read(cls, path: Path) -> "CheckedSample":
        """The answers in a file that `write_sample` has written."""
        answers, codes = read_answers(path, _ROW, _CODE)
        code = re.fullmatch(r"seed(\d+)-size(\d+)-(\w+)", codes[0]) if len(set(codes)) == 1 else None
        if not code:
            raise InputError(f"{path}: leave the column {_CODE!r} as it was written.")
        return cls(path, answers, int(code[1]), int(code[2]), code[3])

    def sides(self, table: Table) -> dict[str, TableRows]:
        """The sample's nulls and non-nulls, and all other rows to test."""
        if not table.digest.startswith(self.digest):
            raise InputError(
                f"{self.path} was drawn from another file than {table.name}, or that has changed since. Give the file "
                "as it was then, or name a new sample. This one was left as it was."
            )
        drawn = _drawn(table, self.size, self.seed)
        numbers = (drawn + 1).tolist()
        if added := sorted(set(self.answers) - set(numbers)):
            raise InputError(f"{self.path} lists the rows {listed(added)}, which were not drawn. Take them out.")
        # Whoever skips rows skips the odd ones. The nulls that are left would make the odd nulls look like outliers.
        if unchecked := sorted(number for number in numbers if self.answers.get(number) is None):
            raise InputError(
                f"{self.path} has no answer for {len(unchecked):,} of its {self.size:,} rows, numbered "
                f"{listed(unchecked)}. Write 1 or 0 in the column {ANSWER} of each: a sample with rows left out is no "
                "random one, and gives no guarantee."
            )
        is_outlier = np.array([self.answers[number] for number in numbers], bool)
        if is_outlier.all():
            raise InputError(f"{self.path} marks every row as an outlier. Write 0 for an ordinary row.")
        others = np.delete(np.arange(len(table.frame)), drawn)
        positions = {"null": drawn[~is_outlier], "non_null": drawn[is_outlier], "test": others}
        return {side: TableRows(table, np.sort(rows)) for side, rows in positions.items()}

    @property
    def summary(self) -> str:
        """What the findings are about."""
        n_outliers = sum(map(bool, self.answers.values()))
        return (
            f"{self.path} has {counted(n_outliers, 'outlier')} among {self.size:,} checked rows. The findings are "
            "about the other rows, and one that is not reported has not been shown to be ordinary."
        )
