"""`ecot watch` never fails quietly: on lines that are no rows, past the limits, or on a resume that is none."""

import gzip
import json
import lzma
import os
import subprocess
import sys
from pathlib import Path

import pytest

from ecot_framework.files import limits, row_stream
from tests.streams.test_watch import FLAGS, NULL, QUICK, ROWS, answers, folder, lines_of, watch  # noqa: F401

STATE = ("--state", "state.db")
COMMAND = [sys.executable, "-c", "from ecot_framework.cli import main; main()"]


def ids(events):
    return [event["id"] for event in events]


def as_json_lines(table=ROWS):
    return table.to_json(orient="records", lines=True)


@pytest.mark.slow
@pytest.mark.parametrize("chunk", [2**16, 180])
@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda lines: [*lines[:9], ",,,\n", *lines[9:], ",,,\n"], "skipped an empty row on line 10"),
        (lambda lines: ["Readings,,,\n", "of 2024\n", *lines], "skipped a title on line 2"),
        (lambda lines: [*lines, "Total,812.5,,\n"], "line 302: this looks like a row of totals"),
        (lambda lines: [*lines[:150], ROWS[149:].iloc[:, ::-1].to_csv(index=False)], "0 skipped"),
        (lambda lines: ["Connected, level 3\n", as_json_lines()], "skipped a title on line 1"),
        (lambda lines: [ROWS.assign(note="see\nx,99,a,2024-01-20,b\nabove").to_csv(index=False)], "300 rows so far"),
    ],
    ids=["empty rows", "titles", "totals", "a second header", "a banner", "line ends in a column that is not used"],
)
def test_lines_that_are_no_rows(change, note, chunk, monkeypatch):
    expected, _ = watch("rows.csv")
    monkeypatch.setattr(row_stream, "_CHUNK", chunk)
    events, said = watch(input="".join(change(lines_of())))
    assert answers(events) == answers(expected) and note in said


