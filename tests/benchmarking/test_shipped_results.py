"""The shipped results are complete, and are what today's code gives."""

import collections
import gzip
import json

import attrs
import pytest

from ecot_framework.benchmarking import shipped as shipped_module
from ecot_framework.benchmarking.design import METHODS, TESTERS, read_design
from ecot_framework.benchmarking.remaking import computed, remake
from ecot_framework.benchmarking.shipped import FILE, checksums, read_shipped
from ecot_framework.errors import InputError
from ecot_framework.harness.store import open_store
from tests.support import adbench_folder

DESIGN = read_design()
REMEDY = "If that is meant, run: python -m ecot_framework.benchmarking"


def test_they_cover_the_design_in_a_small_file_of_plain_values():
    shipped = read_shipped()
    wanted = {
        (kind, dataset, point.non_null, entry.title)
        for kind in (METHODS, TESTERS)
        for point in DESIGN.points
        for entry in DESIGN.known(kind, point)
        for dataset in DESIGN.datasets
    }
    assert {(cell.kind, cell.dataset, cell.non_null, cell.method) for cell in shipped.cells} == wanted, REMEDY
    assert {len(counts) for cell in shipped.cells for counts in (cell.true, cell.false)} == {DESIGN.study.replicates}
    assert FILE.stat().st_size < 100_000 and "seconds" not in json.dumps(json.loads(gzip.decompress(FILE.read_bytes())))


def differences(kind, chosen, datasets, change=lambda entry: entry):
    """For each chosen method, the first draws on which it now finds other numbers of rows than those that ship."""
    once, found = attrs.evolve(DESIGN, study=DESIGN.study.updated({"replicates": 1})), collections.defaultdict(list)
    shipped = {(cell.kind, cell.dataset, cell.non_null, cell.method): cell for cell in read_shipped().cells}
    with open_store(None) as store:
        for point in once.points:
            entries = [change(entry) for entry in once.known(kind, point) if chosen(entry)]
            for cell in computed(once.study_at(point, entries, datasets), kind, point, store):
                then = shipped[kind, cell.dataset, cell.non_null, cell.method]
                if cell != attrs.evolve(then, true=then.true[:1], false=then.false[:1], losses=then.losses[:1]):
                    found[cell.method].append((cell.dataset, cell.non_null))
    # Another processor rounds differently, which may now and then move a row across a threshold.
    return {method: draws for method, draws in found.items() if len(draws) > 1}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [METHODS, TESTERS])
def test_a_rerun_of_the_first_draw_of_each_data_set_gives_them_again(kind):
    adbench_folder()
    assert not differences(kind, lambda entry: not DESIGN.library_of(entry), DESIGN.datasets), REMEDY


@pytest.mark.slow
def test_so_does_a_rerun_of_the_peers():
    adbench_folder()
    for library in DESIGN.libraries.values():
        pytest.importorskip(library, reason="needs the extra `peers`")
    assert not differences(METHODS, DESIGN.library_of, DESIGN.datasets), REMEDY


@pytest.mark.slow
def test_the_rerun_notices_a_small_change_to_a_method():
    adbench_folder()

    def trains_on_a_little_less(entry):
        return attrs.evolve(entry, options={"train": 0.48})

    assert differences(METHODS, lambda entry: entry.title == "cp-oc", DESIGN.datasets, trains_on_a_little_less)


@pytest.mark.slow
def test_each_draw_has_its_checksum():
    adbench_folder()
    for name, by_point in read_shipped().checksums.items():
        for point in DESIGN.points:
            found = checksums(DESIGN.sampler(name, point), DESIGN.study.replicates)
            assert found == by_point[str(point.non_null)] and len(set(found)) == len(found), name


def test_a_remake_is_read_back_whole_and_a_damaged_file_is_named(tmp_path, monkeypatch):
    small = attrs.evolve(
        DESIGN,
        methods=["fullnd"],
        testers=DESIGN.testers[-1:],
        libraries={},
        points=DESIGN.points[:1],
        study=DESIGN.study.updated({"replicates": 2}),
    )
    made, path = remake(small, ["variance-shift"], tmp_path / "results.sqlite"), tmp_path / "results.json.gz"
    made.write(path)
    monkeypatch.setattr(shipped_module, "FILE", path)
    assert read_shipped() == made and [len(cell.losses) for cell in made.cells] == [2, 0]
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="Install ecot again"):
        read_shipped()
    with pytest.raises(InputError, match="no-such-library is missing"):
        remake(attrs.evolve(small, libraries={"peer": "no-such-library"}), ["variance-shift"], None)
