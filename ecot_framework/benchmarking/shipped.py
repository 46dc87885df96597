"""The results that ship in the package: JSON, compressed by gzip. They are counts, with no row of data and no time."""

import gzip
import hashlib
import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import attrs
import numpy as np

from ecot_framework.benchmarking.design import FOLDER
from ecot_framework.errors import InputError
from ecot_framework.files.output import atomic
from ecot_framework.harness.cells import Sampler
from ecot_framework.harness.record import CellRecord
from ecot_framework.harness.store import LOSS, Outcome

FILE = FOLDER / "results.json.gz"


def checksums(sampler: Sampler, replicates: int) -> list[str]:
    """For each draw, a hash of its rows and their truth. It ignores the last bits, in which machines may differ."""
    found = []
    for draw in map(sampler.draw, range(replicates)):
        digest = hashlib.sha256()
        for rows in (draw.null, draw.non_null, draw.test, draw.truth):
            digest.update(np.asarray(rows, "<f4").tobytes())
        found.append(digest.hexdigest()[:8])
    return found


@attrs.frozen(kw_only=True)
class ShippedCell:
    """One known method or tester on one data set at one point.

    Attributes:
        kind: "methods" or "testers".
        guarantee: With `rate_name` and `bound`, as in a `CellRecord`.
        true: For each draw, the number of non-null rows that it reported.
        false: The number of null rows.
        losses: The loss of its own error rate, unless that is the FDR.
    """

    kind: str
    dataset: str
    non_null: int
    method: str
    guarantee: str
    rate_name: str | None
    bound: float | None
    true: Sequence[int]
    false: Sequence[int]
    losses: Sequence[float]

    def as_record(self, alpha: float) -> CellRecord:
        """Its key follows from its content, so a folder never mixes the results of two releases."""
        digest = hashlib.sha256(json.dumps(attrs.asdict(self)).encode()).hexdigest()
        return CellRecord(
            dataset=self.dataset,
            method=self.method,
            point={"non_null": self.non_null},
            key=f"shipped-{digest[:24]}",
            draws=0,
            alpha=alpha,
            guarantee=self.guarantee,
            rate_name=self.rate_name,
            bound=self.bound,
        )

    def outcomes(self, n_test_non_null: int) -> list[Outcome]:
        """Its replicates as the store takes them."""
        return [
            Outcome(
                rejections=true + false,
                fdp=false / max(true + false, 1),
                power=true / n_test_non_null,
                measures={LOSS: (self.losses[replicate], None)} if self.losses else {},
            )
            for replicate, (true, false) in enumerate(zip(self.true, self.false, strict=True))
        ]


@attrs.frozen(kw_only=True)
class Shipped:
    """The file's content.

    Attributes:
        versions: Those of the software that made the results.
        checksums: By data set, and then by the number of known non-nulls as text, that of each draw.
        cells: The results.
    """

    versions: Mapping[str, str]
    checksums: Mapping[str, Mapping[str, Sequence[str]]]
    cells: Sequence[ShippedCell]

    def write(self, path: Path) -> None:
        """Equal results give equal bytes."""
        with atomic(path) as temporary:
            temporary.write_bytes(gzip.compress(json.dumps(attrs.asdict(self)).encode(), mtime=0))


def read_shipped() -> Shipped:
    """Read the package's file."""
    try:
        fields = json.loads(gzip.decompress(FILE.read_bytes()))
        return Shipped(**{**fields, "cells": [ShippedCell(**cell) for cell in fields["cells"]]})
    except (OSError, EOFError, zlib.error, ValueError, TypeError, KeyError) as error:
        raise InputError(f"The shipped results in {FILE} cannot be read ({error}). Install ecot again.") from None