def test_a_stray_quote_is_named_at_once_and_takes_no_row_with_it():
    lines = [line.replace('"b, c"', "café") for line in lines_of()]
    lines[5], lines[58] = lines[5].replace("café", '"café'), lines[58].replace("café", 'café"')
    _, said = watch(input="".join(lines))
    assert "line 6: a quote is not closed" in said and "300 rows so far" in said and "1 skipped" in said
    with subprocess.Popen([*COMMAND, *QUICK], stdin=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8") as run:
        run.stdin.writelines(lines[:9])
        run.stdin.flush()
        assert "line 6: a quote is not closed" in next(line for line in run.stderr if line.startswith("Warning"))
        run.stdin.close()


def test_a_last_line_that_may_be_half_written_waits_for_a_later_run():
    flags, lines = [*FLAGS, "--score", "level"], ROWS[["name", "level"]].to_csv(index=False).splitlines(keepends=True)
    before, said = watch(*STATE, input="".join(lines[:150])[:-3], flags=flags)
    assert "line 150: it has no line end, and may be half written. A later run reads it" in said
    assert before + watch(*STATE, input="".join(lines), flags=flags)[0] == watch("rows.csv", flags=flags)[0]
    assert "may be half written" in watch(input="".join(lines) + "x,9", flags=flags)[1]


def test_a_last_line_that_looks_whole_is_read_without_its_end():
    _, said = watch(*STATE, input="".join(lines_of()).rstrip())
    assert "300 rows so far" in said and "0 skipped" in said


def test_nulls_with_no_header_take_a_stream_that_has_one():
    NULL[["level", "level"]].to_csv("null.csv", index=False, header=False)
    flags, table = ["watch", "--null", "null.csv", "--horizon", "100", "--seed", "0"], ROWS[["level", "level"]]
    expected, _ = watch(input=table.to_csv(index=False, header=False), flags=flags)
    assert answers(watch(input=table.to_csv(index=False, header=["a", "b"]), flags=flags)[0]) == answers(expected) != []


def test_a_file_that_was_cut_inside_a_quoted_cell_resumes():
    whole = ROWS.assign(note="one\ntwo\nthree").to_csv(index=False)
    before, _ = watch(*STATE, input=whole[: whole.index("thre", len(whole) // 2)])
    assert before + watch(*STATE, input=whole)[0] == watch(input=whole)[0]


@pytest.mark.parametrize("line", [1, 4, 200])
def test_an_input_with_a_mended_line_is_refused_wherever_that_is(line):
    lines = lines_of()
    watch(*STATE, input="".join([*lines[:line], "x,high,a,2024-01-20\n", *lines[line + 1 :]]))
    assert f"differs from it at line {line + 1}" in watch(*STATE, "rows.csv", status=2)[1]


@pytest.mark.parametrize("flags", [QUICK, [flag.replace("--id", "--drop") for flag in QUICK]], ids=["ids", "no ids"])
@pytest.mark.parametrize(
    "again", [ROWS.to_csv(index=False, sep=";", decimal=","), as_json_lines()], ids=["CSV", "JSON"]
)
def test_an_input_that_was_saved_again_in_another_way_is_refused(again, flags):
    watch(*STATE, input="".join(lines_of()[:150]), flags=flags)
    assert "Its rows would count twice" in watch(*STATE, input=again, flags=flags, status=2)[1]


def test_rows_with_the_recorded_scores_and_other_ids_are_new():
    watch(*STATE, "rows.csv")
    assert "600 rows so far" in watch(*STATE, input=ROWS.assign(name=range(300)).to_csv(index=False))[1]


@pytest.mark.parametrize("flag", [("--decimal", "."), ("--dates", "dmy"), ("--encoding", "cp1252")])
def test_a_state_is_refused_if_a_flag_for_reading_has_changed(flag):
    watch(*STATE, "rows.csv", *flag)
    assert f"written with {' '.join(flag)}." in watch(*STATE, "rows.csv", status=2)[1]
    assert watch(*STATE, "rows.csv", *flag)[0] == []


def test_the_rows_that_are_skipped_on_a_resume_still_show_the_order_of_day_and_month():
    dates = ["20/01/2024"] * 3 + ["02/01/2024"] * 297
    lines = ROWS.assign(when=dates).to_csv(index=False).splitlines(keepends=True)
    before, _ = watch(*STATE, input="".join(lines[:100]))
    assert before + watch(*STATE, input="".join(lines))[0] == watch(input="".join(lines))[0]


def test_rows_are_held_back_until_one_shows_the_order_of_day_and_month(monkeypatch):
    monkeypatch.setattr(row_stream, "_CHUNK", 500)
    table = ROWS.assign(when=["2024-01-02"] * 50 + ["2024-01-20"] * 250)
    events, said = watch(input=table.assign(when=["02/01/2024"] * 50 + ["20/01/2024"] * 250).to_csv(index=False))
    assert "held back" in said and events == watch(input=table.to_csv(index=False))[0]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (ROWS.assign(level="high").to_csv(index=False), "none of its rows can be read. On line 2, in column 'level'"),
        (as_json_lines(ROWS.add_prefix("x")), "none of its rows can be read. On line 1, it has no field"),
        (ROWS.add_prefix("x").to_csv(index=False), "has no column 'level'"),
        (ROWS.add_prefix("x").to_json(orient="records"), "has no column 'level'"),
        ("<row>" * 10**6, "has no column 'level'"),
        (b"\x01\x02\x03\x00\x04" * 999, "holds binary data"),
    ],
    ids=["words", "other fields", "other columns", "an array of other fields", "one long line", "binary"],
)
def test_a_stream_of_which_no_row_can_be_read_ends_with_one_short_error(given, cause):
    _, said = watch(*STATE, input=given, status=2)
    assert cause in said.splitlines()[-1] and len(said) < 1200 and said.count("Error") == 1
    assert "Resuming" not in watch(*STATE, "rows.csv")[1]


def test_times_with_no_zone_are_refused_as_in_a_batch():
    NULL.assign(when=NULL["when"] + " 10:00:00+01:00").to_csv("null.csv", index=False)
    assert "'when' has times in the zone UTC+01:00 in the null rows, but with no" in watch("rows.csv", status=2)[1]
    mixed = ROWS.assign(when=ROWS["when"] + ([" 10:00:00"] + [" 10:00:00+01:00"] * 299))
    assert "1 skipped" in watch(input=mixed.to_csv(index=False))[1]


def test_a_table_that_has_no_lines_is_read_whole_and_resumes():
    expected, _ = watch("rows.csv")
    ROWS.to_parquet("rows.parquet")
    assert answers(watch(input=ROWS.to_json(orient="records"))[0]) == answers(expected)
    assert answers(watch(*STATE, "rows.parquet")[0]) == answers(expected) and watch(*STATE, "rows.parquet")[0] == []


def test_half_of_a_character_is_a_bad_row_and_an_id_of_nan_is_null():
    records = [record | {"name": float("nan")} for record in ROWS.to_dict("records")]
    records[3]["kind"] = "\ud83d"
    given = "".join(json.dumps(record) + "\n" for record in records)
    events, said = watch(*STATE, input=given)
    assert "line 4: in column 'kind'" in said and set(ids(events)) == {None} and watch(*STATE, input=given)[0] == []


def test_a_field_that_no_record_has_is_refused_in_a_file_and_missing_on_a_pipe():
    Path("rows.jsonl").write_text(as_json_lines(ROWS.drop(columns="level")))
    assert "has no column 'level'" in watch("rows.jsonl", status=2)[1]
    events, said = watch(input=Path("rows.jsonl").read_text())
    assert "no record so far has the field 'level'" in said and len(events) == 301


def test_a_line_past_the_limit_is_a_bad_row_and_is_never_held_whole(monkeypatch):
    import tracemalloc

    monkeypatch.setattr(limits, "MOST_ROW_BYTES", 2**20)
    expected, lines = watch("rows.csv")[0], lines_of()
    Path("long.csv").write_text("".join([*lines[:9], "x,1," + "a" * 2**25 + ",2024-01-20\n", *lines[9:]]), "utf-8")
    tracemalloc.start()
    try:
        events, said = watch("long.csv")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
    assert ids(events) == ids(expected) and "line 10: it is longer than the limit of 1 MiB" in said


def test_a_long_cell_is_shown_in_part_and_too_many_columns_are_refused():
    _, said = watch(input="".join(lines_of()) + f"x,{'1' * 30_000}x,a,2024-01-20\n")
    assert "line 302: in column 'level', '111" in said and len(said) < 1200
    assert "20,000 columns" in watch(input=lines_of()[0].strip() + ",x" * 20_000 + "\n", status=2)[1]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_on_standard_output_is_one_line_and_loses_no_finding():
    with open("/dev/full", "w") as full:
        run = subprocess.run([*COMMAND, *QUICK, *STATE, "rows.csv"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert run.returncode == 1 and run.stderr.splitlines()[-1].startswith("Error: Cannot write the findings")
    assert "Traceback" not in run.stderr and watch(*STATE, "rows.csv")[0] == watch("rows.csv")[0]


def test_a_further_header_that_lacks_a_column_is_refused():
    renamed = ROWS.rename(columns={"level": "height"}).iloc[:, ::-1].to_csv(index=False)
    assert "no column 'level'. The header on line 302" in watch(input="".join(lines_of()) + renamed, status=2)[1]


def test_a_further_header_that_is_refused_takes_no_earlier_row_with_it():
    given = "".join(lines_of()) + ROWS.drop(columns="kind").to_csv(index=False)
    events, said = watch(input=given, status=2)
    assert "has no column 'kind'. The header on line 302" in said and events == watch("rows.csv")[0]


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
def test_a_packed_file_that_breaks_off_gives_its_whole_rows_and_resumes(pack):
    Path("rows.z").write_bytes((whole := pack(Path("rows.csv").read_bytes()))[: 4 * len(whole) // 5])
    before, said = watch(*STATE, "rows.z", status=2)
    assert before and "damaged" in said
    assert before + watch(*STATE, input=whole)[0] == watch("rows.csv")[0]


@pytest.mark.parametrize("write", [lambda table: table.to_csv(index=False), as_json_lines], ids=["CSV", "JSON Lines"])
def test_a_column_that_the_nulls_lack_is_named_once(write):
    events, said = watch(input=write(ROWS.assign(shop=1)))
    assert said.count("the nulls have no column shop") == 1 and answers(events) == answers(watch("rows.csv")[0])
    assert "no column" not in watch(input=write(ROWS))[1]


def test_a_file_of_one_line_that_names_no_column_is_refused_by_both_commands():
    Path("page.csv").write_text("<html>502 Bad gateway</html>\n")
    assert "has no column" in watch("page.csv", status=2)[1]
    assert "has no rows, and no column" in watch(flags=["run", "--null", "null.csv", "--test", "page.csv"], status=2)[1]


def test_a_stream_with_no_header_may_begin_with_a_missing_number():
    _, said = watch(input="x,NA,café,2024-01-20\n" + "".join(lines_of()[1:]))
    assert "301 rows so far" in said and "0 skipped" in said
